"""Compiling the kernels for a GPU that is not there, to see what they would need of it."""

import pkgutil
import re
import subprocess
import tempfile
from importlib import import_module
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

import sgmm.ops.cuda
from sgmm.ops.cuda.launching import DTYPES, Kernel

DUMP = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"


def kernels():
    for module in pkgutil.iter_modules(sgmm.ops.cuda.__path__):
        values = vars(import_module(f"sgmm.ops.cuda.{module.name}"))
        yield from ((name, each) for name, each in values.items() if isinstance(each, Kernel))


def signatures(kernel, target):
    """What Triton's own launcher would compile for aligned and odd pointers, and telling sizes."""
    function = kernel.function
    bind = create_function_from_signature(function.signature, function.params, make_backend(target))
    found = set()
    for size in (1, 16, 39, 40):
        arguments = [
            torch.empty(64, dtype=DTYPES[kind.element_ty.name])[size:] if kind.is_ptr() else size
            for kind in kernel.types.values()
        ]
        found.add(tuple(bind(*arguments)[1]))
    return found


def needs(kernel, architecture):
    target = GPUTarget("cuda", architecture, 32)
    first, *others = signatures(kernel, target)
    signature = {name: kind for name, (kind, _) in zip(kernel.types, first, strict=True)}
    binary = triton.compile(ASTSource(kernel.function, signature), target, kernel.options)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(binary.asm["cubin"])
        usage = subprocess.check_output([DUMP, "--dump-resource-usage", file.name], text=True)
    return {
        **{key: int(re.search(rf"{key}:(\d+)", usage)[1]) for key in ("REG", "STACK", "LOCAL")},
        "shared": binary.metadata.shared,
        "variants": 1 + len(others),
        "unwanted": sorted({*re.findall(r"\b(tf32|mma|wgmma|atom|red)\.", binary.asm["ptx"])}),
    }
