"""The speech and the words that a training starts from."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from sgmm.base.errors import InputError
from sgmm.corpus.formats.audio import read_features
from sgmm.corpus.types import Corpus, Utterance
from sgmm.decoding.graphs import Graph
from sgmm.features.aligned import evenly_spaced
from sgmm.features.extraction import NoiseSettings
from sgmm.features.pipeline import FrontEnd
from sgmm.hmm.topology import Vocabulary
from sgmm.recipes.config import TrainConfig
from sgmm.recipes.plan import planned_features
from sgmm.recipes.run import Run
from sgmm.recipes.stages.features import Speech, static_speech
from sgmm.recipes.stages.graphs import word_graph
from sgmm.recipes.stages.reduction import with_reduction
from sgmm.recipes.stages.transfer import Donor

# The sample of dev that a training is followed on.
FEWEST_WORDS = 40  # or some 20 seconds
SHARE = 0.005  # of the training speech, so that following a training adds little to its time
UNKNOWN = "<unk>"


@dataclass(frozen=True)
class Inputs:
    """Everything that is read from the user's files, which is done before any training."""

    vocabulary: Vocabulary
    word_graph: Graph
    front_end: FrontEnd
    train: Speech  # static features, like the two below
    dev: Speech | None
    test: Speech | None
    sample: Speech | None  # of dev
    noise: NoiseSettings  # in those
    transcribed: Speech | None = None  # the part of `train` that is as it was given, if some is not

    def heard_by(self, run: Run, speech: Speech | None, front_end: FrontEnd) -> Speech | None:
        """Dev or test, for a front end that may have been learned since it was read."""
        if speech is None or front_end.extractor is self.front_end.extractor:
            return speech
        return static_speech(run, speech.name, speech.utterances, front_end, self.noise)

    def held_out(self, run: Run, front_end: FrontEnd) -> list[Speech]:
        return [*filter(None, (self.heard_by(run, x, front_end) for x in (self.dev, self.test)))]

    def without(self, names: set[str]) -> "Inputs":
        rest = self.transcribed and self.transcribed.without(names)
        return replace(self, train=self.train.without(names), transcribed=rest)

    def with_more(self, run: Run, name: str, utterances: Sequence[Utterance]) -> "Inputs":
        """These utterances are trained on too."""
        added = static_speech(run, name, utterances, self.front_end)
        train = self.train.joined(added)
        return replace(self, train=train, transcribed=self.transcribed or self.train)


def read_inputs(
    run: Run, config: TrainConfig, corpus: Corpus, donor: Donor | None = None
) -> Inputs:
    for note in corpus.notes:
        run.note(note)
    if corpus.lexicon is None:
        raise InputError("training needs data.lexicon")
    vocabulary, first = Vocabulary(corpus.lexicon), corpus.train[0]
    graph = word_graph(run, corpus, vocabulary, config.data.encoding)
    ready_made_dim = read_features(first).shape[1] if first.has_features else 0
    if ready_made_dim and config.features.kind == "encoder":
        raise InputError("an encoder needs audio, and this corpus has ready-made features")
    front_end = FrontEnd.of(planned_features(config), ready_made_dim)
    front_end = with_reduction(run, front_end, corpus.train, donor.front_end if donor else None)
    speech = static_speech(run, "train", corpus.train, front_end)
    speech = replace(speech, genders=corpus.genders)

    def held_out(name: str, utterances: list[Utterance]) -> Speech:
        return static_speech(run, name, utterances, front_end, config.noise)

    return Inputs(
        vocabulary,
        graph,
        replace(front_end, usual=speech.moments),
        limit_minutes(run, speech, config.train_minutes, front_end.frame_shift),
        held_out("dev", corpus.dev) if corpus.dev else None,
        held_out("test", corpus.test) if config.decode_test and corpus.test else None,
        dev_sample(run, corpus, front_end),
        config.noise,
    )


def with_speeds(run: Run, config: TrainConfig, inputs: Inputs) -> Inputs:
    """Each speaker at each other speed counts as a new speaker (Ko et al., 2015)."""
    if not inputs.front_end.extractor.reads_audio:
        raise InputError("speeds needs audio, and this corpus has ready-made features")
    genders = {**inputs.train.genders}
    copies = []
    for speed in config.speeds:
        genders |= {f"{name}~{speed}": each for name, each in inputs.train.genders.items()}
        copies += [
            replace(each, id=f"{each.id}~{speed}", speaker=f"{each.speaker}~{speed}", speed=speed)
            for each in inputs.train.utterances
        ]
    inputs = inputs.with_more(run, "other speeds", copies)
    train = replace(inputs.train, genders=genders, speeds=1 + len(config.speeds))
    return replace(inputs, train=train)


def limit_minutes(run: Run, speech: Speech, minutes: float, frame_shift: float) -> Speech:
    """Evenly spaced utterances that last about so long; with 0, all."""
    features, wanted = speech.features, 60 * minutes / frame_shift
    if not 0 < wanted < sum(features.lengths):
        if minutes:
            run.note(f"train_minutes={minutes:g} leaves out nothing: the corpus has no more")
        return speech
    kept = evenly_spaced(len(features), wanted / sum(features.lengths))
    return speech.without({*features.ids} - {features.ids[place] for place in kept})


def dev_sample(run: Run, corpus: Corpus, front_end: FrontEnd) -> Speech | None:
    """Without noise, and with words that training lacks as noise, so that neither retrains."""
    if not corpus.dev:
        return None
    wanted = max(FEWEST_WORDS, SHARE * sum(len(each.words) for each in corpus.train))
    places = evenly_spaced(len(corpus.dev), wanted / max(1, sum(len(x.words) for x in corpus.dev)))
    known = {word for each in corpus.train for word in each.words}
    sample = [
        replace(each, words=tuple(word if word in known else UNKNOWN for word in each.words))
        for each in map(corpus.dev.__getitem__, places)
    ]
    return static_speech(run, "dev sample", sample, front_end)
