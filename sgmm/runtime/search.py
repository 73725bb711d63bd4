"""The search's part of a model file: its settings and room, the graph, and the n-grams."""

import json

import numpy as np

from sgmm.corpus.types import SHIFT_SECONDS
from sgmm.decoding import spotting
from sgmm.decoding.commands import LONG_WAIT, OTHER, Commands, Role
from sgmm.decoding.decoder import Decoder
from sgmm.decoding.graphs import NgramGraph
from sgmm.hmm.beam_search import SearchSettings
from sgmm.hmm.graph import COST, LABEL, TARGET, WORD, StateGraph
from sgmm.hmm.packed_lexicon import word_of
from sgmm.hmm.topology import NOISE
from sgmm.hmm.trie import CODES, Trie, unpack
from sgmm.hmm.trie_kernels import FIRST_RUN, LEAF_WORD, PARENT, STOP_RUN
from sgmm.language.grammar import Meaning
from sgmm.language.language_model import MARKS
from sgmm.language.tags import is_tag
from sgmm.recognition import streaming
from sgmm.runtime.acoustics import BLOCK, SHORT_BLOCK
from sgmm.runtime.front_end import in_frames
from sgmm.runtime.writer import Writer

# Room for a frame's tokens and junctions, for each of `max_active` and at the least.
TOKENS_EACH, JUNCTIONS_EACH, LEAST_ROOM = 1.6, 0.8, 1024
MEMO_BITS = 6, 15  # of the look-ahead costs that are remembered: the least and the most
FRAMES_A_WORD, WAY_BITS = 6, 3
TOKEN_BYTES, STEP_BYTES, CROSSING_BYTES, WORD_BYTES = 36, 16, 16, 24  # of the C structs


def _remembered_bits(settings: SearchSettings) -> int:
    """For commands, a block keeps two to this power of states' scores."""
    return max(settings.max_active.bit_length(), WAY_BITS)


def write_search(file: Writer, decoder: Decoder) -> int:
    """As `c/model.c` reads it, to the end. Gives the scores to keep of a block, or 0 for all."""
    graph = decoder.graph
    assert isinstance(graph, NgramGraph)
    states, settings = graph.expanded(decoder.hmm.tree), decoder.settings
    endings = streaming.PAUSE, streaming.LONG, streaming.SHORT_PAUSE, streaming.LONGEST
    words = (in_frames(streaming.LONGEST) + BLOCK) // FRAMES_A_WORD + BLOCK
    if graph.commands:
        settings = spotting.spotting_settings(settings, graph, decoder.hmm.tree)
        words = spotting.MOST_WORDS + SHORT_BLOCK
        endings = LONG_WAIT, spotting.LONG, spotting.SHORT_PAUSE, spotting.LONGEST
    _write_settings(file, decoder, settings, words)
    _write_graph(file, graph, states)
    _write_ngrams(file, graph.trie)
    file.numbers(*map(in_frames, (endings[0], *endings)), bool(graph.commands))
    if graph.commands:
        _write_commands(file, graph.commands, [*MARKS, *graph.words])
    return 1 << _remembered_bits(settings) if graph.commands else 0


def _write_settings(file: Writer, decoder: Decoder, settings: SearchSettings, words: int) -> None:
    graph, tree, most = decoder.graph, decoder.hmm.tree, settings.max_active
    assert isinstance(graph, NgramGraph)
    least = 2 * spotting.FEWEST_TOKENS + most if graph.commands else LEAST_ROOM
    tokens, junctions = (max(int(x * most), least) for x in (TOKENS_EACH, JUNCTIONS_EACH))
    memo_bits = min(int(graph.trie.counts.sum()), 8 * most).bit_length()
    memo_bits = int(np.clip(memo_bits - (1 if graph.commands else -1), *MEMO_BITS))
    file.floats([1 / settings.lm_weight, settings.insertion_penalty, settings.beam])
    file.numbers(min(settings.min_active, most), most, tokens, junctions, memo_bits)
    file.numbers(len(tree.silence_states))
    file.floats(decoder.transitions)
    file.numbers(bool(graph.commands))
    if graph.commands:
        noise = tree.states_of(NOISE)
        file.numbers(noise[0], len(noise), _remembered_bits(settings))
        unit = settings.lm_weight * graph.commands.leniency
        file.floats([-spotting.PRICE * settings.lm_weight])
        file.floats([spotting.USUAL_SPREAD, spotting.DOUBT_WEIGHT])
        file.floats([1 / unit, spotting.CREDIT, spotting.ALLOWED, spotting.MOST_DEFICIT])

    file.reserve(CROSSING_BYTES << memo_bits, TOKEN_BYTES * tokens)
    for room in (tokens, junctions):
        file.reserve(TOKEN_BYTES * room, 4 << (2 * room - 1).bit_length())
    file.reserve(STEP_BYTES * (tokens + words), 4 * (tokens + words))
    file.reserve(STEP_BYTES * words, words + 1, WORD_BYTES * words)


def _write_commands(file: Writer, commands: Commands, copies: list[str]) -> None:
    """As `c/commands.c` reads it. Equal texts are held once, so C can compare their places."""
    places, text = dict[str, int](), bytearray()

    def place_of(string: str) -> int:
        if string not in places:
            places[string] = len(text)
            text.extend(f"{string}\0".encode())
        return places[string]

    words, slots = [], list[list[int]]()
    for is_first, wait, meaning in (
        commands.roles.get(x, Role(False, 0, Meaning())) for x in (*copies, "")
    ):
        intent = place_of(meaning.intent or "")
        flags = is_first, meaning.is_keyword, meaning.is_decoy
        words.append((*flags, in_frames(wait), intent, len(slots)))
        for name, written in meaning.slots:
            value = json.loads(written)
            slots.append(
                [*map(place_of, (name, value if isinstance(value, str) else written, written))]
            )
    names = len({name for name, _, _ in slots})
    file.numbers(commands.needs_waking, spotting.MOST_WORDS, names)
    file.numbers(*map(in_frames, (spotting.AWAKE, spotting.NEARBY, spotting.SPARED)))
    file.floats(spotting.LEAST_EVIDENCE, SHIFT_SECONDS * np.array(spotting.CROWD_WEIGHTS))
    weights = spotting.EVIDENCE_WEIGHT, spotting.MISFIT_WEIGHT, spotting.MISFIT_SHARE
    file.floats(weights, spotting.BEARABLE, spotting.LEAST_MISFIT, commands.least_confidence)
    file.numbers(copies.index(OTHER), len(slots) + 1, len(text))
    file.table(*zip(*words, strict=True))
    file.table(*zip(*slots, [0, 0, 0], strict=True))
    file.raw(bytes(text))
    file.reserve(WORD_BYTES * names)


def _write_graph(file: Writer, graph: NgramGraph, states: StateGraph) -> None:
    arcs, look_ahead = states.arcs, states.look_ahead
    assert look_ahead is not None
    # Python counts branches back from the end. Here they follow the leaves, with -1 first.
    leaves = int(arcs[:, WORD].max())
    order = np.append(np.arange(leaves + 1), -np.arange(1, len(look_ahead.labels) - leaves))
    labels, runs = look_ahead.labels[order], np.pad(look_ahead.runs, ((0, 1), (0, 0)))

    def renumbered(numbers: np.ndarray) -> np.ndarray:
        return np.where(numbers < 0, leaves - numbers, numbers)

    shown = ["" if is_tag(word) else word_of(word) for word in graph.words]
    spellings = [f"{word}\0".encode() for word in [""] * len(MARKS) + shown]
    text, lengths = b"".join(spellings), np.array([*map(len, spellings)])
    levels, costs = -int(arcs[:, LABEL].min()), arcs[:, COST].view(np.uint32)
    # A node goes by its first arc. The final one, which has none, lies past them all.
    firsts = np.where(np.diff(states.offsets) > 0, states.offsets[:-1], len(arcs))
    is_last = np.isin(np.arange(1, len(arcs) + 1), states.offsets)

    file.numbers(len(arcs), len(labels), len(runs))
    file.numbers(len(spellings), len(text), levels, leaves + 1, False)
    file.table(
        firsts[arcs[:, TARGET]], is_last, renumbered(arcs[:, WORD]), costs, arcs[:, LABEL] + levels
    )
    file.table(renumbered(labels[:, PARENT]), *labels[:, [LEAF_WORD, FIRST_RUN, STOP_RUN]].T)
    file.floats(look_ahead.masses[order])
    file.table(*runs.T)
    file.table(lengths.cumsum() - lengths)
    file.raw(text)


def _write_ngrams(file: Writer, trie: Trie) -> None:
    """With what Python derives on loading, so that the C code derives nothing."""
    arrays, count = trie.arrays, int(trie.counts.sum())
    ngrams = unpack(arrays.ngrams, arrays.ngram_width, count)
    histories = unpack(arrays.histories, arrays.history_width, len(arrays.shorter) + 1)
    file.numbers(count, len(arrays.shorter))
    file.table(ngrams % CODES, ngrams // CODES)
    file.table(histories % CODES, histories // CODES, np.append(arrays.shorter, 0))
    for words in (arrays.marks, arrays.ranks):
        file.raw(words[: -(-count // 32)].astype("<i4").tobytes())
    for values in (arrays.probabilities, arrays.backoffs):
        file.raw(np.pad(values, (0, CODES - len(values))).astype("<f8").tobytes())
