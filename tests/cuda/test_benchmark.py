import pytest
import torch
from pretend_device import CUDA, pretend_device

from sgmm.benchmark import measuring
from sgmm.benchmark.measuring import CPU, NAMES
from sgmm.benchmark.table import print_benchmark
from sgmm.benchmark.traffic import traffic
from sgmm.cli import main
from sgmm.ops.cuda.examples import Sizes

SIZES = Sizes(16, 3, 4, 3, 2, 3, 2, 2, 3, 2, 5, 3, 2)


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(measuring, "TIMING_SECONDS", 0)
    monkeypatch.setattr(print_benchmark, "__defaults__", (SIZES,))


def rows(text):
    cells = [line.rsplit(maxsplit=9) for line in text.splitlines()]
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


def test_bytes_are_counted_by_the_stated_rule():
    large, row, index = torch.ones(100, 10), torch.ones(10), torch.tensor([3, 4])
    assert traffic(lambda: large.T[1:]) == []
    assert traffic(lambda: large + row.expand(100, 10)) == [4000 + 40 + 4000]
    assert traffic(lambda: large[index]) == [80 + 16 + 80]
    assert traffic(lambda: large.index_add_(0, index, row.expand(2, 10) * 2)) == [120, 16 + 3 * 80]
    assert traffic(lambda: large.new_zeros(5)) == [20]


@pytest.mark.gpu
def test_every_kernel_runs_on_a_gpu(fresh_guard):
    assert print_benchmark(CUDA)
