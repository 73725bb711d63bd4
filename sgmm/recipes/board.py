"""What a run writes for TensorBoard."""

import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

import kaldialign
import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from sgmm.alignment.phone_times import Alignment
from sgmm.base.notes import note
from sgmm.base.storage import remove
from sgmm.hmm.model import HMM
from sgmm.hmm.topology import POSITIONS
from sgmm.language.tags import without_tags
from sgmm.models.gaussian import SubspaceModel

LONGEST_NAME, LINE_WORDS = 120, 16
SUFFIX = ".sgmm"  # tells our event files from a user's
PROJECTOR, VECTORS = "projector_config.pbtxt", "state_vectors"
# HParams opens on the first few tags in the order of their letters, where capitals lead.
LEADING_TAGS = {"results/dev_wer": "WER/dev", "results/wer": "WER/test"}


class Board:
    """TensorBoard names a run by its folder, so a job of a sweep logs in one named by its keys."""

    def __init__(self, folder: Path, swept: Mapping[str, Any]) -> None:
        name = ",".join(f"{key}={value}" for key, value in swept.items())
        self.root, self.swept = folder, swept
        self.folder = folder / name.replace("/", "_")[:LONGEST_NAME]
        self._logged: set[tuple[str, int]] = set()

    @cached_property
    def _writer(self) -> SummaryWriter:
        # A repeated run logs everything again, perhaps under other keys.
        ours = f"events.out.tfevents.*{SUFFIX}"
        for events in (*self.root.glob(ours), *self.root.glob(f"*=*/{ours}")):
            if events.parent != self.root and (events.parent / "results.json").exists():
                continue  # That is a run of its own.
            remove(events)
            if not _has_other_embeddings(events.parent):
                remove(events.parent / PROJECTOR)
                remove(events.parent / "00000" / VECTORS)
        return SummaryWriter(str(self.folder), flush_secs=10, filename_suffix=SUFFIX)

    def log_iteration(self, curve: str, step: int, value: float) -> None:
        """A curve's name is its stage's, for a likelihood, or else a whole tag with a slash."""
        if (curve, step) not in self._logged:
            self._logged.add((curve, step))
            self._writer.add_scalar(
                curve if "/" in curve else f"log_likelihood/{curve}", value, step
            )

    @torch.no_grad()
    def log_subspace(self, model: SubspaceModel, hmm: HMM) -> None:
        """How far each principal axis moves a mean, in deviations; and the vectors by phone."""
        vectors = model.state_vectors.double()
        centred = vectors - vectors.mean(0)
        values, axes = torch.linalg.eigh(model.vector_forms()[0].mean(0))
        # In these coordinates, the distance between vectors is that between their Gaussians.
        points = centred @ (axes * values.clamp(min=0).sqrt())
        for axis, size in enumerate(
            (torch.linalg.svdvals(points) / len(points) ** 0.5).tolist(), 1
        ):
            self._writer.add_scalar("subspace/spectrum", size, axis)
        if _has_other_embeddings(self.folder):
            note(
                "lists other embeddings, so the state vectors are left out", self.folder / PROJECTOR
            )
            return
        remove(self.folder / "00000" / VECTORS)  # of an earlier run
        roots = hmm.tree.monophone_states[model.vector_states().cpu().numpy()]
        labels = [[hmm.vocabulary.phones[root // POSITIONS], root % POSITIONS] for root in roots]
        self._writer.add_embedding(
            points.cpu(), labels, tag=VECTORS, metadata_header=["phone", "position"]
        )

    def log_sentences(self, rows: Sequence[tuple[str, Sequence[str], Sequence[str]]]) -> None:
        """Each id, with its reference over its hypothesis. Indented, Markdown leaves them alone."""
        lines = []
        for name, *sides in rows:
            pairs = kaldialign.align(*map(without_tags, sides), "", sclite_mode=True)
            columns = [(a or "*", b or "*", "^" * (a != b)) for a, b in pairs]
            lines.append(name)
            for first, row in product(range(0, len(columns), LINE_WORDS), range(3)):
                part = columns[first : first + LINE_WORDS]
                cells = (each[row].ljust(max(map(len, each))) for each in part)
                lines.append(" ".join([("said ", "heard", "     ")[row], *cells]))
        text = "".join(f"    {line}\n" for line in lines)
        self._writer.add_text("dev/worst_sentences", text or "No sentence has an error.")

    def log_recording(
        self, name: str, samples: np.ndarray, rate: int, alignment: Alignment
    ) -> None:
        """Its spectrogram under its words and phones, and its sound."""
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        from sgmm.reporting.alignment_plots import plot_samples

        (canvas := FigureCanvasAgg(plot_samples(samples, rate, alignment))).draw()
        pixels = np.asarray(canvas.buffer_rgba())[..., :3]
        self._writer.add_image(f"dev/aligned/{name}", pixels, dataformats="HWC")
        loud = samples / max(np.abs(samples).max(), 1e-9)
        self._writer.add_audio(f"dev/audio/{name}", loud, sample_rate=rate)

    def log_results(self, settings: Mapping[str, Any], metrics: Mapping[str, float]) -> None:
        """Every run has the main settings, so that runs of different sweeps line up."""
        swept = {key: x if isinstance(x, int | float) else str(x) for key, x in self.swept.items()}
        # `add_hparams` would also list this run's keys as those of the whole folder, and hide the
        # keys of other sweeps. With no such list, TensorBoard gathers them from all runs.
        _, start, end = hparams({**settings, **swept}, dict(metrics))
        for summary in (start, end):
            self._writer._get_file_writer().add_summary(summary)
        for tag, value in metrics.items():
            self._writer.add_scalar(tag, value)
            if tag in LEADING_TAGS:
                self._writer.add_scalar(LEADING_TAGS[tag], value)
        self._writer.close()


def _has_other_embeddings(folder: Path) -> bool:
    listing = folder / PROJECTOR
    text = listing.read_text("utf-8", "replace") if listing.exists() else ""
    return any(name != f"{VECTORS}:00000" for name in re.findall(r'tensor_name: "(.*)"', text))
