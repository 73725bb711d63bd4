"""Hashes of the package's own code, so that nothing cached outlives the code that made it."""

import hashlib
import re
from functools import cache
from pathlib import Path

PACKAGE = Path(__file__).resolve().parents[1]
# These only present results, so nothing that is cached depends on them.
PRESENTATION = ("recipes/board.py", "recipes/steps.py")
# It can store any model, but a stage rests only on those that it imports itself.
STORER = PACKAGE / "recipes/values.py"

_IMPORT = re.compile(r"^\s*(?:from|import) sgmm((?:\.\w+)*)(?: import (\([^)]*|.*))?", re.MULTILINE)


@cache
def module_digest(path: Path) -> str:
    """Of one file, and of all that it imports from this package, however indirectly."""
    found, pending = {path}, [path]
    while pending:
        new = _imported_by(pending.pop()) - found
        found |= new
        pending += new
    return hashlib.sha256(b"".join(map(_file_digest, sorted(found)))).hexdigest()


@cache
def _file_digest(path: Path) -> bytes:
    return hashlib.sha256(path.read_bytes()).digest()


@cache
def _imported_by(path: Path) -> set[Path]:
    if path == STORER:
        return set()
    candidates = []
    for module, names in _IMPORT.findall(path.read_text("utf-8")):
        base = PACKAGE.joinpath(*module.split("."))
        # An imported name may be a module itself.
        for stem in (base, *(base / name for name in re.findall(r"\w+", names))):
            candidates += [stem.with_suffix(".py"), stem / "__init__.py"]
    if path.parent == PACKAGE / "ops":  # `ops.dispatch` finds an op's faster forms by name.
        name = "__init__.py" if path.stem == "dispatch" else path.name
        candidates += path.parent.glob(f"*/{name}")
    # The package's own front page imports the recognizer, but only when asked for it.
    left_out = {PACKAGE / name for name in ("__init__.py", *PRESENTATION)}
    return {each for each in candidates if each.is_file()} - left_out
