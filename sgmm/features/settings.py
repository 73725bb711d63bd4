"""The `features` keys."""

from dataclasses import dataclass, field
from typing import Any

from sgmm.base.settings import SettingError, Settings, choice, number

# Each kind's class of extractor, which is imported when it is first used.
EXTRACTORS = {
    "mfcc": "sgmm.features.cepstral.extractor:Cepstra",
    "plp": "sgmm.features.cepstral.extractor:Cepstra",
    "encoder": "sgmm.features.encoder:Encoder",
    "learned": "sgmm.features.learned:Learned",
    "custom": "sgmm.features.custom:CustomExtractor",
}
NORMALIZATIONS = ("speaker", "utterance", "running", "none")
ENCODER_KEYS = ("encoder", "layer", "components", "upsample", "bfloat16")


@dataclass
class FrontEndSettings(Settings):
    kind: str = choice("mfcc", EXTRACTORS)
    sample_rate: int = number(16000, least=2000, most=192_000)
    cepstra: int = number(13, least=1)
    mel_bins: int = number(23, least=3, most=256)
    deltas: int = number(2, most=4)
    normalize: str = choice("speaker", NORMALIZATIONS)
    normalize_variance: bool = False
    extend_band: bool = True  # Estimate the mel bins that narrow audio leaves empty.
    denoise: bool = False  # Take steady noise out of the mel energies.
    encoder: str | None = None  # a Hugging Face name, or a folder
    layer: int | None = number(None, least=1)  # of the encoder; None: its family's usual one
    components: int = number(128, least=1)  # principal ones of that layer, at most
    upsample: int = number(2, least=1, most=2)  # frames for each of the encoder's
    bfloat16: bool = False  # Run the encoder so, where the hardware has it.
    _target_: str | None = None  # custom: the extractor, as module.Class
    options: dict[str, Any] = field(default_factory=dict)  # custom: its arguments

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cepstra > self.mel_bins:
            raise SettingError(f"cepstra must be from 1 to mel_bins, not {self.cepstra}")
        if (self.kind == "custom") != bool(self._target_):
            raise SettingError("_target_=module.Class and features.kind=custom go together")
        if self.kind == "encoder" and not self.encoder:
            raise SettingError("kind=encoder needs features.encoder, a name or a folder")

    @property
    def takes_options(self) -> bool:
        """Whether a key that is no field is an argument of the user's class."""
        return self.kind == "custom"

    def refuse_changes(self, *names: str) -> None:
        """For an extractor that does not read these keys."""
        for name in names:
            if getattr(self, name) != getattr(FrontEndSettings, name):
                raise SettingError(f"features.{name} does not apply to features.kind={self.kind}")
