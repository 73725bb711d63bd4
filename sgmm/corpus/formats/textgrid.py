"""Which tiers of a TextGrid are speech, and whose."""

import re
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.text import as_text, read_bytes
from sgmm.corpus.formats.cues import Cue
from sgmm.corpus.formats.praat_files import BINARY_MARK, parse_textgrid

# Whole words of a tier's name. Tobi, Kan and Mau are people, and ToBI, KAN and MAU are not.
KINDS = {
    "phones": r"phon([eèo]|[eè]m(e|ic)|[eé]t(ic|ique)|olog(y|ical))?s?\d*"
    r"|phn|segments?|(?-i:MAU|mau)",
    "other": r"syll(ab(le|e|ic))?s?|tones?|pos|gloss(es|ing)?|translations?|comments?|notes?"
    r"|(?-i:ToBI|TOBI|tobi|KAN|kan)",
    "words": r"words?|wrd|ort",
    "text": r"utterances?|sentences?|phrases?|text|tx|transcript\w*|ortho(gra\w+)?",
}
PAUSES = {"sil", "sp", "<sil>", "<p:>", "#"}
PAUSE_SECONDS = 0.3  # which ends an utterance in a tier of words

Tiers = dict[str, list[Cue]]


def read_tiers(path: Path, encoding: str | None = None, findings: Findings | None = None) -> Tiers:
    """The labelled intervals of each tier that has any, without pauses."""
    return tiers_in(text_or_binary(path, encoding, findings), path)


def text_or_binary(path: Path, encoding: str | None, findings: Findings | None) -> str | bytes:
    content = read_bytes(path)
    return (
        content if content.startswith(BINARY_MARK) else as_text(content, path, encoding, findings)
    )


def tiers_in(content: str | bytes, path: Path) -> Tiers:
    tiers: Tiers = {}
    for name, intervals in parse_textgrid(content, path):
        labelled = [each for each in intervals if each.label.lower() not in {"", *PAUSES}]
        if labelled:
            cues = [Cue(start, end, (*label.split(),)) for label, start, end in labelled]
            tiers[f"{len(tiers) + 1} {name}" if name in tiers else name] = cues
    return tiers


def tier_role(name: str) -> tuple[str, str]:
    """The speaker, and a key of KINDS. A name that gives no kind is all a speaker's.

    >>> tier_role("Ann - words"), tier_role("translation-en@Ann"), tier_role("Phong")
    (('Ann', 'words'), ('Ann', 'other'), ('Phong', ''))
    """
    before, is_elan, after = name.partition("@")
    words = re.split(r"[-\s_:]", before)
    for kind, pattern in KINDS.items():
        if any(re.fullmatch(pattern, x, re.IGNORECASE) for x in (words if is_elan else words[-1:])):
            return (after if is_elan else before[: -len(words[-1])]).strip(" -_:"), kind
    return name, ""


def speech_in(tiers: Tiers, path: Path, findings: Findings) -> list[Cue]:
    """The intervals of words in order of time. Of several tiers of speech, each is a speaker."""
    roles = {name: tier_role(name) for name in tiers}
    used: dict[str, str] = {}  # each speaker's tier
    for wanted in ("text", "", "words"):
        for name, (speaker, kind) in roles.items():
            if kind == wanted:
                used.setdefault(speaker, name)
    # One tier may say that it is the transcript. Beside text@Ann, ref@Ann is no other speaker.
    used = {"": used[""]} if "" in used else used
    names = [
        name for speaker, name in used.items() if speaker.partition("@")[2] not in {*used} - {""}
    ]
    if tiers and not names:
        raise InputError(f"no tier of words among {', '.join(tiers)}", path)
    findings.note_all("tiers left out", [name for name in tiers if name not in names], path)
    cues = [
        cue._replace(speaker=speaker if len(names) > 1 else "", tier=place)
        for place, (name, (speaker, kind)) in enumerate(roles.items())
        if name in names
        for cue in (_runs_of_words(tiers[name]) if kind == "words" else tiers[name])
    ]
    return sorted(cues, key=lambda cue: cue.start)


def check_are_speakers(cues: Sequence[Cue], path: Path) -> None:
    """Tiers that cover the same time are a text and its translation, unless each has a channel."""
    tiers: Tiers = {}
    for cue in cues:
        tiers.setdefault(cue.speaker, []).append(cue)
    for (name, one), (other_name, other) in combinations(tiers.items(), 2):
        spans = [[(cue.start, cue.end) for cue in tier] for tier in (one, other)]
        is_copy = len(one) > 1 and spans[0] == spans[1]
        if (is_copy or one[0].channel == other[0].channel) and _are_layers(one, other):
            cause = f"the tiers {name!r} and {other_name!r} cover the same time"
            remedy = "name the one with the words 'text', or 'text@NAME' for each speaker"
            raise InputError(f"{cause}, so are not two speakers: {remedy}", path)


def _runs_of_words(words: list[Cue]) -> list[Cue]:
    runs = words[:1]
    for word in words[1:]:
        if word.start - runs[-1].end >= PAUSE_SECONDS:
            runs.append(word)
        else:
            runs[-1] = Cue(runs[-1].start, word.end, runs[-1].words + word.words)
    return runs


def _are_layers(one: list[Cue], other: list[Cue]) -> bool:
    """Whether each tier is labelled mostly where the other is, as a text and its translation."""
    edges = sorted(edge for cue in (*one, *other) for edge in ((cue.start, 1), (cue.end, -1)))
    shared, depth, reached = 0.0, 0, 0.0
    for time, step in edges:
        shared += (time - reached) * (depth > 1)
        depth, reached = depth + step, time
    return 2 * shared > max(sum(cue.end - cue.start for cue in tier) for tier in (one, other))
