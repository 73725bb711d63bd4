"""Each line of a lexicon as a word and the rest."""

from sgmm.language.formats.lexicon import _rows as lexicon_rows

__all__ = ["lexicon_rows"]
