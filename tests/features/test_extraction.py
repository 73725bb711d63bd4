import sys
import threading

import numpy as np
import pytest
import torch

from sgmm.base.errors import InputError
from sgmm.compute.devices import DEVICE_THREADS
from sgmm.corpus.types import Utterance
from sgmm.features import extraction
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import FrontEndSettings


def test_every_thread_decodes_for_a_gpu_and_few_use_it_at_once(monkeypatch):
    threads, front_end = DEVICE_THREADS + 2, FrontEnd.of(FrontEndSettings())
    decoding, crowded = threading.Barrier(threads, timeout=60), threading.Barrier(threads - 1)

    def read(_):
        decoding.wait()
        return np.zeros(0, np.float32), 16000

    def measure_all(waveforms, device):
        try:
            crowded.wait(0.3)
        except threading.BrokenBarrierError:
            return [torch.zeros(0, 23)] * len(waveforms)
        raise AssertionError("too many threads use the device")

    monkeypatch.setattr("sgmm.compute.parallel.thread_count", lambda: threads)
    monkeypatch.setattr(extraction, "UTTERANCES_AT_ONCE_ON_A_GPU", 1)
    monkeypatch.setattr(extraction, "read_utterance", read)
    monkeypatch.setattr(front_end.extractor, "measure_all", measure_all)
    utterances = [Utterance(str(k), "ann", (), "unread") for k in range(threads)]
    noise, gpu = extraction.NoiseSettings(), torch.device("cuda")
    found = extraction.extract_all(utterances, front_end, noise, gpu)
    assert [row.utterance for row, _ in found] == utterances


def test_audio_at_the_models_rate_needs_no_torchaudio(monkeypatch):
    monkeypatch.setitem(sys.modules, "torchaudio.transforms", None)
    extractor, cpu = FrontEnd.of(FrontEndSettings()).extractor, torch.device("cpu")
    assert len(extractor.read(np.zeros(16000), 16000, cpu).values) == 98
    with pytest.raises(InputError, match="torchaudio, which resamples audio, does not load"):
        extractor.read(np.zeros(16000), 13000, cpu)
