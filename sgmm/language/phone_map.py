"""Which of a recognizer's phones each of another language's borrows, by articulatory features."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.text import fields, read_lines
from sgmm.language.formats.phones import ARPABET, SPECIAL_PHONES, STRESSED, TIES

PhoneMap = dict[str, tuple[str, ...]]  # A phone borrows one, or for a glide or an affricate more.

MOST_BORROWED = 3  # as many as a phone has states
# Each with the sounds that it has in English, or that English speakers put in its place.
SOUNDS = {
    "AA": "ɑ a ɒ", "AE": "æ", "AH": "ʌ ə ɐ ɜ ɤ", "AO": "ɔ", "AW": "aʊ au", "AY": "aɪ ai",
    "B": "b ɓ", "CH": "tʃ tɕ ʈʂ c", "D": "d ɾ ɗ ɖ", "DH": "ð", "EH": "ɛ", "ER": "ɚ ɝ",
    "EY": "e eɪ ei", "F": "f ɸ", "G": "ɡ ɣ", "HH": "h ɦ x ħ χ", "IH": "ɪ ɨ", "IY": "i",
    "JH": "dʒ dʑ ɟ", "K": "k q", "L": "l", "M": "m", "N": "n ɲ", "NG": "ŋ", "OW": "o oʊ ou",
    "OY": "ɔɪ oi", "P": "p", "R": "ɹ r ɻ ʁ", "S": "s", "SH": "ʃ ç ɕ ʂ ɬ", "T": "t ʔ ʈ", "TH": "θ",
    "UH": "ʊ", "UW": "u ʉ", "V": "v β ʋ", "W": "w", "Y": "j", "Z": "z", "ZH": "ʒ ʑ ʐ",
    "AX": "ə", "AXR": "ɚ", "IX": "ɨ", "UX": "ʉ",
}  # fmt: skip
# Typed or older forms of symbols, and those that the table of features has in two parts.
FORMS = str.maketrans(
    {
        "g": "ɡ",
        "ʦ": "ts",
        "ʣ": "dz",
        "ʧ": "tʃ",
        "ʤ": "dʒ",
        "ʨ": "tɕ",
        "ʥ": "dʑ",
        "ɚ": "ə˞",
        "ɝ": "ɜ˞",
    }
    | {"ɩ": "ɪ", "ɷ": "ʊ", "ǝ": "ə", "ε": "ɛ", "ı": "ɨ", "ᵻ": "ɨ", "ᵿ": "ʉ", "!": "ǃ"}
)
# Length, tone and stress, which leave the sound as it is.
PROSODY = re.compile(
    r"[ːˑ:ˈˌ˥-˩ꜜꜛ↓↑\d⁰¹²³⁴⁵\u0300-\u0302\u0304\u0306\u030b\u030c\u030f\u1dc4-\u1dc9]"
)
MARK_WEIGHT = 0.3  # of what diacritics change, beside the letter itself
TIE_WEIGHT = 0.01  # of being another letter, since some have the same features


@cache
def _table() -> Any:
    import panphon

    return panphon.FeatureTable()


@cache
def _features(phone: str) -> np.ndarray:
    """[letters, 2, features + 1]: of each letter alone, and with its marks. Last is its code."""
    text = PROSODY.sub("", unicodedata.normalize("NFD", phone.lower().translate(FORMS)))
    rows, table = [], _table()
    for letter in table.ipa_segs(re.sub(f"[{TIES}]", "", text)):
        bare = [x for x in letter if unicodedata.category(x) in ("Ll", "Lo") or x == "\u0327"]
        vectors = (table.word_to_vector_list(x, numeric=True) for x in ("".join(bare), letter))
        alone, whole = (np.array(each[:1]) for each in vectors)
        rows.append(
            [[*each[0], ord(letter[0])] for each in (alone if alone.size else whole, whole)]
        )
    return np.array(rows, float).reshape(len(rows), 2, len(table.names) + 1)


def _distance(one: np.ndarray, other: np.ndarray) -> float:
    if len(one) != len(other):
        return np.inf
    weights = np.pad(_table().weights, (0, one.shape[2] - len(_table().weights)))
    weights[-1] = TIE_WEIGHT
    return float(((np.abs(one - other).clip(max=2) @ weights) * (1, MARK_WEIGHT)).sum())


def _in_ipa(phones: Collection[str]) -> dict[str, list[str]]:
    """The sounds of each phone but silence and noise. B, D and F alone are not ARPAbet."""
    own = [phone for phone in phones if phone not in SPECIAL_PHONES]
    if all(map(ARPABET.fullmatch, own)) and any(len(phone) > 1 for phone in own):
        return {x: SOUNDS.get(STRESSED.sub(r"\1", x).upper(), "").split() for x in own}
    return {phone: [phone] for phone in own}


def nearest_phones(phones: Iterable[str], known: Sequence[str]) -> PhoneMap:
    """For each of `phones`, those of `known` that are nearest; none if it is not the IPA."""
    wanted, lenders = _in_ipa([*phones]), _in_ipa(known)
    if wanted.keys() <= lenders.keys():
        return {phone: (phone,) for phone in wanted}
    sounds = [(x, _features(sound)) for x, own in lenders.items() for sound in own]

    def nearest(letters: np.ndarray) -> tuple[float, str]:
        return min(((_distance(letters, x), name) for name, x in sounds), default=(np.inf, ""))

    def borrowed(sound: str) -> tuple[str, ...]:
        letters = _features(sound)
        apart = [nearest(each[None]) for each in letters[:MOST_BORROWED]]
        distance, whole = nearest(letters)
        # English has no ts, and its tʃ is no better than a t and an s.
        names = [whole] if distance <= sum(far for far, _ in apart) else [x for _, x in apart]
        return tuple(dict.fromkeys(filter(None, names))) if len(letters) else ()

    return {
        x: (x,) if x in lenders and wanted[x] == lenders[x] else borrowed("".join(wanted[x][:1]))
        for x in wanted
    }


def phone_map(
    phones: Iterable[str], known: Sequence[str], given: Mapping[str, tuple[str, ...]] | None = None
) -> PhoneMap:
    """The nearest, but where a map was `given`. A phone with neither is refused."""
    phones, given = [*phones], given or {}
    found = nearest_phones(phones, known) | {x: given[x] for x in phones if x in given}
    if lacking := [phone for phone, own in found.items() if not own]:
        raise InputError(
            f"the model lacks the phones {' '.join(lacking[:12])}, which are not IPA either; "
            f"its own are {' '.join(known)}"
        )
    return found


def map_text(found: PhoneMap) -> str:
    return "".join(f"{phone}\t{' '.join(found[phone])}\n" for phone in sorted(found))


def read_phone_map(
    path: Path, known: Sequence[str], encoding: str | None, findings: Findings
) -> PhoneMap:
    """Lines of a phone, and then those that it borrows."""
    found, names = PhoneMap(), {phone.upper(): phone for phone in known}
    for number, line in read_lines(path, encoding, findings):
        phone, *own = fields(re.sub(r"^#.*|\s#.*|[,;\"]", " ", line)) or [""]
        borrowed = tuple(x if x in known else names.get(x.upper(), "") for x in own)
        if phone and not (0 < len(own) <= MOST_BORROWED and all(borrowed)):
            cause = f"expected a phone, and then 1 to {MOST_BORROWED} of {' '.join(known)}"
            raise InputError(cause, path, number)
        if phone and found.setdefault(phone, borrowed) != borrowed:
            raise InputError(f"{phone} is given twice, and not alike", path, number)
    return found
