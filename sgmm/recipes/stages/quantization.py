"""The stage that quantizes a recognizer's acoustic model."""

from dataclasses import replace

from torch import Tensor

from sgmm.compression.quantization import QuantizationSettings, quantize
from sgmm.models.base import AcousticModel
from sgmm.models.wrappers import core_of
from sgmm.recipes.cache import Stage, first_rank_only
from sgmm.recipes.run import Run
from sgmm.recognition.recognizer import Recognizer


def quantize_recognizer(
    run: Run, recognizer: Recognizer, settings: QuantizationSettings, counts: Tensor | None = None
) -> Recognizer:
    """A feature transform shares the model's file, and is kept there as float16."""
    front_end = recognizer.front_end
    if front_end.transform is not None:
        front_end = front_end.with_transform(front_end.transform.half())
    reserved = sum(each.nbytes for each in front_end.tensors().values())
    model = run.cached(
        "quantization", quantized_model, recognizer.model, settings, counts, reserved
    )
    return replace(recognizer, model=model, front_end=front_end)


@first_rank_only
def quantized_model(
    stage: Stage,
    source: AcousticModel,
    settings: QuantizationSettings,
    counts: Tensor | None,
    reserved: int,
) -> AcousticModel:
    weights = None if counts is None else counts.to(stage.device)
    model = quantize(source, settings, weights, reserved)
    before, after = (getattr(core_of(each).resolved(), "rank", 0) for each in (source, model))
    if after != before:
        chosen = f"rank {after} of {before} loses least in {settings.bytes} bytes"
        stage.record.notes.append(f"quantization: {chosen}")
    return model
