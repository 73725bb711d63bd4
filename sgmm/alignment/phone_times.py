"""From a matched text to the times of its words, phones and states."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.alignment.boundaries import expected_edges, score_rows
from sgmm.alignment.forced import StateScorer
from sgmm.alignment.matching import SHORTEST_STRAY, STRAY, Match, missing_runs
from sgmm.alignment.sharpening import OTHER, PAUSE, PHONE, sharpened
from sgmm.alignment.text_alignment import Found
from sgmm.alignment.texts import Text
from sgmm.corpus.formats.tiers import Interval
from sgmm.features.recordings import Recording
from sgmm.features.windows import runs
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import NOISE
from sgmm.language.tags import is_tag

SHORTEST_PAUSE = 0.1  # seconds. Less silence between two words is a stop's closure, or the like.
WORD_SECONDS = 0.3  # that a word which was not found counts for in the fit
FRAMES_AT_ONCE = 4096
WORDS_QUOTED = 40


class TimedState(NamedTuple):
    state: int
    start: float
    end: float


@dataclass(frozen=True)
class Alignment:
    """Where one speaker's words, phones and states lie. Times are in seconds; pauses are gaps.

    Args:
        words: `(label, start, end)` of each word as the text has it, and of each tag.
        entries: The same for the lexicon's words that were said: `$1.50` may be ONE and FIFTY.
        phones: The same for the phones of the pronunciations that were chosen.
        goodness: For each phone, its goodness of pronunciation (Witt and Young, 2000): how far
            its best state lies below the best of all, in log-likelihood a frame. At most 0.
        states: `(state, start, end)` of each tied state, those of pauses too.
        labels: The state `[T]` of each frame on the best path; -1 where sound is in no word.
        missing: Each passage of the text that was not found, described for a person.
        unmatched: `(start, end)` of each stretch of sound that is not in the text.
        fit: By how much the text's states beat any sound, in log-likelihood a frame. Missing
            words and unmatched sound count as 0. It compares recordings, for one recognizer.

    Example:
        >>> import sgmm
        >>> text = open("talk.txt").read()
        >>> alignment = sgmm.Recognizer.load("run").align_phones("talk.wav", text)
        >>> alignment.phones[0]
        Interval(label='...', start=..., end=...)
    """

    words: list[Interval]
    entries: list[Interval]
    phones: list[Interval]
    goodness: list[float]
    states: list[TimedState]
    labels: np.ndarray
    missing: list[str]
    unmatched: list[tuple[float, float]]
    fit: float

    def notes(self) -> list[str]:
        """A line for each way in which text and audio disagree."""
        stretches = ", ".join(f"{start:.2f} to {end:.2f} s" for start, end in self.unmatched)
        lines = [f"sound that is not in the text: {stretches}"] if stretches else []
        return lines + [f"not found in the audio: {passage}" for passage in self.missing]


def with_times(
    hmm: HMM,
    score: StateScorer,
    judge: StateScorer,
    recording: Recording,
    text: Text,
    found: Found,
    limits: tuple[float, float],
    decibels: np.ndarray | None,
) -> Alignment:
    """`score` places the boundaries, and `judge` scores the phones.

    The audio lies between the seconds `limits`. Its mel energies [T, bands] sharpen the boundaries.
    """
    shift = recording.frame_shift
    match = _without_short_pauses(found.match, SHORTEST_PAUSE / shift)
    states = match.tied_states(hmm.tree, hmm.tree)  # Some phones have new neighbours.
    shortfalls = _shortfalls(hmm, judge, recording.frames, states)
    places = _refined(hmm, score, recording, states)
    times = _seconds(places, recording, limits)  # of each frame's start, and of the last one's end
    spans = [phone for span in match.words.values() for phone in _phones(hmm, states, *span)]
    if decibels is not None and spans:
        # Padding would pass for the room's own quiet.
        before, after = (int(x.argmax()) for x in (recording.kept, recording.kept[::-1]))
        heard, start = decibels[before : len(decibels) - after], times[0] + before * shift
        times = _sharpened_times(hmm, times, states, spans, heard, start)

    def interval(label: str, start: int, end: int) -> Interval:
        return Interval(label, float(times[start]), float(times[end]))

    words = []
    for label, items in text.written:
        own = range(found.firsts[items.start], found.firsts[items.stop])
        if said := [match.words[place] for place in own if place in match.words]:
            words.append(interval(label, said[0][0], said[-1][1]))
    entries = [interval(found.words[place], *span) for place, span in match.words.items()]
    edges = [*np.flatnonzero(np.diff(states, prepend=STRAY - 1)).tolist(), len(states)]
    return Alignment(
        words,
        [each for each in entries if not is_tag(each.label)],
        [interval(*phone) for phone in spans],
        [round(float(shortfalls[start:end].mean()), 2) for _, start, end in spans],
        [
            TimedState(int(states[start]), float(times[start]), float(times[end]))
            for start, end in pairwise(edges)
            if states[start] != STRAY
        ],
        states,
        _passages(found),
        [interval("", *span)[1:] for span in match.stray_spans(SHORTEST_STRAY / shift)],
        _fit(found, shift),
    )


def _phones(hmm: HMM, states: np.ndarray, start: int, end: int) -> Iterator[tuple[str, int, int]]:
    """The name, first frame and end of each phone of the word in these frames."""
    firsts = start + np.flatnonzero(hmm.tree.phone_starts(states[start:end]))
    for first, stop in pairwise([*firsts.tolist(), end]):
        phone = hmm.tree.phones[states[first]]
        yield hmm.vocabulary.phones[phone], first, stop


@torch.no_grad()
def _shortfalls(hmm: HMM, score: StateScorer, frames: Tensor, states: np.ndarray) -> np.ndarray:
    """[T]: the best score of each frame's phone, less the best of any state."""
    phones, found = torch.from_numpy(hmm.tree.phones).to(frames.device), [np.zeros(0)]
    for start in range(0, len(frames), FRAMES_AT_ONCE):
        rows = slice(start, start + FRAMES_AT_ONCE)
        scores = score_rows(score, frames, rows, torch.arange(len(phones), device=frames.device))
        is_other = phones != phones[torch.from_numpy(states[rows]).to(phones), None]
        own = scores.masked_fill(is_other, -torch.inf).amax(1)
        found.append((own - scores.amax(1)).cpu().numpy())
    return np.concatenate(found)


def _without_short_pauses(match: Match, least: float) -> Match:
    """A pause of under `least` frames goes to the next word, until its boundary is refined."""
    words, states = dict(match.words), match.states.copy()
    for before, place in pairwise(match.words):
        gap, end = slice(words[before][1], words[place][0]), words[place][1]
        if gap.stop - gap.start < round(least):
            states[gap], words[place] = states[gap.stop], (gap.start, end)
    return match._replace(words=words, states=states)


def _refined(hmm: HMM, score: StateScorer, recording: Recording, states: np.ndarray) -> np.ndarray:
    """Each frame's start [T + 1], in frames, moved to its best place where a state begins."""
    places = np.arange(len(states) + 1.0)
    # The noise phone stood for any sound, which `score` knows nothing of.
    for start, end in runs(recording.kept & ~np.isin(states, [STRAY, *hmm.tree.states_of(NOISE)])):
        firsts = start + np.flatnonzero(np.diff(states[start:end], prepend=STRAY))
        # A long run is done in blocks, each of which begins with a state.
        blocks = np.split(firsts, np.flatnonzero(np.diff(firsts // FRAMES_AT_ONCE)) + 1)
        for block, stop in zip(blocks, [*(each[0] for each in blocks[1:]), end], strict=True):
            rows = slice(block[0], stop)
            edges = expected_edges(hmm, score, recording.frames[rows], states[rows])
            places[block] = block[0] + edges[:-1]
    return places


def _sharpened_times(
    hmm: HMM,
    times: np.ndarray,
    states: np.ndarray,
    phones: list[tuple[str, int, int]],
    decibels: np.ndarray,
    start: float,
) -> np.ndarray:
    """By energies from the second `start` on. Frames keep their shares of a phone or a pause."""
    is_quiet = np.isin(states, hmm.tree.silence_states)
    kinds = np.where(np.isin(states, [STRAY, *hmm.tree.states_of(NOISE)]), OTHER, PHONE)
    kinds[is_quiet] = PAUSE
    changes = np.flatnonzero(np.diff(kinds)) + 1
    edges = np.unique([0, len(states), *changes, *(x for _, *span in phones for x in span)])
    moved = start + sharpened(times[edges] - start, kinds[edges[:-1]], decibels)
    stretches = np.searchsorted(edges, np.arange(len(states)), "right") - 1
    shares = (times[:-1] - times[edges[stretches]]) / np.diff(times[edges]).clip(1e-9)[stretches]
    return np.append(moved[stretches] + shares * np.diff(moved)[stretches], moved[-1]).round(3)


def _seconds(places: np.ndarray, recording: Recording, limits: tuple[float, float]) -> np.ndarray:
    """Places in frames as whole milliseconds. The outermost frames reach to the audio's ends."""
    start, end = limits
    times = start + recording.frame_offset + recording.frame_shift * places
    # Frames that an extractor makes beyond the audio get a millisecond each inside it.
    least = 0.001 * np.arange(len(times))
    times = times.clip(start + least, end - least[::-1]).round(3)
    times[0], times[-1] = start, end
    return times


def _fit(found: Found, frame_shift: float) -> float:
    match = found.match
    spans = [span for place, span in match.words.items() if not is_tag(found.words[place])]
    gain = sum(match.gains[start:end].sum() for start, end in spans)
    frames = sum(end - start for start, end in spans) + (match.states == STRAY).sum()
    frames += (len(found.words) - len(match.words)) * WORD_SECONDS / frame_shift
    return round(float(gain / max(frames, 1)), 3)


def _passages(found: Found) -> list[str]:
    """Each run of words that were not found, with its numbers among the text's words."""
    numbers = np.cumsum([not is_tag(word) for word in found.words])
    passages = []
    for run in missing_runs(found.match, len(found.words)):
        if places := [place for place in run if not is_tag(found.words[place])]:
            quoted, (first, last) = (
                [found.words[at] for at in places],
                numbers[[places[0], places[-1]]],
            )
            if len(quoted) > WORDS_QUOTED:
                quoted[WORDS_QUOTED // 2 : -WORDS_QUOTED // 2] = ["..."]
            which = f"words {first} to {last}" if last > first else f"word {first}"
            passages.append(f"{which} of the text, {' '.join(quoted)}")
    return passages
