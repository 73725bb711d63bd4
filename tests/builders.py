"""Small seeded models and data for the tests."""

import numpy as np
import torch

from sgmm.alignment.forced import spans_by_place
from sgmm.features.aligned import Aligned, Batch
from sgmm.features.cepstral.energies import cepstra_of, energies_of
from sgmm.features.feature_set import FeatureSet
from sgmm.hmm.topology import POSITIONS, Vocabulary
from sgmm.hmm.tree import LEAF, Tree
from sgmm.language.language_model import MARKS, NgramModel, Table
from sgmm.language.lexicon import Lexicon, Pronunciation
from sgmm.models.compact import CompactSGMM, SemiContinuous
from sgmm.models.gmm import GMM
from sgmm.ops.ragged import offsets_of


def normal(seed, dtype=torch.float32):
    """A function that goes on drawing from one generator."""
    generator = torch.Generator().manual_seed(seed)
    return lambda *shape: torch.randn(shape, generator=generator, dtype=dtype)


def noise(*shape, seed=0, dtype=torch.float32):
    return normal(seed, dtype)(*shape)


def random_gmm(sizes=(3, 1, 5, 2), dim=4, seed=0, dtype=torch.float32):
    draw, total = normal(seed, dtype), sum(sizes)
    offsets = offsets_of(torch.tensor(sizes))
    return GMM(draw(total), 2 * draw(total, dim), 0.3 * draw(total, dim), offsets)


def random_compact(states=5, gaussians=4, dim=3, rank=2, best=2, seed=0, dtype=torch.float32):
    draw = normal(seed, dtype)
    chosen = draw(states, gaussians).topk(best).indices.sort().values.flatten()
    return (CompactSGMM if rank else SemiContinuous)(
        draw(gaussians),
        2 * draw(gaussians, dim),
        0.3 * draw(gaussians, dim),
        draw(gaussians, dim, rank),
        draw(states, rank),
        draw(states * best),
        chosen,
        best * torch.arange(states + 1),
    )


@torch.no_grad()
def drawn(model, count, seed=0):
    """A batch from a diagonal model."""
    mixtures, generator = model.mixtures(), torch.Generator().manual_seed(seed)
    chosen = torch.multinomial(mixtures.log_weights.exp(), count, True, generator=generator)
    shifts = noise(count, model.dim, seed=seed + 1) * mixtures.variances[chosen].sqrt()
    return Batch(mixtures.means[chosen] + shifts, mixtures.owners[chosen])


def sampled(model, count, seed=0):
    return as_aligned([drawn(model, count, seed)])


def vocabulary(**words):
    """Each word's pronunciations, a letter for each phone: vocabulary(on="ab|b")."""
    entries = {
        word: [Pronunciation(tuple(each)) for each in text.split("|")]
        for word, text in words.items()
    }
    return Vocabulary(Lexicon(entries))


def random_tree(num_phones, splits, seed=0):
    generator = np.random.default_rng(seed)
    questions = generator.random((6, num_phones)) < 0.5
    nodes = [[LEAF, 0, 0, 0] for _ in range(POSITIONS * num_phones)]
    for _ in range(splits):
        leaves = [place for place, node in enumerate(nodes) if node[0] == LEAF and place >= 6]
        asked = [generator.integers(2), generator.integers(6)]
        nodes[generator.choice(leaves)] = [*asked, len(nodes), len(nodes) + 1]
        nodes += [[LEAF, 0, 0, 0], [LEAF, 0, 0, 0]]
    table = np.array(nodes, np.int32)
    leaves = np.flatnonzero(table[:, 0] == LEAF)
    table[leaves[Tree(table, questions).roots[leaves].argsort(kind="stable")], 1] = range(
        len(leaves)
    )
    return Tree(table, questions)


def as_aligned(batches, pieces=4):
    """Each batch is one speaker's."""
    frames = [part.numpy() for batch in batches for part in batch.frames.tensor_split(pieces)]
    states = [
        part.numpy().astype(np.int32)
        for batch in batches
        for part in batch.states.tensor_split(pieces)
    ]
    speakers = [f"speaker{index // pieces}" for index in range(len(frames))]
    return Aligned(FeatureSet([str(n) for n in range(len(frames))], speakers, frames), states)


@torch.no_grad()
def aligned_score(model, batch):
    return float(model(batch.frames).gather(1, batch.states[:, None]).mean())


class Small(torch.nn.Sequential):
    """The class that the stored custom model names. It must stay as it is."""

    def __init__(self, dim, states, width):
        super().__init__(
            torch.nn.Linear(dim, width), torch.nn.Tanh(), torch.nn.Linear(width, states)
        )


def static_features(waveform, rate, settings):
    return cepstra_of(energies_of(waveform, rate, settings), settings)


def word_spans(path, tree):
    return [*spans_by_place(path, tree).values()]


def ngram_model(ngrams):
    """From each order's n-grams, with their probabilities and back-off weights."""
    named = {word for level in ngrams for ngram in level for word in ngram}
    words, tables = MARKS + sorted(named - {*MARKS}), []
    for order, level in enumerate(ngrams, 1):
        rows = np.array([[*map(words.index, ngram)] for ngram in level], np.int32)
        weights = np.array([*level.values()], float).reshape(-1, 2)
        tables.append(Table(rows.reshape(-1, order), *weights.T))
    return NgramModel.of(words, tables, words)
