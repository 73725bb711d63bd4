"""Run every notebook, in order and in one scratch folder, and store it with its outputs.

python -m scripts.refresh_notebooks [NOTEBOOK...]
"""

import base64
import io
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from PIL import Image

NOTEBOOKS = Path(__file__).resolve().parents[1] / "notebooks"
# Small pictures keep the files small.
SET_UP = "%config InlineBackend.print_figure_kwargs = {'dpi': 72, 'bbox_inches': 'tight'}"


def with_palette(picture: str) -> str:
    smaller = io.BytesIO()
    image = Image.open(io.BytesIO(base64.b64decode(picture))).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def executed(path: Path, folder: Path) -> nbformat.NotebookNode:
    """Without progress lines and this machine's paths, which a reader has no use for."""
    notebook = nbformat.read(path, 4)
    notebook.cells.insert(0, nbformat.v4.new_code_cell(SET_UP))
    resources = {"metadata": {"path": folder}}
    NotebookClient(notebook, timeout=1800, record_timing=False, resources=resources).execute()
    del notebook.cells[0]
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        if cell.cell_type == "code":
            cell.outputs = [each for each in cell.outputs if each.get("name") != "stderr"]
            for data in (each.get("data", {}) for each in cell.outputs):
                if "image/png" in data:
                    data["image/png"] = with_palette(data["image/png"])
    text = nbformat.writes(notebook).replace(f"{folder.resolve()}/", "")
    return nbformat.reads(text, 4)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for each in map(Path, sys.argv[1:] or sorted(NOTEBOOKS.glob("*.ipynb"))):
            nbformat.write(executed(each, Path(scratch)), each)
            print(f"{each.name}: {each.stat().st_size:,} bytes")
