"""`sgmm train`: from a corpus to a recognizer and its word error rate."""

from dataclasses import dataclass, replace
from functools import partial

import torch

from sgmm.compression.quantization import rounded_parameters
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.types import Corpus
from sgmm.decoding.decoder import Decoder
from sgmm.errors import InputError
from sgmm.features.extraction import FrontEnd
from sgmm.hmm.topology import Vocabulary
from sgmm.models.quantized import Quantized
from sgmm.recipes.baseline import monophone_alignment, selector, triphones
from sgmm.recipes.cache import Stage
from sgmm.recipes.config import TrainConfig
from sgmm.recipes.evaluation import evaluate
from sgmm.recipes.features import Speech, static_speech
from sgmm.recipes.full import FullConfig
from sgmm.recipes.gradient import fine_tune
from sgmm.recipes.graphs import decoding_graph, word_graph_stage
from sgmm.recipes.network import with_network
from sgmm.recipes.quantization import quantized
from sgmm.recipes.results import report, save_recognizer
from sgmm.recipes.run import Run
from sgmm.recipes.systems import System, realigned
from sgmm.recipes.transforms import speaker_adaptive, speaker_normalised, with_lda
from sgmm.recognizer import Recognizer
from sgmm.training.gradient import GradientSettings, Rounding

AWARE_RATE = 0.3  # of the learning rate: the model is trained already, and only has to settle


@dataclass(frozen=True)
class Inputs:
    """Everything that is read from the user's files, which is done before any training."""

    vocabulary: Vocabulary
    word_graph: Stage
    front_end: FrontEnd
    train: Speech  # static features, like the two below
    dev: Speech | None
    test: Speech | None


def read_inputs(run: Run, config: TrainConfig, corpus: Corpus) -> Inputs:
    for note in corpus.notes:
        run.note(note)
    if corpus.lexicon is None:
        raise InputError("training needs data.lexicon")
    vocabulary, features, noise = Vocabulary(corpus.lexicon), config.features, config.noise
    return Inputs(
        vocabulary,
        word_graph_stage(run, corpus, vocabulary, config.data.encoding),
        FrontEnd(features, reads_audio=not corpus.train[0].has_features),
        replace(static_speech(run, "train", corpus.train, features), genders=corpus.genders),
        static_speech(run, "dev", corpus.dev, features, noise) if corpus.dev else None,
        static_speech(run, "test", corpus.test, features, noise) if config.decode_test else None,
    )


def train_baseline(run: Run, config: TrainConfig, inputs: Inputs) -> System:
    settings = config.baseline
    aligned = monophone_alignment(run, inputs.train, inputs.front_end, inputs.vocabulary, settings)
    system = triphones(run, aligned, settings)
    if config.lda.dim:
        system = triphones(run, with_lda(run, system.alignment, inputs.train, config.lda), settings)
    return speaker_adaptive(run, system, settings) if config.sat else system


def train(run: Run, config: TrainConfig) -> None:
    if config.network.epochs and config.quantization.scheme != "none":
        raise InputError("a model with a network cannot be quantized")
    teacher = None
    if config.teacher not in ("baseline", "full"):
        teacher = Recognizer.load(config.teacher, str(run.device))
    if config.sat and not config.adaptation.methods:
        config.adaptation.methods = ["cmllr"]
    inputs = read_inputs(run, config, load_corpus(config.data, cache_dir=run.cache_dir))
    baseline = train_baseline(run, config, inputs)

    def recognizer_of(system: System) -> Recognizer:
        source = system.alignment
        decoder = Decoder(
            source.hmm, decoding_graph(run, inputs.word_graph, source.hmm), config.search
        )
        # The baseline's monophones serve every model with its front end.
        is_shared = source.front_end is baseline.alignment.front_end
        monophones = selector(run, baseline.alignment if is_shared else source, config.baseline)
        return Recognizer(system.model, source.front_end, decoder, monophones)

    def dev_frames(system: System) -> Speech | None:
        """Dev as the system's training frames were made."""
        dev = inputs.dev and inputs.dev.through(system.alignment.front_end)
        if dev and config.sat:
            aligned = System(baseline.model, realigned(run, baseline, dev))
            return speaker_normalised(run, aligned, dev).speech
        return dev

    def descended(system: System, settings: GradientSettings, rounding: Rounding | None) -> System:
        if not settings.epochs:
            return system
        train, dev = (None, dev_frames(system)) if config.sat else (inputs.train, inputs.dev)
        return fine_tune(run, system, train, dev, settings, teacher, rounding)

    if config.gradient.distillation and teacher is None:
        larger = baseline if config.teacher == "baseline" else FullConfig().train(run, baseline)
        teacher = recognizer_of(larger)
    system = descended(config.model.train(run, baseline), config.gradient, None)
    if config.network.epochs:
        system = with_network(run, system, dev_frames(system), config.network)
    recognizer = recognizer_of(system)
    if config.quantization.scheme != "none":
        counts = system.alignment.data.state_counts(system.model.num_states)
        recognizer = quantized(run, recognizer, config.quantization, torch.from_numpy(counts))
        if config.aware_epochs:
            settings = replace(config.gradient, epochs=config.aware_epochs, learn_transform=False)
            settings.learning_rate *= AWARE_RATE
            packed = recognizer.model
            assert isinstance(packed, Quantized)
            system = descended(system, settings, partial(rounded_parameters, quantized=packed))
            recognizer = recognizer.with_model(packed.requantize(system.model))

    sets = [speech for speech in (inputs.dev, inputs.test) if speech]
    reference = evaluate(run, recognizer_of(baseline), sets, config.for_baseline(), config.tune)
    scored = evaluate(run, recognizer, sets, config, config.tune)
    save_recognizer(run, scored.recognizer)
    report(run, config, scored, reference, system.measures)
