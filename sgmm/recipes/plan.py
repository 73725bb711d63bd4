"""From the keys that were given to a run's plan. A key that is None is one for us to choose."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
from omegaconf import OmegaConf

from sgmm.base.errors import InputError
from sgmm.base.settings import filled, part_of, values_by_key, with_values
from sgmm.features.cepstral.extractor import Cepstra
from sgmm.features.learned import Learned
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import ENCODER_KEYS, FrontEndSettings
from sgmm.models.gaussian import SubspaceModel
from sgmm.recipes.config import CONFIGS, CommonConfig, CompactSchema, FeaturesConfig, TrainConfig
from sgmm.recipes.run import Run
from sgmm.recipes.sizes import sizes_for, widest_context
from sgmm.recipes.stages.learned import noise_files
from sgmm.recipes.stages.models import LARGE_CORPUS, CompactConfig
from sgmm.recipes.stages.transforms import WIDEST, LdaSettings
from sgmm.recognition.passes import Adaptation
from sgmm.recognition.recognizer import Recognizer
from sgmm.selection.methods import SelectionSettings
from sgmm.training.gradient.criteria import CRITERIA

Config = TypeVar("Config", bound=CommonConfig)

RECIPES: Any = OmegaConf.to_container(OmegaConf.load(CONFIGS / "recipes.yaml"))
ENCODER_LDA = 40
ALWAYS_READ = ("data.lm", "data.lexicon", "data.encoding", "adaptation.stored", "selection.method")
TEACHER_KEYS = "data train_minutes robust speeds recipe search tune quick seed"


class Facts(NamedTuple):
    """What a plan goes by, besides the keys."""

    seconds: float  # of training speech
    phones: int
    front_end: FrontEnd
    donor: SubspaceModel | None = None  # the model of `init`


def make_plan(given: TrainConfig, facts: Facts) -> tuple[TrainConfig, dict[str, float]]:
    """The frozen plan, and those of its values that were sized for this much speech."""
    extractor, sized = facts.front_end.extractor, {}
    plan = with_planned_features(given)
    lda_dim = min(ENCODER_LDA, extractor.dim) if plan.features.kind == "encoder" else 0
    lda_context = widest_context(extractor.dim, LdaSettings.context)
    plan = filled(plan, {"lda.dim": lda_dim, "lda.context": lda_context})
    if plan.follows_best_recipe:
        best, values = _best_recipe(plan, facts), values_by_key(plan)
        sizes = sizes_for(facts.seconds, facts.phones, extractor, plan)
        sized = {key: sizes[key] for key in best if best[key] == "sized" and values[key] is None}
        plan = filled(plan, best | sized)
    plan = with_own_settings(filled(plan, _plain_recipe(plan)))
    _check(plan, facts.front_end)
    if plan.quick:
        plan, sized = _quick(plan), {}
    if donor := facts.donor:
        plan = with_values(plan, {"model.gaussians": donor.num_shared, "model.rank": donor.rank})
    unsized = RECIPES["unsized"].get(plan.model.name, {})
    plan = filled(plan, {key: pair[facts.seconds > LARGE_CORPUS] for key, pair in unsized.items()})
    return plan.freeze(), sized


def _parts(recipe: str, **applies: object) -> dict[str, Any]:
    """The values, by key, of those parts of a recipe that apply."""
    parts = (part for name, part in RECIPES[recipe].items() if name == "always" or applies[name])
    return {key: value for part in parts for key, value in part.items()}


def _plain_recipe(config: TrainConfig) -> dict[str, Any]:
    return _parts(
        "plain",
        compact=isinstance(config.model, CompactConfig),
        librispeech=config.data.name == "librispeech",
        robust=config.robust,
        encoder=config.features.kind == "encoder",
    )


def _best_recipe(config: TrainConfig, facts: Facts) -> dict[str, Any]:
    """A part is left out where a key that was given rules it out, or makes it needless."""
    gradient, lda, can_warp = config.gradient, config.lda, _can_warp(facts.front_end)
    is_compact, may_descend = config.model.name == "compact", gradient.epochs != 0
    is_new = not config.init  # A donor brings its own sizes and frames.
    # Gradient training has been seen to help a full SGMM only with hours of cepstra.
    has_hours = can_warp and facts.seconds > LARGE_CORPUS
    descends_full = config.model.name == "full" and is_new and has_hours and may_descend
    # Speakers' transforms do much the same as the compact model's own, unless that is asked for.
    wants_transform = is_compact and (not config.sat or gradient.context)
    learns = descends_full or is_compact and may_descend and not config.sat
    has_frames = lda.dim or config.features.deltas != FrontEndSettings.deltas
    projects = wants_transform and is_new and not has_frames and config.model.dim is None
    can_widen = (
        is_new
        and not config.robust
        and lda.context
        and (lda.dim or projects or config.model.own_dim())
    )
    return _parts(
        "best",
        sat=config.sat,
        encoder=config.features.kind == "encoder",
        compact=is_compact and is_new,
        projection=projects,
        gradient=is_compact or descends_full,
        full_gradient=descends_full,
        learned_transform=learns or wants_transform and config.sat,
        wider_transform=learns and can_widen and gradient.learn_transform is not False,
        warp=learns and can_warp and not config.robust,
        robust=config.robust,
    )


def _can_warp(front_end: FrontEnd) -> bool:
    return front_end.extractor.warps(np.ones(1)) is not None


def _check(plan: TrainConfig, front_end: FrontEnd) -> None:
    """What would otherwise fail only once the baseline is trained."""
    if plan.gradient.epochs and not any(getattr(plan.gradient, name) for name in CRITERIA):
        raise InputError(f"gradient training needs a weight for one of {', '.join(CRITERIA)}")
    if plan.robust:
        if not isinstance(front_end.extractor, Cepstra | Learned):
            raise InputError("robust=true learns its own features from audio: give no others")
        if plan.gradient.context:
            raise InputError("gradient.context does not go with robust=true, which has its own")
        if not (plan.network.epochs or plan.init):
            raise InputError("robust=true needs network.epochs above 0")
        if plan.network.noises:
            noise_files(plan.network.noises)
    if plan.gradient.context and not plan.gradient.learn_transform:
        raise InputError("gradient.context needs gradient.learn_transform")
    if plan.gradient.warp and plan.gradient.epochs and not (plan.robust or _can_warp(front_end)):
        raise InputError("gradient.warp needs MFCC made from audio")
    width = front_end.with_context(plan.lda.context).dim
    if width > WIDEST and (plan.lda.dim or plan.model.own_dim()):
        raise InputError(
            f"LDA takes at most {WIDEST} dimensions, and would get {width}: give lda.context=0 "
            "features.deltas=0, or reduce the features' dimension first"
        )


def _quick(plan: TrainConfig) -> TrainConfig:
    caps = RECIPES["quick"]
    values = values_by_key(filled(plan, {"baseline.gaussians": caps["baseline.gaussians"]}))
    return with_values(plan, {key: min(values[key], caps[key]) for key in caps if values.get(key)})


def planned_features(given: TrainConfig) -> FrontEndSettings:
    """These are needed first, to learn how much speech there is."""
    features = part_of(filled(given, _plain_recipe(given)).features, FrontEndSettings)
    usual = {key: getattr(FrontEndSettings, key) for key in ENCODER_KEYS}
    changed = [key for key in ENCODER_KEYS if getattr(features, key) != usual[key]]
    if features.kind == "encoder" or not changed:
        return features
    if not (given.data.untranscribed and features.encoder and not given.teacher):
        raise InputError(
            f"features.{changed[0]} needs features.kind=encoder, or else an encoder to train "
            "the teacher of data.untranscribed on"
        )
    return replace(features, **usual)


def with_planned_features(given: TrainConfig) -> TrainConfig:
    return with_values(given, {"features": planned_features(given)})


def with_features_of(donor: Recognizer | None, given: TrainConfig) -> TrainConfig:
    """No key can name a learned front end, so that of `init` is taken without one."""
    is_learned = donor is not None and isinstance(donor.front_end.extractor, Learned)
    if given.features.kind == "learned" and not is_learned:
        raise InputError("features.kind=learned needs init; to learn a front end, give robust=true")
    if given.robust and donor and not is_learned:
        raise InputError("robust=true needs an init that was trained with it", given.init)
    if donor and is_learned and replace(given.features, kind="mfcc") == FeaturesConfig():
        return with_values(given, {"features": donor.front_end.settings})
    return given


def teacher_config(given: TrainConfig) -> TrainConfig:
    """For data.untranscribed with no teacher: the default model, on the encoder if one is named."""
    features = given.features
    if features.encoder and features.kind != "encoder":
        features = FeaturesConfig("encoder", **{x: getattr(features, x) for x in ENCODER_KEYS})
    shared = {key: getattr(given, key) for key in TEACHER_KEYS.split()}
    config = TrainConfig(features=features, model=CompactSchema(), decode_test=False, **shared)
    return with_planned_features(config)


def with_own_settings(config: Config, recognizer: Recognizer | None = None) -> Config:
    """With every key of adaptation and selection: as given, as `stored` asks, or as usual."""
    adaptation = Adaptation(confidence_of=RECIPES["best"]["always"]["adaptation.confidence_of"])
    selection = SelectionSettings()
    if config.adaptation.stored and recognizer and recognizer.adaptation:
        adaptation = recognizer.adaptation
    if config.selection.method == "stored":
        selection = recognizer and recognizer.selection or selection
        config = with_values(config, {"selection.method": selection.method})
    if getattr(config, "sat", False) and not config.adaptation.methods:
        config = with_values(config, {"adaptation.methods": ["cmllr"]})
    own = values_by_key(adaptation, "adaptation.") | values_by_key(selection, "selection.")
    return filled(config, own)


def as_configured(recognizer: Recognizer, config: CommonConfig) -> Recognizer:
    """With the adaptation and the selection that the keys name, which may be its own."""
    config = with_own_settings(config, recognizer)
    adaptation = part_of(config.adaptation, Adaptation)
    selection = part_of(config.selection, SelectionSettings)
    return replace(
        recognizer,
        adaptation=adaptation if adaptation.methods or adaptation.incremental else None,
        selection=None if selection.method == "none" else selection,
    )


def refuse_idle_keys(run: Run, given: CommonConfig, recognizer: Recognizer | None = None) -> None:
    """Those that tune something which is turned off."""
    if run.swept or getattr(given, "variants", None):  # Another job may read them.
        return
    used, needs = with_own_settings(given, recognizer), {}
    if not (used.adaptation.methods or used.adaptation.incremental):
        needs["adaptation"] = "a method, as in adaptation=cmllr"
    if used.selection.method == "none":
        needs["selection"] = "a method, as in selection=gms"
    if not given.data.name:
        needs |= dict.fromkeys(("data", "noise", "tune"), "a corpus to score, as in data=folder")
    if isinstance(given, TrainConfig) and given.quantization.scheme == "none":
        needs["aware_epochs"] = "a quantization.scheme"
    if isinstance(given, TrainConfig) and not given.robust:
        needs["network"] = "robust=true"
    if not given.data.untranscribed:
        needs |= dict.fromkeys(("teacher", "least_confidence"), "data.untranscribed")
    if not getattr(given, "adapt_to", None):
        needs["closest"] = "adapt_to"
    usual = values_by_key(with_own_settings(type(given)()))
    for key, value in values_by_key(given).items():
        need = needs.get(key.partition(".")[0])
        is_usual = value in (None, "", usual.get(key)) or (key, value) == ("network.epochs", 0)
        if need and key not in ALWAYS_READ and not is_usual:
            raise InputError(f"{key} has no effect without {need}")
