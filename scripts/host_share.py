"""How much of a command's CPU time a GPU could not take over, by stage.

    python -m scripts.host_share EVERY train data=librispeech cache_dir=EMPTY

It runs on the CPU in one thread, with every EVERY-th utterance. Time within a torch call or an op
counts as the device's, and all the rest as the host's. It
stops where decoding begins. Train something first, so that nothing has to be compiled.
"""

import sys
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from sgmm.cli import main
from sgmm.ops import dispatch
from sgmm.recipes import run, train


class Done(BaseException):
    """Training has ended."""


class Clock(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.stage, self.is_inside = "", False
        self.whole, self.device = Counter[str](), Counter[str]()

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return self.on_device(function)(*args, **(kwargs or {}))

    def on_device(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def timed(*arguments: Any, **named: Any) -> Any:
            if self.is_inside:
                return function(*arguments, **named)
            self.is_inside, started = True, time.thread_time()
            try:
                return function(*arguments, **named)
            finally:
                self.is_inside = False
                self.device[self.stage] += time.thread_time() - started

        return timed


def measure(every: int, arguments: list[str]) -> Clock:
    clock, plain_stage, plain_form = Clock(), run.run_stage, dispatch.faster_form
    plain_corpus = train.load_corpus

    def run_stage(root: Any, name: str, *rest: Any) -> Any:
        if name == "decoding":
            raise Done
        clock.stage, started = name, time.thread_time()
        try:
            return plain_stage(root, name, *rest)
        finally:
            clock.stage = ""
            clock.whole[name] += time.thread_time() - started

    def load_corpus(*given: Any, **named: Any) -> Any:
        corpus = plain_corpus(*given, **named)
        return replace(corpus, **{name: each[::every] for name, each in corpus.sets.items()})

    run.run_stage, train.load_corpus = run_stage, load_corpus
    dispatch.faster_form = lambda *given: (form := plain_form(*given)) and clock.on_device(form)
    torch.set_num_threads(1)
    with clock, suppress(Done):
        raise SystemExit(main(arguments))
    return clock


if __name__ == "__main__":
    found = measure(int(sys.argv[1]), sys.argv[2:])
    print("| Stage | CPU seconds | On the host |\n|---|--:|--:|")
    for stage, seconds in found.whole.items():
        print(f"| {stage} | {seconds:.1f} | {seconds - found.device[stage]:.1f} |")
