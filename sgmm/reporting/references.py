"""Comparing alignments with a folder of someone's own TextGrids."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from sgmm.alignment.accuracy import KINDS, TOLERANCES, Accuracy
from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.corpus.formats.textgrid import read_tiers, tier_role
from sgmm.corpus.formats.tiers import Interval
from sgmm.corpus.layouts.base import files_under
from sgmm.reporting.tables import table

PAUSES = {"h#", "pau", "epi", "{sl}"}  # besides those that the reader knows

NamedTiers = Mapping[str, Sequence[tuple[str, float, float]]]


class References:
    """TextGrids in the same tree as the recordings, or anywhere if their names are unique."""

    def __init__(self, folder: Path, encoding: str | None = None) -> None:
        if not folder.is_dir():
            raise InputError("no such folder of references", folder)
        grids = [file for file in files_under(folder) if file.suffix.lower() == ".textgrid"]
        if not grids:
            raise InputError("this folder of references holds no TextGrid", folder)
        self.folder, self.encoding = folder, encoding
        self.accuracy, self.findings = Accuracy(), Findings(True, encoding_key="--encoding")
        self._by_stem: dict[str, list[Path]] = {}
        for file in grids:
            self._by_stem.setdefault(file.stem, []).append(file)
        self._compared, self._lacking = 0, list[str]()

    def compare(self, name: Path, tiers: NamedTiers, is_unique: bool = True) -> None:
        """With the reference for the recording `name`, a path whose suffix is left out.

        One that was refused has no `tiers`, and none of its reference counts as compared.
        `is_unique` says that no other recording has the same last part.
        """
        grids = self._by_stem.get(name.name, [])
        grids = [x for x in grids if x.parent == self.folder / name.parent] or grids * is_unique
        if len(grids) != 1:
            self._lacking += [name.as_posix()] * bool(tiers)
            return
        with self.findings.guard():
            ours = _by_speaker(tiers)
            theirs = _by_speaker(labelled_tiers(grids[0], self.encoding, self.findings))
            if len(ours) == len(theirs) == 1:
                theirs = dict(zip(ours, theirs.values(), strict=True))
            if ours and not ours.keys() & theirs.keys():
                raise InputError(f"expected tiers named as ours are: {', '.join(tiers)}", grids[0])
            for speaker, reference in theirs.items():
                self.accuracy.add(ours.get(speaker, {}), reference)
            self._compared += bool(tiers)

    def summary(self) -> dict[str, object]:
        return {"recordings": self._compared, **self.accuracy.summary()}

    def notes(self) -> list[str]:
        self.findings.note_all("recordings with no reference", self._lacking)
        return self.findings.notes

    def table(self) -> str:
        """Of all that was compared."""
        if not (figures := self.accuracy.summary()):
            raise InputError(
                "no word or phone could be compared with these references", self.folder
            )
        header = ["", "boundaries", "compared %", "mean ms", "median ms", "bias ms"]
        header += [f"within {most} ms %" for most in TOLERANCES]
        return table(header, [[kind, *map(str, row.values())] for kind, row in figures.items()])


def labelled_tiers(
    path: Path, encoding: str | None = None, findings: Findings | None = None
) -> dict[str, list[Interval]]:
    """A TextGrid's intervals, without its pauses."""
    tiers = {
        name: [Interval(" ".join(cue.words), cue.start, cue.end) for cue in cues]
        for name, cues in read_tiers(path, encoding, findings).items()
    }
    return {
        name: [x for x in tier if x.label.lower() not in PAUSES] for name, tier in tiers.items()
    }


def _by_speaker(tiers: NamedTiers) -> dict[str, dict[str, list[Interval]]]:
    speakers: dict[str, dict[str, list[Interval]]] = {}
    for name, tier in tiers.items():
        speaker, kind = tier_role(name)
        if kind in KINDS:
            speakers.setdefault(speaker.casefold(), {})[kind] = [Interval(*x) for x in tier]
    return speakers
