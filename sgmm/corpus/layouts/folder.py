"""Folders of recordings, whose words lie beside each or in a table."""

from dataclasses import replace
from functools import cache
from pathlib import Path

from sgmm.base.errors import InputError
from sgmm.base.ledger import written_by_us
from sgmm.corpus.layouts.base import SETS, Layout, Request, files_under, is_audio, user_path
from sgmm.corpus.layouts.kaldi import read_genders
from sgmm.corpus.layouts.sidecars import SUFFIXES, read_sidecars, transcripts_beside
from sgmm.corpus.layouts.tables import read_tables, tables_by_set, tables_for
from sgmm.corpus.types import Utterance


def read_folders(request: Request) -> Layout:
    reader, layout = _Reader(request), Layout({})
    places = reader.places(request.sets)
    if "train" not in places and not (request.test_only and "test" in places):
        if not reader.root:
            cause = f"needs data.root or data.{request.needed}, a folder of audio or a table"
            raise InputError(f"data={request.settings.name} {cause}")
        places = {"train": reader.root} | reader.places(SETS) | places
    for name, place in places.items():
        found = reader.read(place, [other for other in places.values() if place in other.parents])
        layout.genders |= found.genders
        layout.sets.setdefault(name, [])
        # A table's own division counts only for the sets that no key or folder gives.
        for own, utterances in found.sets.items():
            target = own if own and own not in places and name == "train" else name
            if own in ("", target) or name not in found.sets and name != "train":
                layout.sets.setdefault(target, []).extend(utterances)
            else:
                what = f"left out of {name}, being marked as {own}"
                request.findings.note_all(what, [each.id for each in utterances], place)
    sources = {(each.id, each.source) for found in layout.sets.values() for each in found}
    used = {source for _, source in sources}
    for folder, files in reader.recordings.items():
        unused = [file for file in files if file not in used and file.resolve() not in used]
        names = [file.relative_to(folder).as_posix() for file in unused]
        request.findings.note_all(f"{folder}: left out, having no transcript", names)
    if len(dict(sources)) < len(sources):  # train/1.wav is not test/1.wav
        for name, utterances in layout.sets.items():
            layout.sets[name] = [replace(each, id=f"{name}-{each.id}") for each in utterances]
    return layout


class _Reader:
    def __init__(self, request: Request) -> None:
        self.request, settings = request, request.settings
        self.table = user_path(settings.transcripts) if settings.transcripts else None
        if settings.root and user_path(settings.root).is_file():
            self.table = user_path(settings.root)
            self.request = replace(request, settings=replace(settings, root=str(self.table.parent)))
        self.root = self.request.root
        self.wants_tables = settings.name == "table" or bool(self.table)
        self.recordings: dict[Path, list[Path]] = {}  # of each folder that was read
        self.files = cache(lambda folder: list(files_under(folder)))
        self.read_tables = cache(lambda folder, *tables: read_tables(tables, folder, request))

    def places(self, names: tuple[str, ...]) -> dict[str, Path]:
        """The folder or the table of each of these sets that has one."""
        places = self.request.places(names, or_files=True)
        if self.root and not self.table:
            folders = [place for place in places.values() if place.is_dir()] or [self.root]
            if not any(self._beside(self.files(folder)) for folder in folders):
                unnamed = [name for name in names if not getattr(self.request.settings, name)]
                places |= tables_by_set(self.root, unnamed)
        return {name: places[name] for name in SETS if name in places}

    def read(self, place: Path, other_sets: list[Path]) -> Layout:
        """The user's transcripts come first, then a table, and last what `align` wrote."""
        if place.is_file():
            return self.read_tables(self.root or place.parent, place)

        def is_own(path: Path) -> bool:
            return not any(map(path.is_relative_to, other_sets))

        files = [*filter(is_own, self.files(place))]
        self.recordings[place] = [*filter(is_audio, files)]
        genders, beside = read_genders(place, self.request), self._beside(files)
        folder, tables = place, [self.table] if self.table else []
        if not beside:
            tables = tables or tables_for(place, files)
            if self.root and self.root in place.parents and (self.table or not tables):
                folder, tables = self.root, tables or tables_for(self.root, [])
        if not tables and not beside.keys() >= {*self.recordings[place]}:
            beside = self._beside(files, ("align", "user")) | beside
        if beside:
            return Layout({"": read_sidecars(place, files, beside, self.request)}, genders=genders)
        if not tables and self.recordings[place]:
            cause = "no transcripts: expected a .txt, .lab, .TextGrid, .srt or .vtt of yours beside"
            cause += " each recording, or a table such as metadata.csv (data.transcripts names one)"
            raise InputError(cause, place)
        found = self.read_tables(folder, *tables)
        sets: dict[str, list[Utterance]] = {name: [] for name in found.sets}
        for name, utterances in found.sets.items():
            for each in utterances:  # The root's table lists other sets' recordings too.
                path = Path(str(each.source))
                if is_own(path) and (folder == place or path.is_relative_to(place)):
                    sets[name].append(each)
        return Layout(sets, genders=found.genders | genders)

    def _beside(self, files: list[Path], writers: tuple[str, ...] = ()) -> dict[Path, list[Path]]:
        """The recordings' transcripts, with those of our own files that `writers` last wrote."""
        if self.wants_tables:
            return {}
        ours = written_by_us(file for file in files if file.suffix.lower() in SUFFIXES)
        return transcripts_beside([f for f in files if f not in ours or ours[f] in writers])
