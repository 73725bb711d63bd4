"""The GMM-HMM baseline: flat start, monophones, then tied triphones."""

from dataclasses import dataclass, field

import numpy as np

from sgmm.features.extraction import FrontEnd
from sgmm.hmm.alignment import HMM
from sgmm.hmm.serialization import lexicon_rows
from sgmm.hmm.topology import POSITIONS, SPECIAL_PHONES, Vocabulary
from sgmm.hmm.tree import Tree
from sgmm.models.base import AcousticModel
from sgmm.models.serialization import read_model, write_model
from sgmm.parallel import map_over
from sgmm.recipes.cache import Stage, content_key
from sgmm.recipes.run import Run, listed
from sgmm.recipes.stages.features import Speech, stored
from sgmm.recipes.stages.systems import Alignment, System, realigned, tied, trained
from sgmm.training.alignment import flat_start
from sgmm.training.data import Aligned, Step
from sgmm.training.gmm import Schedule, single_gaussians, train_gmm

MONOPHONE_REALIGNMENTS = (*range(1, 11), 12, 14, 16, 18, 20, 23, 26, 29, 32, 35, 38)


@dataclass
class BaselineSettings:
    states: int = 0  # 0: one for each 12 s of speech
    gaussians: int = 0  # 0: one for each 1.26 s
    iterations: int = 35
    realign_at: list[int] = field(default_factory=lambda: [10, 20, 30])
    monophone_gaussians: int = 1000
    monophone_iterations: int = 40
    monophone_utterances: int = 500  # The shortest ones: a flat start fits them best.
    selector_gaussians: int = 1000  # of the monophones that are kept for selection=gms


def grown(run: Run, name: str, source: Alignment, schedule: Schedule) -> System:
    """A GMM, grown from one Gaussian a state."""

    def train(stage: Stage) -> Step:
        data, observer = source.data, run.observer(stage, schedule.iterations)
        start = single_gaussians(data, source.hmm.tree.num_states)
        step = train_gmm(start, data, schedule, source.realign, observer)
        stage.note_shortfall("Gaussians", step.model.num_gaussians, schedule.gaussians, 0.9)
        return step

    return trained(run, name, source, schedule, train)


def monophone_alignment(
    run: Run,
    static: Speech,
    front_end: FrontEnd,
    vocabulary: Vocabulary,
    settings: BaselineSettings,
) -> Alignment:
    speech = stored(run, static.through(front_end))
    lengths = np.array(speech.features.lengths)
    # A long enough stretch of speech, even where the utterances are single words.
    order = lengths.argsort(kind="stable")
    enough = np.searchsorted(lengths[order].cumsum(), 400 * settings.monophone_utterances)
    short = speech.subset(sorted(order[: max(settings.monophone_utterances, enough)].tolist()))
    hmm = HMM.untrained(vocabulary, Tree.monophones(len(vocabulary.phones)))
    states = flat_start(vocabulary, short.features, short.transcripts).states
    start = Alignment(content_key(lexicon_rows(vocabulary)), front_end, short, hmm, states)
    schedule = Schedule(
        settings.monophone_gaussians,
        settings.monophone_iterations,
        MONOPHONE_REALIGNMENTS,
        run.seed,
    )
    alignment = realigned(run, grown(run, "monophones", start, schedule), speech)
    counts = alignment.data.state_counts(hmm.tree.num_states)[::POSITIONS]
    phones = zip(vocabulary.phones, counts, strict=True)
    unseen = [phone for phone, count in phones if not count and phone not in SPECIAL_PHONES]
    for note in listed("phones that never occur, so that their states have no frames", unseen):
        run.note(note)
    return alignment


def triphones(run: Run, source: Alignment, settings: BaselineSettings) -> System:
    frames, fewest = source.num_frames, POSITIONS * source.hmm.tree.num_phones
    states = settings.states or min(max(frames // 1200, 2 * fewest), 6000)
    gaussians = settings.gaussians or min(max(frames // 126, 2 * fewest), 100_000)
    schedule = Schedule(gaussians, settings.iterations, tuple(settings.realign_at), run.seed)
    return grown(run, "triphones", tied(run, source, states), schedule)


def selector(run: Run, source: Alignment, settings: BaselineSettings) -> AcousticModel:
    """Monophones on a system's own features. They also find transcripts that do not fit."""
    schedule = Schedule(settings.selector_gaussians, min(12, settings.iterations), seed=run.seed)

    def build(stage: Stage) -> None:
        tree = Tree.monophones(source.hmm.tree.num_phones)
        data, observer = source.in_states_of(tree), run.observer(stage, schedule.iterations)
        model = train_gmm(
            single_gaussians(data, tree.num_states), data, schedule, None, observer
        ).model
        stage.write("model.safetensors", write_model, model)
        stage.record.notes += listed(
            "transcripts that fit their audio badly", _misfits(model, data)
        )

    stage = run.stage("selector", [source.key, source.speech.key, schedule], build)
    return read_model(stage.folder / "model.safetensors")[0].to(run.device)


def _misfits(monophones: AcousticModel, data: Aligned) -> list[str]:
    """Utterances whose aligned states score much further below the best states than is usual."""

    def gap(index: int) -> float:
        frames, states = data.batch([index])
        scores = monophones(frames)
        return float((scores.amax(1) - scores.gather(1, states[:, None])[:, 0]).mean())

    indices = [index for group in data.groups() for index in group]
    gaps = np.array(map_over(gap, indices))
    middle = np.median(gaps)
    limit = middle + max(8 * np.median(np.abs(gaps - middle)), middle)
    return [
        data.features.ids[index] for index, gap in zip(indices, gaps, strict=True) if gap > limit
    ]
