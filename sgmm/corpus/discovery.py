"""Every utterance in a folder, whichever layout it has, with its words as they were written."""

from os import PathLike
from pathlib import Path
from typing import NamedTuple

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.corpus.layouts.base import Request, files_under, is_audio, user_path
from sgmm.corpus.layouts.folder import read_folders
from sgmm.corpus.layouts.kaldi import read_kaldi_folder
from sgmm.corpus.layouts.named import read_an4, read_subset
from sgmm.corpus.settings import DataSettings, default_cache_dir
from sgmm.corpus.types import Utterance

KEYS = ("language", "encoding", "allow_pipes", "transcripts")
KALDI_LISTS = ("wav.scp", "feats.scp")


class Contents(NamedTuple):
    utterances: list[Utterance]
    unused: list[Path]  # recordings that are in no utterance


def folder_contents(
    folder: str | PathLike[str], findings: Findings, settings: DataSettings | None = None
) -> Contents:
    """Of all its sets. Of `settings`, only KEYS count."""
    root, given = user_path(str(folder)), settings or DataSettings()
    if not root.is_dir():
        raise InputError("no such folder", root)
    files = list(files_under(root))
    own = DataSettings("folder", str(root), **{key: getattr(given, key) for key in KEYS})
    request = Request(own, default_cache_dir(), False, findings)
    lists = {file.parent for file in files if file.name in KALDI_LISTS}
    sets: list[list[Utterance]] = []
    if lists:
        for each in sorted(x for x in lists if lists.isdisjoint(x.parents)):  # but not split2/1
            with findings.guard():
                sets.append(read_kaldi_folder(each, request))
    elif any(file.name.endswith(".trans.txt") for file in files):
        sets.append(read_subset(root, request))
    else:
        is_an4 = (root / "etc" / "an4_test.transcription").exists()
        sets += (read_an4 if is_an4 else read_folders)(request).sets.values()
    # One of Kaldi's folders is often a subset of another.
    utterances = list(dict.fromkeys(utterance for each in sets for utterance in each))
    used = {each.source.resolve() for each in utterances if isinstance(each.source, Path)}
    unused = [file for file in filter(is_audio, files) if file.resolve() not in used]
    return Contents(utterances, [] if lists else unused)
