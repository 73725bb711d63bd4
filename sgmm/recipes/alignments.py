"""`sgmm train alignments=true`: the corpus's own TextGrids, in the run's folder."""

from sgmm.base.findings import Findings
from sgmm.base.ledger import Ledger, Origin
from sgmm.compute.parallel import rank
from sgmm.corpus.layouts.base import Request, user_path
from sgmm.corpus.loading import READERS
from sgmm.corpus.settings import DataSettings
from sgmm.recipes.run import Run, listing_note
from sgmm.recognition.recognizer import Recognizer


def write_alignments(run: Run, data: DataSettings, recognizer: Recognizer) -> None:
    """Of every set. The corpus is read again, for the words as they were written."""
    from sgmm.reporting.aligned_corpus import CorpusJob  # which brings in matplotlib

    if rank():
        return
    layout = READERS[data.name](Request(data, user_path(str(run.cache_dir)), False, Findings()))
    utterances = list(dict.fromkeys(each for found in layout.sets.values() for each in found))
    root, output = user_path(data.root) if data.root else None, run.folder / "alignments"
    ledger = Ledger(output, Origin("align"))
    summary = CorpusJob(recognizer, utterances, root, ledger, on_error=lambda _: None).run()
    for note in listing_note("no alignment was written", summary.errors):
        run.note(note)
    run.say(f"TextGrids are in {output}, where fit.csv ranks the recordings that fit worst")
