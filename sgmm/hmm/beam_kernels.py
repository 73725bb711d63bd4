"""The inner loops of the beam search. They release the GIL, so threads search side by side.

A token is a node and a history of words at a time: (node, label, cost, history, the token before it
in its slot). A link is a way into a token: (source token, target token, arc, total cost). Links are
written in topological order, so one backward sweep prunes them and one forward sweep finds the best
path. Costs are float32 bits in int32 columns.
"""

import numpy as np
from numba import int64, uint32

from sgmm.hmm.graph import COST, JUNCTION, LABEL, TARGET, WORD, copy_row
from sgmm.hmm.trie_kernels import (
    END_LABEL,
    HISTORY_KEY,
    LABEL_KEY,
    NEXT_HISTORY,
    VALUE,
    LookAhead,
    borrowing,
    cross,
    memo_row,
)
from sgmm.ops.cpu.compiling import kernel

NODE, STATE, TOKEN_COST, HISTORY, EARLIER = range(5)
SOURCE, REACHED, ARC, TOTAL = range(4)
SELF_LOOP = -1
BINS = 512
_SPREAD = 40503  # odd, and large enough to part the histories of nearby nodes
_INFINITY = np.float32(np.inf)


@borrowing
def _cutoff(
    tokens: np.ndarray,
    first: int,
    stop: int,
    beam: float,
    least: int,
    most: int,
    histogram: np.ndarray,
) -> tuple[np.int64, np.float32]:
    """The best emitting token, and the beam that keeps between `least` and `most` of them."""
    costs = tokens.view(np.float32)
    best, lowest, count = np.int64(first), _INFINITY, 0
    for token in range(uint32(first), uint32(stop)):
        cost = costs[token, TOKEN_COST] if tokens[token, STATE] >= 0 else _INFINITY
        count += tokens[token, STATE] >= 0
        if cost < lowest:
            best, lowest = np.int64(token), cost
    if count <= least:
        return best, np.float32(4 * beam)
    width = np.float32(4 * beam / BINS)
    for place in range(BINS + 1):
        histogram[place] = 0
    for token in range(uint32(first), uint32(stop)):
        place = min(max((costs[token, TOKEN_COST] - lowest) * (1 / width), 0), BINS)
        histogram[uint32(place)] += tokens[token, STATE] >= 0
    kept = 0
    for place in range(BINS):
        kept += histogram[place]
        if kept >= most or (kept >= least and place + 1 >= BINS // 4):
            break
    return best, np.float32((place + 1) * width)


@borrowing
def advance(
    offsets: np.ndarray,
    arcs: np.ndarray,
    look_ahead: LookAhead | None,
    memo: np.ndarray,
    scores: np.ndarray,
    transition_costs: np.ndarray,
    weights: tuple[float, float],
    beams: tuple[float, float],
    limits: tuple[int, int],
    is_end: bool,
    slots: np.ndarray,
    tokens: np.ndarray,
    links: np.ndarray,
    counts: np.ndarray,
    removed: np.ndarray,
    scratch: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
) -> int:
    """Consume rows of scores [T, S] while `tokens` and `links` have room; returns how many.

    `counts` holds the first active token, the tokens and the links. `slots` [2 ** k] is a hash
    table that may hold anything, since only this frame's tokens are followed. `removed` [1] adds
    up what is taken off all costs to keep them small. With `is_end`, one step is taken that
    reaches junctions alone.
    """
    scale, penalty = np.float32(weights[0]), np.float32(weights[1])
    link_beam = np.float32(beams[1])
    costs, totals, arc_costs = (
        tokens.view(np.float32),
        links.view(np.float32),
        arcs.view(np.float32),
    )
    memo_costs, mask = memo.view(np.float32), len(slots) - 1
    # Each state's costs in this frame [S], the tokens to go on from, and their costs' histogram.
    stay, enter, queue, histogram = scratch
    for frame in range(len(scores)):
        first, stop, num_links = counts[0], counts[1], counts[2]
        best, beam = _cutoff(tokens, first, stop, beams[0], limits[0], limits[1], histogram)
        lowest, beam = costs[best, TOKEN_COST], np.float32(beam)
        for state in range(scores.shape[1]):
            stay[state] = scale * (transition_costs[0, state] - scores[frame, state]) - lowest
            enter[state] = scale * (transition_costs[1, state] - scores[frame, state]) - lowest
        cutoff, margin = _INFINITY if is_end else lowest + beam, beam + np.float32(0.5)
        next_cutoff = -_INFINITY if is_end else _INFINITY
        if tokens[best, STATE] >= 0 and not is_end:
            next_cutoff = lowest + stay[tokens[best, STATE]] + margin
        queued = 0
        for token in range(uint32(first), uint32(stop)):
            queue[uint32(queued)] = token
            # Token 0 is the start, the one junction that waits for a frame.
            is_live = (tokens[token, STATE] >= 0) | (token == 0)
            queued += is_live & (costs[token, TOKEN_COST] <= cutoff)
        num_tokens, level, deepest = stop, JUNCTION + 1, JUNCTION + 1
        while True:
            for place in range(uint32(queued)):
                token = uint32(queue[place])
                node, own = uint32(tokens[token, NODE]), tokens[token, STATE]
                cost, begin, end = (
                    costs[token, TOKEN_COST],
                    offsets[node],
                    offsets[node + uint32(1)],
                )
                own_history = int64(0 if look_ahead is None else tokens[token, HISTORY])
                if max(num_tokens - len(tokens), num_links - len(links)) + end - begin >= 0:
                    return frame
                # The step before the node's first arc stands for its self-loop.
                for arc in range(begin - (own >= 0), end):
                    history = own_history
                    if arc < begin:
                        target, state, total = node, own, cost + stay[uint32(own)]
                    else:
                        row = uint32(arc)
                        target, state = uint32(arcs[row, TARGET]), arcs[row, LABEL]
                        total = cost + arc_costs[row, COST]
                        word = int64(arcs[row, WORD])
                        total += penalty if word > 0 else np.float32(0)
                        if look_ahead is not None:  # noqa: SIM102 (numba drops the whole branch)
                            # The graph's own costs are right for a branch with no history.
                            if word and (history or word >= END_LABEL):
                                at = memo_row(memo, history, word)
                                if memo[at, HISTORY_KEY] != history or memo[at, LABEL_KEY] != word:
                                    cross(look_ahead, memo, history, word)
                                history = int64(memo[at, NEXT_HISTORY])
                                total += memo_costs[at, VALUE]
                        if state >= 0:
                            total += enter[uint32(state)]
                    if total > (next_cutoff if state >= 0 else cutoff):
                        continue
                    if state >= 0:
                        next_cutoff = min(next_cutoff, total + margin)
                    deepest = min(deepest, state)
                    home = uint32((target + history * _SPREAD) & mask)
                    slot = head = uint32(slots[home] if slots[home] < num_tokens else 0)
                    while slot >= stop and (
                        tokens[slot, NODE] != target or tokens[slot, HISTORY] != history
                    ):
                        slot = uint32(tokens[slot, EARLIER])
                    if slot < stop:
                        slot = slots[home] = uint32(num_tokens)
                        tokens[slot, NODE], tokens[slot, STATE] = target, state
                        tokens[slot, HISTORY], tokens[slot, EARLIER] = history, head
                        costs[slot, TOKEN_COST] = total
                        num_tokens += 1
                    elif total >= costs[slot, TOKEN_COST] + link_beam:
                        continue
                    costs[slot, TOKEN_COST] = min(total, costs[slot, TOKEN_COST])
                    link = uint32(num_links)
                    links[link, SOURCE], links[link, REACHED] = token, slot
                    links[link, ARC], totals[link, TOTAL] = SELF_LOOP if arc < begin else arc, total
                    num_links += 1
            level, queued = level - 1, 0
            if level < deepest:
                break
            for token in range(uint32(stop), uint32(num_tokens)):
                queue[uint32(queued)] = token
                queued += tokens[token, STATE] == level
        counts[0], counts[1], counts[2] = stop, num_tokens, num_links
        removed[0] += 0 if is_end else lowest
    return len(scores)


@kernel
def prune(
    tokens: np.ndarray, links: np.ndarray, counts: np.ndarray, first: int, stop: int, beam: float
) -> None:
    """Keep what lies on a path to a token in [first, stop), within `beam` of its best."""
    num_tokens, num_links = counts[1], counts[2]
    costs, totals = tokens.view(np.float32), links.view(np.float32)
    extra = np.empty(num_tokens, np.float32)
    for token in range(num_tokens):
        extra[token] = 0 if token == 0 or first <= token < stop else _INFINITY
    kept = num_links
    for link in range(num_links - 1, -1, -1):
        reached = uint32(links[uint32(link), REACHED])
        if extra[reached] > beam:
            continue
        detour = extra[reached] + (totals[link, TOTAL] - costs[reached, TOKEN_COST])
        if detour <= beam:
            source = links[link, SOURCE]
            extra[source] = min(extra[source], detour)
            kept -= 1
            copy_row(links, link, links, kept)
    numbers, count = np.empty(num_tokens, np.int32), 0
    for token in range(num_tokens):
        if extra[token] <= beam:
            copy_row(tokens, token, tokens, count)
            numbers[token] = count
            count += 1
    for link in range(num_links - kept):
        copy_row(links, kept + link, links, link)
        for end in (SOURCE, REACHED):
            links[link, end] = numbers[links[link, end]]
    counts[0], counts[1], counts[2] = count - (stop - first), count, num_links - kept


@kernel
def best_links(ends: np.ndarray, costs: np.ndarray, best: np.ndarray) -> np.ndarray:
    """The cheapest path from token 0 to the last link's target; `best` [tokens] starts infinite."""
    through, path = np.empty(len(best), np.int64), np.empty(len(best), np.int64)
    best[0] = 0
    for link in range(len(ends)):
        total = best[ends[link, 0]] + costs[link]
        if total < best[ends[link, 1]]:
            best[ends[link, 1]], through[ends[link, 1]] = total, link
    token, place = ends[-1, 1], len(path)
    while token:
        place -= 1
        path[place] = through[token]
        token = ends[through[token], 0]
    return path[place:]


@kernel
def trace_back(tokens: np.ndarray, links: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The links, in order, of the best path to the best active token that emits."""
    token = _cutoff(tokens, counts[0], counts[1], 1.0, counts[1], counts[1], tokens[0])[0]
    path, place = np.empty(counts[2], np.int64), counts[2]
    for link in range(counts[2] - 1, -1, -1):
        if links[link, REACHED] == token and links[link, TOTAL] == tokens[token, TOKEN_COST]:
            place -= 1
            path[place], token = link, np.int64(links[link, SOURCE])
    return path[place:]
