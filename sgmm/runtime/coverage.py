"""What the C runtime covers. Anything else is refused by name, and never approximated."""

from collections.abc import Collection
from dataclasses import fields
from typing import Any

from sgmm.base.errors import InputError
from sgmm.decoding.graphs import NgramGraph
from sgmm.features.learned import Learned
from sgmm.features.maps import Deltas, Project, Splice
from sgmm.models.base import AcousticModel
from sgmm.models.compact import CompactSGMM, SemiContinuous
from sgmm.models.gmm import GMM
from sgmm.models.quantized.gmm import QuantizedGMM
from sgmm.models.quantized.packed import PackedModel
from sgmm.models.transformed import Transformed
from sgmm.recognition.recognizer import Recognizer

# A setting that is not named here must have its default.
FEATURE_KEYS = {"sample_rate", "cepstra", "mel_bins", "deltas", "extend_band"}
FEATURE_KEYS |= {"normalize", "normalize_variance"}
SEARCH_KEYS = {"lm_weight", "insertion_penalty", "beam", "min_active", "max_active", "pause_bonus"}
MOST_ACTIVE = 1 << 20


def transforms_and_core(model: AcousticModel) -> tuple[list[Transformed], AcousticModel]:
    """The affine maps in front of a model, outermost first, and the plain model behind them."""
    maps = []
    while True:
        if isinstance(model, PackedModel | QuantizedGMM):
            model = model.resolved()
        elif type(model) is Transformed:
            maps.append(model)
            model = model.model
        else:
            return maps, model


def check_covered(recognizer: Recognizer) -> None:
    """Raise an InputError that names all that the runtime could not do as Python does."""
    front_end, decoder = recognizer.front_end, recognizer.decoder
    core, lacking = transforms_and_core(recognizer.model)[1], []
    if type(core) not in (GMM, CompactSGMM, SemiContinuous):  # A subclass may score otherwise.
        kind = vars(type(core)).get("kind") or type(core).__name__
        lacking.append(f"a {kind} model (only gmm, compact and semicontinuous)")
    if not front_end.extractor.reads_audio:
        lacking.append("ready-made features")
    if not isinstance(front_end.extractor, Learned):
        lacking += _changed("features", front_end.settings, FEATURE_KEYS)
    widening, *later = map(type, front_end.maps)
    others = [widening] * (widening not in (Deltas, Splice)) + [
        x for x in later if x is not Project
    ]
    lacking += [f"the feature map {each.__name__}" for each in others]
    if recognizer.adaptation:
        lacking.append("self-adaptation (--speaker builds in one speaker's transform instead)")
    if recognizer.selection and recognizer.selection.method != "none":
        lacking.append(f"selection={recognizer.selection.method}")
    if not isinstance(decoder.graph, NgramGraph):
        lacking.append("a graph of format 1 (sgmm customize upgrades it)")
    lacking += _changed("search", decoder.settings, SEARCH_KEYS)
    if decoder.settings.max_active > MOST_ACTIVE:
        lacking.append(f"search.max_active above {MOST_ACTIVE}")
    if lacking:
        raise InputError(f"the C runtime does not cover {'; '.join(lacking)}")


def _changed(group: str, settings: Any, covered: Collection[str]) -> list[str]:
    usual = type(settings)()
    values = {each.name: getattr(settings, each.name) for each in fields(settings)}
    return [
        f"{group}.{name}={str(value).lower() if isinstance(value, bool) else value}"
        for name, value in values.items()
        if name not in covered and value != getattr(usual, name)
    ]
