import pytest
from pretend_device import CUDA, pretend_device

from sgmm.benchmark import measuring
from sgmm.benchmark.measuring import CPU, NAMES
from sgmm.benchmark.table import print_benchmark
from sgmm.cli import main
from sgmm.ops.cuda.examples import Sizes

SIZES = Sizes(16, 3, 4, 3, 2, 3, 2, 2, 3, 2, 5, 3, 2)


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(measuring, "TIMING_SECONDS", 0)
    monkeypatch.setattr(print_benchmark, "__defaults__", (SIZES,))


def rows(text):
    cells = [line.rsplit(maxsplit=5) for line in text.splitlines()]
    return {name: rest for name, *rest in cells if name in NAMES}


def test_the_command_has_a_row_for_each_op(capsys):
    assert main(["benchmark", "--device", "cpu"]) == 0
    found = rows(capsys.readouterr().out)
    assert list(found) == list(NAMES)
    assert float(found["score_mixtures"][0]) < 1e-5 and float(found["score_mixtures"][2]) > 0


def test_a_wrong_kernel_fails_it(monkeypatch, capsys):
    def wrong(plain, kind):
        return None if plain.__name__ != "pair_terms" else lambda *each: 1.01 * plain(*each)

    monkeypatch.setattr(measuring, "faster_form", wrong)
    assert not print_benchmark(CPU)
    assert capsys.readouterr().err == "sgmm: these kernels failed on cpu: pair_terms\n"


def test_a_kernel_that_fell_back_gets_no_figure(capsys):
    with pretend_device():
        assert not print_benchmark(CUDA)
    found = rows(capsys.readouterr().out).values()
    assert len(found) == len(NAMES)
    assert all(error == ms == "-" and float(plain) < 1e-5 for error, plain, ms, *_ in found)


@pytest.mark.gpu
def test_every_kernel_runs_on_a_gpu(fresh_guard):
    assert print_benchmark(CUDA)
