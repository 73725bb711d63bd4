"""A language whose phones are bands of noise, and a recognizer of it that reads real audio."""

from functools import cache

import numpy as np
import torch
from builders import vocabulary

from sgmm.decoding.decoder import Decoder
from sgmm.decoding.graphs import NgramGraph
from sgmm.features.aligned import Aligned
from sgmm.features.cepstral.energies import cepstra_of
from sgmm.features.feature_set import FeatureSet
from sgmm.features.learned import Learned, rounded_tensors
from sgmm.features.maps import Deltas
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import FrontEndSettings
from sgmm.hmm.beam_search import SearchSettings
from sgmm.hmm.model import HMM
from sgmm.hmm.tree import Tree
from sgmm.language.language_model import estimate_ngrams
from sgmm.models.gmm import single_gaussians
from sgmm.nn import LearnedFrontEnd
from sgmm.recognition.recognizer import Recognizer

RATE, SHIFT = 16000, 160
# Each phone's two peaks in hertz. The lower tells them all apart, even at 8 kHz.
PEAKS = {"a": (400, 7000), "b": (700, 5000), "c": (1100, 6500), "d": (1600, 4800)}
PEAKS |= {"e": (2200, 7200), "f": (3000, 5600)}
NAMES = [x + y + z for x in "abc" for y in "def" for z in "abcdef" if z != y][::3]
WORDS = vocabulary(**{name: name for name in NAMES})
PHONE_FRAMES, PAUSE_FRAMES, EDGE_FRAMES = 9, 12, 30
ROOM = 3e-4
GRAMMAR = """
intents:
  set: {{data: [{{sentences: ["{0} [{{what}}] {{level}}"], slots: {{kind: fixed}}}}]}}
  stop: {{data: [{{sentences: ["{1} {1}"]}}]}}
lists:
  level: {{values: [{{in: {2}, out: 2}}, {{in: {3}, out: 3.5}}]}}
  what: {{values: [{4}, {{in: {4} {5}, out: '<b>"é"'}}]}}
""".format(*NAMES)


def sentence(count, seed=0):
    return np.random.default_rng(seed).choice(NAMES, count).tolist()


@cache
def _sound(phone):
    hertz = np.fft.rfftfreq(RATE, 1 / RATE)
    gain = 0.01 + sum(np.exp(-(((hertz - peak) / (0.15 * peak)) ** 2)) for peak in PEAKS[phone])
    phases = np.random.default_rng(ord(phone)).random(len(hertz))
    samples = np.fft.irfft(gain * np.exp(2j * np.pi * phases))
    return 0.05 * samples / samples.std()


def _phones(words):
    inner = [part for word in words for part in [*word, "SIL"]][:-1]
    lengths = [PAUSE_FRAMES if phone == "SIL" else PHONE_FRAMES for phone in inner]
    return ["SIL", *inner, "SIL"], [EDGE_FRAMES, *lengths, EDGE_FRAMES]


def spoken(words, seed=0):
    """Samples at RATE, in a quiet room."""
    random, parts = np.random.default_rng(seed), []
    for phone, frames in zip(*_phones(words), strict=True):
        start, count = random.integers(RATE // 2), frames * SHIFT
        is_pause = phone == "SIL"
        parts.append(np.zeros(count) if is_pause else _sound(phone)[start : start + count])
    samples = np.concatenate(parts)
    return (samples + ROOM * random.standard_normal(len(samples))).astype(np.float32)


def starts(count):
    """When each of so many words begins, in seconds."""
    return (EDGE_FRAMES + np.arange(count) * (3 * PHONE_FRAMES + PAUSE_FRAMES)) / 100


def hiss(seconds, level, seed=1):
    samples = np.random.default_rng(seed).standard_normal(round(seconds * RATE))
    return (level * samples).astype(np.float32)


@cache
def recognizer():
    """Trained on plain features, as a stored recognizer was."""
    return _trained(FrontEnd.of(FrontEndSettings()))


def _trained(front_end):
    frames, states = [], []
    for seed in range(30):
        words = sentence(3 + seed % 7, 100 + seed)
        samples = torch.from_numpy(spoken(words, 100 + seed))
        is_learned = isinstance(front_end.extractor, Learned)
        measures = front_end.extractor.extract(samples)
        frames.append(
            (
                measures if is_learned else front_end(cepstra_of(measures, front_end.settings))
            ).numpy()
        )
        pairs = zip(*_phones(words), strict=True)
        labels = [3 * WORDS.phones.index(p) + 3 * np.arange(n) // n for p, n in pairs]
        states.append(np.concatenate(labels)[1:][: len(frames[-1])].astype(np.int32))
    hmm = HMM.untrained(WORDS, Tree.monophones(len(WORDS.phones))).reestimated(states)
    names = [str(number) for number in range(len(frames))]
    model = single_gaussians(Aligned(FeatureSet(names, names, frames), states), hmm.tree.num_states)
    graph = NgramGraph.of(WORDS.lexicon, WORDS.phones, estimate_ngrams([NAMES], 1))
    decoder = Decoder(hmm, graph, SearchSettings(beam=40.0))
    return Recognizer(model.requires_grad_(False), front_end, decoder, model)


def network():
    """Random, and gentle enough to leave the tones apart."""
    made = LearnedFrontEnd(40, 24, 64, 6, seed=1).requires_grad_(False)
    made.downs *= 0.1
    for biases in (made.entry_biases, made.up_biases, made.exit_biases):
        biases += 0.1 * torch.arange(biases.shape[-1]).sin()
    return made


@cache
def learned_recognizer():
    extractor = Learned(Learned.settings_at(RATE)).with_tensors(rounded_tensors(network()))
    return _trained(FrontEnd(extractor, (Deltas(0),)))
