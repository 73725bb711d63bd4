"""A trained recogniser: front end, acoustic model and graph, in one movable folder."""

from dataclasses import asdict, dataclass, replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sgmm.adaptation.speaker import SpeakerTransform
from sgmm.corpus.types import SHIFT_SECONDS
from sgmm.decoding.decoder import Decoder
from sgmm.devices import choose_device
from sgmm.errors import InputError
from sgmm.features.extraction import FrontEnd, static_of_file
from sgmm.features.front_end import FrontEndSettings, static_features
from sgmm.hmm import serialization
from sgmm.hmm.alignment import align, word_spans
from sgmm.hmm.beam_search import SearchSettings
from sgmm.models.base import AcousticModel
from sgmm.models.serialization import read_model, write_model
from sgmm.storage import atomic, link_or_copy, read_json, write_json

Seconds = float
Audio = str | PathLike[str] | np.ndarray | Tensor

MANIFEST = "recognizer.json"
ACOUSTIC_FILE = "acoustic.safetensors"


class TimedWord(NamedTuple):
    word: str
    start: Seconds
    end: Seconds


@dataclass(frozen=True, eq=False)
class Recognizer:
    """Audio is a path, or samples [N] or [channels, N] at `sample_rate` (default: the model's)."""

    model: AcousticModel
    front_end: FrontEnd
    decoder: Decoder
    monophones: AcousticModel  # for Gaussian mixture selection

    @classmethod
    def load(cls, folder: str | PathLike[str], device: str = "auto") -> "Recognizer":
        """Open a `recognizer/` folder, or the run that holds one."""
        where, path = choose_device(device), recognizer_folder(folder)
        manifest = read_json(path / MANIFEST)
        model, extras = read_model(path / ACOUSTIC_FILE)
        vocabulary = serialization.read_vocabulary(path / "lexicon.json")
        hmm = serialization.read_hmm(path / "hmm.safetensors", vocabulary)
        graph = serialization.read_graph(path / "graph.safetensors")
        try:
            features = FrontEndSettings(**manifest["features"])
            front_end = FrontEnd(
                features, manifest["context"], extras.get("transform"), manifest["reads_audio"]
            )
            decoder = Decoder(hmm, graph, SearchSettings(**manifest["search"]))
            is_whole = manifest["graph"] == graph.identity
        except (KeyError, TypeError) as error:
            raise InputError(
                f"a setting is missing or unknown: {error}", path / MANIFEST
            ) from error
        if not is_whole or model.num_states != hmm.tree.num_states:
            raise InputError("its files come from different recognizers", path)
        monophones = read_model(path / "monophones.safetensors")[0]
        return cls(model.to(where), front_end, decoder, monophones.to(where))

    def save(self, folder: str | PathLike[str]) -> None:
        folder = Path(folder)
        if folder.exists() and not (folder / MANIFEST).exists() and any(folder.iterdir()):
            raise InputError("will not replace a folder that is not a recognizer", folder)
        front_end, decoder = self.front_end, self.decoder
        manifest = {
            "features": asdict(front_end.settings),
            "context": front_end.context,
            "reads_audio": front_end.reads_audio,
            "search": asdict(decoder.settings),
            "graph": decoder.graph.identity,
        }
        with atomic(folder) as scratch:
            write_json(scratch / MANIFEST, manifest)
            write_acoustic_file(scratch / ACOUSTIC_FILE, self)
            write_model(scratch / "monophones.safetensors", self.monophones)
            serialization.write_vocabulary(scratch / "lexicon.json", decoder.hmm.vocabulary)
            serialization.write_hmm(scratch / "hmm.safetensors", decoder.hmm)
            link_or_copy(decoder.graph.path, scratch / "graph.safetensors")

    @property
    def num_parameters(self) -> int:
        """Those of the acoustic model and of the feature transform."""
        return self.model.num_parameters + self.front_end.num_parameters

    def with_model(self, model: AcousticModel) -> "Recognizer":
        """The same recogniser around another model of the same states."""
        return replace(self, model=model)

    def with_speaker(self, transform: str | PathLike[str]) -> "Recognizer":
        """Adapted by a file from the `speakers/` folder of a run with adaptation."""
        return self.with_model(SpeakerTransform.load(Path(transform)).apply(self.model))

    def frames(self, audio: Audio, sample_rate: int | None = None) -> Tensor:
        """What `model` scores: [T, D], ten milliseconds apart."""
        settings, device = self.front_end.settings, self.monophones.device
        if not self.front_end.reads_audio:
            raise InputError("this recognizer was trained on ready-made features, not on audio")
        if isinstance(audio, str | PathLike):
            return self.front_end(static_of_file(Path(audio), settings, device))
        samples = _mono(audio).to(device)
        return self.front_end(
            static_features(samples, sample_rate or settings.sample_rate, settings)
        )

    def transcribe(self, audio: Audio, sample_rate: int | None = None) -> str:
        return " ".join(self.decoder.decode(self.model, self.frames(audio, sample_rate)).words)

    def align(
        self, audio: Audio, text: str | None = None, sample_rate: int | None = None
    ) -> list[TimedWord]:
        """The times of the words of `text`, or with no text, of the words recognised."""
        frames, hmm = self.frames(audio, sample_rate), self.decoder.hmm
        if text is None:
            words = self.decoder.decode(self.model, frames).words
        else:
            words = list(hmm.vocabulary.lexicon.spell_all(text.split()))
        if not words:
            return []
        path = align(hmm, self.model.score_states, frames, words)
        if not path.is_complete:
            source = audio if isinstance(audio, str | PathLike) else None
            raise InputError("cannot align: the audio is too short for these words", source)
        return [
            TimedWord(word, round(start * SHIFT_SECONDS, 2), round(end * SHIFT_SECONDS, 2))
            for word, (start, end) in zip(words, word_spans(path, hmm.tree), strict=True)
        ]


def recognizer_folder(folder: str | PathLike[str]) -> Path:
    path = Path(folder).expanduser()
    for candidate in (path, path / "recognizer"):
        if (candidate / MANIFEST).is_file():
            return candidate
    raise InputError(
        f"not a recognizer: no {MANIFEST}" if path.exists() else "no such folder", path
    )


def write_acoustic_file(path: Path, recognizer: Recognizer) -> None:
    """The feature transform is trained too, so it counts toward this file's size."""
    transform = recognizer.front_end.transform
    write_model(path, recognizer.model, {} if transform is None else {"transform": transform})


def _mono(waveform: np.ndarray | Tensor) -> Tensor:
    samples = waveform if isinstance(waveform, Tensor) else torch.from_numpy(np.array(waveform))
    if not samples.is_floating_point():
        limits = torch.iinfo(samples.dtype)
        half = (limits.max - limits.min + 1) / 2
        samples = (samples.double() - limits.min) / half - 1
    if samples.ndim == 2:  # Libraries disagree on which axis holds the channels.
        samples = samples.mean(int(samples.shape[1] < samples.shape[0]))
    if not samples.isfinite().all():
        raise InputError("the waveform has samples that are not finite")
    return samples.float()
