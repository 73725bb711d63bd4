"""The typed schemas that Hydra checks every key against."""

import difflib
import math
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf

from sgmm.base.errors import InputError
from sgmm.base.settings import SettingError, Settings, choice, number
from sgmm.base.settings import leaves as leaves
from sgmm.compression.integration import IntegrationSettings
from sgmm.compression.quantization import SCHEMES, QuantizationSettings
from sgmm.corpus.settings import DataSettings
from sgmm.features.extraction import NoiseSettings
from sgmm.features.settings import NORMALIZATIONS, FrontEndSettings
from sgmm.hmm.beam_search import SearchSettings
from sgmm.recipes.stages.baseline import BaselineSettings
from sgmm.recipes.stages.custom import CustomConfig
from sgmm.recipes.stages.full import FullConfig
from sgmm.recipes.stages.integration import IntegratedConfig
from sgmm.recipes.stages.models import CompactConfig, ModelConfig, SemiContinuousConfig
from sgmm.recipes.stages.tied import TiedConfig
from sgmm.recipes.stages.transforms import LdaSettings
from sgmm.recognition.passes import CONFIDENCES, Adaptation
from sgmm.selection.methods import METHODS, SelectionSettings
from sgmm.training.gradient.augmentation import MOST_WARP
from sgmm.training.gradient.network import NetworkSettings
from sgmm.training.gradient.trainer import GradientSettings

SLOWEST, FASTEST = 0.5, 2.0


@dataclass
class AdaptationConfig(Adaptation):
    # None is for `sgmm.recipes.plan` to fill in.
    confidence_of: str | None = choice(None, CONFIDENCES)  # type: ignore[assignment, arg-type]
    stored: bool = False  # as a stored recognizer adapts, but for the keys that are changed


@dataclass
class SelectionConfig(SelectionSettings):
    method: str = choice("none", (*METHODS, "stored"))  # stored: likewise


@dataclass
class CommonConfig(Settings):
    """The keys of every command."""

    data: DataSettings = field(default_factory=DataSettings)
    noise: NoiseSettings = field(default_factory=NoiseSettings)
    adaptation: AdaptationConfig = field(default_factory=AdaptationConfig)
    selection: SelectionConfig = field(default_factory=SelectionConfig)
    device: str = "auto"
    threads: int = 0  # of each process; 0: torch's choice, or under torchrun a share of the cores
    seed: int = 0
    cache_dir: str | None = None
    decode_test: bool = True  # False while settings are being chosen
    trust: bool = False  # let a stored recognizer import the class that it names
    label: str | None = None  # the run's name in a report
    series: str | None = None  # the line that it lies on in a report's plots


@dataclass
class GradientConfig(GradientSettings):
    """None is for `sgmm.recipes.plan` to fill in."""

    epochs: float | None = None  # type: ignore[assignment]
    learning_rate: float | None = number(None, above=0)  # type: ignore[assignment]
    learn_transform: bool | None = None  # type: ignore[assignment]
    warp: float | None = number(None, most=MOST_WARP)  # type: ignore[assignment]
    context: int | None = None  # frames on each side that a learned transform reads; 0: as it was


@dataclass
class FeaturesConfig(FrontEndSettings):
    """Likewise."""

    deltas: int | None = number(None, most=4)  # type: ignore[assignment]
    normalize: str | None = choice(None, NORMALIZATIONS)  # type: ignore[assignment, arg-type]


@dataclass
class LdaConfig(LdaSettings):
    """Likewise."""

    dim: int | None = None  # type: ignore[assignment]
    context: int | None = None  # type: ignore[assignment]


@dataclass
class BaselineConfig(BaselineSettings):
    """Likewise."""

    word_position: bool | None = None  # type: ignore[assignment]
    count_pronunciations: bool | None = None  # type: ignore[assignment]
    sat_rounds: int | None = None  # type: ignore[assignment]


@dataclass
class SearchConfig(SearchSettings):
    """Likewise."""

    lm_weight: float | None = number(None, above=0)  # type: ignore[assignment]
    least_errors: bool | None = None  # type: ignore[assignment]


@dataclass
class TrainConfig(CommonConfig):
    """The keys of `sgmm train`."""

    recipe: str = choice("best", ("best", "plain"))  # what the keys that are None become
    features: FeaturesConfig = field(default_factory=FeaturesConfig)
    lda: LdaConfig = field(default_factory=LdaConfig)
    sat: bool = False  # speaker adaptive training
    robust: bool = False  # train on noisy, reverberant and telephone copies too
    speeds: list[float] = field(default_factory=list)  # train on copies at these speeds too
    baseline: BaselineConfig = field(default_factory=BaselineConfig)
    model: Any = MISSING
    init: str | None = None  # a recognizer whose shared Gaussians and subspace to start from
    train_minutes: float = 0.0  # use only so much of the training speech; 0: all
    gradient: GradientConfig = field(default_factory=GradientConfig)
    teacher: str = "baseline"  # baseline or full, to distil; or a recognizer, which labels too
    least_confidence: float = number(0.5, most=1)  # of a model-labelled word that is trained on
    network: NetworkSettings = field(default_factory=NetworkSettings)
    quantization: QuantizationSettings = field(default_factory=QuantizationSettings)
    aware_epochs: float = 0.0  # of quantization-aware training
    search: SearchConfig = field(default_factory=SearchConfig)
    tune: bool = True  # choose the weight and penalty on dev
    alignments: bool = False  # write a TextGrid for each recording of the corpus
    quick: bool = False  # cap every size and count, to try a recipe out
    variants: list[str] = field(default_factory=list)  # one run for each line of overrides
    plots: list[str] = field(default_factory=list)  # results to plot the variants' WER against

    def __post_init__(self) -> None:
        super().__post_init__()
        is_sound = all(SLOWEST <= speed <= FASTEST and speed != 1 for speed in self.speeds)
        if not is_sound or len({*self.speeds}) < len(self.speeds):
            wanted = f"different factors from {SLOWEST} to {FASTEST}, other than 1"
            raise SettingError(f"speeds must be {wanted}, not {self.speeds}")

    @property
    def stored_teacher(self) -> str | None:
        return None if self.teacher in ("baseline", "full") else self.teacher

    @property
    def follows_best_recipe(self) -> bool:
        """The paper's procedure is left plain."""
        return self.recipe == "best" and getattr(self.model, "procedure", None) != "paper"


@dataclass
class SearchChanges(Settings):
    """A value left empty is the recognizer's own."""

    lm_weight: float | None = number(None, above=0)
    insertion_penalty: float | None = number(None, least=-math.inf)
    beam: float | None = number(None, above=0)
    min_active: int | None = None
    max_active: int | None = number(None, above=0)
    least_errors: bool | None = None


@dataclass
class StoredConfig(CommonConfig):
    """The keys of every command that starts from a stored recognizer."""

    search: SearchChanges = field(default_factory=SearchChanges)
    tune: bool = False


@dataclass
class EvaluateConfig(StoredConfig):
    recognizer: str = MISSING
    rank: int | None = None  # cut a compact model to this rank first; None: its own


@dataclass
class QuantizeConfig(QuantizationSettings, EvaluateConfig):
    scheme: str = choice("5m3v", SCHEMES)


@dataclass
class IntegrateConfig(IntegrationSettings, StoredConfig):
    recognizers: list[str] = MISSING
    adapt_to: list[str] = field(default_factory=list)  # recordings of one speaker
    closest: int = 3  # sources that are kept for that speaker


SCHEMAS: dict[str, type] = {
    "train": TrainConfig,
    "evaluate": EvaluateConfig,
    "quantize": QuantizeConfig,
    "integrate": IntegrateConfig,
}
MODELS = [
    ModelConfig,
    CompactConfig,
    SemiContinuousConfig,
    FullConfig,
    TiedConfig,
    IntegratedConfig,
    CustomConfig,
]


def register() -> None:
    """Make the schemas known to Hydra."""
    store = ConfigStore.instance()
    for name, schema in SCHEMAS.items():
        store.store(f"{name}_schema", schema)
    for model in MODELS:
        store.store(f"{model.name}_schema", model, "model")


def settings_of(composed: DictConfig, prefix: str = "") -> Any:
    """The schema's objects, checked and frozen.

    Hydra lets `+key=value` add any key. One that nothing would read is refused.
    """
    kind: Any = OmegaConf.get_type(composed)
    known, values = [each.name for each in fields(kind)], dict[str, Any]()
    for key in map(str, composed):
        value = composed[key]
        if is_dataclass(OmegaConf.get_type(value) if isinstance(value, DictConfig) else None):
            value = settings_of(value, f"{prefix}{key}.")
        values[key] = OmegaConf.to_object(value) if OmegaConf.is_config(value) else value
    added = {key: values.pop(key) for key in [*values] if key not in known}
    try:
        settings = kind(**values)
    except SettingError as error:
        raise InputError(prefix + error.cause) from error
    options = [*added, *values.get("options", ())]
    if options and not getattr(settings, "takes_options", False):
        raise InputError(_unread(prefix, options[0], known))
    if added:
        settings.options |= added
    return settings if prefix else settings.freeze()


def _unread(prefix: str, key: str, known: list[str]) -> str:
    if key == "_target_":
        return f"{prefix}{key} needs model=custom, and is then given without a +"
    close = difflib.get_close_matches(key, known, 1)
    hint = f"; did you mean {prefix}{close[0]}?" if close else ""
    return f"nothing reads the key {prefix}{key}{hint}"
