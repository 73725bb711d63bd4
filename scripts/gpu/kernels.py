"""Part 1: each kernel against its plain form, in the tiles that it has and in others.

A tiling is fixed when the kernels are imported, so each has a process, which prints rows of JSON:

    python -m scripts.gpu.kernels compile|time DEVICE TILING
"""

import json
import math
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import torch

from scripts.gpu.report import Report, Row, cores
from sgmm.benchmark.measuring import NAMES, OPS, measure
from sgmm.compute.devices import prepare
from sgmm.ops.cuda import guard
from sgmm.ops.cuda.examples import REAL, Sizes
from sgmm.ops.dispatch import PLAIN_FORMS, faster_form

# Changes to the constants of ops/cuda/tiles.py, and to REGISTERS of ops/cuda/launching.py.
TILINGS = (
    "default",
    "PRECISION=ieee",
    "COLUMNS=32",
    "REGISTERS=168",
    "REGISTERS=128",
    "ROWS=128 WARPS=8",
    "ROWS=128 COLUMNS=32 WARPS=8",
    "COLUMNS=64 WARPS=8",
    "DEPTH=32",
    "AXES=64",
)
REHEARSED_ARCHITECTURE = 90


def time_kernels(report: Report) -> None:
    tilings = TILINGS[: report.options.tilings] or TILINGS[:1]
    rows: dict[tuple[str, str], list[Row]] = {}

    def run(step: str, tiling: str) -> bool:
        def follow(output: str) -> None:
            whole = output.split("\n")[:-1]
            rows[step, tiling] = [json.loads(line) for line in whole if line.startswith('{"')]
            _tabulate(report, tilings, rows)

        # Not every Triton's cache tells one value of a constant from another.
        cache = str(report.scratch / f"triton-{tilings.index(tiling)}")
        arguments = ["scripts.gpu.kernels", step, str(report.device), tiling]
        return report.run(f"{step} {tiling}", arguments, follow, TRITON_CACHE_DIR=cache)

    run("time", "default")
    for row in rows.get(("time", "default"), []):
        if not row["exact"] and (row["ms"] or report.device.type == "cuda"):
            report.problems[f"{row['op']} fell back, or is inexact"] = row["fallbacks"] or ""
    # Compiling takes most of the time and hardly uses the GPU, so all do that together first.
    with ThreadPoolExecutor(max(1, cores() // 2)) as pool:
        compiled = [*pool.map(lambda tiling: run("compile", tiling), tilings)]
    for tiling, has_compiled in zip(tilings[1:], compiled[1:], strict=True):
        if has_compiled and report.device.type == "cuda":
            run("time", tiling)


def _tabulate(
    report: Report, tilings: tuple[str, ...], rows: dict[tuple[str, str], list[Row]]
) -> None:
    def of(step: str) -> list[tuple[str, list[Row]]]:
        return [(tiling, rows[step, tiling]) for tiling in tilings if (step, tiling) in rows]

    report.tables["Kernels"] = rows.get(("time", "default"), [])
    report.tables["Milliseconds by tiling, where the kernel is exact"] = [
        {"tiling": tiling} | {row["op"]: row["ms"] if row["exact"] else None for row in own}
        for tiling, own in of("time")
    ]
    report.tables["Programs on a multiprocessor / registers / bytes spilled, by tiling"] = [
        {"tiling": tiling}
        | {row["kernel"]: "{resident} / {registers} / {spilled}".format(**row) for row in own}
        for tiling, own in of("compile")
    ]


def use(tiling: str) -> None:
    import triton.language as tl

    from sgmm.ops.cuda import launching, tiles

    for name, text in (change.split("=") for change in tiling.split()):
        module = launching if name == "REGISTERS" else tiles
        value = int(text) if text.isdigit() else text
        is_constant = isinstance(getattr(module, name), tl.constexpr)
        setattr(module, name, tl.constexpr(value) if is_constant else value)


def filling_sizes(device: torch.device) -> Sizes:
    """The float64 backward pass that is compared with takes about 20 GB at the largest."""
    if device.type == "cpu":
        return REAL
    card = torch.cuda.get_device_properties(device)
    times = max(1, min(8, card.total_memory // 5_000_000_000))
    return REAL._replace(frames=times * REAL.frames, sequences=2 * card.multi_processor_count)


def timed_rows(device: torch.device) -> Iterator[Row]:
    sizes = filling_sizes(device)
    for name in NAMES:
        known = {*guard.failures}
        found = measure(name, sizes, device)
        causes = [f"{key}: {cause}" for key, cause in guard.failures.items() if key not in known]
        errors = {"error": found.error, "torch's error": found.torch_error}
        yield {
            "op": name,
            "frames": sizes.frames,
            **{key: "inf" if error == math.inf else error for key, error in errors.items()},
            "exact": found.is_exact,
            "ms": found.seconds and 1000 * found.seconds,
            "torch's ms": 1000 * found.torch_seconds,
            "times as fast": found.seconds and found.torch_seconds / found.seconds,
            "fallbacks": "; ".join(causes) or None,
        }


def compiled_rows(device: torch.device) -> Iterator[Row]:
    from scripts.gpu.compiling import kernels, needs
    from sgmm.ops.cuda.gradients import guarded_slopes

    architecture = REHEARSED_ARCHITECTURE
    if device.type == "cuda":
        major, minor = torch.cuda.get_device_capability(device)
        architecture = 10 * major + minor
        for form in (guarded_slopes, *(faster_form(PLAIN_FORMS[name], "cuda") for name in OPS)):
            form.works_on(device)  # which leaves what it launches in Triton's cache
    for name, kernel in kernels().items():
        yield {"kernel": name, **needs(kernel, architecture)._asdict()}


if __name__ == "__main__":
    step, device, tiling = sys.argv[1], torch.device(sys.argv[2]), sys.argv[3]
    if tiling != "default":
        use(tiling)
    if step == "compile":
        torch.set_num_threads(1)
    prepare(device)
    for row in {"compile": compiled_rows, "time": timed_rows}[step](device):
        print(json.dumps(row))
