"""All that earlier releases stored differently, brought up to date as a recognizer is read."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from sgmm.base.storage import read_json, write_json
from sgmm.decoding.commands import Commands, command_model
from sgmm.decoding.graphs import Graph, NgramGraph
from sgmm.features.cepstral.cepstra import bin_centres
from sgmm.features.cepstral.energies import cepstra_of
from sgmm.features.cepstral.extractor import Cepstra
from sgmm.features.pipeline import FrontEnd
from sgmm.hmm.packed_lexicon import word_of
from sgmm.hmm.serialization import lexicon_rows
from sgmm.hmm.topology import Vocabulary
from sgmm.language.grammar import Pieces, word_graph
from sgmm.language.language_model import END_NUMBER, START_NUMBER
from sgmm.language.lexicon import Lexicon, Pronunciation
from sgmm.models.base import AcousticModel
from sgmm.models.mixtures import DiagonalModel

LEXICON_FILE = "lexicon.json"  # beside a graph of format 1
FEWEST_CEPSTRA = 8  # Fewer cannot tell the top of the spectrum from the rest.
RANK_CUTOFF = 1e-3
PARTS = (0.03, 0.3), (0.33, 0.5), (0.65, 1.0)  # of the spectrum: low, middle and top
LEAST_CONTRAST = 0.5  # 1 to 1.5 in wide speech, and about 0 in narrow
# Options that no longer exist, by their group. A recognizer that had one recognises without it.
DROPPED: dict[str, tuple[str, ...]] = {
    "search": ("least_errors",),
    "adaptation": ("utterance_prior",),
}


def upgraded_manifest(stored: dict[str, Any]) -> dict[str, Any]:
    """With every key of today's `recognizer.json`, and no others."""
    # Before format 3 there were no hashes, and only their sizes tell the files from another's.
    manifest: dict[str, Any] = {
        "confidence": {},
        "adaptation": None,
        "selection": None,
        "files": {},
    } | stored
    if (keys := manifest["adaptation"]) and "prior" in keys:  # Format 2 had CMLLR alone.
        keys = dict(keys)
        manifest["adaptation"] = {"methods": ["cmllr"], "cmllr_prior": keys.pop("prior")} | keys
    for group, names in DROPPED.items():
        if manifest[group]:
            manifest[group] = {
                key: x for key, x in dict(manifest[group]).items() if key not in names
            }
    return manifest


def as_trained(front_end: FrontEnd, monophones: AcousticModel) -> FrontEnd:
    """For a recognizer from before bands were estimated: one trained on narrow audio needs none.

    In wide speech the top of the spectrum follows the middle, and not the low part. Among such a
    model's Gaussians it is only leakage, which follows both.
    """
    settings = front_end.settings
    is_readable = front_end.extractor.reads_audio and settings.cepstra >= FEWEST_CEPSTRA
    if not is_readable or settings.normalize_variance or not isinstance(monophones, DiagonalModel):
        return front_end
    with torch.no_grad():
        # A steady spectrum's frame is linear in its decibels, so least squares can undo that.
        steps = 1 + torch.eye(settings.mel_bins + 1, settings.mel_bins, device="cpu")
        steady = cepstra_of(steps, settings).repeat_interleave(2 * front_end.reach + 1, 0)
        frames = front_end.finish(steady)[front_end.reach :: 2 * front_end.reach + 1].numpy()
        mixtures = monophones.mixtures()
        means, deviations = mixtures.means.cpu().numpy(), mixtures.variances.mean(0).sqrt()
    weights = 1 / deviations.cpu().numpy()
    spectra = means * weights @ np.linalg.pinv((frames[:-1] - frames[-1]) * weights, RANK_CUTOFF)
    centres = bin_centres(settings.sample_rate, settings.mel_bins) / (settings.sample_rate / 2)
    low, middle, top = (spectra[:, (a < centres) & (centres < b)].mean(1) for a, b in PARTS)
    known = np.stack([middle, low, np.ones(len(low))], 1)
    with_middle, with_low, _ = np.linalg.lstsq(known, top, rcond=None)[0]
    is_wide = with_middle - with_low > LEAST_CONTRAST
    return replace(front_end, extractor=Cepstra(replace(settings, extend_band=bool(is_wide))))


def upgraded_graph(graph: Graph) -> Graph:
    """A list of phrases was once an n-gram for each start of one, with a word for each phone."""
    if not isinstance(graph, NgramGraph) or graph.commands or all(map(word_of, graph.words)):
        return graph
    model, pieces = graph.language_model(), Pieces()
    rows = [row for table in model.tables()[2:] for row in table.rows.tolist()]
    whole = (row[1:-1] for row in rows if (row[0], row[-1]) == (START_NUMBER, END_NUMBER))
    starts = [pieces.sentence([model.words[number] for number in row]) for row in whole]
    model, roles = command_model(word_graph(pieces, pieces.any_of(starts), lambda word: [word]))
    words = graph.vocabulary
    return NgramGraph.of(words.lexicon, words.phones, model, Commands(roles), graph.pauses)


def vocabulary_of(graph: Graph, lexicon_file: Path) -> Vocabulary:
    """A graph of format 1 has no pronunciations of its own."""
    if isinstance(graph, NgramGraph):
        return graph.vocabulary
    entries: dict[str, list[Pronunciation]] = {}
    for row in read_json(lexicon_file)["pronunciations"]:
        word, probability, *phones = row.split(" ")
        entries.setdefault(word, []).append(Pronunciation(tuple(phones), float(probability)))
    return Vocabulary(Lexicon(entries))


def write_vocabulary(path: Path, vocabulary: Vocabulary) -> None:
    write_json(path, {"pronunciations": lexicon_rows(vocabulary)})
