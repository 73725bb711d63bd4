"""The length of each source of a corpus, and whether it is sound.

A manifest keeps the lengths, so that a later run opens only the files that have changed.
"""

import hashlib
import json
import os
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cache, partial
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.sources import module_digest
from sgmm.corpus.fingerprint import source_identity
from sgmm.corpus.formats.audio import audio_seconds
from sgmm.corpus.formats.matrices import matrix_shape
from sgmm.corpus.types import FRAME_SECONDS, SHIFT_SECONDS, Corpus, FeatureEntry, Source, Utterance
from sgmm.language.choices import readings
from sgmm.language.lexicon import Lexicon

FRAMES_A_PHONE = 3
SEGMENT_OVERSHOOT = 0.5  # seconds past a recording's end that are cut off, as in Kaldi
MOST_THREADS = 16

Size = tuple[float, int]  # seconds, and the dimension of ready-made features or else 0


def measure(
    corpus: Corpus, findings: Findings, manifests: Path | None = None
) -> dict[Utterance, float]:
    """The seconds of each utterance that can be read. Clips too short to use are noted.

    With no folder of `manifests`, every source is opened.
    """
    everything = [each for utterances in corpus.sets.values() for each in utterances]
    if len({each.has_features for each in everything}) > 1:
        cause = "some sets have audio and some only feats.scp: set data.use_features=true"
        findings.refuse(InputError(cause))
    lengths = _source_seconds(everything, findings, manifests)
    seconds = {}
    for each in everything:
        if each.source in lengths:
            with findings.guard():
                seconds[each] = _segment_seconds(each, lengths[each.source])
    phones = cache(partial(_fewest_phones, corpus.lexicon))
    for name, utterances in corpus.sets.items():
        frames = [(each, _frames(seconds[each])) for each in utterances if each in seconds]
        empty = [each.id for each, count in frames if count < 1]
        findings.note_all(f"{name}: clips shorter than one frame", empty)
        short = [u.id for u, n in frames if 0 < n < FRAMES_A_PHONE * sum(map(phones, u.transcript))]
        findings.note_all(f"{name}: clips too short for their transcripts", short)
    return seconds


def _source_seconds(
    utterances: list[Utterance], findings: Findings, manifests: Path | None
) -> dict[Source, float]:
    by_channel = sorted(utterances, key=lambda each: each.channel or 0)
    highest = {each.source: each for each in by_channel}  # Its channel must be there too.
    readers = [highest[source] for source in dict.fromkeys(each.source for each in utterances)]
    lengths: dict[Source, float] = {}
    dimension = 0
    for each, size in zip(readers, _sizes(readers, manifests), strict=True):
        if isinstance(size, InputError):
            findings.refuse(size)
        elif size[1] and size[1] != (dimension := dimension or size[1]):
            cause = f"{each.id} has features of {size[1]} dimensions, and others of {dimension}"
            findings.refuse(InputError(cause, getattr(each.source, "path", None)))
        else:
            lengths[each.source] = size[0]
    return lengths


def _sizes(utterances: list[Utterance], manifests: Path | None) -> list[Size | InputError]:
    """Of each one's whole source. A manifest's keys change with a file, and with our readers."""
    if not manifests or not utterances:
        return _opened(utterances)
    path = manifests / f"{_digest(utterances[0].source)}.json"
    code = module_digest(Path(__file__).resolve())
    keys = [_digest(code, source_identity(u.source, strict=True), u.channel) for u in utterances]
    known = {}
    with suppress(OSError, ValueError):  # It only saves time, so it may be missing or cut short.
        known = json.loads(path.read_bytes())
    if new := {key: each for key, each in zip(keys, utterances, strict=True) if key not in known}:
        known |= zip(new, _opened([*new.values()]), strict=True)
        sound = {key: known[key] for key in keys if not isinstance(known[key], InputError)}
        with suppress(OSError):
            manifests.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps(sound))
    return [known[key] for key in keys]


def _size(utterance: Utterance) -> Size | InputError:
    try:
        if not isinstance(utterance.source, FeatureEntry):
            return audio_seconds(utterance.source, utterance.channel), 0
        rows, columns = matrix_shape(utterance.source)
        return (FRAME_SECONDS + (rows - 1) * SHIFT_SECONDS, columns) if rows else (0.0, 0)
    except InputError as problem:
        return InputError(*problem.args)  # without the traceback, which holds the file's bytes


def _opened(utterances: list[Utterance]) -> list[Size | InputError]:
    """Some files must be decoded to learn their length, and a network's disk is slow to answer."""
    with ThreadPoolExecutor(min(os.cpu_count() or 1, MOST_THREADS)) as pool:
        return list(pool.map(_size, utterances))


def _digest(*parts: object) -> str:
    return hashlib.sha256(ascii(parts).encode()).hexdigest()[:20]


def _segment_seconds(utterance: Utterance, length: float) -> float:
    end = length if utterance.end is None else utterance.end
    if utterance.start > length or end > length + SEGMENT_OVERSHOOT:
        span = f"{utterance.id} runs from {utterance.start:g} to {end:g} s"
        raise InputError(f"{span}, past the recording's end at {length:g} s", str(utterance.source))
    return min(end, length) - utterance.start


def _frames(seconds: float) -> int:
    return 1 + int((seconds - FRAME_SECONDS + 1e-9) // SHIFT_SECONDS)


def _fewest_phones(lexicon: Lexicon | None, item: str) -> int:
    """Of any reading of an item of a transcript. With no lexicon, nothing is known."""
    if not lexicon:
        return 0
    entries = ([lexicon.pronunciations.get(word, ()) for word in way] for way in readings(item))
    return min(
        sum(min((len(each.phones) for each in entry), default=1) for entry in way)
        for way in entries
    )
