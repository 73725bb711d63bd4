"""A corpus's alignments as files in its own tree, with tables of what to distrust."""

import io
import math
import os
import tempfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from sgmm.alignment.texts import Pronounced
from sgmm.base.errors import InputError
from sgmm.base.ledger import OWN_FOLDER, Content, Ledger
from sgmm.base.storage import json_text
from sgmm.compute.parallel import progress
from sgmm.corpus.formats.audio import audio_seconds
from sgmm.corpus.layouts.base import name_token
from sgmm.corpus.types import FeatureEntry, Source, Utterance
from sgmm.language.choices import all_words
from sgmm.recognition.aligning import source_name
from sgmm.recognition.corpus_alignment import align_utterances
from sgmm.recognition.passes import Parts
from sgmm.reporting.alignment_plots import plot_fits
from sgmm.reporting.alignment_store import Record, Store
from sgmm.reporting.references import References
from sgmm.reporting.word_times import (
    CSV_HEADER,
    FORMATS,
    Timed,
    Voice,
    as_cell,
    csv_text,
    merge_voices,
    phone_rows,
    tiers_of,
)


class Member(NamedTuple):
    """A recording of the corpus."""

    name: Path  # in the corpus's tree, with no suffix
    path: Path  # as the user knows it
    indices: list[int]  # of its utterances


class Row(NamedTuple):
    """A line of fit.csv."""

    recording: str
    fit: float | None  # None where nothing was aligned
    seconds: float | None
    speakers: str
    problems: str


@dataclass
class Summary:
    rows: list[Row] = field(default_factory=list)  # in the end, worst first
    errors: list[InputError] = field(default_factory=list)
    reused: int = 0  # recordings that an earlier run had aligned


class CorpusJob:
    """Aligns utterances into `output`. `root` is the top of their tree.

    `on_error` hears of each recording or utterance that fails, and the others are still done.
    """

    def __init__(
        self,
        parts: Parts,
        utterances: Sequence[Utterance],
        root: Path | None,
        output: Ledger,
        on_error: Callable[[InputError], None],
        form: str = "textgrid",
        references: References | None = None,
        is_exact: bool = False,
    ) -> None:
        self.is_exact = is_exact
        self.parts, self.utterances, self.form = parts, utterances, form
        self.output, self.references, self.on_error = output, references, on_error
        self.root, self.members = _tree(utterances, root)
        self.said = Pronounced.of(parts.decoder.hmm, [each.transcript for each in utterances])
        self.store = Store(output.folder / OWN_FOLDER / "alignments", parts, self.said, is_exact)
        self.summary = Summary()
        self._unread: dict[int, InputError] = {}  # which a later run tries again
        self._refused: list[Path] = []
        self._stems = Counter(member.name.name for member in self.members)

    def run(self, problems: Sequence[InputError] = (), unused: Sequence[Path] = ()) -> Summary:
        """The reader's `problems`, and the recordings that it left `unused`, go in the table."""
        for member in progress(self._finished(), "aligning", len(self.members)):
            self._publish(member)
        unread = {Path(each.path).with_suffix("") for each in problems if each.path}
        self._refused += [path for path in unused if path.with_suffix("") in unread]
        self.output.remove_results(self._refused)  # They are of another transcript, or audio.
        if self.references:
            for name in (Path(os.path.relpath(x, self.root)).with_suffix("") for x in unused):
                self.references.compare(name, {}, not self._stems[name.name])
        left_out = [(str(each.path or ""), str(each)) for each in problems]
        left_out += [(str(path), "no transcript was read for it") for path in unused]
        rows = self.summary.rows
        rows.sort(key=lambda row: (-math.inf if row.fit is None else row.fit, row.recording))
        if self.form == "csv":
            self._write_phones()
        self._write_fits([*rows, *(Row(name, None, None, "", cause) for name, cause in left_out)])
        self._write_unknown_words()
        if self.references:
            self._write("accuracy.json", json_text(self.references.summary()))
        return self.summary

    def _finished(self) -> Iterator[Member]:
        """Each recording, as soon as all of its utterances have a record."""
        owners = {index: member for member in self.members for index in member.indices}
        waiting = {index for index in owners if self._record(index) is None}
        counts = Counter(owners[index].name for index in waiting)
        self.summary.reused = len(self.members) - len(counts)
        yield from (member for member in self.members if member.name not in counts)
        for index, result, take in align_utterances(
            self.parts, self.utterances, self.said, waiting, self.is_exact
        ):
            if take:
                self.store.put(self.utterances[index], take.text, Record.of(result, take))
            elif isinstance(result, InputError):
                self._unread[index] = result
            counts[owners[index].name] -= 1
            if not counts[owners[index].name]:
                yield owners[index]

    def _record(self, index: int) -> Record | None:
        if error := self._unread.get(index):
            return Record.of_failure(error.cause)
        return self.store.get(self.utterances[index], self.said.texts[index])

    def _publish(self, member: Member) -> None:
        """Write a recording's file, compare it with its reference, and give it its row."""
        records, problems = self._records(member), []
        for utterance, record in records:
            when = f"at {utterance.start:g} s: " if len(records) > 1 else ""
            problems += [when + line for line in (record.error, *record.notes) if line]
            if record.error:
                self._fail(InputError(record.error, source_name(utterance)))
        if not (timed := self._timed(member, records)):
            self._refused.append(member.path)
        elif self.form != "csv":
            suffix, render = FORMATS[self.form]
            name = member.name.with_name(member.name.name + suffix)
            problems += self._write(name, render(timed), member.path)
        if self.references:
            tiers, is_unique = tiers_of(timed) if timed else {}, self._stems[member.name.name] == 1
            self.references.compare(member.name, tiers, is_unique)
        lengths = [record.limits[1] - record.limits[0] for _, record in records]
        total = sum(
            record.fit * length for (_, record), length in zip(records, lengths, strict=True)
        )
        has_words = timed and any(voice.words for voice in timed.voices)
        if timed and not has_words:
            problems.append("its transcript is empty")
        self.summary.rows.append(
            Row(
                self._shown(member),
                round(total / sum(lengths), 2) if has_words else None,
                round(timed.seconds, 2) if timed else None,
                " ".join(dict.fromkeys(utterance.speaker for utterance, _ in records)),
                "; ".join(problems),
            )
        )

    def _records(self, member: Member) -> list[tuple[Utterance, Record]]:
        changed = Record.of_failure("it changed while it was being aligned")
        return [(self.utterances[at], self._record(at) or changed) for at in member.indices]

    def _timed(self, member: Member, records: list[tuple[Utterance, Record]]) -> Timed | None:
        """None if every utterance failed."""
        if all(record.error for _, record in records):
            return None
        voices = merge_voices(
            Voice(record.words, record.phones, each.voice or each.speaker, each.channel, each.tier)
            for each, record in records
        )
        source, seconds = records[0][0].source, max(record.limits[1] for _, record in records)
        if not isinstance(source, FeatureEntry) and any(x.end is not None for x, _ in records):
            seconds = audio_seconds(source)
        is_unique = self._stems[member.name.name] == 1
        name = member.name.name if is_unique else "-".join(member.name.parts)
        return Timed(self._shown(member), name, seconds, voices)

    def _shown(self, member: Member) -> str:
        return member.path.relative_to(self.root).as_posix()

    def _write_phones(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "phones.csv")
            with path.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
                file.write(csv_text([CSV_HEADER]))
                for member in self.members:
                    if timed := self._timed(member, self._records(member)):
                        file.write(csv_text(phone_rows(timed)))
            self._write(path.name, path)

    def _write_fits(self, rows: list[Row]) -> None:
        cells = [[*map(as_cell, row)] for row in rows]
        self._write("fit.csv", csv_text([Row._fields, *cells]))
        image = io.BytesIO()
        plot_fits([row[:2] for row in self.summary.rows]).savefig(image, format="png", dpi=110)
        self._write("fit.png", image.getvalue())

    def _write_unknown_words(self) -> None:
        unknown, lexicon = self.said.guessed | self.said.unsayable, self.said.hmm.vocabulary.lexicon
        places: dict[str, list[Member]] = {}
        for member in self.members:
            for index in member.indices:
                for word in filter(unknown.__contains__, all_words(self.said.texts[index].items)):
                    places.setdefault(word, []).append(member)
        rows: list[Sequence[object]] = [("word", "count", "guessed phones", "first recording")]
        for word in sorted(places, key=lambda word: (-len(places[word]), word)):
            guess = " | ".join(" ".join(x.phones) for x in lexicon.pronunciations.get(word, []))
            rows.append(
                (as_cell(word), len(places[word]), guess, as_cell(self._shown(places[word][0])))
            )
        self._write("unknown_words.csv", csv_text(rows))

    def _write(
        self, name: str | Path, content: Content, recording: Path | None = None
    ) -> list[str]:
        """A recording's file, or else one of the whole corpus. It gives the cause of a refusal."""
        try:
            self.output.write_result(Path(name), recording or self.root / name, content)
        except InputError as error:
            self._fail(error)
            return [error.cause]
        return []

    def _fail(self, error: InputError) -> None:
        self.summary.errors.append(error)
        self.on_error(error)


def _tree(utterances: Sequence[Utterance], root: Path | None) -> tuple[Path, list[Member]]:
    """The recordings, by their paths below `root`; or below their common folder, if that is not.

    One that is no file, as a pipe's is not, is named by its first utterance.
    """
    groups: dict[Source, list[int]] = {}
    for index, utterance in enumerate(utterances):
        groups.setdefault(utterance.source, []).append(index)
    files = {each: Path(os.path.abspath(each)) for each in groups if isinstance(each, Path)}
    roots = [Path(os.path.abspath(root)), root.resolve()] if root else []
    top = next((x for x in roots if all(file.is_relative_to(x) for file in files.values())), None)
    top = top or Path(os.path.commonpath([file.parent for file in files.values()] or [Path.cwd()]))
    members: dict[Path, Member] = {}
    for source, indices in groups.items():
        if isinstance(source, Path):
            path = files[source]
            name = path.relative_to(top).with_suffix("")
        else:
            name = Path(name_token(utterances[indices[0]].id).replace("/", "_").replace("\\", "_"))
            path = top / name
        while name in members:  # a.wav and a.flac
            name = name.with_name(name.name + (path.suffix or "_"))
        members[name] = Member(name, path, indices)
    return top, list(members.values())
