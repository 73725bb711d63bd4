"""What a corpus is, whatever layout it was read from."""

from dataclasses import dataclass, field, replace
from pathlib import Path

from sgmm.language.choices import usual_words
from sgmm.language.lexicon import Lexicon

FRAME_SECONDS = 0.025
SHIFT_SECONDS = 0.010  # from one frame to the next


@dataclass(frozen=True)
class Pipe:
    """A shell command that writes audio to its standard output."""

    command: str

    def __str__(self) -> str:
        return f"{self.command} |"


@dataclass(frozen=True)
class ArchivedAudio:
    """A WAV file inside a Kaldi archive."""

    path: Path
    offset: int

    def __str__(self) -> str:
        return f"{self.path}:{self.offset}"


@dataclass(frozen=True)
class FeatureEntry:
    """A matrix in a Kaldi archive. Ranges are (first, last) and inclusive, as in an scp file."""

    path: Path
    offset: int = 0
    rows: tuple[int, int] | None = None
    columns: tuple[int, int] | None = None


Source = Path | Pipe | ArchivedAudio | FeatureEntry


@dataclass(frozen=True)
class Utterance:
    """A transcribed stretch of a recording.

    Args:
        id: A name that is unique in its set.
        speaker: Utterances with the same one are normalised and adapted to together.
        words: What is said. A number or a symbol is in its most usual reading.
        source: The recording, or its ready-made features.
        start: In seconds.
        end: In seconds; None is the recording's.
        channel: Counted from 0; with None, all are mixed.
        choices: The words with every reading of their numbers, where there are several.
        voice: The speaker's name as the transcript writes it, if it does.
        speed: How many times as fast it is played, which scales its frequencies too.
        tier: The place of the speaker's tier, in a TextGrid.

    Example:
        >>> from pathlib import Path
        >>> utterance = Utterance("ann-1", "ann", ("$1.50",), Path("1.wav"), start=2.0, end=3.5)
        >>> from sgmm.language.formats.lexicon import english_lexicon
        >>> spelled = utterance.in_spelling_of(english_lexicon())
        >>> spelled.words
        ('one', 'dollar', 'and', 'fifty', 'cents')
        >>> spelled.transcript
        ('one dollar and fifty cents | one fifty | ...',)
    """

    id: str
    speaker: str
    words: tuple[str, ...]
    source: Source
    start: float = 0.0
    end: float | None = None
    channel: int | None = None
    choices: tuple[str, ...] = field(default=(), repr=False)
    voice: str = field(default="", repr=False, compare=False)
    speed: float = field(default=1.0, repr=False)
    tier: int = field(default=0, repr=False, compare=False)

    @property
    def transcript(self) -> tuple[str, ...]:
        """What is aligned and scored: the choices, unless the words were replaced since."""
        return self.choices if usual_words(self.choices) == self.words else self.words

    def in_spelling_of(self, lexicon: Lexicon) -> "Utterance":
        """The utterance in a lexicon's spelling.

        Args:
            lexicon: Its language says how numbers and symbols are read.

        Returns:
            A copy with other `words` and `choices`.
        """
        # Choices that another lexicon gave are kept, in this one's spelling.
        items = lexicon.spell_choices(self.transcript)
        words = usual_words(items)
        return replace(self, words=words, choices=() if items == words else items)

    @property
    def has_features(self) -> bool:
        """Whether the source holds ready-made features and no audio."""
        return isinstance(self.source, FeatureEntry)


@dataclass(frozen=True)
class Corpus:
    """Three sets of utterances, each sorted by speaker and id.

    Args:
        train: What models learn from.
        dev: What settings are tuned on.
        test: What is scored.
        lexicon: The words' pronunciations.
        language_model: An ARPA file. With none, a model is estimated from `train` and `text`.
        genders: "m" or "f" for each speaker, where it is known.
        notes: What was survived or decided in reading the corpus.
        text: More sentences for the language model.

    Example:
        >>> from sgmm.corpus.loading import load_corpus
        >>> from sgmm.corpus.settings import DataSettings
        >>> corpus = load_corpus(DataSettings("folder", test="talks"), test_only=True)
        >>> [name for name, utterances in corpus.sets.items() if utterances]
        ['test']
    """

    train: list[Utterance]
    dev: list[Utterance]
    test: list[Utterance]
    lexicon: Lexicon | None = None
    language_model: Path | None = None
    genders: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    text: list[tuple[str, ...]] = field(default_factory=list)

    @property
    def sets(self) -> dict[str, list[Utterance]]:
        """The three by name."""
        return {"train": self.train, "dev": self.dev, "test": self.test}
