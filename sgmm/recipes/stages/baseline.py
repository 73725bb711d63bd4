"""The GMM-HMM baseline: flat start, monophones, then tied triphones; and the selector's GMM."""

from dataclasses import dataclass, field

import numpy as np
import torch

from sgmm.base.settings import Settings, number
from sgmm.compute.devices import in_halves
from sgmm.compute.parallel import map_over
from sgmm.features.aligned import Aligned, evenly_spaced
from sgmm.features.pipeline import FrontEnd
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import POSITIONS, SPECIAL_PHONES, Vocabulary
from sgmm.hmm.tree import Tree
from sgmm.models.base import AcousticModel
from sgmm.models.gmm import GMM, GROWING_FRAMES, Schedule, grow, single_gaussians
from sgmm.ops.tables import pieces
from sgmm.recipes.cache import Stage
from sgmm.recipes.run import Run, listing_note
from sgmm.recipes.stages.features import Speech
from sgmm.recipes.stages.systems import (
    Alignment,
    System,
    Trained,
    aligned_by,
    trained_system,
    with_new_tree,
)
from sgmm.recipes.stages.viterbi import viterbi_training
from sgmm.training.alignment import flat_start
from sgmm.training.data import Step

MONOPHONE_REALIGNMENTS = (*range(1, 11), 12, 14, 16, 18, 20, 23, 26, 29, 32, 35, 38)
USUAL_SECONDS = 4.0  # of an utterance that monophones are trained on
# The default sizes: seconds of speech for each, and the most. Beyond AMPLE_SECONDS the states
# follow the cube root of the speech, and the Gaussians its square root.
STATE_SECONDS, MOST_STATES = 12.0, 6000
GAUSSIAN_SECONDS, MOST_GAUSSIANS, AMPLE_SECONDS = 1.26, 100_000, 20_000
SAMPLE_FRAMES = 1 << 22  # A GMM reads at least so many, or GROWING_FRAMES for each Gaussian.
SELECTOR_FRAMES = 400  # for each Gaussian, at most, so that a sweep's ranks pay little
MISFIT_STRIDE = 4  # In a large corpus, one frame in so many says how a transcript fits.


@dataclass
class BaselineSettings(Settings):
    states: int = 0  # 0: as the recipe chooses
    gaussians: int = 0  # 0: by `default_sizes`
    iterations: int = 35
    realign_at: list[int] = field(default_factory=lambda: [10, 20, 30])
    monophone_gaussians: int = 1000
    monophone_iterations: int = 40
    monophone_utterances: int = number(500, above=0)  # The shortest fit a flat start best.
    selector_gaussians: int = 1000  # of the monophones that are kept for selection=gms
    leave_out_misfits: bool = False  # Train again without transcripts that fit their audio badly.
    word_position: bool = False  # Trees may ask where in its word a phone is.
    count_pronunciations: bool = False  # Weigh variants and pauses as the alignments have them.
    sat_rounds: int = 0  # of speakers' transforms on a small model; 0: two, on a grown one


def grown(stage: Stage, source: Alignment, start: Step, schedule: Schedule) -> Trained:
    def advance(model: GMM, data: Aligned, done: int) -> tuple[GMM, float]:
        return grow(model, data, schedule, done)

    return viterbi_training(stage, source, start, schedule.iterations, advance, schedule.realign_at)


def grow_gmm(
    stage: Stage, source: Alignment, schedule: Schedule, start: GMM | None = None
) -> Trained:
    """From one Gaussian a state, or from `start`."""
    start = start or single_gaussians(source.data, source.hmm.tree.num_states)
    found = grown(stage, source, Step(start, source.data), schedule)
    stage.note_shortfall("Gaussians", found.model.num_gaussians, schedule.gaussians, 0.9)
    return found


def monophone_alignment(
    run: Run,
    static: Speech,
    front_end: FrontEnd,
    vocabulary: Vocabulary,
    settings: BaselineSettings,
    sample: Speech | None = None,
) -> Alignment:
    """Monophones from a flat start on the shortest utterances, and all the speech by those."""
    lengths = np.array(static.features.lengths)
    # A prompt that many have read would crowd out the other phones, so its repeats come last.
    prompts = {words: number for number, words in enumerate(static.transcripts)}
    order = lengths.argsort(kind="stable")
    firsts = np.unique([prompts[static.transcripts[i]] for i in order], return_index=True)[1]
    order = np.append(order[np.sort(firsts)], np.delete(order, firsts))
    # A long enough stretch of speech, even where the utterances are single words.
    wanted = round(USUAL_SECONDS / front_end.frame_shift) * settings.monophone_utterances
    count = max(settings.monophone_utterances, np.searchsorted(lengths[order].cumsum(), wanted))
    short = static.subset(sorted(order[:count].tolist())).through(front_end)
    hmm = HMM.untrained(vocabulary, Tree.monophones(len(vocabulary.phones)))
    states = flat_start(vocabulary, short.features, short.transcripts).states
    sizes = settings.monophone_gaussians, settings.monophone_iterations
    schedule = Schedule(*sizes, MONOPHONE_REALIGNMENTS, run.seed)
    start = Alignment(front_end, short, hmm, states, sample=sample)
    alignment = aligned_by(
        run, trained_system(run, "monophones", grow_gmm, start, schedule), static
    )
    counts = alignment.data.state_counts(hmm.tree.num_states)[::POSITIONS]
    phones = zip(vocabulary.phones, counts, strict=True)
    unseen = [phone for phone, count in phones if not count and phone not in SPECIAL_PHONES]
    for note in listing_note(
        "phones that never occur, so that their states have no frames", unseen
    ):
        run.note(note)
    return alignment.with_counted_pauses() if settings.count_pronunciations else alignment


def default_sizes(seconds: float, phones: int) -> tuple[int, int]:
    """The baseline's states and Gaussians, for so much speech."""
    fewest = 2 * POSITIONS * phones
    excess = max(1, seconds / AMPLE_SECONDS)
    states = int(round(seconds / excess ** (2 / 3) / STATE_SECONDS, 6))
    gaussians = int(round(seconds / excess ** (1 / 2) / GAUSSIAN_SECONDS, 6))
    return min(max(states, fewest), MOST_STATES), min(max(gaussians, fewest), MOST_GAUSSIANS)


def triphones(run: Run, source: Alignment, settings: BaselineSettings) -> System:
    """A new tree on the source's alignments, and a GMM of its states.

    Of a large corpus it learns a sample, and then aligns the whole once.
    """
    states, gaussians = default_sizes(source.seconds, source.hmm.tree.num_phones)
    sizes = settings.gaussians or gaussians, settings.iterations
    schedule = Schedule(*sizes, tuple(settings.realign_at), run.seed)
    share = max(SAMPLE_FRAMES, GROWING_FRAMES * schedule.gaussians) / source.data.num_frames
    is_sampled = share < 0.5 and bool(settings.realign_at)
    sample = source.subset(evenly_spaced(len(source.states), share)) if is_sampled else source
    sample = with_new_tree(run, sample, settings.states or states, settings.word_position)
    system = trained_system(run, "triphones", grow_gmm, sample, schedule)
    return System(system.model, aligned_by(run, system, source.speech)) if is_sampled else system


def selector(run: Run, source: Alignment, settings: BaselineSettings) -> System:
    """Monophones on a system's own frames, to select Gaussians and to place boundaries."""
    most = SELECTOR_FRAMES * max(settings.selector_gaussians, BaselineSettings.selector_gaussians)
    schedule = Schedule(
        settings.selector_gaussians, min(12, settings.iterations), (), run.seed, most
    )
    monophones = source.in_monophones()
    return System(run.cached("selector", grow_selector, monophones, schedule), monophones)


def grow_selector(stage: Stage, source: Alignment, schedule: Schedule) -> GMM:
    """Its size is no concern of the user's, so a shortfall is not noted."""
    start = single_gaussians(source.data, source.hmm.tree.num_states, schedule.most_frames)
    return grown(stage, source, Step(start, source.data), schedule).model


def misfits(run: Run, source: Alignment, settings: BaselineSettings) -> list[str]:
    """The utterances whose transcripts fit their audio badly. A note names them."""
    monophones = selector(run, source, settings)
    return run.cached("misfits", find_misfits, monophones.alignment, monophones.model)


def find_misfits(stage: Stage, source: Alignment, monophones: AcousticModel) -> list[str]:
    """Utterances whose aligned states score much further below the best states than is usual."""
    data = source.data
    stride = min(MISFIT_STRIDE, len(data.features.shards))

    def gaps_of(number: int) -> np.ndarray:
        frames, states = (part[::stride] for part in data.shard(number))
        parts = pieces(monophones.num_states, frames, states)
        scored = ((monophones.score(part), own[:, None]) for part, own in parts)
        gaps = torch.cat([x.amax(1) - x.gather(1, own)[:, 0] for x, own in scored]).cpu().numpy()
        lengths = np.array(
            [data.lengths[i] for i in data.features.shards[number] if data.lengths[i]]
        )
        return np.add.reduceat(gaps.repeat(stride), lengths.cumsum() - lengths) / lengths

    numbers = data.shard_numbers()
    found = map_over(lambda n: in_halves(lambda _: gaps_of(n), [n])[0], numbers, None, stage.device)
    indices = [i for number in numbers for i in data.features.shards[number] if data.lengths[i]]
    gaps = np.concatenate(found)[np.argsort(indices)]
    middle = np.median(gaps)
    limit = middle + max(8 * np.median(np.abs(gaps - middle)), middle)
    names = [data.features.ids[index] for index in np.sort(indices)[gaps > limit]]
    stage.record.notes += listing_note("transcripts that fit their audio badly", names)
    return names
