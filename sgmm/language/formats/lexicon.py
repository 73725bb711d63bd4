"""Reading pronunciation lexicons: lines of `WORD [probability] PHONE...`, or a table of them."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from itertools import dropwhile, takewhile
from pathlib import Path
from typing import NamedTuple

from sgmm.base.cells import cells_of, column_name, quoted_cells, table_lines
from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.text import Line, fields, normalize_word, parse_number, read_text
from sgmm.language.cmudict import entries as cmudict_entries
from sgmm.language.formats.phones import IPA_LETTER, SPECIAL_PHONES, ipa_segments, phone_names
from sgmm.language.lexicon import NOT_WORDS, Lexicon, Pronunciation
from sgmm.language.tags import is_tag, join_tags

VARIANT = re.compile(r"(?<=.)\(\d+\)$")
DECIMAL = re.compile(r"[-+]?(\d*[.,]\d+(e[-+]?\d+)?|\d+e-\d+)", re.IGNORECASE)
NUMBER = re.compile(rf"\d+|{DECIMAL.pattern}", re.IGNORECASE)
OUTPUT = re.compile(r"\[[^][\s]*\]")  # HTK's: what to print for the word
ENCLOSED = re.compile(r"/([^/]+)/|\[([^][]+)\]")
SEPARATOR = re.compile(r'\s*(?:"[^"]+"|[^\s,;|]+?)\s*([,;|]|[:=](?=\s))\s*\S')  # after the word
GLUED = re.compile(r".*[^,;|][,;|](.*)")  # a word with a separator in it, and what follows that
WORD_LIKE = re.compile(r"[^\W\d_]{4}\b|(?<![\d.,])\d{4}")
COLUMNS = {
    "word": r"(head)?words?|entry|lemma|graphemes?|orthography|spelling|token|term|mot|wort|palabra"
    r"|parola|palavra|слово",
    "probability": r"prob(ability)?|weight",
    "phones": r"pron(s|o?unciations?|onciation|unciaci[oó]n|[uú]ncia)?|phon(e|eme|ème|etic)s?\d?"
    r"|(phonetic)?transcription|ipa|x?sampa|arpabet|aussprache|fonemas|транскрипция",
}
TITLE_LINES = 10
SAMPLE_LINES = 1000  # from which a file's separators are told

Entries = dict[str, dict[tuple[str, ...], float]]  # each word's phones, with their probability


class Row(NamedTuple):
    line: int
    word: str
    cells: list[str]  # those after the word
    probability: float = 1.0

    @property
    def text(self) -> str:
        return " ".join(self.cells)


def read_lexicon(
    path: Path,
    encoding: str | None = None,
    findings: Findings | None = None,
    keep_stress: bool = False,
    phones: Collection[str] = (),
) -> Lexicon:
    """The order of the lines does not matter. A model's `phones` settle their letter case."""
    findings = findings or Findings()
    rows = _rows(_without_comments(read_text(path, encoding, findings)), path, findings)
    rows = _with_probabilities(rows, path, findings)
    if not (found := list(_pronunciations(rows, path, findings))):
        raise InputError("the lexicon has no words", path)
    names, notes = phone_names({phone for _, way in found for phone in way}, keep_stress, phones)
    for note in notes:
        findings.note(note, path)
    entries: Entries = {}
    for row, written in found:
        way = tuple(filter(None, map(names.__getitem__, written)))
        if way:
            entry = entries.setdefault(row.word, {})
            entry[way] = max(row.probability, entry.get(way, 0.0))
    return _lexicon_of(entries)


def english_lexicon(keep_stress: bool = False) -> Lexicon:
    """CMUdict."""
    unmarked = str.maketrans("", "", "" if keep_stress else "012")
    entries = {
        word: {tuple(way.translate(unmarked).split()): 1.0 for way in ways}
        for word, ways in cmudict_entries().items()
    }
    return _lexicon_of(entries, "en")


def _lexicon_of(entries: Entries, language: str | None = None) -> Lexicon:
    pronunciations = {
        word: [Pronunciation(*each) for each in sorted(entries[word].items())]
        for word in sorted(entries)
    }
    return Lexicon(pronunciations, language)


def _rows(lines: Sequence[Line], path: Path, findings: Findings) -> list[Row]:
    """Without title and header. The separator is the header's, or else the commonest."""
    sample = lines[:: len(lines) // SAMPLE_LINES + 1]
    marks = Counter(found[1] if (found := SEPARATOR.match(s)) else "\t" for _, s in sample)
    usual = max(",;|:=\t", key=marks.__getitem__)
    headers = (
        (place, mark)
        for mark in (usual, *",;|\t")
        for place, (_, line) in enumerate(lines[:TITLE_LINES])
        if _columns(_cells(line, mark)) and mark in f"{line}\t"
    )
    titles, mark = next(headers, (0, ""))
    if mark:
        rows = _by_header(lines[titles:], mark, path, findings)
    else:
        rows = [Row(n, word, rest) for n, line in lines for word, *rest in [_cells(line, usual)]]
        titles = _title_lines(rows, {n for n, line in lines if usual not in f"{line}\t"})
        rows = rows[titles:]
    findings.note_all("lines left out as a title", [repr(s) for _, s in lines[:titles]], path)
    return [row for row in rows if row.word.lower() not in NOT_WORDS]


def _without_comments(text: str) -> list[Line]:
    """`#my words` is a comment, but `#HASH-MARK HH AE SH ...` has the phones of other lines."""
    lines = table_lines(re.sub(r"(?m)#(?<!\S#)([^\S\n].*)?$", "", text))
    marked = {n for n, line in lines if line.lstrip(' \t"').startswith((";;", "#", "//"))}
    phones = {*re.split(r"[\s,;]", " ".join(line for n, line in lines if n not in marked))}

    def is_entry(word: str, *rest: str) -> bool:
        return bool(word.strip("#;/") and rest) and phones.issuperset(rest)

    return [(n, line) for n, line in lines if n not in marked or is_entry(*line.split())]


def _cells(line: str, mark: str) -> list[str]:
    """People mix tabs and spaces, so a line without the mark is a word and then the rest."""
    if mark in ":=" and (found := SEPARATOR.match(line)) and found[1] == mark:
        return [line[: found.start(1)].strip(), line[found.end(1) :].strip()]
    if mark not in ":=" and mark in line.strip():
        return cells_of(line, mark)
    word, *rest = line.lstrip().startswith('"') and quoted_cells(line, " ") or fields(line)
    return [word, " ".join(rest)]


def _columns(cells: list[str]) -> dict[str, int]:
    """Where a header has each column; nothing if the cells are no header."""
    names = [column_name(re.sub(r"\(.*\)", "", cell)) for cell in cells]
    places = {
        column: place
        for column, pattern in COLUMNS.items()
        for place in reversed(range(len(names)))
        if re.fullmatch(pattern, names[place])
    }
    return places if {"word", "phones"} <= places.keys() else {}


def _by_header(lines: Sequence[Line], mark: str, path: Path, findings: Findings) -> list[Row]:
    """The phones may fill a cell each at a row's end."""
    names = _cells(lines[0][1], mark)
    places = _columns(names)
    first = places["phones"]
    is_last = len({column_name(name).rstrip("0123456789") for name in names[first:]} - {""}) == 1
    unread = [name for at, name in enumerate(names) if name and at not in places.values()]
    unread = [name for name in unread if not is_last or name not in names[first:]]
    findings.note_all("columns left out", unread, path)
    rows = []
    for number, line in lines:
        if (cells := _cells(line, mark)) != names:
            cells += [""] * (len(names) - len(cells))
            weight = cells[places["probability"]] if "probability" in places else ""
            phones = cells[first:] if is_last else [cells[first], *cells[len(names) :]]
            weight += ".0" * weight.isdecimal()
            rows.append(Row(number, cells[places["word"]], [weight, *phones]))
    return rows


def _title_lines(rows: list[Row], unparted: set[int]) -> int:
    """How many of the first lines lack the separator, or are odd in a way that no later line is."""
    numbers = {row.line for row in rows}
    uses = Counter(phone for row in rows for phone in {*row.text.split()})

    def shares_no_phone(row: Row) -> bool:
        return not is_tag(row.word) and all(uses[phone] == 1 for phone in row.text.split())

    def is_title(row: Row) -> bool:
        is_heading = not row.text or row.word[1:].islower() and row.word[0].isupper()
        is_apart = row.line + 1 not in numbers and is_heading and shares_no_phone(row)
        return row.line in unparted or _is_prose(row) or is_apart

    titles = [*takewhile(is_title, rows[:-1][:TITLE_LINES])]
    for place, row in enumerate(titles):
        is_odd = _is_prose if _is_prose(row) else shares_no_phone
        if row.text and row.line not in unparted and any(map(is_odd, rows[len(titles) :])):
            return place
    return len(titles)


def _is_prose(row: Row) -> bool:
    """Whether a row has what looks like a word or a year among its phones."""
    is_spelled = WORD_LIKE.search(text := row.text) and text.lower() != row.word.lower()
    return bool(is_spelled) and not (text[0] in "/[" or IPA_LETTER.search(text) or is_tag(row.word))


def _with_probabilities(rows: list[Row], path: Path, findings: Findings) -> list[Row]:
    """The rows with their words as they are meant, and with nothing but phones in their cells."""
    tokens, renamed = [fields(row.text) for row in rows], []
    for row, own in zip(rows, tokens, strict=True):
        is_output = len(own) > 1 and OUTPUT.fullmatch(own[0]) and own[1][0] != "["
        if is_output and own.pop(0)[1:-1] != _word(row.word):
            renamed.append(row.word)
    findings.note_all("words printed as themselves, not as their [output]", renamed, path)
    # A bare 1 is a phone in SAMPA: it is a probability only where every line has one.
    has_weights = all(own[0] == "1" or DECIMAL.fullmatch(own[0]) for own in tokens if own)
    weighted = []
    for row, own in zip(rows, tokens, strict=True):
        # The Montreal Forced Aligner adds three numbers about silence, which are skipped.
        numbers, probability = [*takewhile(NUMBER.fullmatch, own[:4])], 1.0
        count = 4 if len(numbers) == 4 and any(map(DECIMAL.fullmatch, numbers)) else 1
        if numbers and (has_weights or count == 4 or DECIMAL.fullmatch(own[0])):
            probability, own = parse_number(own[0]) or 0.0, own[count:]
        cells = [*filter(None, row.cells)]
        cells = [*dropwhile(lambda cell: NUMBER.fullmatch(cell) or OUTPUT.fullmatch(cell), cells)]
        if len(cells) > 1 and " " in "".join(cells) and cells[0][0] not in "/[":
            cause = f"{row.word!r} has several columns, and one must be its phones"
            cause += ": name them in a first line, such as word,phones,notes"
            findings.refuse(InputError(cause, path, row.line))
        else:
            weighted.append(Row(row.line, _word(row.word), own, probability))
    return weighted


def _word(written: str) -> str:
    """Without the number of a variant, and HTK's quoting."""
    if written.isalpha():
        return normalize_word(written)
    word = re.sub(r"""^"(.+)"$|^\\(?=['"])""", r"\1", VARIANT.sub("", written))
    parts = join_tags([word]) if is_tag(word) else word.split(" ")
    return " ".join(map(normalize_word, parts))


def _pronunciations(
    rows: list[Row], path: Path, findings: Findings
) -> Iterator[tuple[Row, list[str]]]:
    """Each pronunciation with its row. One that could be read in two ways is refused."""
    ways = _phones([row.text for row in rows])
    uses = Counter(phone for each in ways for way in each for phone in {*way})
    strays = {phone: cause for phone in uses if (cause := _why_no_phone(phone, uses))}
    strange = []
    for row, each in zip(rows, ways, strict=True):
        word = row.word
        if not word:
            cause = "the row has phones and no word"
        elif word[0] == "/" == word[-1] and len(word) > 2:
            cause = f"{word} looks like phones: put the word first, or name the columns"
        elif " " in word:
            cause = f"the word {word!r} has a space: join its parts with _ or split it"
        elif (glued := GLUED.match(word)) and (glued[1] in uses or not glued[1] or not row.cells):
            cause = f"{word!r} ends at a separator that the other lines do not use"
        elif not row.cells:
            cause = f"the word {word!r} has no phones"
        elif not each or not all(each):
            cause = f"cannot tell the phones in {row.text}: put spaces between them"
        elif not 0 < row.probability <= 1:
            cause = f"the probability of {word!r} is {row.probability:g}, not above 0 and at most 1"
        elif stray := [phone for phone in each[0] if phone in strays]:
            cause = f"{word!r} has {stray[0]!r} for a phone: {strays[stray[0]]}"
        else:
            if all(uses[phone] == 1 for phone in each[0]) and _is_prose(row):
                strange.append(f"{word} (line {row.line})")
            yield from ((row, way) for way in each)
            continue
        findings.refuse(InputError(cause, path, row.line))
    findings.note_all("entries whose phones look like words", strange, path)


def _why_no_phone(token: str, uses: Counter[str]) -> str:
    if DECIMAL.fullmatch(token):
        return "a probability goes before the phones"
    if len(token) > 1 and "/" in (token[0], token[-1]) or re.search(r"\w[,;|]\w", token):
        return "put the word first and its phones last, or name the columns in a first line"
    is_listed = token[-1] in ",;" and uses[token] <= uses[token[:-1]]  # eSpeak has l and l;
    return "give each pronunciation its own line" if is_listed else ""


def _phones(texts: list[str]) -> list[list[list[str]]]:
    """The pronunciations in each text. A file parts its phones in the way that most lines do."""

    def parts(text: str) -> list[str]:
        if text[:1] not in "/[" or ENCLOSED.sub("", text).strip(",;~ "):
            return [text]
        return [(slashed or bracketed).strip() for slashed, bracketed in ENCLOSED.findall(text)]

    def separator(part: str, text: str) -> str | None:
        if re.search(r"[^,; ] |\w[,;]", part):
            return " " if re.search(r"[^,; ] ", part) else ","
        is_ipa = part != text or IPA_LETTER.search(part)
        return "" if is_ipa and len(ipa_segments(part)) > 1 else None

    def phones(part: str, text: str) -> list[str]:
        if usual or part == text and (" " in part or part.upper() in SPECIAL_PHONES):
            return (re.sub("[,;]", " ", part) if usual == "," else part).split()
        return [] if re.search("[A-Z@]", part) else ipa_segments(part)  # Capitals are not the IPA.

    if all(text.endswith((",", ";")) for text in texts):  # as if an empty column followed
        texts = [text.rstrip(",;") for text in texts]
    sample = texts[:: len(texts) // SAMPLE_LINES + 1]
    votes = Counter(separator(part, text) for text in sample for part in parts(text))
    usual = max([" ", ",", ""], key=votes.__getitem__)
    return [[phones(part, text) for part in parts(text)] for text in texts]
