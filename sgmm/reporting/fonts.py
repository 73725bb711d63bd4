"""Drawing a user's text, in whatever script it is written."""

from collections.abc import Iterable
from functools import cache
from typing import Any

from matplotlib import font_manager, rcParams

from sgmm.base.notes import note


def drawable(labels: Iterable[str]) -> tuple[list[str], dict[str, Any]]:
    """The labels, and the properties to draw them with. A letter that no font has is escaped."""
    labels = list(labels)
    fonts = {letter: _family_with(letter) for letter in "".join(labels).replace("\n", "")}
    if lacking := [letter for letter in fonts if not fonts[letter]]:
        note("plots show codes for the letters that no installed font has")
    escapes = {ord(letter): ascii(letter)[1:-1] for letter in lacking}
    families = [*dict.fromkeys([*rcParams["font.family"], *filter(None, fonts.values())])]
    # A user's "$" is a dollar sign.
    return [each.translate(escapes) for each in labels], {"family": families, "parse_math": False}


@cache
def _family_with(letter: str) -> str | None:
    """The usual one, if it has the letter. The last resort has only boxes."""
    usual = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    if usual.get_char_index(ord(letter)):
        return usual.family_name
    plain = (x for x in font_manager.fontManager.ttflist if (x.style, x.weight) == ("normal", 400))
    for font in sorted(plain, key=lambda font: font.name):
        is_real = not font.name.startswith("Last Resort")
        if is_real and font_manager.get_font(font.fname).get_char_index(ord(letter)):
            return font.name
    return None
