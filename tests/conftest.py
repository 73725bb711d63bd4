import os
from pathlib import Path

import pytest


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


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        import torch

        if not torch.cuda.is_available():
            pytest.skip("needs a CUDA device")


@pytest.fixture(scope="session")
def workspace(tmp_path_factory):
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
