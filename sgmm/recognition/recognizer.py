"""A trained recogniser: front end, acoustic model and words, in one movable folder."""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

from torch import Tensor

from sgmm.adaptation.speaker import SpeakerTransform
from sgmm.alignment.phone_times import Alignment
from sgmm.alignment.text_alignment import recognized_times
from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.notes import note
from sgmm.base.trust import trusting
from sgmm.compute.devices import choose_device
from sgmm.compute.parallel import alone
from sgmm.corpus.types import Utterance
from sgmm.decoding.answers import Alternative, Answers
from sgmm.decoding.customizing import Customizer, File, Sentences
from sgmm.decoding.graphs import GRAPH_FILE
from sgmm.decoding.monophones import rounded_monophones
from sgmm.decoding.sizing import prune_to_fit
from sgmm.features.extractor import Audio
from sgmm.features.feature_set import FeatureSet
from sgmm.features.recordings import Recording, read_recording
from sgmm.models.base import AcousticModel
from sgmm.recognition.aligning import align_recording
from sgmm.recognition.corpus_alignment import LabelledFrames, label_frames
from sgmm.recognition.folder import (
    ACOUSTIC_FILE,
    bytes_by_file,
    read_parts,
    recognizer_folder,
    write_parts,
)
from sgmm.recognition.passes import Parts, Passes
from sgmm.recognition.streaming import Command, Stream, timed_words

Seconds = float

ANSWERS_BEAM = 8.0


class TimedWord(NamedTuple):
    word: str
    start: Seconds
    end: Seconds


class ScoredWord(NamedTuple):
    word: str
    start: Seconds
    end: Seconds
    confidence: float  # the probability that it is right


@dataclass(frozen=True, eq=False)
class Recognizer(Parts):
    """A trained recogniser. `Recognizer.load` opens the one that `sgmm train` wrote.

    `audio` is a path, or samples `[N]` or with a channel axis: an array or a tensor, of floats in
    [-1, 1] or of integers, or the bytes of 16-bit samples. A recognizer that was trained on
    ready-made features takes those instead, as `[T, D]`. `sample_rate` is that of samples, and by
    default the recognizer's own.

    Args:
        model: The `nn.Module` from frames `[T, D]` to state log-likelihoods `[T, S]`.
        front_end: What makes those frames from audio.
        decoder: The search, with its HMM, words and weights.
        monophones: A small model, for Gaussian mixture selection.
        adaptation: How it adapts to each recording before recognising it, if it does.
        selection: How it selects the Gaussians to score, if it does.
        seed: Of the clusters that adaptation and selection find.

    Example:
        >>> from sgmm import Recognizer
        >>> recognizer = Recognizer.load("run")
        >>> words = recognizer.transcribe("talk.wav")
        >>> [each.word for each in recognizer.align("talk.wav")] == words.split()
        True
        >>> [each.word for each in recognizer.confidences("talk.wav")] == words.split()
        True
        >>> recognizer.nbest("talk.wav", 3)[0].text == words
        True
        >>> recognizer.model(recognizer.frames("talk.wav")).ndim
        2
        >>> recognizer.with_model(recognizer.model.double()).save("precise")
    """

    @classmethod
    def load(
        cls, folder: str | PathLike[str], device: str = "auto", trust: bool = False
    ) -> "Recognizer":
        """Open a stored recognizer, of any released format.

        Args:
            folder: A `recognizer/` folder, the run that holds one, or "english".
            device: `auto`, `cpu`, `cuda` or `cuda:N`.
            trust: Whether to import a class of the user's own that it names.
        """
        if trust not in (True, False, None):  # The text "false" would pass for true.
            raise InputError(f"trust must be True or False, not {trust!r}")
        where = choose_device(device)
        with trusting(bool(trust)):
            return cls(**vars(read_parts(recognizer_folder(folder), where)))

    def save(self, folder: str | PathLike[str]) -> None:
        """Write to a new or empty folder, or to a recognizer's, whose other files are kept."""
        write_parts(Path(folder).expanduser(), self)

    def file_bytes(self) -> dict[str, int]:
        """The size of each file that `save` writes."""
        with tempfile.TemporaryDirectory() as folder:
            self.save(Path(folder, "recognizer"))
            return bytes_by_file(Path(folder, "recognizer"))

    @property
    def num_parameters(self) -> int:
        """Those of the acoustic model and of the feature transform."""
        return self.model.num_parameters + self.front_end.num_parameters

    def with_model(self, model: AcousticModel) -> "Recognizer":
        """A copy with another model of the same states, and with no adaptation or selection."""
        return replace(self, model=model, adaptation=None, selection=None)

    def with_speaker(self, transform: str | PathLike[str]) -> "Recognizer":
        """A copy that is adapted to one speaker for good, and no longer to each recording.

        Args:
            transform: A file from the `speakers/` folder of a run with adaptation.

        Example:
            >>> import sgmm
            >>> from pathlib import Path
            >>> recognizer = sgmm.Recognizer.load("run")
            >>> adapted = [recognizer.with_speaker(each) for each in Path("run").glob("speakers/*")]
        """
        model = SpeakerTransform.load(Path(transform)).apply(self.model)
        return replace(self, model=model, adaptation=None)

    def customize(
        self,
        *,
        lm: File | None = None,
        text: Sentences | None = None,
        phrases: Sentences | None = None,
        lexicon: File | None = None,
        max_bytes: int | None = None,
        encoding: str | None = None,
        grammar: File | None = None,
        keywords: Sentences | None = None,
        sensitivity: float | None = None,
    ) -> "Recognizer":
        """A copy with other words. Name `lm`, `text` or commands, and not two of those.

        Args:
            lm: An ARPA file, to replace the language model.
            text: Sentences to estimate one from: a file with one on each line, or the strings.
            phrases: Likewise, commands to listen for, and nothing else.
            lexicon: A file of pronunciations to add.
            max_bytes: Prune the n-grams until the saved folder takes no more.
            encoding: Of files that are not Unicode.
            grammar: A file of templates for such commands, with their slots.
            keywords: Words to spot anywhere. With other commands, one of them must come first.
            sensitivity: From 0 to 1. A command needs a confidence of one less this, by default 0.5.

        Example:
            >>> import sgmm
            >>> recognizer = sgmm.Recognizer.load("run")
            >>> sentence = open("talk.txt").read()
            >>> recognizer.customize(phrases=[sentence]).decoder.graph.summary
            'commands: 1, keywords: 0, at 0.5'
        """
        has_commands = any(each is not None for each in (grammar, phrases, keywords))
        if (lm is not None) + (text is not None) + has_commands > 1:
            raise InputError("give only one of lm, text, and a grammar, phrases or keywords")
        findings = Findings(encoding_key="encoding")
        maker = Customizer(self.decoder.hmm.vocabulary, self.decoder.graph, encoding, findings)
        if lexicon is not None:
            maker.add_pronunciations(lexicon)
        if lm is not None:
            graph = maker.from_arpa(lm)
        elif text is not None:
            graph = maker.from_text(text)
        elif has_commands:
            is_sharp = self.front_end.settings.kind in ("learned", "encoder")
            graph = maker.from_commands(grammar, phrases, keywords, is_sharp)
        else:
            graph = maker.from_own_model(add_words=True)
        if sensitivity is not None:
            if not graph.commands:
                raise InputError("sensitivity needs a grammar, phrases or keywords")
            commands = replace(graph.commands, sensitivity=sensitivity)
            graph = replace(graph, commands=commands).identified()
        monophones = rounded_monophones(self.monophones)
        result = replace(self, decoder=self.decoder.with_graph(graph), monophones=monophones)
        if max_bytes is not None:
            sizes = result.file_bytes()
            smaller = prune_to_fit(graph, max_bytes - sum(sizes.values()) + sizes[GRAPH_FILE])
            result = replace(result, decoder=self.decoder.with_graph(smaller))
            if (size := sum(result.file_bytes().values())) > max_bytes:
                cause = f"max_bytes={max_bytes} is too few: at its smallest this takes {size} bytes"
                raise InputError(f"{cause}, {sizes[ACOUSTIC_FILE]} of them for the acoustic model")
        for each in findings.notes:
            note(each)
        return result

    def frames(self, audio: Audio, sample_rate: int | None = None) -> Tensor:
        """What `model` scores: `[T, D]`, `front_end.frame_shift` seconds apart."""
        return self._read(audio, sample_rate).frames

    def _read(self, audio: Audio, sample_rate: int | None) -> Recording:
        return read_recording(self.front_end, audio, sample_rate, self.monophones.device)

    def _listen(self, audio: Audio, sample_rate: int | None) -> tuple[AcousticModel, Recording]:
        """The scorer for a recording's last pass, and the recording. It is its own speaker."""
        recording = self._read(audio, sample_rate)
        spoken = [recording.spoken.detach().cpu().numpy()]
        passes = Passes(
            self, FeatureSet([""], [""], spoken, self.monophones.device), [recording.band]
        )
        with alone():
            transforms = passes.adapt() if len(recording.spoken) else None
        return passes.scorers(transforms)(0), recording

    def transcribe(self, audio: Audio, sample_rate: int | None = None) -> str:
        """A recording's words, with a space between each two."""
        model, recording = self._listen(audio, sample_rate)
        return " ".join(self.decoder.decode(model, recording.spoken).words)

    def commands(self, audio: Audio, sample_rate: int | None = None) -> list[Command]:
        """The commands or keywords in a recording, once `customize` has named some.

        Returns:
            Each one's `intent`, `slots`, `start`, `end`, `confidence` and `text`.

        Example:
            >>> import sgmm
            >>> remote = sgmm.Recognizer.load("run").customize(phrases=[open("talk.txt").read()])
            >>> [command.slots for command in remote.commands("talk.wav")]
            [{}]
        """
        return [command for command, _ in self.timed_commands(audio, sample_rate)]

    def timed_commands(
        self, audio: Audio, sample_rate: int | None = None
    ) -> list[tuple[Command, list[TimedWord]]]:
        """The same, each with its words as `align` gives them."""
        if not self.decoder.graph.commands:
            raise InputError("this recognizer has no commands: customize it with a grammar")
        model, recording = self._listen(audio, sample_rate)
        found, clock = self.decoder.spot(model, recording.spoken)[0], recording.kept.nonzero()[0]
        times = [timed_words(each, self.front_end, clock.tolist()) for each in found]
        pairs = zip(found, times, strict=True)
        return [(Command.of(each, own), [TimedWord(*x) for x in own]) for each, own in pairs]

    def align(
        self, audio: Audio, text: str | None = None, sample_rate: int | None = None
    ) -> list[TimedWord]:
        """`(word, start, end)` in seconds, for each word of `text`, or else that is recognised."""
        if text is None and self.decoder.graph.commands:
            return [word for _, words in self.timed_commands(audio, sample_rate) for word in words]
        if text is None:
            model, recording = self._listen(audio, sample_rate)
            words = self.decoder.decode(model, recording.spoken).words
            return self._times(model, recording, words, audio)
        found = align_recording(self, audio, text, sample_rate, adapt=False)
        return [TimedWord(*each) for each in found.entries]

    def align_phones(self, audio: Audio, text: str, sample_rate: int | None = None) -> Alignment:
        """Find when each word, phone and state of a text is spoken, adapting to the speaker.

        Returns:
            Its `words`, `phones` and `states` are lists of `(label, start, end)` in seconds.

        Example:
            >>> from sgmm import Recognizer
            >>> found = Recognizer.load("run").align_phones("talk.wav", open("talk.txt").read())
            >>> found.phones[0].start == found.words[0].start
            True
        """
        return align_recording(self, audio, text, sample_rate)

    def label_frames(self, corpus: str | PathLike[str] | Sequence[Utterance]) -> LabelledFrames:
        """Align a corpus, for the `fit(frames, labels)` of a module in `sgmm.nn`.

        Args:
            corpus: A folder in any layout that `sgmm align` reads, or utterances.

        Returns:
            Its `frames` `[N, D]`, with their `states` `[N]` and `phones` `[N]`. An utterance that
            cannot be read or aligned is left out, with a note.

        Example:
            >>> from sgmm import Recognizer
            >>> Recognizer.load("run").label_frames("talks").states.dtype
            torch.int64
        """
        return label_frames(self, corpus)

    def _times(
        self, model: AcousticModel, recording: Recording, words: list[str], audio: Audio
    ) -> list[TimedWord]:
        path = audio if isinstance(audio, str | PathLike) else None
        times = recognized_times(self.decoder.hmm, model.score_states, recording, words, path)
        return [TimedWord(*each) for each in times]

    def confidences(self, audio: Audio, sample_rate: int | None = None) -> list[ScoredWord]:
        """`(word, start, end, confidence)` for each of the words of `transcribe`."""
        if self.decoder.graph.commands:
            found = self.timed_commands(audio, sample_rate)
            return [ScoredWord(*word, own.confidence) for own, words in found for word in words]
        decoder, (model, recording) = self.decoder, self._listen(audio, sample_rate)
        words, chances = decoder.confident(decoder.lattice(model, recording.spoken))
        pairs = zip(
            self._times(model, recording, words, audio), chances.round(4).tolist(), strict=True
        )
        return [ScoredWord(*each, chance) for each, chance in pairs]

    def nbest(
        self, audio: Audio, count: int = 10, sample_rate: int | None = None
    ) -> list[Alternative]:
        """Up to `count` sentences as `(text, acoustic, language)` with log scores, best first."""
        return self.lattice(audio, sample_rate).nbest(count)

    def lattice(
        self, audio: Audio, sample_rate: int | None = None, beam: float = ANSWERS_BEAM
    ) -> Answers:
        """Keep every sentence that is nearly as good as the best.

        Args:
            beam: The most that a sentence may cost beyond the best, in the graph's costs.

        Returns:
            An object with `nbest(count)`, and `as_kaldi(name)` and `symbols()` for Kaldi's tools.

        Example:
            >>> import sgmm
            >>> lattice = sgmm.Recognizer.load("run").lattice("talk.wav")
            >>> lattice.as_kaldi("talk").split()[0], lattice.symbols().split()[:2]
            ('talk', ['<eps>', '0'])
        """
        if not 0 <= beam < math.inf:
            raise InputError(f"a lattice's beam must be 0 or more, not {beam}")
        model, recording = self._listen(audio, sample_rate)
        return Answers(self.decoder, self.decoder.lattice(model, recording.spoken, float(beam)))

    def stream(self, sample_rate: int | None = None) -> Stream:
        """Start recognising audio that comes in pieces.

        Returns:
            A stream: `feed(samples)` it each piece, and then `finish()`.

        Example:
            >>> import sgmm, soundfile
            >>> stream = sgmm.Recognizer.load("run").stream(soundfile.info("talk.wav").samplerate)
            >>> so_far = [stream.feed(piece) for piece in soundfile.blocks("talk.wav", 4000)]
            >>> stream.finish() == " ".join(stream.utterances)
            True
        """
        rate = self.front_end.extractor.sample_rate if sample_rate is None else sample_rate
        return Stream(self, rate)
