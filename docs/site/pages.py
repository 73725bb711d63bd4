"""MkDocs hooks for the pages that are made from other files.

The home page is the README, the lessons are the notebooks as they are stored, the keys are the
files in `configs/`, and the reference has the docstrings of the names that `python-api.md` lists.
"""

import base64
import json
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]

# These links lead out of docs/ in the repository, and stay within the site here.
LINKS = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "configs": "keys.md",
    "notebooks": "notebooks/1-tour.md",
    r"(notebooks/[\w-]+)\.ipynb": r"\1.md",
}
REFERENCE = """# API reference

An example takes the names of `sgmm.nn`, and its own, as imported. It may use `run`, the folder of a
finished `sgmm train`; a recording `talk.wav` with its words in `talk.txt`; and `talks`, a folder of
such pairs. [The tutorial](tutorial.md#terms) has the letters of the shapes.
"""


class Headings(griffe.Extension):
    """griffe wants `Examples` in the plural, and knows a named tuple's fields as attributes."""

    def on_instance(self, *, obj, **_):
        if text := obj.docstring:
            text.value = text.value.replace("\nExample:\n", "\nExamples:\n")
            if obj.is_class and "NamedTuple" in map(str, obj.bases):
                text.value = text.value.replace("\nArgs:\n", "\nAttributes:\n")


def public_names() -> dict[str, list[str]]:
    """Each released name with its released members, from the table whose rows start with one."""
    page = (ROOT / "docs/python-api.md").read_text("utf-8")
    rows = re.findall(r"^\| `(sgmm\.[\w.]+)` \|[^|]*\|([^|]*)\|$", page, re.MULTILINE)
    return {name: re.findall(r"`(\w+)`", members) for name, members in rows}


def on_files(files, config):
    made = {"keys.md": keys_page(), "reference.md": reference_page()}
    for name, source in (("index.md", "README.md"), ("changelog.md", "CHANGELOG.md")):
        made[name] = (ROOT / source).read_text("utf-8").replace("](docs/", "](")
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        made |= lesson_files(path)
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, page, config, files):
    for outside, inside in LINKS.items():
        markdown = re.sub(rf"\]\((?:\.\./)?{outside}(?=[)#])", f"]({inside}", markdown)
    return markdown


def keys_page() -> str:
    page = "# Every key\n"
    for path in sorted(ROOT.glob("configs/**/*.yaml"), key=lambda each: (len(each.parts), each)):
        page += f"\n## {path.relative_to(ROOT)}\n\n```yaml\n{path.read_text('utf-8')}```\n"
    return page


def reference_page() -> str:
    return REFERENCE + "".join(
        f"\n::: {name}\n    options:\n      members: {json.dumps(members)}\n"
        for name, members in public_names().items()
    )


def lesson_files(notebook: Path) -> dict[str, str | bytes]:
    """A notebook's page and its pictures, by their paths in the site."""
    made, blocks = {}, []
    for cell in json.loads(notebook.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        if cell["cell_type"] == "markdown":
            blocks.append(source.replace("](../docs/", "](../").replace(".ipynb)", ".md)"))
            continue
        blocks.append(f"```python\n{source}\n```")
        for output in cell["outputs"]:
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{notebook.stem}-{len(made)}.png"
                made[f"notebooks/{name}"] = base64.b64decode("".join(data["image/png"]))
                blocks.append(f"![The plot that this cell draws]({name})")
            else:
                text = "".join(output.get("text") or data.get("text/plain", ""))
                blocks.append(f'```text title="Output"\n{text.rstrip()}\n```')
    return made | {f"notebooks/{notebook.stem}.md": "\n\n".join(blocks)}
