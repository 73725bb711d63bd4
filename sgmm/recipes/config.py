"""The typed schemas that Hydra checks every key against. `plan.py` fills in what is None."""

import difflib
from collections.abc import Iterable
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, DictConfig, OmegaConf

from sgmm.base.errors import InputError
from sgmm.base.settings import SettingError, Settings, choice, number, values_by_key, with_nulls
from sgmm.compression.integration import IntegrationSettings
from sgmm.compression.quantization import SCHEMES, QuantizationSettings
from sgmm.corpus.settings import DataSettings
from sgmm.features.extraction import NoiseSettings
from sgmm.features.settings import FrontEndSettings
from sgmm.hmm.beam_search import SearchSettings
from sgmm.recipes.stages.baseline import BaselineSettings
from sgmm.recipes.stages.custom import CustomConfig
from sgmm.recipes.stages.full import FullConfig
from sgmm.recipes.stages.integration import IntegratedConfig
from sgmm.recipes.stages.models import CompactConfig, ModelConfig, SemiContinuousConfig, TiedConfig
from sgmm.recipes.stages.transforms import LdaSettings
from sgmm.recognition.passes import Adaptation
from sgmm.selection.methods import METHODS, SelectionSettings
from sgmm.training.gradient.network import NetworkSettings
from sgmm.training.gradient.trainer import GradientSettings

SLOWEST, FASTEST = 0.5, 2.0
HYBRID_KEYS = ("mmi_epochs", "rank", "context", "spacing", "jitter", "weight", "model_weight")
REMOVED = {
    "adaptation.utterance_prior": "leave it out, for one transform of each speaker",
    "search.least_errors": "leave it out, for the best path",
    "gradient.distillation": "leave it out, with any teacher that is not for data.untranscribed",
    "model.speaker_dim": "leave it out, and adapt with adaptation=thorough",
    **{f"network.{key}": "leave it out, and give robust=true for a network" for key in HYBRID_KEYS},
}
# In a wheel the configs are inside the package; in a checkout, beside it.
_PACKAGE = Path(__file__).resolve().parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"


@with_nulls()
class AdaptationConfig(Adaptation):
    stored: bool = False  # The keys that are None are as a stored recognizer has them.


@with_nulls()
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


@with_nulls("epochs", "learning_rate", "learn_transform", "warp")
class GradientConfig(GradientSettings):
    context: int | None = None  # frames on each side that a learned transform reads; 0: as it was


@with_nulls("epochs")
class NetworkConfig(NetworkSettings): ...


@with_nulls("deltas", "normalize")
class FeaturesConfig(FrontEndSettings): ...


@with_nulls()
class LdaConfig(LdaSettings): ...


@with_nulls("states", "gaussians", "word_position", "count_pronunciations", "sat_rounds")
class BaselineConfig(BaselineSettings): ...


@with_nulls("lm_weight", "beam", "pause_bonus")
class SearchConfig(SearchSettings): ...


@with_nulls()
class SearchChanges(SearchSettings): ...


@with_nulls("gaussians", "rank", "best")
class CompactSchema(CompactConfig): ...


@with_nulls("gaussians", "rank", "substates")
class FullSchema(FullConfig): ...


@dataclass
class TrainConfig(CommonConfig):
    """The keys of `sgmm train`."""

    recipe: str = choice("best", ("best", "plain"))  # what the keys that are None become
    features: FeaturesConfig = field(default_factory=FeaturesConfig)
    lda: LdaConfig = field(default_factory=LdaConfig)
    sat: bool = False  # speaker adaptive training
    robust: bool = False  # learn a front end, on speech that is degraded afresh in every pass
    speeds: list[float] = field(default_factory=list)  # train on copies at these speeds too
    baseline: BaselineConfig = field(default_factory=BaselineConfig)
    model: Any = MISSING
    init: str | None = None  # a recognizer whose shared Gaussians and subspace to start from
    train_minutes: float = 0.0  # use only so much of the training speech; 0: all
    gradient: GradientConfig = field(default_factory=GradientConfig)
    teacher: str | None = None  # a recognizer that labels data.untranscribed
    least_confidence: float = number(0.5, most=1)  # of a model-labelled word that is trained on
    network: NetworkConfig = field(default_factory=NetworkConfig)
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
    def follows_best_recipe(self) -> bool:
        """The paper's procedure is left plain."""
        return self.recipe == "best" and getattr(self.model, "procedure", None) != "paper"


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
    CompactSchema,
    SemiContinuousConfig,
    FullSchema,
    TiedConfig,
    IntegratedConfig,
    CustomConfig,
]
SIZES = {
    BaselineConfig: ("states", "gaussians"),
    CompactSchema: ("gaussians",),
    FullSchema: ("gaussians", "rank", "substates"),
}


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
        raise InputError(_unread(prefix, options[0], [prefix + name for name in known]))
    if added:
        settings.options |= added
    for name in SIZES.get(kind, ()):
        if values[name] == 0:
            raise InputError(f"{prefix}{name} must be above 0, or null to follow the speech")
    return settings if prefix else settings.freeze()


def _unread(prefix: str, key: str, known: list[str]) -> str:
    if key == "_target_":
        return f"{prefix}{key} needs model=custom, and is then given without a +"
    return f"nothing reads the key {prefix}{key}{_advice(prefix + key, known)}"


def no_such_key(command: str, key: str) -> str:
    """What to say of a key that Hydra could not override."""
    known = {*values_by_key(SCHEMAS[command]())}
    known |= {each for model in MODELS for each in values_by_key(model(), "model.")}
    if key in known:
        return f"{key} does not apply to this command or model"
    return f"there is no key {key}{_advice(key, known)}"


def _advice(key: str, known: Iterable[str]) -> str:
    if key in REMOVED:
        return f" any more: {REMOVED[key]}"
    close = difflib.get_close_matches(key, known, 1)
    return f"; did you mean {close[0]}?" if close else ""
