"""Every way in which a kernel can let its op down."""

import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from importlib import import_module

import pytest
import torch

from sgmm.benchmark.measuring import OPS
from sgmm.ops.cuda import examples, form_of, guard
from sgmm.ops.cuda.examples import CHECKS, EXAMPLES
from sgmm.ops.cuda.guard import TOLERANCE, Guarded, error_of
from sgmm.ops.dispatch import PLAIN_FORMS, faster_form

pytestmark = pytest.mark.usefixtures("fresh_guard")
VALUES = torch.arange(3.0)


def plain(values):
    return 2 * values.view(-1)


@pytest.fixture
def guarding(monkeypatch):
    """Guards a stand-in for a kernel, and lists the sizes that it is given."""
    monkeypatch.setattr(guard, "find_driver", lambda device: None)

    def make(behaviour):
        def double(values):
            sizes.append(len(values))
            return behaviour(values)

        sizes = []
        return Guarded(plain, double, lambda each: (torch.ones(each.frames),)), sizes

    return make


def fail(error):
    raise error


def notes(capsys):
    return capsys.readouterr().err.splitlines()


def test_many_threads_check_a_kernel_once_before_any_uses_it(guarding, capsys):
    form, sizes = guarding(lambda values: (time.sleep(0.01), values + values)[1])
    together = threading.Barrier(4)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: (together.wait(), form(VALUES)), range(4)))
    assert sizes == [each.frames for each in CHECKS] + [3] * 4
    assert notes(capsys) == []


@pytest.mark.parametrize(
    ("behaviour", "cause"),
    [
        (lambda values: 2.001 * values, "it differs from the torch form by 5.0e-04"),
        (lambda values: values * torch.nan, "it differs from the torch form by inf"),
        (lambda values: 2 * values[:1], "it differs from the torch form by inf"),
        (lambda values: fail(SyntaxError("at 3:1:\n  source\nno such type")), "no such type"),
        (lambda values: 2 * values if len(values) > 3 else fail(OSError("no launch")), "no launch"),
    ],
)
def test_a_bad_kernel_is_given_up_with_one_note(behaviour, cause, guarding, capsys):
    form, sizes = guarding(behaviour)
    assert form(VALUES).tolist() == [0, 2, 4]
    sizes.clear()
    assert form(VALUES).tolist() == [0, 2, 4] and not sizes
    start = "note: the kernel for double on cpu cannot be used, so torch runs instead"
    assert notes(capsys) == [f"{start}: {cause}"]


@pytest.mark.parametrize("when", [CHECKS[0].frames, len(VALUES)])
def test_running_out_of_memory_is_not_the_kernels_fault(when, guarding, capsys):
    short = {when}
    form, sizes = guarding(lambda x: fail(torch.OutOfMemoryError()) if len(x) in short else 2 * x)
    with pytest.raises(torch.cuda.OutOfMemoryError):
        form(VALUES)
    short.clear()
    form(VALUES)
    assert sizes[-1] == 3 and CHECKS[1].frames in sizes and notes(capsys) == []


def test_nor_are_arguments_that_torch_refuses_too(guarding, capsys):
    form, _ = guarding(plain)
    with pytest.raises(RuntimeError, match="view size"):
        form(torch.ones(2, 3).T)
    assert form.works_on(VALUES.device) and notes(capsys) == []


def test_without_triton_there_is_one_note_for_all_ops(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "triton", None)
    assert [faster_form.__wrapped__(PLAIN_FORMS[name], "cuda") for name in OPS] == [None] * len(OPS)
    (note,) = notes(capsys)
    assert note.startswith("note: Triton cannot be used")


def test_a_kernel_that_cannot_be_imported(triton, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sgmm.ops.cuda.paths", None)
    assert form_of(PLAIN_FORMS["best_paths"], "sgmm.ops.cuda.paths") is None
    assert form_of(PLAIN_FORMS["path_sums"], "sgmm.ops.cuda.paths") is None
    (note,) = notes(capsys)
    assert "the kernel for best_paths cannot be used" in note


def test_a_real_launch_that_fails(triton, capsys):
    """Outside the interpreter, Triton cannot launch on CPU tensors."""
    arguments, form = examples.pair_terms(CHECKS[0]), PLAIN_FORMS["pair_terms"]
    assert torch.equal(faster_form(form, "cuda")(*arguments), form(*arguments))
    assert len(notes(capsys)) == 1


def test_the_backward_pass_falls_back_alone(watcher, monkeypatch, capsys):
    monkeypatch.setattr(guard, "CHECKS", [CHECKS[0]._replace(frames=3, states=2)])
    monkeypatch.setattr(import_module("sgmm.ops.cuda.gradients"), "_to_terms", None)
    frames, table = examples.score_mixtures(guard.CHECKS[0])
    form = PLAIN_FORMS["score_mixtures"]
    found, expected = (
        torch.autograd.grad(each(frames.requires_grad_(), table).sum(), frames)
        for each in (faster_form(form, "cuda"), form)
    )
    assert error_of(found, expected) <= TOLERANCE and watcher.launches == 2
    (note,) = notes(capsys)
    assert "mixture_slopes" in note


def test_what_a_kernel_cannot_take_goes_to_torch_in_silence(watcher, monkeypatch, capsys):
    monkeypatch.setattr(guard, "CHECKS", ())
    monkeypatch.setenv("SGMM_KERNELS", "torch")  # for the ops that a plain form calls
    cases = {
        "score_chosen_mixtures": (*examples.score_chosen_mixtures(CHECKS[0])[:3], 1),
        "loop_posteriors": examples.loop_posteriors(CHECKS[0]._replace(groups=513)),
    }
    for name, arguments in cases.items():
        form = PLAIN_FORMS[name]
        assert torch.equal(faster_form(form, "cuda")(*arguments), form(*arguments))
    for name in ("score_mixtures", "mixture_statistics", "score_substates"):
        frames, *rest = EXAMPLES[name](CHECKS[0])
        with pytest.raises(RuntimeError):
            faster_form(PLAIN_FORMS[name], "cuda")(frames[:, 1:], *rest)
    assert watcher.launches == 0 and notes(capsys) == []


def test_the_check_would_notice_plain_tf32(watcher, monkeypatch, capsys):
    tiles = import_module("sgmm.ops.cuda.tiles")
    monkeypatch.setattr(tiles, "PRECISION", type(tiles.PRECISION)("tf32"))
    monkeypatch.setattr(guard, "CHECKS", [CHECKS[0]._replace(frames=9, states=9)])
    assert not faster_form(PLAIN_FORMS["score_mixtures"], "cuda").works_on(VALUES.device)
    assert "it differs from the torch form" in notes(capsys)[0]
