"""Batches of transcripts: the best path through each, and the sum over all of its paths."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from sgmm.alignment.chains import phone_graphs, state_graphs
from sgmm.base.errors import TensorError
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import EVEN_PAUSE
from sgmm.language.choices import all_words
from sgmm.models.inputs import Lengths
from sgmm.ops.paths import IMPOSSIBLE, Chains, best_paths, path_sums


class Transcripts:
    """The graphs of a batch's transcripts, built once for any number of calls.

    A word may take any of its pronunciations, a number any of its readings, and a pause may come
    before and after each. A word that the lexicon lacks is taken as noise, with a warning.

    Args:
        hmm: A recognizer's `decoder.hmm`, which has the lexicon and the `S` tied states.
        transcripts: One for each of `B` sequences: a string, or a list of words.

    Example:
        >>> import sgmm
        >>> hmm = sgmm.Recognizer.load("run").decoder.hmm
        >>> words = open("talk.txt").read().split()
        >>> len(Transcripts(hmm, [words, " ".join(words[:2])]))
        2
    """

    def __init__(self, hmm: HMM, transcripts: Sequence[str | Sequence[str]]) -> None:
        if isinstance(transcripts, str) or not len(transcripts):
            raise TensorError("expected a list of transcripts, one for each sequence")
        lexicon = hmm.vocabulary.lexicon
        spelled = [
            lexicon.spell_choices(x.split() if isinstance(x, str) else x) for x in transcripts
        ]
        if (
            unknown := {w for words in spelled for w in all_words(words)}
            - lexicon.pronunciations.keys()
        ):
            names = ", ".join(sorted(unknown))
            warnings.warn(f"taken as noise, not being in the lexicon: {names}", stacklevel=2)
        self.hmm = hmm
        self.graphs = state_graphs(phone_graphs(spelled, hmm.vocabulary, EVEN_PAUSE), hmm)

    def __len__(self) -> int:
        return len(self.graphs.sizes)


def viterbi(
    scores: Tensor, transcripts: Transcripts, lengths: Lengths = None
) -> tuple[Tensor, Tensor]:
    """Forced alignment: the exact best path through each transcript.

    Args:
        scores: Log-likelihoods `[B, T, S]` of every state at every frame, on any device.
        transcripts: The graphs of the `B` sequences.
        lengths: The frames `[B]` of each sequence; by default `T`. The rest is padding.

    Returns:
        Each frame's state `[B, T]`, and each path's log-probability `[B]`. Padding has the state
        -1. So has all of a sequence that is too short for its words, whose total is -inf.

    Example:
        >>> import sgmm
        >>> recognizer = sgmm.Recognizer.load("run")
        >>> transcripts = Transcripts(recognizer.decoder.hmm, [open("talk.txt").read()])
        >>> scores = recognizer.model(recognizer.frames("talk.wav"))[None]
        >>> states, totals = viterbi(scores, transcripts)
        >>> states.shape == scores.shape[:2], totals.shape
        (True, torch.Size([1]))
        >>> viterbi(scores[:, :4], transcripts)
        (tensor([[-1, -1, -1, -1]]), tensor([-inf]))
    """
    joined, sizes, chains, counts = _joined(scores.detach(), transcripts, lengths)
    nodes, totals = best_paths(joined, sizes, chains)
    totals = _or_minus_infinity(totals, counts)
    nodes = torch.zeros_like(counts, dtype=torch.long).masked_scatter(_at_least_one(counts), nodes)
    states = chains.columns.long()[nodes]
    return states.masked_fill(~counts | totals.isinf()[:, None], -1), totals


def forward_log_likelihood(
    scores: Tensor, transcripts: Transcripts, lengths: Lengths = None
) -> Tensor:
    """log p(frames | transcript), summed over every path, and differentiable.

    Args:
        scores: Log-likelihoods `[B, T, S]` of every state at every frame, on any device.
        transcripts: The graphs of the `B` sequences.
        lengths: The frames `[B]` of each sequence; by default `T`. The rest is padding.

    Returns:
        `[B]`, which is -inf for a sequence that is too short for its words. Its gradient in the
        scores is each state's posterior at each frame.

    Example:
        >>> import sgmm
        >>> recognizer = sgmm.Recognizer.load("run")
        >>> transcripts = Transcripts(recognizer.decoder.hmm, [open("talk.txt").read()])
        >>> scores = recognizer.model(recognizer.frames("talk.wav"))[None].detach()
        >>> forward_log_likelihood(scores.requires_grad_(), transcripts).sum().backward()
        >>> round(float(scores.grad[0, 50].sum()), 2)  # the posteriors of one frame
        1.0
    """
    joined, sizes, chains, counts = _joined(scores, transcripts, lengths)
    return _or_minus_infinity(path_sums(joined, sizes, chains), counts)


def _joined(
    scores: Tensor, transcripts: Transcripts, lengths: Lengths
) -> tuple[Tensor, list[int], Chains, Tensor]:
    """What the ops take, and which frames [B, T] count."""
    hmm, count = transcripts.hmm, len(transcripts)
    if scores.ndim != 3 or scores.shape[::2] != (count, hmm.tree.num_states) or not scores.numel():
        raise TensorError(
            f"expected scores [{count}, T, {hmm.tree.num_states}], got {list(scores.shape)}"
        )
    most = scores.shape[1]
    sizes = torch.as_tensor([most] * count if lengths is None else lengths, device="cpu")
    if sizes.shape != (count,) or sizes.is_floating_point() or ((sizes < 0) | (sizes > most)).any():
        raise TensorError(f"expected {count} whole lengths from 0 to {most}")
    counts = (torch.arange(most, device="cpu") < sizes[:, None]).to(scores.device)
    scores = scores.to(torch.promote_types(scores.dtype, torch.float32))
    joined = scores.masked_fill(~counts[..., None], 0)[_at_least_one(counts)]
    if not joined.detach().max() < torch.inf:
        raise TensorError("the scores hold NaN or infinity")
    chains = transcripts.graphs.chains(scores.device)
    return joined.clamp(min=IMPOSSIBLE), sizes.clamp(min=1).tolist(), chains, counts


def _at_least_one(counts: Tensor) -> Tensor:
    """The ops need a frame for each sequence, so an empty one lends its first."""
    return counts | (torch.arange(counts.shape[1], device=counts.device) == 0)


def _or_minus_infinity(totals: Tensor, counts: Tensor) -> Tensor:
    return totals.masked_fill((totals < IMPOSSIBLE / 2) | ~counts[:, 0], -torch.inf)
