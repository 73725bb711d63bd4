import nbformat
import pytest
from nbclient import NotebookClient
from running import ROOT, TINY


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
def test_notebook_runs_and_draws(path, workspace, trained, tmp_path, monkeypatch):
    monkeypatch.setenv("SGMM_KEYS", " ".join([*TINY, "quick=true", f"cache_dir={workspace.cache}"]))
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
