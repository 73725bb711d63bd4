"""Check and time sgmm on a GPU. Each part runs alone, and writes JSON and Markdown as it goes.

parts (all four, if none is named):
  1, kernels    each kernel against its plain form, and in other tiles
  2, tests      the tests that need a GPU
  3, training   the default training on the GPU and on all cores: a corpus, then 20 hours of it
  4, profile    the GPU's training on 100 hours, with its busy share, kernels and waits

KEY=VALUE goes to `sgmm train`, and names the corpus. The default is data=an4.
The exit status is 1 if anything failed, fell back to torch, or ran out of time.
"""

import argparse
import sys
import tempfile
import time
from pathlib import Path

from scripts.gpu import kernels, testing, training
from scripts.gpu.report import Report
from sgmm.base.errors import InputError
from sgmm.compute.devices import choose_device

PARTS = {
    "kernels": kernels.time_kernels,
    "tests": testing.run_tests,
    "training": training.compare,
    "profile": training.profile,
}


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        "scripts/gpu_report", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("words", nargs="*", metavar="PART or KEY=VALUE")
    add("--device", default="cuda", help="cuda, cuda:N, or cpu for a rehearsal")
    add("--output", type=Path, metavar="DIR", help="by default a new folder in outputs/")
    add("--minutes", type=float, default=7.5, help="after which a part stops; 7.5")
    add("--hours", type=float, nargs=2, default=(20, 100), help="of parts 3 and 4; 20 100")
    add("--tilings", type=int, metavar="N", help="try only the first N in part 1")
    options = parser.parse_intermixed_args(arguments)
    names = {key: name for number, name in enumerate(PARTS, 1) for key in (name, str(number))}
    options.keys = [word for word in options.words if "=" in word]
    if unknown := [word for word in options.words if word not in (*names, *options.keys)]:
        parser.error(f"no part is called {unknown[0]}: choose among 1 to 4, or {', '.join(PARTS)}")
    if min(options.minutes, *options.hours) <= 0:
        parser.error("--minutes and --hours must be above 0")
    options.parts = [*dict.fromkeys(names[x] for x in options.words if x in names)] or [*PARTS]
    options.output = options.output or Path(time.strftime("outputs/gpu-report-%Y-%m-%d-%H-%M-%S"))
    return options


def main(arguments: list[str]) -> int:
    options, has_failed = parse(arguments), False
    try:
        device = choose_device(options.device)
        for name in options.parts:
            for path in options.output.glob(f"{name}.*"):
                raise InputError("this file is there already: give another --output", path)
        for name in options.parts:
            with tempfile.TemporaryDirectory(prefix="sgmm-report-") as scratch:
                report = Report(name, options, device, Path(scratch))
                report.fill(PARTS[name])
            print(report.markdown(), flush=True)
            has_failed |= bool(report.problems)
    except InputError as error:
        print(f"gpu_report: {error}", file=sys.stderr)
        return 1
    print(f"The report is in {options.output}")
    return int(has_failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
