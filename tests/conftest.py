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
