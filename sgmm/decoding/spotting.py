"""Finding commands among other sound, as its scores arrive. `runtime/c/commands.c` does the same.

Other sound is scored as a model that may be in any state at any frame, less a price. A frame's
deficit is how far the path's own state lies below that best one. Its unit is the language
model's weight times the commands' leniency.
"""

import json
import math
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.decoding.commands import LONG_WAIT, OTHER, Role
from sgmm.decoding.graphs import NgramGraph
from sgmm.hmm.beam_search import BestPath, Search, SearchSettings
from sgmm.hmm.model import HMM
from sgmm.hmm.packed_lexicon import word_of
from sgmm.hmm.topology import NOISE
from sgmm.hmm.tree import Tree
from sgmm.language.tags import is_tag, without_tags

PRICE = 0.85  # of a frame of other sound
# In seconds.
BLOCK = 0.08  # Decisions lie on this grid, so how the audio is cut changes none.
LONG, SHORT_PAUSE, LONGEST = 8.0, 0.15, 30.0  # The search begins anew at a pause, or at none.
AWAKE = 6.0  # after a keyword, within which a command must begin
NEARBY, SPARED = 1.0, 0.4  # before a command, where other speech casts doubt on it, beyond so much
MOST_WORDS = 80  # of a path, at which it begins anew too
FEWEST_TOKENS, MOST_TOKENS, LINKS = 16, 500, 1 << 15
# The log-odds of a command are the lesser of two: that any was said, and that its words are right.
# The first goes by the evidence: each frame gives CREDIT less its deficit and its doubt, over the
# frames that its state has lasted, since holding a sound says little more.
CREDIT, EVIDENCE_WEIGHT, MOST_DEFICIT = 0.7, 0.5, 2.0  # One frame may be a click.
# In noise all states are near the best. Doubt grows as the log of their number passes USUAL_SPREAD.
USUAL_SPREAD, DOUBT_WEIGHT = 3.0, 0.55
# The second sets the words' misfits, their deficits beyond ALLOWED, against what is bearable: about
# a phone that the recording cut off, and a share of the evidence. All but the worst count by half.
ALLOWED, BEARABLE, MISFIT_SHARE, LEAST_MISFIT, MISFIT_WEIGHT = 0.6, 3.5, 0.15, 0.05, 1.5
# The evidence at even odds, and what each second of other speech adds: of a command, of a keyword.
LEAST_EVIDENCE, CROWD_WEIGHTS = (-1.5, 13.0), (20.0, 5.0)


class Word(NamedTuple):
    text: str
    start: int  # frames
    end: int


class Spotted(NamedTuple):
    intent: str
    slots: dict[str, Any]
    words: list[Word]
    confidence: float


def with_other_sound(scores: Tensor, hmm: HMM, settings: SearchSettings) -> Tensor:
    """Scores [T, S] against each frame's best, with those of other sound in the noise states."""
    noise = hmm.tree.states_of(NOISE)
    scores = scores.float().to("cpu", copy=True)
    scores[:, noise[0] : noise[-1] + 1] = -torch.inf
    scores -= scores.amax(1, keepdim=True)
    scores[:, noise[0] : noise[-1] + 1] = -PRICE * settings.lm_weight
    return scores


def spotting_settings(usual: SearchSettings, graph: NgramGraph, tree: Tree) -> SearchSettings:
    """A grammar has few paths at a time, and a small one fewer still."""
    assert graph.commands is not None
    nodes, beam = len(graph.expanded(tree).offsets), usual.beam * graph.commands.leniency
    most = min(usual.max_active, MOST_TOKENS, max(nodes // 2, FEWEST_TOKENS))
    least = min(usual.min_active, FEWEST_TOKENS)
    return replace(usual, beam=beam, min_active=least, max_active=most)


class Spotter:
    """One stream of scores. Its memory does not grow, but for what it has `found`."""

    def __init__(
        self, hmm: HMM, graph: NgramGraph, settings: SearchSettings, frame_shift: float
    ) -> None:
        assert graph.commands is not None
        self.hmm, self.graph, self.commands = hmm, graph, graph.commands
        self.settings = spotting_settings(settings, graph, hmm.tree)
        self.frame_shift, self.needs_waking = frame_shift, graph.commands.needs_waking
        self.block = max(1, self.frames_in(BLOCK))
        self._noise = hmm.tree.states_of(NOISE)
        self._unit = settings.lm_weight * self.commands.leniency
        self.found: list[Spotted] = []
        self.so_far: list[str] = []  # the words of a command that has begun
        self.states: list[np.ndarray] | None = None  # Given a list, it adds every frame's state.
        self._workspace, self._first, self._awake_until = SimpleNamespace(), 0, -1
        room = self.frames_in(LONGEST) + self.block
        self._scores, self._doubts = np.empty((room, hmm.tree.num_states), "f4"), np.empty(room)
        self._count = 0  # of their rows, those that this search has filled
        self._begin()

    def frames_in(self, seconds: float) -> int:
        return round(seconds / self.frame_shift)

    def consume(self, scores: Tensor) -> None:
        """Whole blocks of scores [T, S], but for the last."""
        for block in with_other_sound(scores, self.hmm, self.settings).split(self.block):
            rows = slice(self._count, self._count + len(block))
            rivals = np.exp(np.delete(block.numpy(), self._noise, 1) / 2).sum(1)
            self._scores[rows], self._count = block.numpy(), rows.stop
            self._doubts[rows] = DOUBT_WEIGHT * (np.log(rivals) - USUAL_SPREAD).clip(min=0)
            self._search.consume(block)
            if self._has_ended(self._search.so_far()):
                self.finish()

    def finish(self) -> None:
        path = self._search.finish().best
        if self._count and path:
            # Where no path could end, the last word was cut short.
            self._report(path, self._words(path)[: None if path.is_complete else -1], math.inf)
            self._first += len(path.states)
            if self.states is not None:
                self.states.append(path.states)
        self._begin()

    def _begin(self) -> None:
        graph, transitions = self.graph.expanded(self.hmm.tree), self.hmm.transitions
        self._search = Search(graph, transitions, self.settings, 0.0, self._workspace, LINKS)
        self._count = 0
        self._judged, self.so_far = 0, []  # the frame up to which commands have been

    def _words(self, path: BestPath) -> list[Word]:
        """Its copies. The last has no text until the path has chosen it."""
        spoken = np.flatnonzero(path.states > self.hmm.tree.silence_states[-1])
        stops = spoken.searchsorted(np.append(path.starts[1:], len(path.states)))
        ends = np.append(0, spoken + 1)[stops].tolist()
        copies = [self.graph.words[label - 1] for label in path.words.tolist()]
        return [*map(Word, [*copies, ""], path.starts.tolist(), ends)]

    def _has_ended(self, path: BestPath) -> bool:
        words, length = self._words(path), len(path.states)
        self._report(path, words, length)
        pause = length - (words[-1].end if words else 0)
        is_idle = length >= self.frames_in(LONG) and not self.so_far
        has_paused = is_idle and pause >= self.frames_in(SHORT_PAUSE)
        has_stopped = len(path.words) > 0 and pause >= self.frames_in(LONG_WAIT)
        is_full = length >= self.frames_in(LONGEST) or len(path.words) >= MOST_WORDS
        return has_paused or has_stopped or is_full

    def _report(self, path: BestPath, words: list[Word], now: float) -> None:
        """Judge each command that is new, and has been followed by enough."""
        begun: list[Word] = []
        for span in self.commands.begun([word.text for word in words if word.text]):
            begun = words[span]
            role = self.commands.roles[begun[-1].text] if begun else None
            if role and role.wait and begun[0].start >= self._judged:
                if now - begun[-1].end < self.frames_in(role.wait):
                    break
                self._judged = begun[-1].end
                self._judge(begun, role, self._confidence(path, words, begun, role))
        is_new = bool(begun) and begun[0].start >= self._judged
        self.so_far = without_tags(word_of(each.text) for each in begun) if is_new else []

    def _confidence(self, path: BestPath, words: list[Word], own: list[Word], last: Role) -> float:
        states, frames = path.states, np.arange(len(path.states))
        deficits = (-self._scores[frames, states] / self._unit).clip(max=MOST_DEFICIT)
        ages = 1 + frames - np.maximum.accumulate(frames * (np.diff(states, prepend=-1) != 0))
        gains = (CREDIT - deficits - self._doubts[frames]) / ages
        spans = [slice(word.start, word.end) for word in own]
        evidence = sum(gains[x].sum() for x in spans)
        misfits = [(deficits[x] - ALLOWED).clip(min=0).sum() for x in spans]
        misfit = (max(misfits) + sum(misfits)) / 2
        since = own[0].start - self.frames_in(NEARBY)
        others = (x for x in words if x.text == OTHER)
        crowd = sum(max(x.end - max(x.start, since), 0) for x in others) * self.frame_shift
        kind = last.meaning.is_keyword
        needed = LEAST_EVIDENCE[kind] + CROWD_WEIGHTS[kind] * max(crowd - SPARED, 0)
        said = EVIDENCE_WEIGHT * (evidence - needed)
        fit = (MISFIT_SHARE * max(evidence, 0) + BEARABLE) / (misfit + LEAST_MISFIT)
        odds = min(said, MISFIT_WEIGHT * math.log(fit))
        return 1 / (1 + math.exp(min(-odds, 80)))

    def _judge(self, words: list[Word], last: Role, confidence: float) -> None:
        if confidence < self.commands.least_confidence:
            return
        timed = [Word(word_of(x.text), self._first + x.start, self._first + x.end) for x in words]
        timed = [each for each in timed if not is_tag(each.text)] or timed
        if self.needs_waking and last.meaning.is_keyword:
            self._awake_until = timed[-1].end + self.frames_in(AWAKE)
        elif not self.needs_waking or timed[0].start <= self._awake_until:
            self._awake_until, roles = -1, self.commands.roles
            slots = {k: json.loads(x) for each in words for k, x in roles[each.text].meaning.slots}
            self.found.append(Spotted(str(last.meaning.intent), slots, timed, confidence))
