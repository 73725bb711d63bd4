import re
import shlex
import shutil

import pytest
from running import QUICK, ROOT, finish, start
from talks import write_talks

from sgmm.base.settings import leaves
from sgmm.cli import main
from sgmm.recipes.config import MODELS, SCHEMAS

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
TEXT = "\n".join(page.read_text("utf-8") for page in PAGES)
CODE = " ".join(re.findall(r"```.*?```|`[^`]+`", TEXT, re.DOTALL))


def test_every_choice_of_a_group_is_documented():
    assert {path.stem for path in ROOT.glob("configs/*/*.yaml")} <= {*re.findall(r"\w+", CODE)}


def test_every_key_that_the_manual_names_exists():
    known = {name for schema in (*SCHEMAS.values(), *MODELS) for *_, name in leaves(schema())}
    groups = "adaptation|baseline|data|features|gradient|lda|model|network|search|selection"
    named = {*re.findall(rf"[ `](?:{groups})\.(\w+)(?:=|`)", CODE)}
    assert "rank" in named
    assert named - known == {"sgmm"}  # `model.sgmm` is a file


def test_the_picture_has_each_package_above_all_that_it_imports():
    picture = (ROOT / "docs/images/layout.svg").read_text("utf-8")
    depths = {name: int(y) for y, name in re.findall(r'y="(\d+)" class="name">(\w+)<', picture)}
    imports = {
        (path.relative_to(ROOT).parts[1].removesuffix(".py"), package)
        for path in {*ROOT.glob("sgmm/**/*.py")} - {*ROOT.glob("sgmm/__*.py")}
        for package in re.findall(r"^ *(?:from|import) sgmm\.(\w+)", path.read_text("utf-8"), re.M)
    }
    assert {name for pair in imports for name in pair} == {*depths}
    assert {
        (own, used) for own, used in imports if own != used and depths[own] >= depths[used]
    } == set()


def test_links_lead_to_files():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_the_site_builds_strictly(tmp_path):
    """That fails on a dead link or anchor, a page not in the navigation, or a faulty docstring."""
    pytest.importorskip("mkdocs", reason="the site needs the extra `docs`")
    settings = ROOT / "docs/site/mkdocs.yml"
    finish(start("build", "--strict", "-f", settings, "-d", tmp_path, module="mkdocs"))
    assert 'id="sgmm.nn.CompactSGMM.fit"' in (tmp_path / "reference.html").read_text("utf-8")
    assert list(tmp_path.glob("notebooks/1-tour-*.png"))


def test_the_tutorials_commands_run(workspace, tiny_corpus, tmp_path, monkeypatch):
    write_talks(tiny_corpus.train, tmp_path / "talks")
    shutil.copyfile(min(tmp_path.glob("talks/*/*.wav")), tmp_path / "new.wav")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SGMM_CACHE", str(workspace.cache))
    page = (ROOT / "docs/tutorial.md").read_text("utf-8").replace("\\\n", "")
    fewer = page.replace("model.rank=2,4,8,16 seed=0,1,2", "model.rank=2,4")
    assert fewer != page
    for command in map(shlex.split, re.findall(r"^sgmm (.*)", fewer, re.MULTILINE)):
        assert main([*command, *QUICK * (command[0] == "train")]) == 0, command
    assert (tmp_path / "sweep/wer_against_model_rank.pdf").exists()
