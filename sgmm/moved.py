"""Import paths of earlier releases, whose code now lives elsewhere."""

from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "sgmm.training.full_ubm": "sgmm.training.full.ubm",
    # These made the arguments of released calls.
    "sgmm.training.statistics": "sgmm.models.mixtures",
    "sgmm.models.ragged": "sgmm.ops.ragged",
    "sgmm.models.triangles": "sgmm.ops.triangles",
    "sgmm.corpus.audio": "sgmm.corpus.formats.audio",
    "sgmm.corpus.lexicon": "sgmm.corpus.formats.lexicon",
}
# Functions that are now methods.
ADDED = {
    "sgmm.training.statistics": {"accumulate": lambda mixtures, batch: mixtures.statistics(*batch)}
}


class Forwarder:
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader) if name in MOVED else None

    def create_module(self, spec: ModuleSpec) -> None:
        """Python's blank module will do."""

    def exec_module(self, module: ModuleType) -> None:
        names = vars(import_module(MOVED[module.__name__])) | ADDED.get(module.__name__, {})
        vars(module).update({name: x for name, x in names.items() if not name.startswith("__")})
