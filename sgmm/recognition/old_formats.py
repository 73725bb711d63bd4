"""All that earlier releases stored differently, brought up to date as a recognizer is read."""

from pathlib import Path
from typing import Any

from sgmm.adaptation.narrowband import as_trained
from sgmm.decoding.graphs import Graph, NgramGraph
from sgmm.features.pipeline import FrontEnd
from sgmm.hmm.serialization import read_vocabulary
from sgmm.hmm.topology import Vocabulary
from sgmm.models.base import AcousticModel

LEXICON_FILE = "lexicon.json"  # beside a graph of format 1
# Options that no longer exist, by their group. A recognizer that had one recognises without it.
DROPPED: dict[str, tuple[str, ...]] = {}


def upgraded_manifest(stored: dict[str, Any]) -> dict[str, Any]:
    """With every key of today's `recognizer.json`, and no others."""
    # Before format 3 there were no hashes, and only their sizes tell the files from another's.
    manifest = {"confidence": {}, "adaptation": None, "selection": None, "files": {}} | stored
    if (keys := manifest["adaptation"]) and "prior" in keys:  # Format 2 had CMLLR alone.
        keys = dict(keys)
        manifest["adaptation"] = {"methods": ["cmllr"], "cmllr_prior": keys.pop("prior")} | keys
    for group, names in DROPPED.items():
        if manifest[group]:
            manifest[group] = {
                key: x for key, x in dict(manifest[group]).items() if key not in names
            }
    return manifest


def upgraded_front_end(
    front_end: FrontEnd, manifest: dict[str, Any], monophones: AcousticModel
) -> FrontEnd:
    """Format 1 does not say whether it was trained on narrow audio."""
    return front_end if "extend_band" in manifest["features"] else as_trained(front_end, monophones)


def vocabulary_of(graph: Graph, lexicon_file: Path) -> Vocabulary:
    """A graph of format 1 has no pronunciations of its own."""
    return graph.vocabulary if isinstance(graph, NgramGraph) else read_vocabulary(lexicon_file)
