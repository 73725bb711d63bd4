"""`data.untranscribed`: a teacher's words, and the stretches of them that it is sure of."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.compute.parallel import map_over, rank
from sgmm.corpus.formats.audio import read_utterance
from sgmm.corpus.types import Utterance
from sgmm.language.lexicon import Lexicon
from sgmm.recipes.cache import Stage
from sgmm.recipes.folders import run_ledger
from sgmm.recipes.run import Run
from sgmm.recipes.stages.features import Recordings
from sgmm.recognition.recognizer import Recognizer, ScoredWord

LABELS_FILE = "model-labelled.tsv"
HEADER = "recording\tstart\tend\tmodel-labelled word\tconfidence\ttrained on\n"
FEWEST_WORDS = 2  # in a stretch: a lone word has a wrong neighbour on both sides
MOST_PAUSE = 0.5  # seconds that are kept at each end of a stretch, since one may hide a missed word


def check_labels_file(folder: Path) -> None:
    run_ledger(folder).check(LABELS_FILE)


def model_labelled(
    run: Run, teacher: Recognizer, pieces: Sequence[Utterance], lexicon: Lexicon, least: float
) -> list[Utterance]:
    """The stretches of words with a confidence of `least` that the student's lexicon has."""
    utterances, lines, unknown = [], [], 0
    rows = run.cached("labels", heard_words, teacher, Recordings(pieces))
    for piece, heard in zip(pieces, rows, strict=True):
        spelled = [lexicon.find(each.word) for each in heard]
        unknown += sum(not word for word in spelled)
        pairs = zip(spelled, heard, strict=True)
        is_sure = [bool(word) and each.confidence >= least for word, each in pairs]
        used = set[int]()
        for places, start, end in sure_stretches(piece, heard, is_sure):
            name, words = f"{piece.id}+{places[0]}", tuple(str(spelled[at]) for at in places)
            utterances.append(replace(piece, id=name, words=words, start=start, end=end))
            used.update(places)
        for place, (word, start, end, confidence) in enumerate(heard):
            times = f"{piece.start + start:.2f}\t{piece.start + end:.2f}"
            mark = "yes" if place in used else "no"
            lines.append(f"{_cell(piece)}\t{times}\t{word}\t{confidence:.3f}\t{mark}\n")
    if rank() == 0:
        run_ledger(run.folder).write(LABELS_FILE, "".join([HEADER, *lines]))
    kept = sum(len(each.words) for each in utterances)
    counts = (
        f"{kept} of {len(lines)} model-labelled words are trained on; the lexicon lacks {unknown}"
    )
    if not utterances:
        raise InputError(f"{counts}: lower least_confidence, or give another teacher")
    run.note(f"untranscribed: {counts} (see {LABELS_FILE})")
    return utterances


def sure_stretches(
    piece: Utterance, heard: Sequence[ScoredWord], is_sure: Sequence[bool]
) -> Iterator[tuple[list[int], float, float]]:
    """Each run of sure words: their places, and its start and end in the recording."""
    # Where a long recording was cut, a word may have been too.
    halved = [0] * (piece.start > 0) + [len(heard) - 1] * (piece.end is not None)
    for is_kept, group in groupby(range(len(heard)), lambda at: is_sure[at] and at not in halved):
        places = [*group]
        if is_kept and len(places) >= min(FEWEST_WORDS, len(heard)):
            first, last = places[0], places[-1]
            start = max(heard[first].start - MOST_PAUSE, heard[first - 1].end if first else 0.0)
            end = min(
                [heard[last].end + MOST_PAUSE, *(x.start for x in heard[last + 1 : last + 2])]
            )
            yield places, round(piece.start + start, 3), round(piece.start + end, 3)


def heard_words(stage: Stage, teacher: Recognizer, pieces: Recordings) -> list[list[ScoredWord]]:
    """Times are from each piece's start."""
    teacher.decoder.graph.expanded(teacher.decoder.hmm.tree)  # once, and not by each thread
    return map_over(
        lambda piece: teacher.confidences(*read_utterance(piece)), pieces.utterances, "labelling"
    )


def _cell(piece: Utterance) -> str:
    """The recording's path, on one line of valid Unicode."""
    path = str(piece.source).encode(errors="backslashreplace").decode()
    return path.translate(str.maketrans("\t\r\n", "   "))
