"""Recordings with no text, in pieces that are short enough to recognise."""

import math
from collections.abc import Iterable
from itertools import pairwise
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.corpus.formats.audio import audio_seconds
from sgmm.corpus.layouts.base import audio_under, folder_at, name_token
from sgmm.corpus.types import Utterance

PIECE_SECONDS = 60.0  # at most


def read_untranscribed(folder: str, others: Iterable[Utterance]) -> list[Utterance]:
    """The audio under `folder`, but for the files of `others`. Each folder is one speaker.

    The last piece of a recording has no `end`. A file outside any inner folder is its own speaker.
    """
    root = folder_at("untranscribed", folder)
    taken = {each.resolve() for each in {x.source for x in others} if isinstance(each, Path)}
    files = audio_under(root)
    pieces: list[Utterance] = []
    for file in files:
        if file.resolve() in taken:
            continue
        taken.add(file.resolve())
        parts = [*map(name_token, file.relative_to(root).parts)]
        name, speaker = f"{'/'.join(parts)}#{len(pieces)}", "/".join(parts[:-1] or parts)
        count = math.ceil((seconds := audio_seconds(file)) / PIECE_SECONDS)
        edges = [*(round(seconds * place / count, 2) for place in range(count)), None]
        for start, end in pairwise(edges):
            pieces.append(Utterance(f"{name}@{start}", speaker, (), file, start or 0.0, end))
    if not pieces:
        why = "every recording is empty, or in train, dev or test" if files else "no recordings"
        raise InputError(f"{why} (data.untranscribed)", root)
    return sorted(pieces, key=lambda each: each.speaker)
