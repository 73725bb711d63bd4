"""How lexicons write phones: ARPAbet with its stress marks, and the IPA."""

import re
import unicodedata
from collections.abc import Collection

SPECIAL_PHONES = ["SIL", "SPN"]  # silence and noise, which every model has
VOWELS = "AA|AE|AH|AO|AW|AX|AXR|AY|EH|ER|EY|IH|IX|IY|OW|OY|UH|UW|UX"
STRESSED = re.compile(rf"({VOWELS})[012]", re.IGNORECASE)
ARPABET = re.compile(
    rf"({VOWELS})[012]?|[BDFGKLMNPRSTVWYZ]|[CDHJSTZ]H|NG|SIL|SPN|NSN", re.IGNORECASE
)
STRESS_MARKS = "ˈˌ"
TIES = "\u0361\u035c"
IPA_LETTER = re.compile(r"[\u0250-\u02ffæðŋθ]")
SYLLABLE_MARKS = str.maketrans(".‿|‖()", "      ")


def has_stress(phones: Collection[str]) -> bool:
    """Whether phones carry marks of stress. Digits on other phones are tones, or their names."""
    numbered = [phone for phone in phones if phone[-1].isdigit()]
    is_arpabet = bool(numbered) and all(map(STRESSED.fullmatch, numbered))
    return is_arpabet or any(mark in phone for phone in phones for mark in STRESS_MARKS)


def phone_names(
    written: Collection[str], keep_stress: bool, known: Collection[str] = ()
) -> tuple[dict[str, str], list[str]]:
    """The name of each of a lexicon's phones, and notes. A lone mark of stress has none.

    `known` are the phones of the model that the lexicon is for, if there is one yet.
    """
    special = {phone: phone.upper() for phone in written if phone.upper() in SPECIAL_PHONES}
    names, notes = {phone: phone for phone in written if phone not in special}, []
    # ARPAbet that is written in both cases goes into capitals. In other alphabets, s is not S.
    is_mixed = len({*map(str.upper, names)}) < len(names)
    has_vowels = any(re.match(VOWELS, phone, re.IGNORECASE) for phone in names)
    if is_mixed and has_vowels and all(map(ARPABET.fullmatch, names)):
        names = {phone: phone.upper() for phone in names}
    if not keep_stress and has_stress(names):
        names = {phone: re.sub(f"[{STRESS_MARKS}]", "", name) for phone, name in names.items()}
        if has_stress([*filter(None, names.values())]):
            names = {phone: STRESSED.sub(r"\1", name) for phone, name in names.items()}
        notes.append(f"stress marks dropped, which leaves {len({*names.values()} - {''})} phones")
    own = {*names.values()} - {""}
    if own and own.isdisjoint(known) and all(name.swapcase() in known for name in own):
        names = {phone: name.swapcase() for phone, name in names.items()}
        notes.append("phones read in the model's letter case")
    return names | special, notes


def ipa_segments(text: str) -> list[str]:
    """IPA without spaces, as letters with their marks and whatever is tied to them."""
    segments: list[str] = []
    for run in re.sub(f"(?=[{STRESS_MARKS}])", " ", text.translate(SYLLABLE_MARKS)).split():
        segments.append(run[0])
        for mark in run[1:]:
            is_modifier = unicodedata.category(mark) in ("Mn", "Lm", "Sk") or mark == ":"
            if is_modifier or segments[-1][-1] in TIES + STRESS_MARKS:
                segments[-1] += mark
            else:
                segments.append(mark)
    return segments
