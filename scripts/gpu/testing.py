"""Part 2: the tests that need a GPU."""

import re
from collections import Counter

from scripts.gpu.report import ROOT, Report

OUTCOME = re.compile(r"^(tests/\S+::.+?) (PASSED|FAILED|ERROR|SKIPPED)\b(?: \((.*)\))?", re.M)


def run_tests(report: Report) -> None:
    counts: Counter[tuple[str, str]] = Counter()

    def follow(output: str) -> None:
        found = OUTCOME.findall(output)
        counts.clear()
        counts.update((outcome.lower(), reason) for _, outcome, reason in found)
        report.tables["Tests"] = [
            {"outcome": outcome, "why": reason or None, "tests": count}
            for (outcome, reason), count in counts.items()
        ]
        report.tables["Failures"] = [{"test": x[0]} for x in found if x[1] in ("FAILED", "ERROR")]

    arguments = ["pytest", "-m", "gpu", "-v", "--tb=short", "-rfE", "-p", "no:cacheprovider"]
    # A rehearsal leaves alone any GPU that is there. pytest cuts a reason to the terminal's width.
    hidden = {"CUDA_VISIBLE_DEVICES": ""} if report.device.type == "cpu" else {}
    report.run("pytest", arguments, follow, ROOT, COLUMNS="300", **hidden)
    if report.device.type == "cuda" and not counts["passed", ""]:
        report.problems["No test passed"] = ""
