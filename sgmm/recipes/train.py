"""`sgmm train`: from a corpus to a recognizer and its word error rate."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch

from sgmm.base.errors import InputError
from sgmm.base.settings import part_of
from sgmm.compression.quantization import rounded_parameters
from sgmm.compute.parallel import rank
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.types import Corpus
from sgmm.corpus.untranscribed import read_untranscribed
from sgmm.decoding.decoder import Decoder
from sgmm.decoding.monophones import rounded_monophones
from sgmm.hmm.beam_search import SearchSettings
from sgmm.models.compact import CompactSGMM
from sgmm.models.quantized.packed import Quantized
from sgmm.models.wrappers import core_of, with_core
from sgmm.recipes.alignments import write_alignments
from sgmm.recipes.cache import content_key
from sgmm.recipes.config import TrainConfig
from sgmm.recipes.inputs import Inputs, read_inputs, with_speeds
from sgmm.recipes.plan import (
    Facts,
    as_configured,
    make_plan,
    teacher_config,
    with_planned_features,
)
from sgmm.recipes.results import log_subspace, report, save_recognizer
from sgmm.recipes.run import Run, listing_note
from sgmm.recipes.stages.baseline import (
    monophone_alignment,
    triphones,
    with_tree_of,
)
from sgmm.recipes.stages.evaluation import evaluate
from sgmm.recipes.stages.features import Speech, store_frames
from sgmm.recipes.stages.full import FullConfig
from sgmm.recipes.stages.gradient import Dev, fine_tune
from sgmm.recipes.stages.graphs import decoding_graph, word_graph_stage
from sgmm.recipes.stages.labels import check_labels_file, model_labelled
from sgmm.recipes.stages.models import ModelConfig
from sgmm.recipes.stages.network import with_network
from sgmm.recipes.stages.quantization import quantize_recognizer
from sgmm.recipes.stages.readings import as_spoken
from sgmm.recipes.stages.reduction import for_flat_start
from sgmm.recipes.stages.samples import dev_sample
from sgmm.recipes.stages.selector import misfits, selector
from sgmm.recipes.stages.systems import System, alignment_stage
from sgmm.recipes.stages.transfer import Donor
from sgmm.recipes.stages.transforms import (
    fit_speakers,
    speaker_adaptive,
    with_lda,
    with_wider_context,
)
from sgmm.recognition.folder import check_replaceable
from sgmm.recognition.passes import Adaptation
from sgmm.recognition.recognizer import Recognizer
from sgmm.training.gradient.trainer import GradientSettings

AWARE_RATE = 0.3  # of the learning rate: the model is trained already, and only has to settle
BASELINE_ADAPTATION = (
    "rounds confidence confidence_of cmllr_passes utterance_prior"  # as the model's
)


def train_baseline(run: Run, config: TrainConfig, inputs: Inputs) -> System:
    """The GMM that results are set against, with any `lda` and `sat`."""
    settings = config.baseline
    first = for_flat_start(inputs.front_end)
    start = inputs.transcribed or inputs.train
    aligned = monophone_alignment(run, start, first, inputs.vocabulary, settings)
    if settings.count_pronunciations:
        aligned = aligned.with_counted_pauses()
    if inputs.transcribed:  # Added speech would slow a flat start, or with its cuts spoil it.
        small = triphones(run, aligned, replace(settings, states=0))
        aligned = alignment_stage(run, small, store_frames(run, inputs.train.through(first)))
    system = triphones(run, aligned, settings)
    if config.lda.dim:
        system = triphones(run, with_lda(run, system.alignment, inputs.train, config.lda), settings)
    return speaker_adaptive(run, system, settings) if config.sat else system


def train_parent(
    run: Run, config: TrainConfig, baseline: System, static: Speech, donor: Donor | None
) -> System:
    """The GMM that the model starts from: the baseline, unless the model has frames of its own."""
    if donor and config.sat:  # Speakers' transforms are estimated against a GMM.
        source = donor.in_own_frames(run, baseline.alignment, static)
    elif not donor and (dim := config.model.own_dim()):
        source = with_lda(run, baseline.alignment, static, replace(config.lda, dim=dim))
    else:
        return baseline
    system = triphones(run, source, config.baseline)
    return speaker_adaptive(run, system, config.baseline) if config.sat else system


@dataclass(frozen=True)
class Finisher:
    """The stages that follow a model's EM, and what they share."""

    run: Run
    config: TrainConfig
    inputs: Inputs
    parent: System  # the GMM whose alignments the model was trained on

    def recognizer(self, system: System) -> Recognizer:
        run, source, shared = self.run, system.alignment, self.parent.alignment
        graph, front_end = decoding_graph(self.inputs.word_graph), source.front_end
        search = part_of(self.config.search, SearchSettings)
        decoder = Decoder(source.hmm, graph, search, frame_shift=front_end.frame_shift)
        # The parent's monophones serve every model with its front end.
        monophones = selector(
            run, shared if front_end is shared.front_end else source, self.config.baseline
        )
        return Recognizer(
            system.model, front_end.with_speakers(None), decoder, rounded_monophones(monophones)
        )

    def finish(self, system: System, teacher: Recognizer | None) -> Recognizer:
        run, config = self.run, self.config
        teacher = self._teacher(teacher) if config.gradient.distillation else None
        if config.gradient.epochs:
            system = fine_tune(run, system, self.inputs.train, self.dev, config.gradient, teacher)
        if config.network.epochs:
            dev = self.dev.frames(system.alignment.front_end) if self.dev else None
            system = with_network(run, system, dev, config.network)
        if config.quantization.scheme == "none":
            return self.recognizer(system)
        return self._quantize(system, teacher)

    def _teacher(self, given: Recognizer | None) -> Recognizer:
        """One that reads the parent's frames is given the speakers' transforms too."""
        larger = FullConfig() if self.config.teacher == "full" else ModelConfig()
        teacher = given or self.recognizer(larger.train(self.run, self.parent))
        front_end = self.parent.alignment.front_end
        is_alike = content_key(teacher.front_end) == content_key(front_end.with_speakers(None))
        return replace(teacher, front_end=front_end) if is_alike else teacher

    def _quantize(self, system: System, teacher: Recognizer | None) -> Recognizer:
        run, config = self.run, self.config
        counts = torch.from_numpy(system.alignment.data.state_counts(system.model.num_states))
        recognizer = quantize_recognizer(run, self.recognizer(system), config.quantization, counts)
        if not config.aware_epochs:
            return recognizer
        planned: GradientSettings = config.gradient
        rate, packed = AWARE_RATE * planned.learning_rate, core_of(recognizer.model)
        settings = replace(
            planned, epochs=config.aware_epochs, learn_transform=False, learning_rate=rate
        )
        assert isinstance(packed, Quantized)
        core, plain = core_of(system.model), packed.resolved()
        if isinstance(core, CompactSGMM) and isinstance(plain, CompactSGMM):
            core = core.truncated(plain.rank).replace(nested=plain.nested)  # as a budget chose
        rounding, start = partial(rounded_parameters, quantized=packed), replace(system, model=core)
        settled = fine_tune(run, start, self.inputs.train, self.dev, settings, teacher, rounding)
        return recognizer.with_model(
            with_core(recognizer.model, lambda _: packed.requantize(settled.model))
        )

    @cached_property
    def dev(self) -> Dev | None:
        """After adaptive training its speakers are fitted too, by their transcripts."""
        static, parent = self.inputs.dev, self.parent
        if static is None or not self.config.sat:
            return Dev(static) if static else None
        frames = Dev(static).frames(parent.alignment.front_end)
        aligned = System(parent.model, alignment_stage(self.run, parent, frames))
        return Dev(static, fit_speakers(self.run, aligned, frames))


class Trained(NamedTuple):
    plan: TrainConfig
    recognizer: Recognizer
    baseline: Recognizer
    measures: dict[str, float]


def train_recognizer(
    run: Run,
    given: TrainConfig,
    corpus: Corpus,
    inputs: Inputs,
    donor: Donor | None = None,
    teacher: Recognizer | None = None,
) -> Trained:
    """Plan, and train the baseline and then the model."""
    seconds = sum(inputs.train.originals().features.lengths) * inputs.front_end.frame_shift
    plan, chosen = make_plan(given, Facts(seconds, len(inputs.vocabulary.phones), inputs.front_end))
    if chosen:
        run.say(f"for this much speech: {' '.join(f'{key}={chosen[key]}' for key in chosen)}")
    run.dev, run.sample = inputs.dev, dev_sample(run, corpus, inputs.front_end)
    if plan.speeds:
        inputs = with_speeds(run, plan, inputs)

    baseline = train_baseline(run, plan, inputs)
    names = misfits(run, baseline.alignment, plan.baseline)
    if names and plan.baseline.leave_out_misfits:
        run.note(*listing_note("left out of training: the transcript fits the audio badly", names))
        rest = inputs.transcribed and inputs.transcribed.without({*names})
        inputs = replace(inputs, train=inputs.train.without({*names}), transcribed=rest)
        baseline = train_baseline(run, plan, inputs)
    if any(each.choices for each in corpus.train):
        corpus = as_spoken(run, baseline, corpus)
    heard = baseline.alignment.words if plan.baseline.count_pronunciations else []
    graph = word_graph_stage(run, corpus, inputs.vocabulary, plan.data.encoding, heard)
    inputs = replace(inputs, word_graph=graph)
    parent = train_parent(run, plan, baseline, inputs.train, donor)
    if teacher and plan.gradient.distillation:
        parent = with_tree_of(run, parent, teacher.decoder.hmm, plan.baseline)
    start = parent
    if donor and not plan.sat:
        start = replace(parent, alignment=donor.in_own_frames(run, parent.alignment, inputs.train))
    if plan.gradient.context and plan.gradient.epochs:
        start = with_wider_context(start, plan.gradient.context)
    system = plan.model.transfer(run, start, donor.model) if donor else plan.model.train(run, start)
    finisher = Finisher(run, plan, inputs, parent)
    recognizer = as_configured(finisher.finish(system, teacher), plan)

    plain = finisher.recognizer(baseline)
    if plan.sat:  # The baseline is not adapted, unless it was trained to be.
        shared = {key: getattr(plan.adaptation, key) for key in BASELINE_ADAPTATION.split()}
        plain = replace(plain, adaptation=Adaptation(["cmllr"], **shared))
    return Trained(plan, recognizer, plain, system.measures)


def train_teacher(run: Run, config: TrainConfig, corpus: Corpus) -> Recognizer:
    """It is kept in the run's `teacher/`."""
    run.say("training a teacher on the transcribed speech")
    inputs = read_inputs(run, config, corpus)
    teacher = train_recognizer(run, config, corpus, inputs).recognizer
    teacher, outcomes = evaluate(run, teacher, [inputs.dev] if inputs.dev else [], config.tune)
    if outcomes:
        run.note(f"untranscribed: the teacher's dev WER is {outcomes['dev'].counts.wer:.1f}")
    if rank() == 0:
        teacher.save(run.folder / "teacher")
    run.steps.reached = 0
    return teacher


def with_untranscribed(
    run: Run, given: TrainConfig, corpus: Corpus, inputs: Inputs, teacher: Recognizer | None
) -> Inputs:
    """What `train_minutes` left out counts as untranscribed too, if it lies in that folder."""
    if not inputs.front_end.extractor.reads_audio:
        raise InputError("data.untranscribed is audio, and this corpus has ready-made features")
    kept, vocabulary = {*inputs.train.features.ids}, inputs.vocabulary
    others = [*(each for each in corpus.train if each.id in kept), *corpus.dev, *corpus.test]
    pieces = read_untranscribed(str(given.data.untranscribed), others)
    teacher = teacher or train_teacher(run, teacher_config(given), corpus)
    labelled = model_labelled(run, teacher, pieces, vocabulary.lexicon, given.least_confidence)
    return inputs.with_more(run, "untranscribed", labelled)


def train(run: Run, given: TrainConfig) -> None:
    """Read, label any untranscribed speech, train, and score the model and its baseline."""
    config = with_planned_features(given)
    config.model.check(config)
    donor = Donor.of(run, config) if config.init else None
    teacher = Recognizer.load(config.teacher, str(run.device)) if config.stored_teacher else None
    if config.data.untranscribed:
        check_labels_file(run.folder)
        if not teacher:
            check_replaceable(run.folder / "teacher")
    corpus = load_corpus(config.data, cache_dir=run.cache_dir)
    inputs = read_inputs(run, config, corpus, donor)
    if config.data.untranscribed:
        inputs = with_untranscribed(run, given, corpus, inputs, teacher)
        teacher = teacher if config.gradient.distillation else None
    plan, recognizer, plain, measures = train_recognizer(
        run, config, corpus, inputs, donor, teacher
    )
    sets = [speech for speech in (inputs.dev, inputs.test) if speech]
    reference, scored = (evaluate(run, each, sets, plan.tune) for each in (plain, recognizer))
    save_recognizer(run, scored.recognizer)
    if plan.alignments:
        write_alignments(run, plan.data, scored.recognizer)
    log_subspace(run, recognizer)
    report(run, plan, scored, reference, measures)
