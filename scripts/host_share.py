"""How much of a training's CPU time, from cached features, a GPU could not take over.

    python -m scripts.host_share EVERY train data=librispeech

It runs on the CPU in one thread, with every EVERY-th utterance. Time within a torch call or an op
counts as the device's, and all the rest as the host's, between the stages too. Train something
first, so that nothing has to be compiled.
"""

import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any
from unittest import mock

from torch.overrides import TorchFunctionMode

from scripts.benchmark.training import measure
from sgmm.ops import dispatch
from sgmm.recipes import run, train

BETWEEN = "between the stages"


class Clock(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.stage, self.is_inside = BETWEEN, False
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

    @contextmanager
    def watching(self) -> Iterator[None]:
        plain_stage, plain_form, started = run.run_stage, dispatch.faster_form, time.thread_time()

        def run_stage(root: Any, name: str, *rest: Any) -> Any:
            self.stage, begun = name, time.thread_time()
            stage = plain_stage(root, name, *rest)
            self.stage = BETWEEN
            self.whole[name] += time.thread_time() - begun
            return stage

        def faster_form(*given: Any) -> Any:
            return (form := plain_form(*given)) and self.on_device(form)

        with (
            mock.patch.object(run, "run_stage", run_stage),
            mock.patch.object(dispatch, "faster_form", faster_form),
            self,
        ):
            yield
        self.whole[BETWEEN] = time.thread_time() - started - self.whole.total()


if __name__ == "__main__":
    clock, every, plain_corpus = Clock(), int(sys.argv[1]), train.load_corpus

    def load_corpus(*given: Any, **named: Any) -> Any:
        corpus = plain_corpus(*given, **named)
        return replace(corpus, **{name: each[::every] for name, each in corpus.sets.items()})

    with mock.patch.object(train, "load_corpus", load_corpus):
        hours = measure([*sys.argv[3:], "threads=1", "device=cpu"], 1, clock.watching).hours
    print("| Stage | CPU seconds | On the host |\n|---|--:|--:|")
    for stage, seconds in clock.whole.items():
        print(f"| {stage} | {seconds:.1f} | {seconds - clock.device[stage]:.1f} |")
    whole, host = clock.whole.total(), clock.whole.total() - clock.device.total()
    print(f"| All, for {hours:.1f} hours | {whole:.1f} | {host:.1f} ({host / whole:.1%}) |")
