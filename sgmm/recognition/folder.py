"""A recognizer's folder. Whatever else the user keeps in it is left alone.

A save takes effect in one rename, of its finished files' folder to `.saved`. They are then moved
out one by one, and a reader prefers those that are still there. So a crash at any point leaves the
old recognizer or the new one.
"""

import os
import tempfile
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import torch

from sgmm.base.errors import InputError
from sgmm.base.ledger import digest_of
from sgmm.base.settings import SettingError
from sgmm.base.storage import is_our_json, read_json, read_tensors, remove, write_json
from sgmm.decoding.confidence import Calibration
from sgmm.decoding.decoder import Decoder
from sgmm.decoding.graphs import GRAPH_FILE, NgramGraph, read_graph, write_graph
from sgmm.decoding.monophones import read_monophones, write_monophones
from sgmm.features.pipeline import FrontEnd
from sgmm.features.pretrained import find_encoder
from sgmm.hmm.beam_search import SearchSettings
from sgmm.hmm.serialization import read_hmm, write_hmm
from sgmm.models.serialization import read_model, write_model
from sgmm.recognition.old_formats import (
    LEXICON_FILE,
    as_trained,
    upgraded_graph,
    upgraded_manifest,
    vocabulary_of,
    write_vocabulary,
)
from sgmm.recognition.passes import Adaptation, Parts
from sgmm.selection.methods import SelectionSettings

MANIFEST = "recognizer.json"
ACOUSTIC_FILE = "acoustic.safetensors"
HMM_FILE = "hmm.safetensors"
MONOPHONES_FILE = "monophones.safetensors"
SAVED = ".saved"
ENGLISH = Path(__file__).with_name("english")
FILES = (MANIFEST, ACOUSTIC_FILE, HMM_FILE, MONOPHONES_FILE, GRAPH_FILE, LEXICON_FILE)


def _file(folder: Path, name: str) -> Path:
    return path if (path := folder / SAVED / name).exists() else folder / name


def holds_recognizer(folder: Path) -> bool:
    return _file(folder, MANIFEST).is_file()


def recognizer_folder(folder: str | PathLike[str]) -> Path:
    """The folder itself, the `recognizer/` of a run, or for "english" the one that ships."""
    path = Path(folder).expanduser()
    shipped = [ENGLISH] * (str(folder) == ENGLISH.name)  # A folder of the user's wins over it.
    for candidate in (path, path / "recognizer", *shipped):
        if holds_recognizer(candidate):
            return candidate
    cause = f"not a recognizer: no {MANIFEST}" if path.exists() else "no such folder"
    raise InputError(cause, path)


def read_parts(folder: Path, device: torch.device) -> Parts:
    """A folder of any released format, checked to be one recognizer's."""
    stored = read_json(_file(folder, MANIFEST))
    model, extras = read_model(_file(folder, ACOUSTIC_FILE))
    graph = read_graph(_file(folder, GRAPH_FILE))
    monophones = read_monophones(_file(folder, MONOPHONES_FILE))
    hmm = read_hmm(_file(folder, HMM_FILE), vocabulary_of(graph, _file(folder, LEXICON_FILE)))
    try:
        manifest = upgraded_manifest(stored)
        sizes = model.num_states, len(hmm.vocabulary.phones)
        strangers = [x for x, own in dict(manifest["files"]).items() if _hash(folder, x) != own]
        strangers += [GRAPH_FILE] * (manifest["graph"] != graph.identity)
        if strangers or sizes != (hmm.tree.num_states, hmm.tree.num_phones):
            which = f": {', '.join(strangers)} not from the one of {MANIFEST}" if strangers else ""
            raise InputError(f"its files come from different recognizers{which}", folder)
        if name := dict(manifest["features"]).get("encoder"):
            manifest["features"]["encoder"] = find_encoder(name, folder)
        front_end = FrontEnd.from_stored(manifest, extras, model.dim)
        search, calibration = SearchSettings(**manifest["search"]), _calibration(manifest)
        adaptation, selection = _adaptation(manifest), manifest["selection"]
        selection = None if selection is None else SelectionSettings(**selection)
    except SettingError as error:
        raise InputError(error.cause, folder / MANIFEST) from error
    except (KeyError, TypeError, ValueError, OSError) as error:
        cause = f"a setting is missing, unknown or wrong: {error}"
        raise InputError(cause, folder / MANIFEST) from error
    if "extend_band" not in manifest["features"]:
        front_end = as_trained(front_end, monophones)
    decoder = Decoder(hmm, upgraded_graph(graph), search, calibration, front_end.frame_shift)
    return Parts(model.to(device), front_end, decoder, monophones.to(device), adaptation, selection)


def _calibration(manifest: dict[str, Any]) -> Calibration:
    calibration = Calibration(**manifest["confidence"])
    if not all(type(x) in (int, float) and abs(x) < 1e6 for x in vars(calibration).values()):
        raise SettingError(f"confidence must hold numbers, not {manifest['confidence']}")
    return calibration


def _adaptation(manifest: dict[str, Any]) -> Adaptation | None:
    if (keys := manifest["adaptation"]) is None:
        return None
    if (adaptation := Adaptation(**keys)).supervised:
        raise SettingError("supervised must be false: a recording has no transcript")
    return adaptation


def _hash(folder: Path, name: str) -> str:
    if name not in FILES:
        raise KeyError(name)
    return digest_of(_file(folder, name).resolve())[:16]


def own_files(folder: Path) -> list[Path]:
    """Those of the recognizer in a folder. A `lexicon.json` may be the user's."""
    found = [path for name in FILES if (path := _file(folder, name)).is_file()]
    return [path for path in found if path.name != LEXICON_FILE or is_our_json(path)]


def have_one_model(one: Path, other: Path) -> bool:
    """Whether two recognizers differ at most in their words and settings."""
    first, second = (read_tensors(_file(each, ACOUSTIC_FILE))[0] for each in (one, other))
    return first.keys() == second.keys() and all(first[key].equal(second[key]) for key in first)


def check_replaceable(folder: Path) -> None:
    """Refuse a folder that holds something, and no recognizer."""
    if folder.resolve() == ENGLISH.resolve():
        raise InputError("will not replace the recognizer that ships: name another folder", folder)
    is_taken = folder.exists() and (not folder.is_dir() or {*folder.iterdir()} - _scraps(folder))
    if is_taken and not (holds_recognizer(folder) and is_our_json(_file(folder, MANIFEST))):
        raise InputError("will not replace a folder that is not a recognizer", folder)


def write_parts(folder: Path, parts: Parts) -> None:
    check_replaceable(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        _move_in(folder)  # what an interrupted save left
        with tempfile.TemporaryDirectory(".partial", ".", folder) as temporary:
            _write_files(scratch := Path(temporary, "recognizer"), parts)
            for path in {folder / name for name in os.listdir(scratch)} - {*own_files(folder)}:
                if os.path.lexists(path):
                    raise InputError("will not replace a file that is not the recognizer's", path)
            scratch.rename(folder / SAVED)
        _move_in(folder)
        # A first save once had its scratch folder beside this one.
        beside = (path.parent for path in folder.parent.glob(".????????.partial/recognizer"))
        for path in _scraps(folder).union(beside):
            remove(path)
        if isinstance(parts.decoder.graph, NgramGraph) and folder / LEXICON_FILE in own_files(
            folder
        ):
            (folder / LEXICON_FILE).unlink()
    except OSError as error:
        raise InputError(f"cannot write: {error.strerror or error}", folder) from error


def _scraps(folder: Path) -> set[Path]:
    """The scratch folders of saves that were killed."""
    return {*folder.glob(".????????.partial")}


def _move_in(folder: Path) -> None:
    if (folder / SAVED).is_dir():
        for name in {*FILES} & {*os.listdir(folder / SAVED)}:
            os.replace(folder / SAVED / name, folder / name)
            (folder / SAVED / name).unlink(missing_ok=True)  # if both were links to one file
        (folder / SAVED).rmdir()


def _write_files(folder: Path, parts: Parts) -> None:
    decoder = parts.decoder
    # What the front end learned counts toward this file's size.
    write_model(folder / ACOUSTIC_FILE, parts.model, parts.front_end.tensors())
    write_monophones(folder / MONOPHONES_FILE, parts.monophones)
    write_hmm(folder / HMM_FILE, decoder.hmm)
    if not isinstance(decoder.graph, NgramGraph):
        write_vocabulary(folder / LEXICON_FILE, decoder.hmm.vocabulary)
    hashes = {path.name: _hash(folder, path.name) for path in own_files(folder)}
    write_graph(folder / GRAPH_FILE, decoder.graph)  # which is large, and has its own identity
    manifest = {
        **parts.front_end.manifest(),
        "search": asdict(decoder.settings),
        "confidence": asdict(decoder.calibration),
        "adaptation": parts.adaptation and asdict(parts.adaptation),
        "selection": parts.selection and asdict(parts.selection),
        "graph": decoder.graph.identity,
        "files": hashes,
    }
    write_json(folder / MANIFEST, manifest)


def bytes_by_file(folder: Path) -> dict[str, int]:
    return {path.name: path.stat().st_size for path in own_files(folder)}
