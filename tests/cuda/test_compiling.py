"""Tiles are constants and sizes are arguments, so what compiles here is what every shape runs."""

import pytest


@pytest.mark.parametrize("architecture", [75, 80, 90])
def test_every_kernel_compiles_once_without_spills_or_atomics(architecture, triton):
    from scripts.gpu.compiling import kernels, needs

    found = {name: needs(kernel, architecture) for name, kernel in kernels().items()}
    assert found["score"].has_tensor_cores == (architecture >= 80)
    for name, own in found.items():
        assert (own.spilled, own.has_atomics, own.variants) == (0, False, 1), name
        assert own.shared <= 48 * 1024, name  # which a program may use on any of these
        assert own.resident >= (2 if own.has_tensor_cores else 1), name
