"""The commands that start from stored recognizers: `evaluate`, `quantize` and `integrate`."""

from dataclasses import replace

from sgmm.base.errors import InputError
from sgmm.base.settings import filled, part_of, with_values
from sgmm.compression.integration import IntegrationSettings
from sgmm.compression.quantization import QuantizationSettings
from sgmm.corpus.layouts.base import user_path
from sgmm.corpus.loading import load_corpus
from sgmm.corpus.settings import DataSettings
from sgmm.decoding.customizing import Customizer
from sgmm.hmm.beam_search import SearchSettings
from sgmm.language.languages import language_code
from sgmm.models.base import AcousticModel
from sgmm.models.compact import CompactSGMM
from sgmm.models.wrappers import with_core
from sgmm.recipes.config import EvaluateConfig, IntegrateConfig, QuantizeConfig, StoredConfig
from sgmm.recipes.plan import as_configured, refuse_idle_keys, with_own_settings
from sgmm.recipes.results import report, save_recognizer
from sgmm.recipes.run import Run
from sgmm.recipes.stages.evaluation import evaluate
from sgmm.recipes.stages.features import Speech, static_speech
from sgmm.recipes.stages.integration import integrate_for_speaker, integrate_recognizers
from sgmm.recipes.stages.quantization import quantize_recognizer
from sgmm.recognition.recognizer import Recognizer

# They are let pass, so that one line of `data` keys serves `train` and these commands.
TRAINING_KEYS = ("text", "untranscribed", "pronunciations", "max_unknown")


def evaluate_stored(run: Run, config: EvaluateConfig) -> None:
    recognizer = _load(run, config.recognizer, config)
    _compare(run, config, _at_rank(run, recognizer, config.rank), recognizer)


def quantize_stored(run: Run, config: QuantizeConfig) -> None:
    source = _load(run, config.recognizer, config)
    smaller = quantize_recognizer(
        run, _at_rank(run, source, config.rank), part_of(config, QuantizationSettings)
    )
    save_recognizer(run, _compare(run, config, smaller, source))


def integrate_stored(run: Run, config: IntegrateConfig) -> None:
    names, settings = config.recognizers, part_of(config, IntegrationSettings)
    if not names:
        raise InputError("sgmm integrate needs recognizers=[DIR,DIR]")
    sources = [_load(run, name, config) for name in names]
    if config.adapt_to:
        merged = integrate_for_speaker(
            sources, names, config.adapt_to, config.closest, settings, run.seed
        )
    else:
        merged = integrate_recognizers(sources, names, settings, run.seed)
    save_recognizer(run, _compare(run, config, merged, sources[0]))


def _load(run: Run, folder: str, config: StoredConfig) -> Recognizer:
    recognizer = Recognizer.load(folder, str(run.device))
    refuse_idle_keys(run, config, recognizer)
    settings = part_of(filled(config.search, vars(recognizer.decoder.settings)), SearchSettings)
    return replace(recognizer, decoder=replace(recognizer.decoder, settings=settings))


def _at_rank(run: Run, recognizer: Recognizer, rank: int | None) -> Recognizer:
    """With its compact model cut to `rank`, and no further by any budget."""

    def cut(model: AcousticModel) -> AcousticModel:
        if not isinstance(model, CompactSGMM):
            raise InputError(f"rank needs a compact model that is not quantized, not {model.kind}")
        assert rank is not None
        if rank < model.rank and not model.nested:
            run.note("it was not trained with model.nested=true, so a lower rank is poor")
        return model.truncated(rank).replace(nested=False)

    return (
        recognizer if rank is None else replace(recognizer, model=with_core(recognizer.model, cut))
    )


def _compare(
    run: Run, config: StoredConfig, recognizer: Recognizer, source: Recognizer
) -> Recognizer:
    """Score and report, with the source, unadapted and unselected, for the baseline."""
    config = _without_training_keys(run, with_own_settings(config, recognizer))
    recognizer = _with_given_words(run, config.data, recognizer)
    sets = _held_out(run, config, recognizer) if config.data.name else []
    reference = evaluate(run, source.with_model(source.model), sets, config.tune)
    scored = evaluate(run, as_configured(recognizer, config), sets, config.tune)
    report(run, config, scored, reference, {})
    # A model that was trained adaptively is poor without, however this run was scored.
    adaptation = scored.recognizer.adaptation or recognizer.adaptation
    return replace(scored.recognizer, adaptation=adaptation)


def _without_training_keys(run: Run, config: StoredConfig) -> StoredConfig:
    usual = {f"data.{name}": getattr(DataSettings, name) for name in TRAINING_KEYS}
    for name in TRAINING_KEYS:
        if getattr(config.data, name) != usual[f"data.{name}"]:
            run.note(f"data.{name} is for training: the recognizer keeps its own words and model")
    return with_values(config, usual)


def _with_given_words(run: Run, data: DataSettings, recognizer: Recognizer) -> Recognizer:
    """`data.lm` and `data.lexicon` take the place of the recognizer's own."""
    if not (data.lm or data.lexicon):
        return recognizer
    decoder = recognizer.decoder
    maker = Customizer(decoder.hmm.vocabulary, decoder.graph, data.encoding)
    if data.lexicon:
        maker.replace_pronunciations(user_path(data.lexicon))
    if data.lm:
        decoder = decoder.with_graph(maker.from_arpa(user_path(data.lm)))
    elif maker.lexicon != decoder.hmm.vocabulary.lexicon:
        decoder = decoder.with_graph(maker.from_own_model(add_words=False))
    for note in maker.findings.notes:
        run.note(note)
    return replace(recognizer, decoder=decoder)


def _held_out(run: Run, config: StoredConfig, recognizer: Recognizer) -> list[Speech]:
    corpus = load_corpus(config.data, cache_dir=run.cache_dir, test_only=True)
    for note in corpus.notes:
        run.note(note)
    lexicon, sets = recognizer.decoder.hmm.vocabulary.lexicon, []
    lexicon = replace(lexicon, language=language_code(config.data.language) or lexicon.language)
    for note in lexicon.doubts(word for each in (*corpus.dev, *corpus.test) for word in each.words):
        run.note(note)
    wanted = {"dev": config.tune or not config.decode_test, "test": config.decode_test}
    for name, utterances in corpus.sets.items():
        if utterances and wanted.get(name):
            if not (recognizer.front_end.extractor.reads_audio or utterances[0].has_features):
                raise InputError(
                    "this recognizer takes ready-made features: set data.use_features=true"
                )
            spelled = [each.in_spelling_of(lexicon) for each in utterances]
            sets.append(static_speech(run, name, spelled, recognizer.front_end, config.noise))
    if not sets:
        raise InputError("decode_test=false needs a dev set: give data.dev")
    return sets
