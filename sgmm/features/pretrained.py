"""Pretrained speech networks, from a folder or the Hugging Face hub, cut off after one layer.

Only settings and tensors are read, and only transformers' own classes are run.
"""

import hashlib
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from pickle import UnpicklingError
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import gelu, layer_norm

from sgmm.base.errors import InputError

SAMPLE_RATE = 16000  # of both families
RAW = "-raw"  # after the hash of a network that takes its samples as they are
SETTINGS_FILES = "*processor_config.json"
# Whole or in shards, the preferred form first. Variants, as model.fp32-00001-of-00002, are not.
WEIGHT_FILES = (
    ("model.safetensors", "model.safetensors.index.json", "model-*.safetensors"),
    ("pytorch_model.bin", "pytorch_model.bin.index.json", "pytorch_model-*.bin"),
)
# The class in transformers for each `model_type`. XLS-R and MMS are of the type wav2vec2.
CLASSES = {
    "whisper": "WhisperModel",
    "wav2vec2": "Wav2Vec2Model",
    "hubert": "HubertModel",
    "wavlm": "WavLMModel",
}


class Network(nn.Module):
    """A recording is embedded by itself, since padding would change its normalisation."""

    width: int  # W
    layer: int  # counted from 1
    hop: int  # samples from one frame to the next
    centre: float  # the sample that the first frame is centred on
    most_frames = 1500  # at once
    rate = SAMPLE_RATE  # that its settings ask for
    normalizes = True  # whether the samples are brought to a usual level

    def embed(self, samples: Tensor) -> Tensor:
        """[N] to [T, W], with T at least N // hop - 1."""
        raise NotImplementedError

    def forward(self, embedded: Tensor, is_real: Tensor | None) -> Tensor:
        """[B, T, W] to the layer's output [B, T, W]. `is_real` [B, T] is false on padding."""
        raise NotImplementedError

    def digest(self) -> str:
        """Of the weights' values alone: transformers renames them from time to time."""
        arrays = (each.detach().cpu().contiguous().numpy() for each in self.parameters())
        parts = sorted(hashlib.sha256(array.data).digest() for array in arrays)
        return hashlib.sha256(b"".join(parts)).hexdigest()[:32] + RAW * (not self.normalizes)


class Whisper(Network):
    """Its encoder (Radford et al., 2023), without the padding to 30 s."""

    hop, centre = 320, 0.0
    WINDOW, MEL_HOP = 400, 160
    RANGE = 8.0  # of the mel energies, in powers of ten

    def __init__(self, model: Any, layer: int | None) -> None:
        from transformers import WhisperFeatureExtractor

        super().__init__()
        encoder, config = model.encoder, model.config
        self.width, self.most_frames = config.d_model, config.max_source_positions
        self.layer = _checked_layer(layer, len(encoder.layers), len(encoder.layers))
        self.first, self.second = encoder.conv1, encoder.conv2
        self.positions, self.layers = encoder.embed_positions, encoder.layers[: self.layer]
        filters = WhisperFeatureExtractor(config.num_mel_bins).mel_filters
        self.filters = nn.Buffer(torch.tensor(filters.T, dtype=torch.float32))

    def embed(self, samples: Tensor) -> Tensor:
        window = torch.hann_window(self.WINDOW, device=samples.device)
        spectra = torch.stft(samples, self.WINDOW, self.MEL_HOP, window=window, return_complex=True)
        powers = (spectra.real.square() + spectra.imag.square())[:, :-1]
        levels = (self.filters @ powers).clamp(min=1e-10).log10()
        levels = (levels.maximum(levels.max() - self.RANGE) + 4) / 4
        return gelu(self.second(gelu(self.first(levels)))).T

    def forward(self, embedded: Tensor, is_real: Tensor | None) -> Tensor:
        positions = self.positions.weight[: embedded.shape[1]]
        hidden, mask = embedded + positions, None if is_real is None else is_real[:, None, None]
        for layer in self.layers:
            hidden = layer(hidden, mask)
        return hidden - positions  # which say nothing about the sound


class Wav2Vec(Network):
    """wav2vec 2.0 (Baevski et al., 2020) and the networks of its shape."""

    def __init__(self, model: Any, layer: int | None, normalizes: bool) -> None:
        super().__init__()
        config, depth = model.config, len(model.encoder.layers)
        # The last layers serve the task that it was pretrained on, more than they do phones.
        self.layer = _checked_layer(layer, depth, math.ceil(0.75 * depth))
        self.width, self.hop = config.hidden_size, math.prod(config.conv_stride)
        spans = enumerate(config.conv_kernel)
        self.centre = sum((size - 1) * math.prod(config.conv_stride[:k]) for k, size in spans) / 2
        self.convolutions, self.projection = model.feature_extractor, model.feature_projection
        self.encoder, self.normalizes = model.encoder, normalizes
        self.encoder.layers = self.encoder.layers[: self.layer]
        if config.do_stable_layer_norm:  # Then this one follows the last layer.
            self.encoder.layer_norm = nn.Identity()

    def embed(self, samples: Tensor) -> Tensor:
        if self.normalizes:
            samples = layer_norm(samples, samples.shape, eps=1e-7)
        projected = self.projection(self.convolutions(samples[None]).mT)
        return (projected[0] if isinstance(projected, tuple) else projected)[0]

    def forward(self, embedded: Tensor, is_real: Tensor | None) -> Tensor:
        return self.encoder(embedded, attention_mask=is_real)[0]


def load_network(name: str, layer: int | None) -> Network:
    """Frozen, in float32 on the host. With no `layer`, the family's usual one."""
    try:
        import transformers
    except ImportError:
        raise InputError("a pretrained encoder needs: pip install 'sgmm[encoder]'") from None
    folder = _folder_of(name)
    if not (folder / "config.json").exists():
        raise InputError("not an encoder: it has no config.json", name)
    with _loading(name, transformers.logging):
        kind = transformers.PreTrainedConfig.get_config_dict(folder)[0].get("model_type")
        preprocessing = _preprocessing(folder)
    if kind not in [*CLASSES]:
        raise InputError(f"its model_type is {kind!r}, not one of {', '.join(CLASSES)}", name)
    with _loading(name, transformers.logging), torch.random.fork_rng([]):
        model, report = getattr(transformers, CLASSES[kind]).from_pretrained(
            folder,
            local_files_only=True,
            dtype=torch.float32,
            weights_only=True,  # A pickle could run code, and so could a kernel on the hub.
            attn_implementation="eager" if kind == "wavlm" else "sdpa",
            output_loading_info=True,
        )
    weights = dict(model.named_parameters())
    normalizes = preprocessing.get("do_normalize", True)
    network = Whisper(model, layer) if kind == "whisper" else Wav2Vec(model, layer, normalizes)
    network.rate = preprocessing.get("sampling_rate", SAMPLE_RATE)
    used = {*map(id, network.parameters())}
    if missing := sorted(key for key in report["missing_keys"] if id(weights.get(key)) in used):
        raise InputError(f"its file lacks {len(missing)} weights, such as {missing[0]}", name)
    return network.eval().requires_grad_(False)


def find_encoder(name: str, recognizer: Path) -> str:
    """Where the encoder that a stored recognizer names is now, if the two were moved together.

    The hash of its weights then tells whether it is the same one.
    """
    path = Path(name).expanduser()
    starts = range(len(path.parts) if path.is_absolute() else 1)
    bases = Path.cwd(), recognizer.absolute(), *recognizer.absolute().parents
    places = (base.joinpath(*path.parts[start:]) for start in starts for base in bases)
    return str(next((place for place in places if os.path.exists(place / "config.json")), name))


def _folder_of(name: str) -> Path:
    """The hub is asked only for what its cache lacks."""
    from huggingface_hub import snapshot_download

    if (folder := Path(name).expanduser()).is_dir():
        return folder
    if folder.is_absolute() or name.startswith(".") or folder.exists():
        moved = "a recognizer names it as features.encoder in its recognizer.json"
        raise InputError(f"no such folder of an encoder ({moved})", name)
    for is_cached, weights in product((True, False), WEIGHT_FILES):
        files = ["config.json", SETTINGS_FILES, *weights]
        try:
            folder = Path(snapshot_download(name, allow_patterns=files, local_files_only=is_cached))
        except Exception as error:  # of the hub's client, or of its HTTP library
            if is_cached:
                continue
            cause = "no such folder, and the Hugging Face hub did not give it"
            raise InputError(f"{cause}: {_first_line(error)}", name) from error
        has_settings = any(folder.glob(SETTINGS_FILES)) or not is_cached
        if has_settings and any((folder / each).exists() for each in weights):
            break
    return folder


def _preprocessing(folder: Path) -> dict[str, Any]:
    from transformers import FeatureExtractionMixin

    if not any(folder.glob(SETTINGS_FILES)):
        return {}
    return dict(FeatureExtractionMixin.get_feature_extractor_dict(folder)[0])


def _checked_layer(layer: int | None, depth: int, usual: int) -> int:
    if layer is not None and layer > depth:
        raise InputError(f"features.layer must be from 1 to {depth}, not {layer}")
    return layer or usual


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0] or type(error).__name__


@contextmanager
def _loading(name: str, logging: Any) -> Iterator[None]:
    """A failure is one line, and the unused weights of a decoder or a head are not listed."""
    level, has_bars = logging.get_verbosity(), logging.is_progress_bar_enabled()
    logging.set_verbosity_error()
    logging.disable_progress_bar()
    try:
        yield
    except UnpicklingError as error:
        cause = "its weights are corrupt, or hold more than tensors and so could run code"
        raise InputError(f"cannot load the encoder: {cause}", name) from error
    except Exception as error:  # transformers and safetensors raise a dozen kinds
        raise InputError(f"cannot load the encoder: {_first_line(error)}", name) from error
    finally:
        logging.set_verbosity(level)
        if has_bars:
            logging.enable_progress_bar()
