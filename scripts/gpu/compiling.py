"""Compiling the kernels for a GPU that need not be there, to see what they would take of it.

python -m scripts.gpu.compiling ARCHITECTURE [KERNEL...]      such as 90, for an H100
"""

import pkgutil
import re
import subprocess
import sys
import tempfile
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource, make_backend
from triton.runtime.jit import create_function_from_signature

import sgmm.ops.cuda
from sgmm.ops.cuda.launching import DTYPES, Kernel

DUMP = Path(triton.__file__).parent / "backends/nvidia/bin/cuobjdump"
# Of one multiprocessor. The architectures that are not listed have an A10's.
REGISTERS = 65536
SHARED_KIB = {75: 64, 80: 164, 90: 228, 100: 228}
WARPS = {75: 32, 80: 64, 90: 64, 100: 64}


class Needs(NamedTuple):
    warps: int
    registers: int  # of each thread
    spilled: int  # bytes of each thread
    shared: int  # bytes
    resident: int  # programs that fit a multiprocessor together
    has_tensor_cores: bool
    has_atomics: bool
    variants: int  # binaries that Triton would compile for different arguments


def kernels() -> dict[str, Kernel]:
    modules = pkgutil.iter_modules(sgmm.ops.cuda.__path__, "sgmm.ops.cuda.")
    values = [each for module in modules for each in vars(import_module(module.name)).items()]
    return {name.strip("_"): each for name, each in values if isinstance(each, Kernel)}


def needs(kernel: Kernel, architecture: int) -> Needs:
    target = GPUTarget("cuda", architecture, 32)
    first, *others = _signatures(kernel, target)
    signature = {name: kind for name, (kind, _) in zip(kernel.types, first, strict=True)}
    binary = triton.compile(ASTSource(kernel.function, signature), target, kernel.options)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(binary.asm["cubin"])
        usage = subprocess.check_output([DUMP, "--dump-resource-usage", file.name], text=True)
    used = {key: int(value) for key, value in re.findall(r"(REG|STACK|LOCAL):(\d+)", usage)}
    warps, shared = kernel.options["num_warps"], binary.metadata.shared
    # Registers are given out eight at a time, and the driver keeps 1 KiB for each program.
    resident = min(
        REGISTERS // (32 * warps * 8 * -(-used["REG"] // 8)),
        SHARED_KIB.get(architecture, 100) * 1024 // (shared + 1024),
        WARPS.get(architecture, 48) // warps,
    )
    return Needs(
        *(warps, used["REG"], used["STACK"] + used["LOCAL"], shared, resident),
        has_tensor_cores=bool(re.search(r"mma[._]", binary.asm["ptx"])),
        has_atomics=bool(re.search(r"\b(atom|red)\.", binary.asm["ptx"])),
        variants=1 + len(others),
    )


def _signatures(kernel: Kernel, target: GPUTarget) -> set[tuple[Any, ...]]:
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


if __name__ == "__main__":
    print(f"Triton {triton.__version__}, sm_{sys.argv[1]}".ljust(20), *Needs._fields)
    for name in sys.argv[2:] or kernels():
        found = needs(kernels()[name], int(sys.argv[1]))._asdict()
        print(name.ljust(20), *(str(x).rjust(len(key)) for key, x in found.items()), flush=True)
