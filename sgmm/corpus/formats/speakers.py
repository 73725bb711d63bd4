"""Parting the speakers of one recording: each by a channel, or else in time."""

from collections.abc import Sequence
from itertools import groupby, pairwise
from pathlib import Path

import numpy as np

from sgmm.base.findings import Findings
from sgmm.corpus.formats.audio import audio_blocks, audio_format, read_audio
from sgmm.corpus.formats.cues import Cue

STEP = 0.02  # seconds, over which power is measured
BLOCK_STEPS = 3000
LEAST_ALONE = 10  # steps in which only one speaker speaks, to judge their channel by
CLEARLY = 2.0  # times the power
UNLIKE = 0.7  # the correlation of two channels' loudness, below which they hold different speech
PAUSE_STEPS = 6
REACH = 0.25  # of a cue's length: how far a pause is sought from where the letters put a turn


def with_channels(cues: Sequence[Cue], recording: Path, findings: Findings) -> list[Cue]:
    """The cues, with the channel of each speaker who has one of their own."""
    speakers = list(dict.fromkeys(cue.speaker for cue in sorted(cues, key=lambda cue: cue.tier)))
    if len(speakers) < 2:
        return list(cues)
    channels: list[int | None] = [None] * len(speakers)
    if (count := audio_format(recording)[1]) > 1:
        powers = np.stack([_channel_powers(recording, channel) for channel in range(count)])
        speaks = np.zeros((len(speakers), powers.shape[1]), bool)
        for cue in cues:
            end = min(cue.end / STEP, powers.shape[1])
            speaks[speakers.index(cue.speaker), round(cue.start / STEP) : round(end)] = True
        channels, how = _by_loudness(powers, speaks), "speakers on channels of their own"
        if {*channels} == {None} and len(speakers) == count and _is_crosstalk(powers, speaks):
            channels = list(range(count))
            how = "speakers taken to be in the order of the channels, as their times do not tell"
        pairs = zip(speakers, channels, strict=True)
        names = [f"{name or 'unnamed'} on {own}" for name, own in pairs if own is not None]
        findings.note_all(how, names, recording)
    return [cue._replace(channel=channels[speakers.index(cue.speaker)]) for cue in cues]


def in_turns(cues: Sequence[Cue], recording: Path, findings: Findings) -> list[Cue]:
    """Voices that share a cue and a channel get a part of it each, cut where it is quietest."""
    parted, shared = [], []
    for (start, end), group in groupby(cues, lambda cue: (cue.start, cue.end)):
        voices = list(group)
        if len({cue.channel for cue in voices}) == len(voices):
            parted += voices
            continue
        samples, rate = read_audio(recording, start, end)
        letters = np.cumsum([len(" ".join(cue.words)) for cue in voices])
        shares = _quietest(_powers(samples, rate), letters[:-1] / letters[-1])
        times = [start, *(round(start + share * (end - start), 3) for share in shares), end]
        spans = zip(voices, pairwise(times), strict=True)
        parted += [cue._replace(start=first, end=last) for cue, (first, last) in spans]
        shared.append(f"{start:g} s")
    findings.note_all("cues with several voices, parted at the likeliest pause", shared, recording)
    return parted


def _powers(samples: np.ndarray, rate: int) -> np.ndarray:
    """In each step [T]. The steps keep to the clock at any rate."""
    starts = (np.arange(int(len(samples) / rate / STEP + 1e-6)) * STEP * rate).round().astype(int)
    return samples[starts[:, None] + np.arange(int(STEP * rate))].var(axis=1, dtype=np.float64)


def _channel_powers(recording: Path, channel: int) -> np.ndarray:
    blocks = audio_blocks(recording, BLOCK_STEPS * STEP, channel)
    return np.concatenate([np.zeros(0), *(_powers(*block) for block in blocks)])


def _by_loudness(powers: np.ndarray, speaks: np.ndarray) -> list[int | None]:
    """From the channels' powers [C, T], and when each speaker speaks [S, T]."""
    alone = speaks & (speaks.sum(0) == 1)
    heard = np.where(alone.sum(1, keepdims=True) >= LEAST_ALONE, alone, speaks)
    levels = heard @ powers.T / heard.sum(1, keepdims=True).clip(min=1) + 1e-12  # [S, C]
    # Against each channel's own level, since one may be recorded louder than another.
    relative = levels / np.exp(np.log(levels).mean(0))
    channels: list[int | None] = []
    for own, level in zip(relative, levels, strict=True):
        second, best = own.argsort()[-2:]
        # An empty channel is relatively loud for a quiet speaker, but no louder than for others.
        is_own = own[best] > CLEARLY * own[second] and level[best] > CLEARLY * levels[:, best].min()
        channels.append(int(best) if is_own else None)
    return channels


def _is_crosstalk(powers: np.ndarray, speaks: np.ndarray) -> bool:
    """Whether speakers mostly overlap, while the channels each hold a speech of their own."""
    if 2 * (speaks.sum(0) > 1).sum() <= speaks.sum(1).min() or powers.shape[1] < 2:
        return False
    loudness = np.sqrt(powers)
    quiet, loud = np.quantile(loudness, [0.05, 0.98], axis=1)
    if not (loud > CLEARLY**2 * quiet).all():
        return False
    return bool((np.corrcoef(loudness)[np.triu_indices(len(powers), 1)] < UNLIKE).all())


def _quietest(powers: np.ndarray, expected: np.ndarray) -> list[float]:
    """For each expected share of a stretch, the share at which a pause lies nearest to it."""
    if len(powers) < 4 * PAUSE_STEPS:
        return expected.tolist()
    smooth = np.convolve(powers, np.ones(PAUSE_STEPS), "same")
    shares = np.arange(len(powers)) / len(powers)
    edges = np.concatenate([[0], expected, [1]])
    found = []
    for before, share, after in zip(edges, expected, edges[2:], strict=False):
        distances = np.abs(shares - share)
        is_near = (
            (distances <= REACH) & (2 * shares > before + share) & (2 * shares < share + after)
        )
        costs = np.where(is_near, np.log(smooth + 1e-3 * smooth.mean() + 1e-12) + distances, np.inf)
        found.append(float(shares[costs.argmin()] if is_near.any() else share))
    return found
