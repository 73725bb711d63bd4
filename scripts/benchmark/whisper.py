"""Whisper's own decoder on a run's dev and test sets, beside that run.

python -m scripts.benchmark.whisper RUN openai/whisper-tiny LANGUAGE

Its text loses case and punctuation, and a number counts in its reading nearest to the reference.
"""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path

import torch

from scripts.benchmark.scoring import errors_in
from sgmm.base.storage import read_json
from sgmm.corpus.formats.audio import read_utterance
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings
from sgmm.corpus.types import Utterance
from sgmm.decoding.error_rates import ErrorCounts
from sgmm.features.pretrained import SAMPLE_RATE
from sgmm.features.resampling import resample
from sgmm.language.choices import nearest_words
from sgmm.language.lexicon import Lexicon
from sgmm.reporting.runs import SETS, read_words
from sgmm.reporting.tables import table, with_interval

TOKENS_A_SECOND = 12  # at most, or one utterance that it repeats without end would decide the WER


def listener(name: str, language: str) -> Callable[[Utterance], str]:
    from transformers import WhisperForConditionalGeneration, WhisperProcessor

    processor = WhisperProcessor.from_pretrained(name)
    model = WhisperForConditionalGeneration.from_pretrained(name, use_safetensors=True)

    def text_of(utterance: Utterance) -> str:
        samples, rate = read_utterance(utterance)
        audio, parts = resample(torch.from_numpy(samples), rate, SAMPLE_RATE), []
        for window in audio.split(processor.feature_extractor.n_samples):
            mels = processor(window.numpy(), sampling_rate=SAMPLE_RATE, return_tensors="pt")
            most = round(TOKENS_A_SECOND * (1 + len(window) / SAMPLE_RATE))
            tokens = model.generate(mels.input_features, language=language, max_new_tokens=most)
            parts += processor.batch_decode(tokens, skip_special_tokens=True)
        return " ".join(parts)

    return text_of


def scored_words(text: str, lexicon: Lexicon, reference: Sequence[str]) -> tuple[str, ...]:
    heard = Utterance("", "", tuple(text.split()), Path()).in_spelling_of(lexicon)
    return tuple(word.lower() for word in nearest_words(heard.transcript, reference))


def comparison(run: Path, text_of: Callable[[Utterance], str]) -> str:
    config = read_json(run / "results.json")["config"]
    corpus = load_corpus(DataSettings(**config["data"]), cache_dir=config["cache_dir"])
    rows = [["Whisper's decoder"], [str(run)], ["the run less Whisper's decoder"]]
    for name in SETS:
        spoken = read_words(run / f"{name}.ref.trn")
        ours = errors_in(run / f"{name}.hyp.trn", spoken)
        pairs = zip(getattr(corpus, name), spoken.values(), strict=True)
        heard = [scored_words(text_of(each), corpus.lexicon, words) for each, words in pairs]
        theirs = ErrorCounts.of([[*map(str.lower, words)] for words in spoken.values()], heard)
        for row, counts in zip(rows, (theirs, ours), strict=False):
            row.append(with_interval({"wer": counts.wer, "interval": counts.interval()}))
        rows[2].append(with_interval(ours.difference(theirs), "+"))
    return table(["system", "dev WER", "test WER"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("model")
    parser.add_argument("language")
    options = parser.parse_args()
    print(comparison(options.run, listener(options.model, options.language)))
