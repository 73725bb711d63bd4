import re

from running import ROOT

from sgmm.recipes.config import MODELS, SCHEMAS, leaves

PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md")]


def test_every_key_and_choice_is_documented():
    text = "\n".join(page.read_text("utf-8") for page in PAGES)
    code = " ".join(re.findall(r"```.*?```|`[^`]+`", text, re.DOTALL))
    names = {name for schema in (*SCHEMAS.values(), *MODELS) for *_, name in leaves(schema())}
    names |= {path.stem for path in ROOT.glob("configs/*/*.yaml")}
    # These two are set by choosing from a group.
    assert names - {*re.findall(r"\w+", code)} <= {"name", "method"}


def test_links_lead_to_files():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text("utf-8"))
    ]
    assert links
    assert [link for page, link in links if not (page.parent / link).exists()] == []
