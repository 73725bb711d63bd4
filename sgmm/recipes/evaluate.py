"""`sgmm evaluate`: a stored recognizer on a test set."""

from dataclasses import asdict, replace

from sgmm.corpus.loading import load_corpus
from sgmm.corpus.types import Corpus
from sgmm.features.front_end import FrontEndSettings
from sgmm.parallel import rank
from sgmm.recipes.config import CommonConfig, EvaluateConfig
from sgmm.recipes.evaluation import evaluate
from sgmm.recipes.features import Speech, static_speech
from sgmm.recipes.graphs import linkable
from sgmm.recipes.results import report
from sgmm.recipes.run import Run
from sgmm.recognizer import Recognizer


def held_out_speech(
    run: Run, corpus: Corpus, settings: FrontEndSettings, config: CommonConfig
) -> list[Speech]:
    """Static features of dev and then test, where there are such sets."""
    sets = {"dev": corpus.dev, "test": corpus.test if config.decode_test else []}
    return [
        static_speech(run, name, each, settings, config.noise)
        for name, each in sets.items()
        if each
    ]


def save_recognizer(run: Run, recognizer: Recognizer) -> None:
    if rank() == 0:
        decoder = replace(recognizer.decoder, graph=linkable(run, recognizer.decoder.graph))
        replace(recognizer, decoder=decoder).save(run.folder / "recognizer")


def evaluate_stored(run: Run, config: EvaluateConfig) -> None:
    recognizer = Recognizer.load(config.recognizer, str(run.device))
    changes = {key: value for key, value in asdict(config.search).items() if value is not None}
    decoder = replace(recognizer.decoder, settings=replace(recognizer.decoder.settings, **changes))
    recognizer = replace(recognizer, decoder=decoder)
    corpus = load_corpus(config.data, cache_dir=run.cache_dir, test_only=True)
    for note in corpus.notes:
        run.note(note)
    spell = decoder.hmm.vocabulary.lexicon.spell_all
    dev, test = (
        [replace(each, words=spell(each.words)) for each in part]
        for part in (corpus.dev, corpus.test)
    )
    sets = held_out_speech(
        run, replace(corpus, dev=dev, test=test), recognizer.front_end.settings, config
    )
    report(run, config, evaluate(run, recognizer, sets, config, config.tune), None)
