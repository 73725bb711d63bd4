"""`sgmm train`: from a corpus to a recognizer and its word error rate."""

from dataclasses import dataclass, replace
from functools import partial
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
from sgmm.decoding.graphs import Graph
from sgmm.decoding.monophones import rounded_monophones
from sgmm.features.maps import SpeakerTransforms
from sgmm.hmm.beam_search import SearchSettings
from sgmm.models.compact import CompactSGMM
from sgmm.models.quantized.packed import Quantized
from sgmm.models.wrappers import core_of, with_core
from sgmm.recipes.alignments import write_alignments
from sgmm.recipes.config import TrainConfig
from sgmm.recipes.inputs import Inputs, read_inputs, with_speeds
from sgmm.recipes.plan import (
    Facts,
    as_configured,
    make_plan,
    refuse_idle_keys,
    teacher_config,
    with_features_of,
    with_planned_features,
)
from sgmm.recipes.results import log_subspace, report, save_recognizer
from sgmm.recipes.run import Run, listing_note
from sgmm.recipes.stages.baseline import misfits, monophone_alignment, selector, triphones
from sgmm.recipes.stages.evaluation import evaluate
from sgmm.recipes.stages.gradient import fine_tune
from sgmm.recipes.stages.graphs import word_graph
from sgmm.recipes.stages.labels import check_labels_file, model_labelled
from sgmm.recipes.stages.learned import learn_front_end, tune_together
from sgmm.recipes.stages.quantization import quantize_recognizer
from sgmm.recipes.stages.reduction import for_flat_start
from sgmm.recipes.stages.systems import Alignment, System, aligned_by
from sgmm.recipes.stages.transfer import Donor
from sgmm.recipes.stages.transforms import (
    LdaSettings,
    speaker_adaptive,
    speaker_normalised,
    with_lda,
    with_wider_context,
)
from sgmm.recognition.folder import check_replaceable
from sgmm.recognition.passes import Adaptation
from sgmm.recognition.recognizer import Recognizer

AWARE_RATE = 0.3  # of the learning rate: the model is trained already, and only has to settle
BASELINE_ADAPTATION = "rounds confidence confidence_of cmllr_passes"  # as the model's


class Trained(NamedTuple):
    plan: TrainConfig
    recognizer: Recognizer
    baseline: Recognizer
    measures: dict[str, float]


def train_recognizer(
    run: Run, given: TrainConfig, corpus: Corpus, inputs: Inputs, donor: Donor | None = None
) -> Trained:
    """Every stage, from features to a recognizer."""
    plan = planned(run, given, inputs, donor)
    inputs = with_speeds(run, plan, inputs) if plan.speeds else inputs
    baseline = train_baseline(run, plan, inputs, donor)
    names = misfits(run, baseline.alignment, plan.baseline)
    if names and plan.baseline.leave_out_misfits:
        run.note(*listing_note("left out of training: the transcript fits the audio badly", names))
        baseline = train_baseline(run, plan, inputs.without({*names}), donor)
    graph = graph_as_heard(run, plan, corpus, inputs, baseline.alignment)
    parent = train_parent(run, plan, baseline, donor, inputs)
    run.dev = inputs.heard_by(run, inputs.dev, parent.alignment.front_end)
    system, held_out = train_model(run, plan, parent, donor), HeldOut(run, inputs, parent)
    if plan.gradient.epochs and plan.robust and not plan.sat:
        system = tune_together(
            run, system, held_out.aligned_by(system), plan.network, plan.gradient
        )
    elif plan.gradient.epochs:
        system = fine_tune(run, system, held_out.aligned_by(system), plan.gradient)
    recognizer = recognizer_of(run, plan, system, parent, graph)
    if plan.quantization.scheme != "none":
        recognizer = quantized(run, plan, recognizer, system, held_out)

    plain = recognizer_of(run, plan, baseline, parent, graph)
    if plan.robust:  # The bonus is for a network's scores, and would only harm the baseline.
        search = replace(plain.decoder.settings, pause_bonus=0.0)
        plain = replace(plain, decoder=replace(plain.decoder, settings=search))
    if plan.sat:  # The baseline is not adapted, unless it was trained to be.
        shared = {key: getattr(plan.adaptation, key) for key in BASELINE_ADAPTATION.split()}
        plain = replace(plain, adaptation=Adaptation(["cmllr"], **shared))
    return Trained(plan, as_configured(recognizer, plan), plain, system.measures)


def planned(run: Run, given: TrainConfig, inputs: Inputs, donor: Donor | None) -> TrainConfig:
    seconds = sum(inputs.train.features.lengths) * inputs.front_end.frame_shift
    known = len(inputs.vocabulary.phones), inputs.front_end, donor.model if donor else None
    plan, chosen = make_plan(given, Facts(seconds, *known))
    if chosen:
        run.say(f"for this much speech: {' '.join(f'{key}={chosen[key]}' for key in chosen)}")
    return plan


def train_baseline(
    run: Run, config: TrainConfig, inputs: Inputs, donor: Donor | None = None
) -> System:
    """The GMM that results are set against, with any `lda` and `sat`."""
    settings, first = config.baseline, for_flat_start(inputs.front_end)
    start = inputs.transcribed or inputs.train
    if donor and (lent := donor.first_alignment(run, start, inputs.vocabulary)):
        aligned = replace(lent, sample=inputs.sample).through(first)
    else:
        aligned = monophone_alignment(run, start, first, inputs.vocabulary, settings, inputs.sample)
    if inputs.transcribed:  # Added speech would slow a flat start, or with its cuts spoil it.
        aligned = aligned_by(
            run, triphones(run, aligned, replace(settings, states=0)), inputs.train
        )
    system = triphones(run, aligned, settings)
    if config.lda.dim:
        system = triphones(run, with_lda(run, system.alignment, config.lda), settings)
    return speaker_adaptive(run, system, settings) if config.sat else system


def graph_as_heard(
    run: Run, config: TrainConfig, corpus: Corpus, inputs: Inputs, heard: Alignment
) -> Graph:
    """With each number as it was said, and with pronunciations and pauses counted."""
    pairs = zip(heard.speech.features.ids, heard.words, strict=True)
    said = {name: tuple(each.word for each in words) for name, words in pairs if words}
    train = [replace(x, words=said.get(x.id, x.words)) if x.choices else x for x in corpus.train]
    counted = heard.words if config.baseline.count_pronunciations else []
    given = replace(corpus, train=train), inputs.vocabulary, config.data.encoding, counted
    return word_graph(run, *given)


def train_parent(
    run: Run, config: TrainConfig, baseline: System, donor: Donor | None, inputs: Inputs
) -> System:
    """The GMM that the model starts from: the baseline, unless the model has frames of its own."""
    if donor and config.sat:  # Speakers' transforms are estimated against a GMM.
        source = donor.in_own_frames(baseline.alignment)
    elif not donor and config.robust:
        dev = HeldOut(run, inputs, baseline).aligned_by(baseline)
        source = learn_front_end(run, baseline.alignment, dev, config.network, config.gradient)
        dim = min(config.model.own_dim() or config.network.dim, config.network.dim)
        source = with_lda(run, source, LdaSettings(dim, context=0))
    elif not donor and (dim := config.model.own_dim()):
        source = with_lda(run, baseline.alignment, replace(config.lda, dim=dim))
    else:
        return baseline
    system = triphones(run, source, config.baseline)
    return speaker_adaptive(run, system, config.baseline) if config.sat else system


def train_model(run: Run, config: TrainConfig, parent: System, donor: Donor | None) -> System:
    if donor and not config.sat:
        parent = replace(parent, alignment=donor.in_own_frames(parent.alignment))
    if config.gradient.context and config.gradient.epochs:
        parent = with_wider_context(parent, config.gradient.context)
    model = config.model
    return model.transfer(run, parent, donor.model) if donor else model.train(run, parent)


@dataclass(frozen=True)
class HeldOut:
    """Dev, for gradient training to stop early by."""

    run: Run
    inputs: Inputs
    parent: System

    def aligned_by(self, system: System) -> Alignment | None:
        """After adaptive training its speakers are fitted too, by their transcripts."""
        run, parent, speakers = self.run, self.parent, None
        if (
            speech := self.inputs.heard_by(run, self.inputs.dev, system.alignment.front_end)
        ) is None:
            return None
        if parent.alignment.front_end.find(SpeakerTransforms):
            plain = aligned_by(run, parent, speech, parent.alignment.front_end.with_speakers(None))
            fitted = speaker_normalised(run, parent.model, plain, 0)
            speakers = fitted.front_end.find(SpeakerTransforms)
        return aligned_by(run, system, speech, system.alignment.front_end.with_speakers(speakers))


def recognizer_of(
    run: Run, config: TrainConfig, system: System, parent: System, graph: Graph
) -> Recognizer:
    source, front_end = system.alignment, system.alignment.front_end
    search = part_of(config.search, SearchSettings)
    decoder = Decoder(source.hmm, graph, search, frame_shift=front_end.frame_shift)
    # The parent's monophones serve every model with its front end.
    shared = parent.alignment if front_end is parent.alignment.front_end else source
    monophones = rounded_monophones(selector(run, shared, config.baseline).model)
    return Recognizer(system.model, front_end.with_speakers(None), decoder, monophones)


def quantized(
    run: Run, config: TrainConfig, recognizer: Recognizer, system: System, held_out: HeldOut
) -> Recognizer:
    """With `aware_epochs`, the model then settles among the levels that were chosen."""
    counts = torch.from_numpy(system.alignment.data.state_counts(system.model.num_states))
    recognizer = quantize_recognizer(run, recognizer, config.quantization, counts)
    if not config.aware_epochs:
        return recognizer
    rate, packed = AWARE_RATE * config.gradient.learning_rate, core_of(recognizer.model)
    settings = replace(
        config.gradient, epochs=config.aware_epochs, learn_transform=False, learning_rate=rate
    )
    assert isinstance(packed, Quantized)
    core, plain = core_of(system.model), packed.resolved()
    if isinstance(core, CompactSGMM) and isinstance(plain, CompactSGMM):
        core = core.truncated(plain.rank).replace(nested=plain.nested)  # as a budget chose
    rounding, start = partial(rounded_parameters, quantized=packed), replace(system, model=core)
    settled = fine_tune(run, start, held_out.aligned_by(start), settings, rounding).model
    return recognizer.with_model(with_core(recognizer.model, lambda _: packed.requantize(settled)))


def train_teacher(run: Run, config: TrainConfig, corpus: Corpus) -> Recognizer:
    """It is kept in the run's `teacher/`."""
    run.say("training a teacher on the transcribed speech")
    inputs = read_inputs(run, config, corpus)
    teacher = train_recognizer(run, config, corpus, inputs).recognizer
    teacher, outcomes = evaluate(run, teacher, inputs.held_out(run, teacher.front_end), config.tune)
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
    refuse_idle_keys(run, given)
    stored = Recognizer.load(given.init, str(run.device)) if given.init else None
    config = with_planned_features(with_features_of(stored, given))
    config.model.check(config)
    donor = Donor.of(run, config, stored) if stored else None
    teacher = Recognizer.load(config.teacher, str(run.device)) if config.teacher else None
    if config.data.untranscribed:
        check_labels_file(run.folder)
        if not teacher:
            check_replaceable(run.folder / "teacher")
    corpus = load_corpus(config.data, cache_dir=run.cache_dir, all_train=config.alignments)
    inputs = read_inputs(run, config, corpus, donor)
    if config.data.untranscribed:
        inputs = with_untranscribed(run, given, corpus, inputs, teacher)
    plan, recognizer, plain, measures = train_recognizer(run, config, corpus, inputs, donor)
    reference, scored = (
        evaluate(run, each, inputs.held_out(run, each.front_end), plan.tune)
        for each in (plain, recognizer)
    )
    save_recognizer(run, scored.recognizer)
    if plan.alignments:
        write_alignments(run, plan.data, scored.recognizer)
    log_subspace(run, recognizer)
    report(run, plan, scored, reference, measures)
