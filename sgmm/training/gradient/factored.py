"""The backward pass of the compact model on the CPU, without expanding its means."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from sgmm.devices import as_array
from sgmm.models.factored import Factored
from sgmm.models.mixtures import expand_frames
from sgmm.ops.cpu.compiling import kernel
from sgmm.ops.cpu.simd import LANES, aligned_zeros, exp, fma, lane_sum, load, splat, store
from sgmm.ops.cpu.tiles import longest_row
from sgmm.parallel import thread_map

BACKWARD_FRAMES = 400


class FactoredPasses(Factored):
    def backward(self, frames: Tensor, pairs: tuple[Tensor, Tensor, Tensor]) -> None:
        rows, states, weights = map(as_array, pairs)

        def gradients(start: int) -> list[Tensor]:
            part = frames[start : start + BACKWARD_FRAMES]
            leaves = [each.detach().requires_grad_() for each in (part, *self.terms[:2])]
            with torch.enable_grad():
                linear = pad(leaves[0], (0, 1), value=1.0) @ leaves[1].flatten(0, 1).T
                terms = linear, expand_frames(leaves[0]) @ leaves[2].T, *self.terms[2:]
            slopes = [each.new_zeros(each.shape) for each in terms]
            span = slice(*rows.searchsorted([start, start + BACKWARD_FRAMES]))
            own = rows[span] - start, states[span], weights[span]
            arrays = (tuple(map(as_array, each)) for each in (terms, slopes))
            add_factored_gradients(*self.structure, own, *arrays)
            return [*torch.autograd.grad(terms[:2], leaves, slopes[:2]), *slopes[2:]]

        parts = thread_map(gradients, range(0, len(frames), BACKWARD_FRAMES))
        to_frames, *to_terms = zip(*parts, strict=True)
        if frames.requires_grad:
            frames.backward(torch.cat(to_frames))
        torch.autograd.backward(self.terms, [torch.stack(each).sum(0) for each in to_terms])


@kernel
def add_factored_gradients(
    gaussians: np.ndarray,
    offsets: np.ndarray,
    pairs: tuple[np.ndarray, np.ndarray, np.ndarray],
    terms: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    out: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> None:
    """Add to `out` the gradients of Σ weight × log p(frame | state) in each of the `terms`.

    They are [T, G R], [T, G], the factors [S, R] and the constants [K], with R whole vectors.
    """
    (linear, shared, factors, constants), (rows, states, weights) = terms, pairs
    to_linear, to_shared, to_factors, to_constants = out
    width, shares = factors.shape[1], aligned_zeros(longest_row(offsets) + LANES)
    for pair in range(len(rows)):
        row, state, peak = np.uint64(rows[pair]), states[pair], np.float32(-np.inf)
        low, count = offsets[state], offsets[state + 1] - offsets[state]
        base = rows[pair] * linear.shape[1]
        for member in range(count):
            gaussian, product = gaussians[np.uint64(low + member)], splat(0.0)
            for axis in range(0, width, LANES):
                term = load(linear, base + gaussian * width + axis)
                product = fma(term, load(factors, state * width + axis), product)
            score = shared[row, np.uint64(gaussian)] + constants[np.uint64(low + member)]
            shares[member] = score + lane_sum(product)
            peak = max(peak, shares[member])
        for member in range(0, count, LANES):
            store(shares, member, exp(load(shares, member) - splat(peak)))
        total = np.float32(0)
        for member in range(count):
            total += shares[member]
        scale = weights[pair] / total
        for member in range(count):
            gaussian, share = gaussians[np.uint64(low + member)], scale * shares[member]
            to_shared[row, np.uint64(gaussian)] += share
            to_constants[np.uint64(low + member)] += share
            for axis in range(0, width, LANES):
                at, own = base + gaussian * width + axis, state * width + axis
                store(to_linear, at, fma(splat(share), load(factors, own), load(to_linear, at)))
                store(to_factors, own, fma(splat(share), load(linear, at), load(to_factors, own)))
