"""Writes the demo corpus: `python -m sgmm.corpus.demo.synthesis FOLDER SIZE`.

Sentences are words drawn evenly from families of rhymes, so only the sound tells them apart.
eSpeak NG reports a stop at its burst, and so gives the silent closure to the phone before it.
`reference/` has those times. `reference-closures/` starts a stop at its closure, as is usual.
"""

import math
import sys
from itertools import islice, pairwise
from pathlib import Path

import numpy as np
import soundfile

from sgmm.corpus.formats.tiers import Interval, textgrid
from sgmm.corpus.noise import add_noise
from sgmm.language.espeak import Onset, Synthesizer

RHYMES = """
bat cat fat hat mat pat rat sat chat flat, bad dad had mad sad glad, back pack sack tack black
track, ban fan man pan ran tan van plan, bed fed led red shed bread, bet get jet let met net pet
set wet, bell fell sell tell well shell spell, den hen men pen ten, best nest rest test vest west,
bit fit hit kit pit sit, big dig fig pig wig, bin chin pin thin tin win spin, king ring sing thing
wing sting, dip hip lip ship tip zip trip, dot got hot lot pot shot, dock lock rock sock block
clock, bug hug jug mug rug plug, bun fun gun run sun, beat feet heat meat seat sheet, deep keep
sheep sleep cheap, deal feel meal seal wheel, day may pay say way play stay, bake cake lake make
shake take wake, came game name same shame, bite fight light night white, dine fine line mine
shine vine, boat coat goat note vote, bone phone stone tone zone, cool fool pool tool school, moon
noon soon spoon, book cook look took, boy joy toy, brown down gown town, bark dark mark park
shark, born corn horn torn, bird third word, batter matter ladder latter, better letter wetter,
bitter litter sitter, butter mutter shutter, battle cattle rattle saddle, fellow mellow yellow,
funny honey money sunny, measure pleasure treasure, brother mother other, making taking waking
baking, locket pocket rocket socket, motion notion ocean
"""
# Each eSpeak variant with its gender. No voice is in two sets.
VOICES = {
    "train": "m1:m f1:f m2:m f2:f m4:m f4:f m5:m Annie:f m6:m Andrea:f m8:m linda:f Andy:m aunty:f"
    " Denis:m steph:f Diogo:m anika:f Hugo:m Alicia:f Lee:m grandma:f antonio:m michel:m",
    "dev": "m7:m f5:f miguel:m travis:m",
    "test": "m3:m f3:f victor:m belinda:f sandro:m Henrique:m",
}
SENTENCES = {"train": 528, "dev": 60, "test": 120}
SENTENCE_WORDS = (6, 12)
WORDS_A_MINUTE = (160, 220)
SNR = (0.0, 15.0)
RATE = 16000
SEED = 0
GLIDES = ("r-", ";")  # which eSpeak puts between two words' vowels
DRY_VOICE = "m1"  # Closures are as long in every voice, but an echo fills them in some.


def write_corpus(folder: Path, size: float) -> None:
    """Below size 1 there are fewer sentences, voices and words."""
    random = np.random.default_rng(SEED)
    synthesizer = Synthesizer()
    words = RHYMES.replace(",", " ").split()
    words = sorted(random.permutation(words)[: max(12, round(size * len(words)))].tolist())
    lexicon, takes = {word: synthesizer.phones(word) for word in words}, []
    _write_lines(folder / "lexicon.txt", [" ".join([word, *lexicon[word]]) for word in words])
    _write_lines(folder / "unigram.arpa", _even_unigram(words))
    for name, listed in VOICES.items():
        voices = [voice.split(":") for voice in listed.split()]
        voices = voices[: max(2, round(len(voices) * math.sqrt(size)))]
        for voice, _ in voices:
            (folder / name / voice).mkdir(parents=True)
            synthesizer.use_voice(voice)
            for number in range(max(2, round(SENTENCES[name] * size / len(voices)))):
                sentence = " ".join(random.choice(words, random.integers(*SENTENCE_WORDS)))
                speed = int(random.integers(*WORDS_A_MINUTE))
                speech, onsets = _record(synthesizer, sentence, speed, random)
                path = folder / name / voice / f"{number:04}.wav"
                noisy = add_noise(speech, f"{voice}-{number}", SEED, SNR).clip(-1, 1)
                soundfile.write(path, np.round(noisy * 32767).astype(np.int16), RATE)
                _write_lines(path.with_suffix(".txt"), [sentence])
                takes.append((path.relative_to(folder), sentence, speed, onsets, len(speech)))
        _write_lines(folder / name / "spk2gender", [" ".join(voice) for voice in voices])
    synthesizer.use_voice(DRY_VOICE)  # last, as speaking changes what it would say next
    for path, sentence, speed, onsets, length in takes:
        pairs = zip(onsets, _closures(synthesizer, sentence, speed), strict=True)
        earlier = [Onset(phone, sample - closure) for (phone, sample), closure in pairs]
        for name, times in (("reference", onsets), ("reference-closures", earlier)):
            tiers = _tiers(sentence.split(), lexicon, times, synthesizer.rate)
            grid = folder / name / path.with_suffix(".TextGrid")
            _write_lines(grid, textgrid(tiers, length / RATE).splitlines())


def _record(
    synthesizer: Synthesizer, sentence: str, speed: int, random: np.random.Generator
) -> tuple[np.ndarray, list[Onset]]:
    """The sentence at `RATE` between two pauses, at a random pitch and level, and its phones."""
    speech = synthesizer.speak(sentence, speed, int(random.integers(35, 65)))
    before, after = (random.uniform(0.1, 0.3, 2) * synthesizer.rate).astype(int)
    # Padded to whole seconds, it resamples exactly by cutting the spectrum.
    seconds = (before + len(speech) + after) / synthesizer.rate
    spectrum = np.fft.rfft(np.pad(speech, (before, 0)), math.ceil(seconds) * synthesizer.rate)
    speech = np.fft.irfft(spectrum, math.ceil(seconds) * RATE)[: round(seconds * RATE)]
    onsets = [Onset(phone, int(before) + sample) for phone, sample in synthesizer.onsets]
    return speech * random.uniform(0.2, 0.6) / np.abs(speech).max(), onsets


def _closures(synthesizer: Synthesizer, sentence: str, speed: int) -> list[int]:
    """The samples of silence before each phone."""
    sounding = np.append(-1, np.flatnonzero(synthesizer.speak(sentence, speed, 50)))
    starts = np.array([onset.sample for onset in synthesizer.onsets])
    silences = starts - 1 - sounding[sounding.searchsorted(starts) - 1]
    return np.minimum(silences, np.diff(starts, prepend=0)).tolist()


def _tiers(
    words: list[str], lexicon: dict[str, list[str]], onsets: list[Onset], rate: int
) -> dict[str, list[Interval]]:
    """eSpeak makes some phones as a part of the vowel before them. They have no time to show."""
    times = [(phone, round(at / rate, 4)) for phone, at in onsets if phone not in GLIDES]
    phones = [Interval(*one, end) for one, (_, end) in pairwise(times) if one[0][:1] != "_"]
    if len(phones) != sum(len(lexicon[word]) for word in words):
        raise RuntimeError(f"eSpeak NG spoke other phones than it lists for: {' '.join(words)}")
    timed, rest = [], iter(phones)
    for word in words:
        own = [*islice(rest, len(lexicon[word]))]
        timed.append(Interval(word, own[0].start, own[-1].end))
    return {"words": timed, "phones": [each for each in phones if each.end > each.start]}


def _even_unigram(words: list[str]) -> list[str]:
    end = 1 / (1 + np.mean(range(*SENTENCE_WORDS)))
    entries = ["-99 <s>", f"{math.log10(end):.4f} </s>"]
    entries += [f"{math.log10((1 - end) / len(words)):.4f} {word}" for word in words]
    return ["\\data\\", f"ngram 1={len(entries)}", "", "\\1-grams:", *entries, "", "\\end\\"]


def _write_lines(path: Path, lines: list[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes("".join(f"{line}\n" for line in lines).encode())


if __name__ == "__main__":
    write_corpus(Path(sys.argv[1]), float(sys.argv[2]))
