"""Boundaries in languages that a recognizer never heard: python -m scripts.benchmark.voxangeles DIR

DIR holds VoxAngeles (Chodroff et al., 2024; CC BY-NC), with the archives of `data/audited_aligned`
unpacked in audited/ and those of `processing/forced_alignment/mfa_aligned` in mfa/. Its boundaries
are phoneticians' corrections of that MFA output, so where they changed nothing MFA has no error.
"""

import argparse
import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np

from sgmm.cli import main
from sgmm.corpus.formats.tiers import Interval
from sgmm.reporting.references import labelled_tiers
from sgmm.reporting.tables import table

MOVED_SECONDS = 0.001  # Further apart, a phonetician moved MFA's boundary.


def phones_in(path: Path) -> list[Interval]:
    return next(tier for name, tier in labelled_tiers(path).items() if name.startswith("phone"))


def edges(path: Path) -> np.ndarray:
    """Of a word's phones, in seconds."""
    phones = phones_in(path) if path.exists() else []
    return np.array([each.start for each in phones] + [each.end for each in phones[-1:]])


def align(recognizer: str, audited: Path, work: Path, keys: list[str]) -> None:
    """As a linguist would: one speaker's recordings, a word for each, and a dictionary."""
    (speaker := work / "talks" / audited.name).mkdir(parents=True)
    entries = []
    for number, grid in enumerate(sorted(audited.glob("*.TextGrid"))):
        phones = phones_in(grid)
        word = "w" + "".join(chr(ord("a") + int(digit)) for digit in str(number))
        entries.append(f"{word}\t{' '.join(each.label for each in phones)}\n")
        (speaker / f"{grid.stem}.wav").symlink_to(grid.with_suffix(".wav").resolve())
        (speaker / f"{grid.stem}.txt").write_text(word)
    (work / "words.dict").write_text("".join(entries), "utf-8")
    options = ["--lexicon", str(work / "words.dict"), "--output", str(work / "grids"), *keys]
    with contextlib.redirect_stdout(io.StringIO()):
        main(["align", recognizer, str(work / "talks"), *options])


def row(name: str, errors: list[np.ndarray], moved: list[np.ndarray]) -> list[str]:
    """The interval is by resampling the files."""
    sums, counts = np.array([(np.abs(x).sum(), len(x)) for x in errors]).T
    picks = np.random.default_rng(0).integers(len(sums), size=(1000, len(sums)))
    low, high = np.percentile(sums[picks].sum(1) / counts[picks].sum(1), (2.5, 97.5))
    sizes, biases = np.abs(np.concatenate(errors)), np.mean([x[[0, -1]] for x in errors], 0)
    figures = np.median(sizes), sizes[np.concatenate(moved)].mean(), *biases
    return [name, f"{sizes.mean():.1f} ({low:.1f} to {high:.1f})", *map("{:.1f}".format, figures)]


def compare(recognizer: str, root: Path, languages: list[Path], keys: list[str]) -> str:
    errors: dict[str, list[np.ndarray]] = {"sgmm": [], "MFA": []}
    files = aligned = 0
    for audited in languages:
        with tempfile.TemporaryDirectory() as work:
            align(recognizer, audited, Path(work), keys)
            for grid in sorted(audited.glob("*.TextGrid")):
                name, right = Path(audited.name, grid.name), edges(grid)
                ours, theirs = edges(Path(work, "grids", name)), edges(root / "mfa" / name)
                files, aligned = files + 1, aligned + (len(ours) == len(right))
                if len(ours) == len(theirs) == len(right):  # Some phones were added or dropped.
                    errors["sgmm"].append(1000 * (ours - right))
                    errors["MFA"].append(1000 * (theirs - right))
    moved = [np.abs(each) > 1000 * MOVED_SECONDS for each in errors["MFA"]]
    header = ["ms", "mean error", "median", "where moved", "bias at the start", "at the end"]
    return (
        f"{aligned} of {files} files aligned in {len(languages)} languages; {len(moved)} compared, "
        f"in which {np.concatenate(moved).mean():.0%} of MFA's boundaries were moved\n"
    ) + table(header, [row(name, own, moved) for name, own in errors.items()])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", type=Path)
    parser.add_argument("--recognizer", default="english")
    parser.add_argument("--languages", default="[a-g]??", help="a pattern of their codes")
    options, others = parser.parse_known_args()  # The others go to `sgmm align`.
    folders = sorted((options.root / "audited").glob(options.languages))
    print(compare(options.recognizer, options.root, folders, others))
