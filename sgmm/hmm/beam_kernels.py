"""The inner loops of the beam search. They release the GIL, so threads search side by side.

A token is a node at a time: (node, label, cost). A link is a way into a token: (source token,
target token, arc, total cost). Links are written in topological order, so one backward sweep
prunes them and one forward sweep finds the best path. Costs are float32 bits in int32 columns.
"""

import numpy as np
from numba import uint32

from sgmm.hmm.graph import COST, JUNCTION, LABEL, TARGET, WORD, copy_row
from sgmm.ops.cpu.compiling import kernel

NODE, STATE, TOKEN_COST = range(3)
SOURCE, REACHED, ARC, TOTAL = range(4)
SELF_LOOP = -1
_BINS = 512
_INFINITY = np.float32(np.inf)


@kernel
def _cutoff(
    tokens: np.ndarray, first: int, stop: int, beam: float, least: int, most: int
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
    histogram, width = np.zeros(_BINS + 1, np.int32), np.float32(4 * beam / _BINS)
    for token in range(uint32(first), uint32(stop)):
        place = min(max((costs[token, TOKEN_COST] - lowest) * (1 / width), 0), _BINS)
        histogram[uint32(place)] += tokens[token, STATE] >= 0
    kept = 0
    for place in range(_BINS):
        kept += histogram[place]
        if kept >= most or (kept >= least and place + 1 >= _BINS // 4):
            break
    return best, np.float32((place + 1) * width)


@kernel
def advance(
    offsets: np.ndarray,
    arcs: np.ndarray,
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
) -> int:
    """Consume rows of scores [T, S] while `tokens` and `links` have room; returns how many.

    `counts` holds the first active token, the tokens and the links. `slots` [N] may hold
    anything: an entry counts only if its token points back. With `is_end`, one step is taken
    that reaches junctions alone.
    """
    scale, penalty = np.float32(weights[0]), np.float32(weights[1])
    link_beam = np.float32(beams[1])
    costs, totals, arc_costs = (
        tokens.view(np.float32),
        links.view(np.float32),
        arcs.view(np.float32),
    )
    # The cost of each state for this frame: row 0 to stay in it, row 1 to enter it.
    emit = np.empty(transition_costs.shape, np.float32)
    stay, enter = emit[0], emit[1]
    queue = np.empty(len(tokens), np.int32)
    for frame in range(len(scores)):
        first, stop, num_links = counts[0], counts[1], counts[2]
        best, beam = _cutoff(tokens, first, stop, beams[0], limits[0], limits[1])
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
                if max(num_tokens - len(tokens), num_links - len(links)) + end - begin >= 0:
                    return frame
                # The step before the node's first arc stands for its self-loop.
                for arc in range(begin - (own >= 0), end):
                    if arc < begin:
                        target, state, total = node, own, cost + stay[uint32(own)]
                    else:
                        row = uint32(arc)
                        target, state = uint32(arcs[row, TARGET]), arcs[row, LABEL]
                        total = cost + arc_costs[row, COST]
                        total += penalty if arcs[row, WORD] else np.float32(0)
                        if state >= 0:
                            total += enter[uint32(state)]
                    if total > (next_cutoff if state >= 0 else cutoff):
                        continue
                    if state >= 0:
                        next_cutoff = min(next_cutoff, total + margin)
                    deepest = min(deepest, state)
                    slot = uint32(slots[target])
                    if slot < stop or slot >= num_tokens or tokens[slot, NODE] != target:
                        slot = slots[target] = uint32(num_tokens)
                        tokens[slot, NODE], tokens[slot, STATE] = target, state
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
