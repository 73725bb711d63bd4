"""What a stage returns, in one file of tensors and JSON. Nothing is pickled."""

from dataclasses import fields, is_dataclass
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

import numpy as np
import torch
from torch import Tensor

from sgmm.base.errors import InputError
from sgmm.base.storage import read_tensors, write_tensors
from sgmm.features.feature_set import pieces_of
from sgmm.models.base import AcousticModel
from sgmm.models.serialization import describe, rebuild


def write_value(path: Path, value: Any) -> None:
    """Models, tensors, arrays, and our own records and plain containers of those.

    A path stands for the file of that name beside this one, wherever their folder has gone.
    """
    tensors: dict[str, Tensor] = {}

    def packed(value: Any) -> Any:
        name = str(len(tensors))
        if isinstance(value, Tensor | np.ndarray):
            tensors[name] = torch.as_tensor(value, device=getattr(value, "device", "cpu"))
            return {"tensor" if isinstance(value, Tensor) else "array": name}
        if isinstance(value, AcousticModel):
            return {"model": [describe(value, tensors, f"{name}."), f"{name}."]}
        if isinstance(value, Path):
            return {"file": str(value.relative_to(path.parent))}
        if isinstance(value, list) and value and isinstance(value[0], np.ndarray):
            return {"rows": [packed(np.concatenate(value)), list(map(len, value))]}
        if is_dataclass(value) or hasattr(value, "_fields"):
            names = getattr(value, "_fields", None) or [each.name for each in fields(value)]
            kind, parts = type(value), tuple(getattr(value, each) for each in names)
            return {"record": [f"{kind.__module__}:{kind.__name__}", packed(parts)]}
        if isinstance(value, dict):
            return {"dict": {key: packed(each) for key, each in value.items()}}
        return list(map(packed, value)) if isinstance(value, list | tuple) else value

    write_tensors(path, tensors, {"value": packed(value)})


@torch.inference_mode(False)  # or a model could never be trained
def read_value(path: Path, device: torch.device) -> Any:
    """With models and tensors on the device, and lists in place of plain tuples."""
    tensors, header = read_tensors(path)

    def unpacked(value: Any) -> Any:
        if not isinstance(value, dict):
            return list(map(unpacked, value)) if isinstance(value, list) else value
        match next(iter(value.items())):
            case "tensor", name:
                return tensors[name].to(device, copy=True)
            case "array", name:
                return tensors[name].numpy()
            case "model", (description, prefix):
                return rebuild(description, tensors, prefix).to(device)
            case "file", name:
                return path.parent / name
            case "rows", (flat, lengths):
                return pieces_of(unpacked(flat), lengths)
            case "dict", entries:
                return {key: unpacked(each) for key, each in entries.items()}
            case "record", (name, parts) if name.startswith("sgmm."):
                kind = resolve_name(name)
                if kind.__module__.startswith("sgmm.") and isinstance(kind, type):
                    return kind(*unpacked(parts))
        raise InputError("not what a stage of sgmm writes", path)

    return unpacked(header["value"])
