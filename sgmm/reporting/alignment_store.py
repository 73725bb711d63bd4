"""Each utterance's alignment, kept with the results so that a second run does what is left."""

import hashlib
import json
from pathlib import Path
from typing import NamedTuple

from sgmm.adaptation import speaker
from sgmm.alignment.phone_times import Alignment
from sgmm.alignment.texts import Pronounced, Text
from sgmm.base.errors import InputError
from sgmm.base.sources import module_digest
from sgmm.base.storage import atomic
from sgmm.corpus.fingerprint import fingerprint
from sgmm.corpus.types import Utterance
from sgmm.language.choices import all_words
from sgmm.recognition.aligning import Take
from sgmm.recognition.passes import Parts
from sgmm.reporting.word_times import Intervals


class Record(NamedTuple):
    """What the files and the tables need of an alignment, or of the failure to find one."""

    words: Intervals
    phones: Intervals
    fit: float
    limits: tuple[float, float]
    notes: list[str]
    error: str = ""

    @classmethod
    def of(cls, result: Alignment | InputError, take: Take) -> "Record":
        if take.limits[0] >= take.limits[1]:
            return cls.of_failure("the audio is empty")
        if isinstance(result, InputError):
            return cls.of_failure(result.cause)._replace(limits=take.limits)
        narrow = ["the audio is narrower than the model"] if take.recording.band else []
        phones = [(*x, own) for x, own in zip(result.phones, result.goodness, strict=True)]
        return cls(result.words, phones, result.fit, take.limits, result.notes() + narrow)

    @classmethod
    def of_failure(cls, cause: str) -> "Record":
        return cls([], [], 0.0, (0.0, 0.0), [], cause)


class Store:
    """A record serves only while its audio, text, pronunciations, recognizer and code are alike."""

    def __init__(self, folder: Path, parts: Parts, said: Pronounced, is_exact: bool) -> None:
        self.folder, self.vocabulary = folder, said.hmm.vocabulary
        models = [speaker.fingerprint(model) for model in (parts.model, parts.monophones)]
        front_end = parts.front_end
        learned = (
            front_end.manifest(),
            front_end.transform is not None and front_end.transform.tolist(),
        )
        phones = self.vocabulary.phones
        self.identity = _hash(
            module_digest(Path(__file__).resolve()), models, learned, phones, is_exact
        )

    def get(self, utterance: Utterance, text: Text) -> Record | None:
        try:
            key, *fields = json.loads(self._path(utterance).read_bytes())
            return Record(*fields) if key == self._key(utterance, text) else None
        except (OSError, ValueError, TypeError):  # It is aligned again.
            return None

    def put(self, utterance: Utterance, text: Text, record: Record) -> None:
        with atomic(self._path(utterance), alone=True) as scratch:
            scratch.write_text(json.dumps([self._key(utterance, text), *record]))

    def _path(self, utterance: Utterance) -> Path:
        return self.folder / _hash(utterance.id, utterance.source, utterance.start)

    def _key(self, utterance: Utterance, text: Text) -> str:
        spellings = [self.vocabulary.spellings(word) for word in all_words(text.items)]
        return _hash(self.identity, fingerprint([utterance]), text, spellings)


def _hash(*values: object) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:32]
