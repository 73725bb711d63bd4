import pytest
import torch

from sgmm.ops.cuda import guard


@pytest.fixture
def triton():
    return pytest.importorskip("triton", reason="needs Triton, which comes with torch on Linux")


@pytest.fixture
def fresh_guard(monkeypatch):
    """No kernel has been checked, and nothing has been noted."""
    monkeypatch.setattr(guard, "_verdicts", {})
    monkeypatch.setattr(guard, "failures", {})


@pytest.fixture
def watcher(triton, fresh_guard):
    """Kernels run on CPU tensors, in Triton's interpreter."""
    from interpreter import interpreted

    with interpreted() as watcher:
        yield watcher


@pytest.fixture(params=["interpreter", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request, triton, fresh_guard):
    if request.param == "gpu":
        return torch.device("cuda", 0)
    request.getfixturevalue("watcher")
    return torch.device("cpu")
