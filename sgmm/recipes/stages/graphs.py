"""The stage that packs the lexicon and the language model."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sgmm.base.findings import Findings
from sgmm.corpus.fingerprint import source_identity
from sgmm.corpus.types import Corpus
from sgmm.decoding.graphs import GRAPH_FILE, Graph, NgramGraph, read_graph, write_graph
from sgmm.hmm.pauses import PauseModel
from sgmm.hmm.serialization import lexicon_rows
from sgmm.hmm.topology import Vocabulary
from sgmm.language.formats.arpa import read_arpa
from sgmm.language.language_model import estimate_ngrams
from sgmm.language.tags import without_tags
from sgmm.recipes.cache import Stage, first_rank_only
from sgmm.recipes.run import Run
from sgmm.training.pronunciations import Spoken, count_pauses, weigh_pronunciations


@dataclass(frozen=True)
class Language:
    """The words, with an ARPA file or else with sentences to estimate their model from."""

    vocabulary: Vocabulary
    arpa: Path | None
    encoding: str | None
    text: list[list[str]]

    def identity(self) -> Any:
        words = self.vocabulary
        source = (source_identity(self.arpa), self.encoding) if self.arpa else self.text
        return lexicon_rows(words), words.phones, words.lexicon.language, source


def word_graph(
    run: Run,
    corpus: Corpus,
    vocabulary: Vocabulary,
    encoding: str | None,
    heard: Sequence[Sequence[Spoken]] = (),
) -> Graph:
    """It does not depend on the tree, so every model of a corpus shares it.

    The words that were `heard` in training, if given, weigh pronunciations and pauses.
    """
    lexicon = weigh_pronunciations(vocabulary.lexicon, heard)
    sentences = [*(each.words for each in corpus.train), *corpus.text]
    text = [[w for w in without_tags(each) if w in lexicon.pronunciations] for each in sentences]
    language = Language(vocabulary.with_lexicon(lexicon), corpus.language_model, encoding, text)
    return read_graph(run.cached("word_graph", graph_file, language, count_pauses(heard)))


@first_rank_only
def graph_file(stage: Stage, language: Language, pauses: PauseModel) -> Path:
    lexicon, phones = language.vocabulary.lexicon, language.vocabulary.phones
    if language.arpa:
        findings = Findings(notes=stage.record.notes)
        model = read_arpa(language.arpa, lexicon, language.encoding, findings)
    else:
        model = estimate_ngrams(language.text)
    write_graph(stage.folder / GRAPH_FILE, NgramGraph.of(lexicon, phones, model, pauses=pauses))
    return stage.folder / GRAPH_FILE
