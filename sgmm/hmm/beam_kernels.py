"""The inner loops of the beam search. They release the GIL, so threads search side by side.

A token is a node and a history of words at a time, and a link is a way into a token. Links are
written in topological order, so one backward sweep prunes them and one forward sweep finds the best
path. Indices are cast to unsigned, which spares numba's check for one that counts from the end.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import int64, uint32

from sgmm.hmm.graph import JUNCTION
from sgmm.hmm.trie_kernels import END_LABEL, LookAhead, crossing
from sgmm.ops.cpu.compiling import borrowing, in_line, kernel, records

ARC = records(target="i4", state="i4", word="i4", cost="f4")  # a row of a graph's arcs
# `earlier` is the token before it in its slot.
TOKEN = records(node="i4", state="i4", cost="f4", history="i4", earlier="i4")
LINK = records(source="i4", reached="i4", arc="i4", total="f4")
# The active tokens are [first, tokens). `removed` has been taken off all costs, to keep them small.
PROGRESS = records(first="i8", tokens="i8", links="i8", removed="f8")
SELF_LOOP = -1
BINS = 512
_SPREAD = 40503  # odd, and large enough to part the histories of nearby nodes
_SLACK = np.float32(0.5)  # The next frame's best is not known until all its tokens are made.
_INFINITY = np.float32(np.inf)


class Rules(NamedTuple):
    offsets: np.ndarray  # the graph's
    arcs: np.ndarray  # [A] of ARC
    transition_costs: np.ndarray  # [2, S]: to stay, and to enter
    scale: np.float32  # of those and of the scores
    penalty: np.float32  # for each word
    beam: float
    link_beam: np.float32
    least: int  # active tokens
    most: int


class Space(NamedTuple):
    progress: np.ndarray  # [1] of PROGRESS
    tokens: np.ndarray
    links: np.ndarray
    slots: np.ndarray  # [2 ** k], a hash table. It may hold anything: old tokens are not followed.
    memo: np.ndarray
    stay: np.ndarray  # [S]: what each state costs in this frame
    enter: np.ndarray
    queue: np.ndarray  # the tokens to go on from
    histogram: np.ndarray  # [BINS + 1]


class Frame(NamedTuple):
    """What stays the same while one frame's tokens are made."""

    stop: int  # of the active tokens, and so the first new one
    cutoff: np.float32  # for those, and for junctions
    margin: np.float32  # by which a new token may be worse than the best


class Front(NamedTuple):
    """What changes meanwhile. It is passed by value, and so stays in registers."""

    tokens: int
    links: int
    cutoff: np.float32  # for emitting tokens
    deepest: int  # the lowest level of a junction


@borrowing
def advance(
    rules: Rules, look_ahead: LookAhead | None, space: Space, scores: np.ndarray, is_end: bool
) -> int:
    """Consume rows of scores [T, S] while the tokens and links have room; returns how many.

    With `is_end`, one step is taken that reaches junctions alone.
    """
    done = space.progress[0]
    for time in range(len(scores)):
        best = space.tokens[_best_token(space.tokens, done.first, done.tokens)]
        beam = _beam_for(rules, space, done.first, done.tokens, best.cost)
        _set_emitting_costs(rules, space, scores[time], best.cost)
        frame = Frame(done.tokens, _INFINITY if is_end else best.cost + beam, beam + _SLACK)
        cutoff = -_INFINITY if is_end else _INFINITY
        if best.state >= 0 and not is_end:
            cutoff = best.cost + space.stay[best.state] + frame.margin
        front = Front(done.tokens, done.links, cutoff, JUNCTION + 1)
        fits, front = _spread(rules, look_ahead, space, frame, front, done.first)
        if not fits:
            return time
        done.first, done.tokens, done.links = frame.stop, front.tokens, front.links
        done.removed += 0 if is_end else best.cost
    return len(scores)


@in_line
def _best_token(tokens: np.ndarray, first: int, stop: int) -> int:
    """Among those that emit, if any does."""
    best, lowest = int64(first), _INFINITY
    for place in range(uint32(first), uint32(stop)):
        cost = tokens[place].cost if tokens[place].state >= 0 else _INFINITY
        if cost < lowest:
            best, lowest = int64(place), cost
    return best


@in_line
def _beam_for(rules: Rules, space: Space, first: int, stop: int, lowest: np.float32) -> np.float32:
    """The beam that keeps between the least and the most of these tokens that emit."""
    histogram, width, count = space.histogram, np.float32(4 * rules.beam / BINS), 0
    for place in range(BINS + 1):
        histogram[place] = 0
    for place in range(uint32(first), uint32(stop)):
        token = space.tokens[place]
        histogram[uint32(min(max((token.cost - lowest) * (1 / width), 0), BINS))] += (
            token.state >= 0
        )
        count += token.state >= 0
    if count <= rules.least:
        return np.float32(4 * rules.beam)
    kept = 0
    for place in range(BINS):
        kept += histogram[place]
        if kept >= rules.most or (kept >= rules.least and place + 1 >= BINS // 4):
            break
    return np.float32((place + 1) * width)


@in_line
def _set_emitting_costs(rules: Rules, space: Space, scores: np.ndarray, lowest: np.float32) -> None:
    costs = rules.transition_costs
    for state in range(len(scores)):
        space.stay[state] = rules.scale * (costs[0, state] - scores[state]) - lowest
        space.enter[state] = rules.scale * (costs[1, state] - scores[state]) - lowest


@in_line
def _spread(
    rules: Rules, look_ahead: LookAhead | None, space: Space, frame: Frame, front: Front, first: int
) -> tuple[bool, Front]:
    """From the active tokens, through the junctions a level at a time; and whether all fitted."""
    tokens, queue, queued, level = space.tokens, space.queue, 0, JUNCTION + 1
    for place in range(uint32(first), uint32(frame.stop)):
        queue[uint32(queued)] = place
        # Token 0 is the start, the one junction that waits for a frame.
        is_live = (tokens[place].state >= 0) | (place == 0)
        queued += is_live & (tokens[place].cost <= frame.cutoff)
    while True:
        for turn in range(uint32(queued)):
            source = uint32(queue[turn])
            node = uint32(tokens[source].node)
            arcs = rules.offsets[node], rules.offsets[node + uint32(1)]
            room = min(len(tokens) - front.tokens, len(space.links) - front.links)
            if room <= arcs[1] - arcs[0]:
                return False, front
            front = _expand(rules, look_ahead, space, frame, front, source, arcs)
        level, queued = level - 1, 0
        if level < front.deepest:
            return True, front
        for place in range(uint32(frame.stop), uint32(front.tokens)):
            queue[uint32(queued)] = place
            queued += tokens[place].state == level


@in_line
def _expand(
    rules: Rules,
    look_ahead: LookAhead | None,
    space: Space,
    frame: Frame,
    front: Front,
    source: int,
    arcs: tuple[int, int],
) -> Front:
    """Follow a token's self-loop, and its node's range of arcs."""
    token = space.tokens[source]
    cost, state = token.cost, token.state
    before = int64(0 if look_ahead is None else token.history)
    if state >= 0 and cost + space.stay[uint32(state)] <= front.cutoff:
        way = source, int64(SELF_LOOP), cost + space.stay[uint32(state)]
        front = _admit(rules, space, frame, front, (uint32(token.node), before, state), way)
    for number in range(uint32(arcs[0]), uint32(arcs[1])):
        arc, history = rules.arcs[number], before
        word, state = int64(arc.word), arc.state
        total = cost + arc.cost + (rules.penalty if word > 0 else np.float32(0))
        if look_ahead is not None:  # noqa: SIM102 (numba drops the whole branch)
            # The graph's own costs are right for a branch with no history.
            if word and (history or word >= END_LABEL):
                crossed = crossing(look_ahead, space.memo, history, word)
                history, total = int64(crossed.next_history), total + crossed.value
        if state >= 0:
            total += space.enter[uint32(state)]
        if total <= (front.cutoff if state >= 0 else frame.cutoff):
            way = source, int64(number), total
            front = _admit(rules, space, frame, front, (uint32(arc.target), history, state), way)
    return front


@in_line
def _admit(rules: Rules, space: Space, frame: Frame, front: Front, goal: Any, way: Any) -> Front:
    """Link a `way` within the beam to the token of its `goal`, which is made if it is new."""
    (node, history, state), (source, arc, total), tokens = goal, way, space.tokens
    count, links, cutoff, deepest = front
    cutoff = min(cutoff, total + frame.margin) if state >= 0 else cutoff
    home = uint32((node + history * _SPREAD) & len(space.slots) - 1)
    slot = head = uint32(space.slots[home] if space.slots[home] < count else 0)
    while slot >= frame.stop and (tokens[slot].node != node or tokens[slot].history != history):
        slot = uint32(tokens[slot].earlier)
    if slot < frame.stop:
        slot = space.slots[home] = uint32(count)
        new, count = tokens[slot], count + 1
        new.node, new.state, new.cost, new.history, new.earlier = node, state, total, history, head
    elif total >= tokens[slot].cost + rules.link_beam:
        return Front(count, links, cutoff, deepest)
    tokens[slot].cost = min(total, tokens[slot].cost)
    link = space.links[uint32(links)]
    link.source, link.reached, link.arc, link.total = source, slot, arc, total
    return Front(count, links + 1, cutoff, min(deepest, int64(state)))


@kernel
def prune(space: Space, first: int, stop: int, beam: float) -> None:
    """Keep what lies on a path to a token in [first, stop), within `beam` of its best."""
    tokens, links, done = space.tokens, space.links, space.progress[0]
    extra = np.empty(done.tokens, np.float32)
    for token in range(len(extra)):
        extra[token] = 0 if token == 0 or first <= token < stop else _INFINITY
    kept = done.links
    for place in range(done.links - 1, -1, -1):
        link = links[uint32(place)]
        reached = uint32(link.reached)
        if extra[reached] > beam:
            continue
        detour = extra[reached] + (link.total - tokens[reached].cost)
        if detour <= beam:
            extra[link.source] = min(extra[link.source], detour)
            kept -= 1
            links[kept] = link
    numbers, count = np.empty(len(extra), np.int32), 0
    for token in range(len(extra)):
        if extra[token] <= beam:
            tokens[count], numbers[token] = tokens[token], count
            count += 1
    done.first, done.tokens, done.links = count - (stop - first), count, done.links - kept
    for place in range(done.links):
        links[place] = links[kept + place]
        link = links[place]
        link.source, link.reached = numbers[link.source], numbers[link.reached]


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
def trace_back(space: Space) -> np.ndarray:
    """The links, in order, of the best path to the best active token that emits."""
    tokens, links, done = space.tokens, space.links, space.progress[0]
    token = _best_token(tokens, done.first, done.tokens)
    path, place = np.empty(done.links, np.int64), done.links
    for link in range(done.links - 1, -1, -1):
        if links[link].reached == token and links[link].total == tokens[token].cost:
            place -= 1
            path[place], token = link, int64(links[link].source)
    return path[place:]
