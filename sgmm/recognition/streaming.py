"""Recognising audio as it arrives."""

from collections.abc import Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.decoding.spotting import Spotted
from sgmm.features.pipeline import FrontEnd
from sgmm.features.samples import Samples
from sgmm.features.streaming import FrameStream
from sgmm.hmm.beam_search import Search
from sgmm.models.derived import steady
from sgmm.recognition.passes import Parts

# In seconds. Blocks lie on a fixed grid, so that how the audio is cut changes no score or decision.
BLOCK = 0.16
PAUSE = 0.8  # ends an utterance
LONG, SHORT_PAUSE, LONGEST = 30.0, 0.15, 90.0  # A long one ends at a short pause, or at none.
LINKS = 1 << 17


class Command(NamedTuple):
    """A command or a keyword that was heard.

    Args:
        intent: Its name in the grammar. A phrase or a keyword is its own.
        slots: The value of each slot that it filled.
        start: In seconds.
        end: In seconds.
        confidence: From 0 to 1, that it was said. It is a tuned score, and no exact probability.
        text: Its words.

    Example:
        >>> Command("setTimer", {"minutes": 5}, 0.4, 2.1, 0.98, "wait five minutes").slots
        {'minutes': 5}
    """

    intent: str
    slots: dict[str, Any]
    start: float
    end: float
    confidence: float
    text: str

    @classmethod
    def of(cls, found: Spotted, times: Sequence[tuple[str, float, float]]) -> "Command":
        """With the `times` of its words."""
        text, confidence = " ".join(each[0] for each in times), round(found.confidence, 4)
        return cls(found.intent, found.slots, times[0][1], times[-1][2], confidence, text)


def timed_words(
    found: Spotted, front_end: FrontEnd, clock: Sequence[int] = range(1 << 62)
) -> list[tuple[str, float, float]]:
    """In seconds. The `clock` has each searched frame's place among all."""

    def seconds(frame: int) -> float:
        return round(front_end.frame_offset + int(frame) * front_end.frame_shift, 6)

    return [(x.text, seconds(clock[x.start]), seconds(clock[x.end - 1] + 1)) for x in found.words]


class Stream:
    """Takes audio in pieces of any length. Of a past utterance it keeps only the words.

    `Recognizer.stream` makes one. It has one pass alone, so it does not adapt to the speaker.

    Attributes:
        utterances: The words of each utterance that has ended. The caller may take them away.
        commands: With a grammar, phrases or keywords, each `Command` that has been heard. These
            may be taken away too, and each is also an utterance.
    """

    def __init__(self, parts: Parts, sample_rate: int) -> None:
        self.utterances: list[str] = []
        self.commands: list[Command] = []
        self._spotter = parts.decoder.spotter() if parts.decoder.graph.commands else None
        self._parts, self._decoder, self._model = parts, parts.decoder, parts.scorer(None)
        self._source = FrameStream(parts.front_end, sample_rate, parts.monophones.device)
        self._block, self._reach = max(1, self._source.frames_in(BLOCK)), self._model.reach
        self._block = self._spotter.block if self._spotter else self._block
        self._frames, self._scored = self._source.nothing, 0  # The first are only context.
        self._workspace, self._is_finished = SimpleNamespace(), False
        self._searched, self._is_narrowed = 0, False
        self._begin()

    @torch.no_grad()
    def feed(self, samples: Samples) -> str:
        """Hear the next piece of audio.

        Args:
            samples: `[N]`, or with a channel axis, in the forms that `Recognizer` takes.

        Returns:
            The words so far. Those of the last utterance may still change.
        """
        if self._is_finished:
            raise InputError("this stream is finished: start another")
        self._consume(self._source.feed(samples), self._block + self._reach)
        return " ".join([*self.utterances, *self._words])

    @torch.no_grad()
    def finish(self) -> str:
        """End the audio.

        Returns:
            All the words.
        """
        if not self._is_finished:
            self._is_finished = True
            self._consume(self._source.finish(), 1)
            self._end()
            self._take_commands()
        return " ".join(self.utterances)

    def _begin(self) -> None:
        self._words: list[str] = []
        if self._spotter:
            return
        decoder = self._decoder
        graph, costs = decoder.graph.expanded(decoder.hmm.tree), decoder.transitions
        self._search = Search(graph, costs, decoder.settings, 0.0, self._workspace, LINKS)

    def _end(self) -> None:
        if self._spotter:
            self._spotter.finish()
        elif (path := self._search.finish().best) and (
            words := self._decoder.hypothesis(path).words
        ):
            self.utterances.append(" ".join(words))

    @steady()
    def _consume(self, frames: Tensor, needed: int) -> None:
        source, self._frames = self._source, torch.cat([self._frames, frames])
        while len(self._frames) - self._scored >= needed:
            if source.band and not self._is_narrowed and self._searched >= source.narrow_from:
                self._model = self._parts.scorer(source.band)
                self._is_narrowed = True
            stop, self._searched = self._scored + self._block, self._searched + self._block
            # A copy, since a product's rounding can depend on where its input lies in memory.
            scores = self._model(self._frames[: stop + self._reach].clone())
            (self._spotter or self._search).consume(scores[self._scored : stop])
            self._scored = min(stop, self._reach)
            self._frames = self._frames[stop - self._scored :]
            self._take_commands() if self._spotter else self._listen()

    def _take_commands(self) -> None:
        while self._spotter and self._spotter.found:
            found = self._spotter.found.pop(0)
            self.commands.append(Command.of(found, timed_words(found, self._parts.front_end)))
            self.utterances.append(self.commands[-1].text)
        self._words = self._spotter.so_far if self._spotter else []

    def _listen(self) -> None:
        decoder, path = self._decoder, self._search.so_far()
        labels, length = path.words.tolist(), len(path.states)
        spoken = np.flatnonzero(~np.isin(path.states, decoder.hmm.tree.silence_states))
        pause = length - (spoken[-1] + 1 if len(spoken) else 0)
        self._words, frames_in = decoder.spelled(labels), self._source.frames_in
        is_long = length >= frames_in(LONG) and pause >= frames_in(SHORT_PAUSE)
        if is_long or length >= frames_in(LONGEST) or (labels and pause >= frames_in(PAUSE)):
            self._end()
            self._begin()
