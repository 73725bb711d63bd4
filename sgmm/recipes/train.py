"""`sgmm train`: from a corpus to a recognizer and its word error rate."""

from dataclasses import replace

from sgmm.corpus.loading import load_corpus
from sgmm.decoding.decoder import Decoder
from sgmm.errors import InputError
from sgmm.features.extraction import FrontEnd
from sgmm.hmm.topology import Vocabulary
from sgmm.recipes.baseline import monophone_alignment, selector, triphones
from sgmm.recipes.config import TrainConfig
from sgmm.recipes.evaluate import held_out_speech, save_recognizer
from sgmm.recipes.evaluation import evaluate
from sgmm.recipes.features import static_speech
from sgmm.recipes.graphs import decoding_graph, word_graph_stage
from sgmm.recipes.results import report
from sgmm.recipes.run import Run
from sgmm.recipes.systems import System
from sgmm.recognizer import Recognizer


def train(run: Run, config: TrainConfig) -> None:
    corpus = load_corpus(config.data, cache_dir=run.cache_dir)
    for note in corpus.notes:
        run.note(note)
    if corpus.lexicon is None:
        raise InputError("training needs data.lexicon")
    # Everything that reads the user's files comes before any training.
    vocabulary = Vocabulary(corpus.lexicon)
    words = word_graph_stage(run, corpus, vocabulary, config.data.encoding)
    static = static_speech(run, "train", corpus.train, config.features)
    static = replace(static, genders=corpus.genders)
    held_out = held_out_speech(run, corpus, config.features, config)

    front_end = FrontEnd(config.features, reads_audio=not corpus.train[0].has_features)
    aligned = monophone_alignment(run, static, front_end, vocabulary, config.baseline)
    baseline = triphones(run, aligned, config.baseline)
    system = config.model.train(run, baseline)

    def recognizer_of(system: System) -> Recognizer:
        hmm, front_end = system.alignment.hmm, system.alignment.front_end
        decoder = Decoder(hmm, decoding_graph(run, words, hmm), config.search)
        shares_frames = system.alignment.speech.key == baseline.alignment.speech.key
        monophones = selector(
            run, (baseline if shares_frames else system).alignment, config.baseline
        )
        return Recognizer(system.model, front_end, decoder, monophones)

    plain = replace(config)
    reference = evaluate(run, recognizer_of(baseline), held_out, plain, config.tune)
    scored = evaluate(run, recognizer_of(system), held_out, config, config.tune)
    save_recognizer(run, scored[0])
    report(run, config, scored, reference)
