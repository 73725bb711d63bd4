"""From the keys that were given to a run's plan, in which every key has its value and is frozen."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sgmm.base.errors import InputError
from sgmm.base.settings import Settings, part_of, values_by_key, with_values
from sgmm.features.extractor import Extractor
from sgmm.features.pipeline import FrontEnd
from sgmm.features.settings import ENCODER_KEYS, FrontEndSettings
from sgmm.hmm.beam_search import SearchSettings
from sgmm.recipes.config import CommonConfig, FeaturesConfig, TrainConfig
from sgmm.recipes.sizes import Sizes, widest_context
from sgmm.recipes.stages.models import LARGE_CORPUS, CompactConfig
from sgmm.recipes.stages.transforms import WIDEST, LdaSettings
from sgmm.recognition.passes import Adaptation
from sgmm.recognition.recognizer import Recognizer
from sgmm.selection.methods import SelectionSettings
from sgmm.training.gradient.trainer import GradientSettings

WARP = 0.1
SAT_ROUNDS = 5
CONFIDENCE_OF = "phone"  # Most doubt about a state is only about a boundary or a neighbour.
# A full SGMM fits its training speech closely already, so it takes fewer and shorter steps.
FULL_SHARE_OF_EPOCHS, FULL_LEARNING_RATE = 0.375, 0.005
# An encoder has seen a frame's neighbours, and has evened out the channel.
ENCODER_FEATURES = {"deltas": 0, "normalize": "none"}
ENCODER_LDA = 40
ENCODER_WEIGHT = 24.0  # Its frames repeat each other's evidence more than cepstra do.
TEACHER_KEYS = "data train_minutes robust speeds recipe search tune quick seed"

# What the keys that are left null become, where the best recipe has nothing for them.
PLAIN: dict[str, Any] = {
    "baseline.word_position": False,
    "baseline.count_pronunciations": False,
    "baseline.sat_rounds": 0,
    "model.dim": 0,
    "model.rank": 16,
    "model.best": 12,
    "gradient.epochs": 0.0,
    "gradient.learning_rate": GradientSettings.learning_rate,
    "gradient.learn_transform": False,
    "gradient.context": 0,
    "gradient.warp": 0.0,
    "search.lm_weight": SearchSettings.lm_weight,
    "search.least_errors": False,
    "adaptation.confidence_of": Adaptation.confidence_of,
}
# `quick=true`: the most that these keys may be, so that a recipe's whole path runs in seconds.
QUICK_CAPS = {
    0.1: "gradient.epochs network.epochs network.mmi_epochs aware_epochs "
    "model.training.epochs model.training.mmi_epochs",
    1: "baseline.sat_rounds gradient.checks adaptation.passes adaptation.cmllr_passes "
    "adaptation.rounds",
    3: "baseline.iterations model.iterations model.subspace_iterations model.ubm_iterations "
    "model.codebook_iterations model.audio_iterations",
    4: "model.rank model.best model.mixtures model.source_mixtures network.rank selection.mixtures",
    8: "baseline.monophone_iterations model.gaussians selection.codewords",
    32: "network.width",
    300: "model.substates search.max_active",
}
QUICK_GAUSSIANS = 300  # of each GMM


class Facts(NamedTuple):
    """What a plan goes by, besides the keys."""

    seconds: float  # of training speech
    phones: int
    front_end: FrontEnd


def planned_features(given: TrainConfig) -> FrontEndSettings:
    """These are needed first, to learn how much speech there is."""
    values, usual = dict(vars(given.features)), vars(FrontEndSettings())
    if values["kind"] == "encoder":
        usual |= ENCODER_FEATURES
    elif changed := [key for key in ENCODER_KEYS if values[key] != usual[key]]:
        if not (given.data.untranscribed and values["encoder"] and not given.stored_teacher):
            raise InputError(
                f"features.{changed[0]} needs features.kind=encoder, or else an encoder to train "
                "the teacher of data.untranscribed on"
            )
        values |= {key: usual[key] for key in ENCODER_KEYS}
    features = FrontEndSettings(**usual | {key: x for key, x in values.items() if x is not None})
    if not given.robust:
        return features
    # Noise changes from one utterance to the next, so a speaker's mean fits none of them.
    normalize = "utterance" if features.normalize == "speaker" else features.normalize
    denoise = features.denoise or features.kind in ("mfcc", "plp")
    return replace(features, denoise=denoise, normalize=normalize)


def with_planned_features(given: TrainConfig) -> TrainConfig:
    return with_values(given, {"features": planned_features(given)})


def teacher_config(given: TrainConfig) -> TrainConfig:
    """For data.untranscribed with no teacher: the default model, on the encoder if one is named."""
    features = given.features
    if features.encoder and features.kind != "encoder":
        features = FeaturesConfig("encoder", **{x: getattr(features, x) for x in ENCODER_KEYS})
    shared = {key: getattr(given, key) for key in TEACHER_KEYS.split()}
    config = TrainConfig(features=features, model=CompactConfig(), decode_test=False, **shared)
    return with_planned_features(config)


def _with_planned_lda(given: TrainConfig, extractor: Extractor) -> TrainConfig:
    dim, context = given.lda.dim, given.lda.context
    if context is None:
        context = widest_context(extractor.dim, LdaSettings.context)
    if dim is None:  # An encoder's frames are of little use without.
        dim = min(ENCODER_LDA, extractor.dim) if given.features.kind == "encoder" else 0
    return with_values(given, {"lda": LdaSettings(dim, context)})


def make_plan(given: TrainConfig, facts: Facts) -> tuple[TrainConfig, dict[str, Any]]:
    """The plan, and those of its values that the best recipe chose for this much speech."""
    given = _with_planned_lda(with_planned_features(given), facts.front_end.extractor)
    values, best, sized = values_by_key(given), {}, {}
    if given.follows_best_recipe:
        best, sized = _best_values(given), _sized_values(given, facts)
    is_open = {
        key: value is None or (key in ("baseline.states", "model.gaussians") and not value)
        for key, value in values.items()
    }
    filled = {key: value for key, value in (PLAIN | best | sized).items() if is_open.get(key)}
    plan = with_values(given, filled)
    if plan.sat and not plan.adaptation.methods:
        plan = with_values(plan, {"adaptation.methods": ["cmllr"]})
    if plan.gradient.context and not plan.gradient.learn_transform:
        raise InputError("gradient.context needs gradient.learn_transform")
    if plan.gradient.warp and plan.gradient.epochs and not _can_warp(facts.front_end):
        raise InputError("gradient.warp needs MFCC made from audio")
    _check_width(plan, facts.front_end)
    _check_shifts(plan.adaptation)
    if plan.quick:
        return _quick(plan).freeze(), {}
    return plan.freeze(), {key: value for key, value in filled.items() if value and key in sized}


def _check_width(plan: TrainConfig, front_end: FrontEnd) -> None:
    """Before the baseline is trained, which on such frames is slow too."""
    width = front_end.with_context(plan.lda.context or 0).dim
    if width > WIDEST and (plan.lda.dim or plan.model.own_dim()):
        raise InputError(
            f"LDA takes at most {WIDEST} dimensions, and would get {width}: give lda.context=0 "
            "features.deltas=0, or reduce the features' dimension first"
        )


def _check_shifts(adaptation: Adaptation) -> None:
    if adaptation.utterance_prior and not adaptation.methods:
        raise InputError("adaptation.utterance_prior needs a method, as in adaptation=cmllr")


def _can_warp(front_end: FrontEnd) -> bool:
    return front_end.extractor.warps(np.ones(1)) is not None


def _best_values(given: TrainConfig) -> dict[str, Any]:
    """The C runtime has no lattices, so a recognizer that it covers keeps to the best path."""
    is_encoded = given.features.kind == "encoder"
    return {
        "baseline.word_position": True,
        "baseline.count_pronunciations": True,
        "baseline.sat_rounds": SAT_ROUNDS if given.sat else 0,
        "search.lm_weight": ENCODER_WEIGHT if is_encoded else SearchSettings.lm_weight,
        "search.least_errors": given.sat or is_encoded or given.model.name == "full",
        "adaptation.confidence_of": CONFIDENCE_OF,
    }


def _sized_values(given: TrainConfig, facts: Facts) -> dict[str, Any]:
    sizes = Sizes.of(facts.seconds, facts.phones, facts.front_end.extractor)
    of_model = {"compact": _compact_values, "full": _full_values}.get(given.model.name)
    return {"baseline.states": sizes.states} | (of_model(given, sizes, facts) if of_model else {})


def _compact_values(given: TrainConfig, sizes: Sizes, facts: Facts) -> dict[str, Any]:
    values = {} if given.init else _model_values(given, sizes, facts)
    values["gradient.epochs"] = _divided_by_copies(given, sizes.epochs)
    # Speakers' transforms do much the same as these, which are then there for the asking.
    if given.sat or given.gradient.epochs == 0:
        return values | {"gradient.learn_transform": bool(given.sat and given.gradient.context)}
    own_dim = values.get("model.dim") if given.model.dim is None else given.model.dim
    return values | _transform_values(given, sizes, facts, bool(given.lda.dim or own_dim))


def _full_values(given: TrainConfig, sizes: Sizes, facts: Facts) -> dict[str, Any]:
    """Gradient training has been seen to help it only with hours of cepstra."""
    is_cepstral = _can_warp(facts.front_end)
    if facts.seconds <= LARGE_CORPUS or not is_cepstral or given.init or given.gradient.epochs == 0:
        return {}
    return {
        "gradient.epochs": _divided_by_copies(given, FULL_SHARE_OF_EPOCHS * sizes.epochs),
        "gradient.learning_rate": FULL_LEARNING_RATE,
    } | _transform_values(given, sizes, facts, bool(given.lda.dim))


def _divided_by_copies(given: TrainConfig, epochs: float) -> float:
    """So that copies of the speech add no steps."""
    return round(epochs / ((1 + given.robust) * (1 + len(given.speeds))), 2)


def _transform_values(
    given: TrainConfig, sizes: Sizes, facts: Facts, is_projected: bool
) -> dict[str, Any]:
    """Gradient training learns the frames' transform, and widens it if it is a projection."""
    values: dict[str, Any] = {"gradient.learn_transform": True}
    may_widen = not given.init and given.gradient.learn_transform is not False
    if is_projected and given.lda.context and may_widen:
        values["gradient.context"] = max(sizes.context, given.lda.context)
    if _can_warp(facts.front_end):
        values["gradient.warp"] = WARP
    return values


def _model_values(given: TrainConfig, sizes: Sizes, facts: Facts) -> dict[str, Any]:
    """A projection is left out where a key that was given says what the frames are."""
    values = {f"model.{name}": getattr(sizes, name) for name in ("rank", "best", "gaussians")}
    has_frames = given.lda.dim or given.features.deltas != FrontEndSettings.deltas
    is_widened = given.sat and given.gradient.context  # which needs a projection
    if not has_frames and (is_widened or not given.sat):
        width = (2 * (given.lda.context or 0) + 1) * facts.front_end.extractor.dim
        values["model.dim"] = min(sizes.dim, width)
    return values


def _quick(plan: TrainConfig) -> TrainConfig:
    values = values_by_key(plan)
    caps = {key: cap for cap, keys in QUICK_CAPS.items() for key in keys.split() if key in values}
    changes = {key: min(values[key], cap) for key, cap in caps.items()}
    sizes = "gaussians", "monophone_gaussians", "selector_gaussians"
    return with_values(plan, changes | {f"baseline.{name}": QUICK_GAUSSIANS for name in sizes})


def as_configured(recognizer: Recognizer, config: CommonConfig) -> Recognizer:
    """With the adaptation and the selection that the keys name, which may be its own."""
    given, own = config.adaptation, recognizer.adaptation if config.adaptation.stored else None
    confidence_of = given.confidence_of or (own.confidence_of if own else CONFIDENCE_OF)
    adaptation = _over(own, part_of(replace(given, confidence_of=confidence_of), Adaptation))
    adaptation = replace(adaptation, confidence_of=confidence_of)
    _check_shifts(adaptation)
    if config.selection.method == "stored":
        changes = part_of(replace(config.selection, method="none"), SelectionSettings)
        selection = _over(recognizer.selection, changes)
    else:
        selection = part_of(config.selection, SelectionSettings)
    return replace(
        recognizer,
        adaptation=adaptation if adaptation.methods or adaptation.incremental else None,
        selection=None if selection.method == "none" else selection,
    )


def _over(stored: Settings | None, given: Any) -> Any:
    """The stored settings, but for those given that are not the defaults."""
    usual = vars(type(given)())
    changes = {name: value for name, value in vars(given).items() if value != usual[name]}
    return given if stored is None else with_values(stored, changes)
