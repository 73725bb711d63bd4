import os
from pathlib import Path

import pytest

# What --quick leaves out: tests that train or read real speech, and those whose ids start so.
SLOW_FIXTURES = {"workspace", "corpora", "kaldi_reference"}
SLOW = (
    "corpus/test_fuzz.py",
    "cuda/test_compiling.py",
    "nn/test_tracing.py",
    "runtime/",
    "scripts/",
    "test_caches.py",
    "test_english.py",
    "test_notebooks.py",
)


def _folder_from(variable, holds):
    folder = os.environ.get(variable)
    if not folder or not Path(folder).is_dir():
        pytest.skip(f"set {variable} to the folder that holds {holds}")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def corpora():
    return _folder_from("SGMM_DATA", "an4/ and librispeech/")


@pytest.fixture(scope="session")
def kaldi_reference():
    return _folder_from("SGMM_KALDI_REFERENCE", "Kaldi's reference outputs")


def pytest_addoption(parser):
    parser.addoption("--quick", action="store_true", help="leave out the slow tests")


def pytest_collection_modifyitems(config, items):
    def is_slow(item):
        is_listed = item.nodeid.removeprefix("tests/").startswith(SLOW)
        return is_listed or not SLOW_FIXTURES.isdisjoint(item.fixturenames)

    if config.option.quick:
        config.hook.pytest_deselected(items=[item for item in items if is_slow(item)])
        items[:] = [item for item in items if not is_slow(item)]


def pytest_ignore_collect(collection_path, config):
    """`-m gpu` imports no other tests, since a machine with a GPU may lack their packages."""
    if config.option.markexpr == "gpu" and collection_path.match("test_*.py"):
        return "mark.gpu" not in collection_path.read_text("utf-8") or None
    return None


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs a CUDA device")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A kernel that fell back gives torch's results, which would pass any comparison."""
    result = yield
    if item.get_closest_marker("gpu"):
        from sgmm.ops.cuda import guard

        assert not guard.failures, "a kernel fell back to torch"
    return result


@pytest.fixture(scope="session")
def workspace(tmp_path_factory):
    pytest.importorskip("espeakng_loader", reason="the demo corpus needs espeakng-loader")
    from running import Workspace

    return Workspace(tmp_path_factory.mktemp("workspace"))


@pytest.fixture(scope="session")
def trained(workspace):
    """The folder of a finished run of the compact model."""
    workspace.train(workspace.root / "trained")
    return workspace.root / "trained"


@pytest.fixture(scope="session")
def tiny_corpus(workspace):
    from sgmm.corpus.loading import load_corpus
    from sgmm.corpus.settings import DataSettings

    return load_corpus(DataSettings(size=0.1), cache_dir=workspace.cache)


@pytest.fixture(params=["auto", "torch"])
def kernels(request, monkeypatch):
    """Runs a test with the fast forms of the ops, and again with the plain ones."""
    monkeypatch.setenv("SGMM_KERNELS", request.param)
