"""The tiers in a TextGrid: in Praat's long, short or chronological text, or its binary form."""

import re
import struct
import unicodedata
from pathlib import Path
from typing import Any

from sgmm.base.errors import InputError
from sgmm.base.text import fields, parse_number
from sgmm.corpus.formats.tiers import Interval

BINARY_MARK = b"ooBinaryFile"
HEADER = re.compile(r'(?im)^\s*?(file\s+type\s*=\s*"ooTextFile|"Praat chronological TextGrid).*')
# Praat reads only strings and numbers. The rest, such as `intervals [2]:`, is decoration.
TOKEN = re.compile(r'"((?:[^"]|"")*)"|\[\d*\]|![^\n]*|(?<![^\s=])([-+.\d][-+.,\deE]*)(?!\S)')
WIDE = 0xFFFF  # in place of a string's length: another length follows, and then UTF-16
# The kinds of value, by the binary form of each, or of its length.
TIME, COUNT, LABEL, CLASS, EXISTS = "dIHB?"

# Praat writes any letter in ASCII as a backslash and two characters: caf\e' is café.
# These second characters stand for an accent, on the letters that take it.
ACCENTS = {
    '"': ("\u0308", "AEIOUYaeiouy"),
    "'": ("\u0301", "ACEINOSUYZaceinosuyz"),
    "^": ("\u0302", "AEIOUaeiou"),
    "`": ("\u0300", "AEIOUaeiou"),
    "~": ("\u0303", "ANOano"),
    "<": ("\u030c", "CDEGNRSTZcdegnrstz"),
    ";": ("\u0328", "AEae"),
    ",": ("\u0327", "Cc"),
    ":": ("\u030b", "OUou"),
    "!": ("\u0307", "Zz"),
    "o": ("\u030a", "AUau"),
}
# The others, each as its two characters and then what they stand for.
SYMBOLS = """
    !d¡ "l“ "p″ "r” '1ˈ '2ˌ '^\u0301 'a' 'p′ +-± +v\u031f --– ->→ -^\u0304 -m− -v\u0320 ..⋯ .3∴
    .c· .fˑ /d∕ 0^\u030a 0v\u0325 3v\u0339 9+\u05e2 9-ʢ 9eʕ :-÷ :^\u0308 :fː :v\u0324 <-← <<«
    <=⇐ <>↔ <_≤ =/≠ =3≡ =>⇒ =~≅ >>» >_≥ ?+\u05d0 ?-ʡ ?d¿ ?gʔ AeÆ AlΑ At∀ B+\u05d1 BeΒ C%\u05e5
    C+\u05e6 CiΧ D+\u05d3 D-Đ DeΔ Dv\u033b EpΕ Er∃ EtΗ FIﬁ FLﬂ FiΦ G+\u05d2 G^ʛ GaΓ H+\u05d4 IoΙ
    J+\u05d9 K%\u05da K+\u05db KaΚ L+\u05dc L/Ł LaΛ Lp£ M%\u05dd M+\u05de MuΜ N%\u05df N+\u05e0
    N^\u0306 NuΝ Nv\u032a O.ʘ O/Ø Oeɶ OmΩ OnΟ O|∅ P%\u05e3 P+\u05e4 PiΠ PsΨ Q+\u05e7 R+\u05e8
    RoΡ S+\u05e1 SS§ SiΣ T(\u0318 T)\u0319 T+\u05ea TM™ T^\u031d TaΤ TeΘ ThÞ Tt⊥ Tv\u031e UpΥ
    Uv\u033a V+\u05d5 Vr√ W+\u05e9 X+\u05d7 XiΞ Y+\u05d8 Y=¥ Z+\u05d6 ZeΖ [f[ ]f] ^#⇑ ^9ˁ ^?ˀ
    ^Gᶭ ^Hʱ ^Mᵚ ^Nᵑ ^Yᶣ ^^\u0302 ^fᶠ ^gˠ ^hʰ ^jʲ ^lˡ ^mᵐ ^nⁿ ^sˢ ^wʷ ^xˣ ^yʸ ^|↑ _#⇓ _u‿ _|↓
    `^\u0300 a_ª abɒ aeæ alα an∧ apʼ asɑ atɐ ayɒ b^ɓ bcʙ beβ bfβ bs\\ bu• c/¢ c=⊂ cE\u05b5 ccɕ
    cfχ ciχ cl♣ cn\u031a co© ctɔ cu¤ cv\u031c d-đ d.ɖ d^ɗ dd∂ deδ dg° dhð di♦ dq\u05bc e-ɘ e=∈
    efɛ epε eq⇔ erɜ etη eu€ f.ɽ f2ϕ f5❀ fdƒ ffɸ fhɾ fiφ g^ɠ gaγ gcɢ gfɣ gsɡ h-ħ hI\u05b4
    hO\u05b9 h^ɦ hcʜ he♥ hjɧ hr˞ hsʊ htɥ i-ɨ icɪ idɿ in∫ ioι irʅ j-ɟ j^ʄ jcʝ kaκ kbɞ l-ɬ l.ɭ l/ł
    laλ lcʟ li\u0361 lzɮ l~ɫ mjɱ mlɰ mtɯ muμ n.ɳ ncɴ ngŋ ni∩ njɲ no¬ nuν nv\u032f o+⊕ o-ɵ o/ø
    o2ϖ o_º oc∝ oeœ omω onο oo∞ or∨ ox⊗ pA\u05b7 pf☞ piπ psψ qA\u05b8 qU\u05bb r.ɻ rcʀ re® rhɤ
    riʁ rlɺ roρ rtɹ s.ʂ s2ς sE\u05b6 sU\ufb35 shʃ siσ sp♠ srɚ ssß su∑ swə t.ʈ t2ϑ tSʧ taτ teθ
    tfθ thþ tm™ tsʦ u-ʉ un_ upυ uu∪ vO\ufb4b v^\u030c vsʋ vtʌ wtʍ x^\u033d xiξ xx× ycʏ ytʎ z.ʐ
    zcʑ zeζ zhʒ |-ǂ |1ǀ |2ǁ |f| |v\u0329 ||¶ ~<\u0334 ~^\u0303 ~v\u0330 ~~≈
"""
TRIGRAPHS = {entry[:2]: entry[2:] for entry in SYMBOLS.split()} | {
    letter + mark: unicodedata.normalize("NFC", letter + accent)
    for mark, (accent, letters) in ACCENTS.items()
    for letter in letters
}
TRIGRAPHS |= {"-h": "", "% ": "%", "# ": "#", "^ ": "^", "_ ": "_", "$ ": "$"}


def parse_textgrid(content: str | bytes, path: Path) -> list[tuple[str, list[Interval]]]:
    """Each tier's name and intervals. A tier of points has none."""
    values = _Binary(content, path) if isinstance(content, bytes) else _Text(content, path)

    def span() -> tuple[float, float]:
        start, end = values.take(TIME), values.take(TIME)
        if not start <= end < float("inf"):
            raise values.error(f"an interval cannot run from {start:g} to {end:g} s")
        return max(0.0, start), max(0.0, end)

    def label() -> str:
        text = re.sub(r"\\([^\\]{2})", lambda x: TRIGRAPHS.get(x[1], x[0]), values.take(LABEL))
        return " ".join(fields(text))

    def item(kind: str) -> list[Interval]:
        times = span() if kind == "intervaltier" else [values.take(TIME)]
        text = label()
        return [Interval(text, *times)] if len(times) == 2 else []

    if not values.is_chronological and values.take(CLASS).lower() != "textgrid":
        raise values.error("this file of Praat's is not a TextGrid")
    span()
    tiers = []
    for _ in range(values.take(COUNT) if values.take(EXISTS) else 0):
        kind, name, _ = values.take(CLASS).lower(), label(), span()
        count = 0 if values.is_chronological else values.take(COUNT)
        tiers.append((kind, name, [each for _ in range(count) for each in item(kind)]))
    while values.has_more():
        if not values.is_chronological or not 1 <= (number := values.take(COUNT)) <= len(tiers):
            raise values.error("corrupt TextGrid: it holds more than its sizes say")
        kind, _, intervals = tiers[number - 1]
        intervals += item(kind)
    return [(name, intervals) for _, name, intervals in tiers]


class _Text:
    def __init__(self, text: str, path: Path) -> None:
        if not (header := HEADER.search(text)):
            raise InputError("not a TextGrid: it does not start as Praat's files do", path)
        self.text, self.path, self.at = text, path, 0
        self.is_chronological = header[1][0] == '"'
        self.tokens = [each for each in TOKEN.finditer(text, header.start()) if each.lastindex][
            :0:-1
        ]

    def has_more(self) -> bool:
        self.at = self.tokens[-1].start() if self.tokens else len(self.text.rstrip())
        return bool(self.tokens)

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.path, self.text.count("\n", 0, self.at) + 1)

    def take(self, kind: str) -> Any:
        if kind == EXISTS:
            return True
        text, digits = self.tokens.pop().groups() if self.has_more() else (None, None)
        if kind in (LABEL, CLASS) and text is not None:
            return text.replace('""', '"')
        if kind in (TIME, COUNT) and (number := parse_number(digits or "")) is not None:
            return number if kind == TIME else int(max(0, min(number, 2**31)))
        raise self.error("truncated or corrupt TextGrid")


class _Binary:
    is_chronological = False

    def __init__(self, content: bytes, path: Path) -> None:
        self.content, self.path, self.at = content, path, len(BINARY_MARK)

    def has_more(self) -> bool:
        return self.at < len(self.content)

    def error(self, cause: str) -> InputError:
        return InputError(f"{cause} (at byte {self.at:,})", self.path)

    def take(self, kind: str) -> Any:
        try:
            value = self._unpack(kind)
            if kind == LABEL and value == WIDE:  # The length is in characters, of 2 bytes or 4.
                units = b""
                for _ in range(self._unpack(LABEL)):
                    units += self._unpack("4s" if 0xD8 <= self.content[self.at] < 0xDC else "2s")
                return units.decode("utf-16-be")
            return self._unpack(f"{value}s").decode("latin-1") if kind in (LABEL, CLASS) else value
        except (struct.error, IndexError, UnicodeDecodeError):
            raise self.error("truncated or corrupt TextGrid") from None

    def _unpack(self, form: str) -> Any:
        (value,) = struct.unpack_from(f">{form}", self.content, self.at)
        self.at += struct.calcsize(f">{form}")
        return value
