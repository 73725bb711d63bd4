"""The ways to say written prices, times, dates, fractions, numbers and symbols."""

import re
import unicodedata
from collections.abc import Callable, Container
from functools import lru_cache
from typing import NamedTuple

from sgmm.language.languages import base_language
from sgmm.language.number_words import CURRENCIES, HOURS, MONTHS, RANGES, SCALES, SYMBOLS, UNITS
from sgmm.language.numbers import (
    Phrases,
    amount,
    cardinal,
    in_pairs,
    in_turn,
    minus,
    number,
    one_by_one,
    ordinal,
    phrases_in,
    plain_digits,
)

MAX_READINGS = 64  # of one part
NUMBER = r"\d+(?:[.,]\d+)*"
CURRENCY = r"(?:\b(?:us|r))?[$£€¥₹₽¢]"
SCALE = r"thousand|[mb]illion|trillion"
MONTH = "|".join(f"{name[:3]}(?:{name[3:]})?" for name in MONTHS.split()) + "|sept"
UNIT = "|".join(sorted(UNITS, key=len, reverse=True))
DAY = r"(?:[12]\d|3[01]|0?[1-9])"
WORTH_READING = re.compile(r"[\d%‰&+=×÷±@#§°℃℉№$£€¥₹₽¢¼-¾⅐-⅞]")
# Two tokens that are read together.
PAIR = re.compile(rf"{CURRENCY} {NUMBER}\W*|\W*{NUMBER} {CURRENCY}\W*", re.IGNORECASE)
ENGLISH_PAIR = re.compile(
    rf"\W*(?:{CURRENCY} ?{NUMBER} (?:{SCALE})|{NUMBER} (?!(?-i:Ms))(?:{UNIT})|\d+ \d/\d"
    rf"|(?:{MONTH})\.? {DAY}(?:st|nd|rd|th)?|{DAY}(?:st|nd|rd|th)? (?:{MONTH}))\W*",
    re.IGNORECASE,
)

Found = re.Match[str]


class Rule(NamedTuple):
    pattern: str
    read: Callable[[Found, str], Phrases]  # from a match and the language
    language: str | None = None  # the only one that it is for


def read_together(tokens: list[str], language: str | None, words: Container[str]) -> list[str]:
    """The tokens, with such as `$5 million` and `June 3` as one, unless the number is a word."""
    if not language or not WORTH_READING.search(" ".join(tokens)):
        return tokens
    found: list[str] = []
    for token in tokens:
        pair = [*found[-1:], token]
        numbers = [each for each in pair if WORTH_READING.search(each)]
        if found and numbers and not any(each in words for each in numbers):
            text = " ".join(pair)
            if PAIR.fullmatch(text) or _is_english(language) and ENGLISH_PAIR.fullmatch(text):
                found[-1] = text
                continue
        found.append(token)
    return found


@lru_cache(maxsize=4096)
def spoken_parts(token: str, language: str) -> list[Phrases]:
    """The parts of a token in turn, each with its readings. Other text is its own only reading.

    >>> spoken_parts("50%", "en")
    [['fifty'], ['percent', 'per cent']]
    """
    parts: list[Phrases] = []
    base, done, at = base_language(language), 0, 0
    while at < len(token) and WORTH_READING.search(token, at):
        for pattern, read, only in RULES:
            found = only in (None, base) and re.compile(pattern, re.IGNORECASE).match(token, at)
            if found and (ways := read(found, language)):
                parts += [[token[done:at]], list(dict.fromkeys(ways))[:MAX_READINGS]]
                done = at = found.end()
                break
        else:
            # Digits that cannot be said stay whole.
            at += len(re.split(r"\D", token[at:])[0]) or 1
    return [part for part in [*parts, [token[done:]]] if part != [""]]


def _is_english(language: str) -> bool:
    return base_language(language) == "en"


def _money(found: Found, language: str) -> Phrases:
    sign, written = found["sign"].lower(), found["amount"]
    known = CURRENCIES.get(base_language(language), {})
    units, cents = map(phrases_in, known.get(sign) or known.get(sign[-1], ("", "")))
    if not units:
        return []
    if scale := (found.groupdict().get("scale") or "").strip().lower():
        sums = in_turn(amount(written, language), [SCALES.get(scale, scale)])
        return in_turn(sums, [*units, ""])

    def so_many(digits: str, names: Phrases) -> Phrases:
        if int(digits) == 1:
            ones = ["one", "a"] if _is_english(language) else cardinal(1, language)
            if base_language(language) in ("de", "es", "it"):  # whose plain form only counts
                ones = ones[1:3]
            return in_turn(ones, names[::-1][: 1 if _is_english(language) else None])
        return in_turn(amount(digits, language), names)

    whole, *rest = re.split("[.,]", plain_digits(written, language))
    if not whole or len(whole) > 12 or len(rest) > 1 or rest and (len(rest[0]) != 2 or not cents):
        return in_turn(amount(written, language), [*units, ""])
    bare = amount(whole, language)
    if not rest or not int(rest[0]):
        return so_many(whole, units) + bare + in_pairs(whole, language)
    few = one_by_one(rest[0], language)[:2] * (rest[0][0] == "0") + cardinal(int(rest[0]), language)
    small = so_many(rest[0], cents[:2])
    if not int(whole):
        return small + in_turn(amount(written, language), units[:1])
    large, link = so_many(whole, units[:1] if int(whole) > 1 else units), _symbol_of("&", language)
    return [
        *in_turn(large[:1], link[:1], small[:1]),
        *in_turn(bare + in_pairs(whole, language)[:1], few[:2]),
        *in_turn(large, few),
        *in_turn(large, [*link, ""], small),
        *in_turn(amount(written, language)[:4], units[:1]),
    ]


def _time(found: Found, language: str) -> Phrases:
    hour, minute = int(found["hour"]), int(found["minute"] or 0)
    hours, minutes = cardinal(hour, language), cardinal(minute, language)
    digits = one_by_one(f"{minute:02}", language)[:2]
    if not _is_english(language):
        words = phrases_in(HOURS.get(base_language(language)))
        if not minute:
            return in_turn(hours, ["", *words, *digits])
        return in_turn(hours, ["", *words], minutes[:1] + digits * (minute < 10))
    dial, following = (cardinal((each - 1) % 12 + 1, language) for each in (hour, hour + 1))
    padded = in_turn(["oh", "zero"], hours[:1]) if found["hour"][0] == "0" else []
    if not minute:
        ways = in_turn(dial, ["o'clock", ""]) + in_turn(hours, ["", *digits])
        ways += in_turn(hours + padded, ["hundred", "hundred hours"])
        return ways + {0: ["midnight"], 12: ["noon", "twelve noon"], 24: ["midnight"]}.get(hour, [])
    ways = in_turn(hours + dial + padded, digits[::-1] + minutes if minute < 10 else minutes)
    named = {15: ["quarter", "a quarter"], 30: ["half"]}.get(min(minute, 60 - minute), [])
    span = in_turn(cardinal(min(minute, 60 - minute), language), ["", "minutes"]) + named
    if minute <= 30:
        return ways + in_turn(span, ["past", "after"], dial)
    return ways + in_turn(span, ["to"], following)


def _time_of_day(found: Found, language: str) -> Phrases:
    times = _time(found, language) if found["minute"] else number(found["hour"], language)
    return in_turn(times, [f"{found['half'].lower()} m"])


def _day_and_month(day: int, month: int, language: str, is_day_first: bool = False) -> Phrases:
    if not (1 <= day <= 31 and 1 <= month <= 12):
        return []
    name, nth = [MONTHS.split()[month - 1]], ordinal(day, language)
    days = nth + cardinal(day, language)
    month_first = in_turn(name, days) + in_turn(name, ["the"], nth)
    day_first = in_turn(["", "the"], nth, ["of", ""], name) + in_turn(days, name)
    return day_first + month_first if is_day_first else month_first + day_first


def _named_date(found: Found, language: str) -> Phrases:
    month = [name[:3] for name in MONTHS.split()].index(found["month"][:3].lower()) + 1
    is_day_first = found.start("day") < found.start("month")
    ways = _day_and_month(int(found["day"]), month, language, is_day_first)
    # "The 3 may go" holds no date, so the words as they stand come first.
    day = (ordinal if found["nth"] else cardinal)(int(found["day"]), language)
    name = [MONTHS.split()[month - 1], found["month"].lower()]
    return (in_turn(day, name) if is_day_first else in_turn(name, day)) + ways


def _date(found: Found, language: str) -> Phrases:
    first, second, year = found["first"], found["second"], found["year"]
    years = list(dict.fromkeys(number(year, language)))[:3]
    plain = [number(first, language)[:1], number(second, language)[:1]]
    bare = [cardinal(int(each), language)[:1] for each in (first, second)]
    is_iso = found.start("year") < found.start("first")
    ways = in_turn(years, *plain) if is_iso else in_turn(*plain, years) + in_turn(*bare, years)
    named = _day_and_month(int(second), int(first), language)
    if not is_iso:
        named += _day_and_month(int(first), int(second), language, is_day_first=True)
    return ways + in_turn(named, years)


def _fraction(found: Found, language: str) -> Phrases:
    written = unicodedata.normalize("NFKC", found["fraction"])
    above, below = map(int, re.split("[/⁄]", written))
    top, bottom = cardinal(above, language)[:1], cardinal(below, language)[:1]
    ways = in_turn(top, ["", "over", "slash", "out of"], bottom)
    if 0 < above < below:
        quarter = ["quarter"] * (below == 4)
        names = ["half"] if below == 2 else quarter + ordinal(below, language)[:1]
        names = names if above == 1 else [f"{name}s" for name in names]
        shares = in_turn(["one", "a", ""] if above == 1 else top, names)
        if found["whole"]:
            return in_turn(cardinal(int(found["whole"]), language), ["and", ""], shares + ways[:2])
        ways = shares + ways if below <= 10 else ways + shares
    if found["whole"]:
        return in_turn(number(found["whole"], language), ways)
    return ways + _day_and_month(below, above, language)[:3]


def _decade(found: Found, language: str) -> Phrases:
    return [re.sub("y$", "ie", way) + "s" for way in number(found[1], language)[:1]]


def _measure(found: Found, language: str) -> Phrases:
    unit, is_one = found["unit"].lower(), found["amount"] == "1"
    names = phrases_in(UNITS[unit])[:: -1 if is_one else 1]
    return in_turn(amount(found["amount"], language), [*names, " ".join(unit.replace("/", ""))])


def _ordinal(found: Found, language: str) -> Phrases:
    return ordinal(int(plain_digits(found[1], language)), language)


def _marked_ordinal(found: Found, language: str) -> Phrases:
    """1º, 2e and 1er. In German a full stop marks one, but may also end the sentence."""
    base = base_language(language)
    if found[2] == ".":
        return number(found[1], language) + _ordinal(found, language) if base == "de" else []
    return _ordinal(found, language) if found[2] in "ºª" or base in ("fr", "nl") else []


def _after_dash(found: Found, language: str) -> Phrases:
    """The second number of a range, a score or a telephone number."""
    ways, *more = spoken_parts(found[1], language)
    if more or ways == [found[1]]:
        return []
    return ways + in_turn(phrases_in(RANGES.get(base_language(language))), ways)


def _symbol(found: Found, language: str) -> Phrases:
    return _symbol_of(found[0].replace("℃", "°c").replace("℉", "°f").lower(), language)


def _symbol_of(sign: str, language: str) -> Phrases:
    base = base_language(language)
    currency = CURRENCIES.get(base, {}).get(sign, [""])[0]
    return phrases_in(SYMBOLS.get(base, {}).get(sign) or currency)


CLOCK = r"(?P<hour>[01]?\d|2[0-4])"
RANGE_END = rf"\d?\d(?::\d\d)?[ap]m|\d?\d:\d\d|(?:{CURRENCY})?{NUMBER}"
NTH = r"(?P<nth>st|nd|rd|th)?"
MINUS = rf"(?<![^\s(\[=])[-−](?=\d|{CURRENCY}\d)"
PRICE = rf"(?P<sign>{CURRENCY}) ?(?P<amount>{NUMBER})"
# At each place, the first that matches and has a reading is taken.
RULES = [
    Rule(rf"{PRICE}(?P<scale> ?(?:{SCALE})|bn|[kmb])\b", _money, "en"),
    Rule(rf"(?P<sign>{CURRENCY}) ?(?P<amount>{NUMBER}|\.\d+)", _money),
    Rule(rf"(?P<amount>{NUMBER}) ?(?P<sign>{CURRENCY})(?!\d)", _money),
    Rule(rf"{CLOCK}(?:[:.](?P<minute>[0-5]\d))?(?P<half>[ap])\.?m\b", _time_of_day, "en"),
    Rule(rf"(?<!:){CLOCK}:(?P<minute>[0-5]\d)(?!:?\d)", _time),
    Rule(rf"\b(?P<month>{MONTH})\.? (?P<day>{DAY}){NTH}\b", _named_date, "en"),
    Rule(rf"(?P<day>{DAY}){NTH} (?P<month>{MONTH})\b", _named_date, "en"),
    Rule(r"(?P<year>[12]\d{3})-(?P<first>[01]\d)-(?P<second>[0-3]\d)(?!\d)", _date, "en"),
    Rule(rf"(?P<first>{DAY})([-/.])(?P<second>{DAY})\2(?P<year>(?:19|20)?\d\d)(?!\d)", _date, "en"),
    Rule(r"(?:(?P<whole>\d{1,3}) )?(?P<fraction>\d{1,3}[/⁄]\d{1,3})(?![\d/])", _fraction, "en"),
    Rule(r"(?P<whole>\d{1,3})?(?P<fraction>[¼-¾⅐-⅞])", _fraction, "en"),
    Rule(r"(\d{1,3}0)['’]?s\b", _decade, "en"),
    Rule(rf"(?P<amount>{NUMBER}) ?(?P<unit>{UNIT})\b", _measure, "en"),
    Rule(r"(\d{1,12}|[1-9]\d{0,2}(?:,\d{3}){1,3})(?:st|nd|rd|th)\b", _ordinal, "en"),
    Rule(r"(\d{1,3})(\.?[ºª]|(?:er|re|ème|e|ste|de)\b|\.$)", _marked_ordinal),
    Rule(rf"{NUMBER}(?=[%‰°])", lambda found, language: amount(found[0], language)),
    Rule(rf"(?<=[\d%])[-–]({RANGE_END})(?![\w:/]|[.,]\d)", _after_dash),
    Rule(MINUS, lambda _, language: _symbol_of("−", language) or minus(language)),
    Rule(r"(?<![\w.])\.\d+", lambda found, language: number(found[0], language), "en"),
    Rule(NUMBER, lambda found, language: number(found[0], language)),
    # Transcribers mark fillers and fragments as %uh, &um and word+, which are not read so.
    Rule(r"°[cf]\b|[℃℉]", _symbol),
    Rule(r"(?<![^\W\d])[%‰°](?![^\W\d])|°|[×÷±§№]|[#](?![^\W\d])", _symbol),
    Rule(r"(?<=\w)[&@=](?=\w)|(?<![^\W\d])[&@=+$£€¥₹₽](?![^\W\d])", _symbol),
]
