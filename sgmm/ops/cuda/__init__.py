"""The faster forms for CUDA: Triton kernels, each behind a guard that can fall back to torch."""

from importlib import import_module

from sgmm.ops.cuda.examples import EXAMPLES
from sgmm.ops.cuda.guard import Guarded, give_up
from sgmm.ops.dispatch import Form


def form_of(plain: Form, module: str) -> Form | None:
    """An op has a form here if it has an example to be checked on."""
    name = plain.__name__
    if name not in EXAMPLES:
        return None
    try:
        import_module("triton")
    except Exception as error:
        give_up("Triton", error)
        return None
    try:
        return Guarded(plain, getattr(import_module(module), name), EXAMPLES[name])
    except Exception as error:
        give_up(f"the kernel for {name}", error)
        return None
