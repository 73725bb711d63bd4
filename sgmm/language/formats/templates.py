"""Reading a grammar of Home Assistant's sentence templates, whose syntax `hassil` parses."""

import json
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import yaml

from sgmm.base.errors import InputError
from sgmm.base.findings import Findings
from sgmm.base.text import read_text
from sgmm.language.grammar import END, TOO_LARGE, Meaning, Pieces

MOST_VALUES = 5000  # of a range
FRACTIONS: dict[str | None, list[float]] = {
    None: [0],
    "halves": [0, 0.5],
    "tenths": [tenth / 10 for tenth in range(10)],
}
# These would change which sentences match, so they must not be passed over.
REFUSED = ("wildcard", "requires_context", "excludes_context", "name_domains", "inferred_domain")

Readings = Callable[[str], list[str]]  # the ways to say a number


class _Loader(yaml.SafeLoader):
    """In a grammar, on, off, yes, no and 10:30 are words, and a key given twice is a mistake."""

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value if isinstance(key, yaml.ScalarNode)]
        if twice := [key for place, key in enumerate(keys) if key in keys[:place]]:
            raise yaml.MarkedYAMLError(None, None, f"{twice[0]} is given twice", node.start_mark)
        return super().construct_mapping(node, deep)

    def construct_typed(self, node: yaml.ScalarNode) -> Any:
        try:
            return json.loads(node.value.lower())
        except ValueError:
            return node.value


for _kind in ("bool", "int", "float", "timestamp"):
    _Loader.add_constructor(f"tag:yaml.org,2002:{_kind}", _Loader.construct_typed)


def read_grammar(
    path: Path, pieces: Pieces, readings: Readings, encoding: str | None, findings: Findings
) -> int:
    """Adds the file's sentences to `pieces`, and gives the node at which they start."""
    try:
        top = _mapping(yaml.load(read_text(path, encoding, findings), _Loader), "the grammar")
        starts = [*_sentences(top, pieces, readings)]
        if not starts:
            raise InputError("the grammar has no sentences under intents")
    except yaml.YAMLError as error:
        mark, cause = getattr(error, "problem_mark", None), getattr(error, "problem", error)
        raise InputError(f"not YAML: {cause}", path, mark and mark.line + 1) from None
    except RecursionError:
        raise InputError("the grammar is nested too deeply", path) from None
    except InputError as error:
        raise InputError(error.cause, path) from None
    if top.get("skip_words"):
        findings.note("skip_words may come before or after a command, and not inside it", path)
    return pieces.any_of(starts)


def _sentences(top: Mapping[str, Any], pieces: Pieces, readings: Readings) -> Iterator[int]:
    for intent, entry in _mapping(top.get("intents"), "intents").items():
        for block in _items(
            _mapping(entry, f"the intent {intent}"), "data", f"the intent {intent}"
        ):
            block = _mapping(block, f"the data of {intent}")
            rules, lists = (
                _mapping(top.get(key), key) | _mapping(block.get(key), key)
                for key in ("expansion_rules", "lists")
            )
            fixed = _mapping(block.get("slots"), "slots")
            end = pieces.node(Meaning(tuple((k, _json(x)) for k, x in fixed.items()), intent), END)
            compiler = _Compiler(pieces, rules, lists, readings)
            for sentence in _items(block, "sentences", f"the intent {intent}"):
                yield compiler.node(_parsed(_text(sentence)), end)


def _mapping(value: Any, what: str) -> dict[str, Any]:
    if not isinstance(value, dict | None):
        raise InputError(f"{what} must be keys with values")
    return {_text(key): each for key, each in (value or {}).items()}


def _items(owner: Mapping[str, Any], key: str, what: str) -> list[Any]:
    if refused := [name for name in REFUSED if owner.get(name)]:
        raise InputError(f"{what} has {refused[0]}, which cannot be recognised here")
    if not isinstance(items := owner.get(key), list) or not items:
        raise InputError(f"{what} needs {key}, as a list")
    return items


def _text(value: Any) -> str:
    if isinstance(value, dict | list | None):
        raise InputError(f"expected text, not {_json(value):.60}: quote what begins with a bracket")
    return value if isinstance(value, str) else _json(value)


def _json(value: Any) -> str:
    try:
        return json.dumps(value, ensure_ascii=False, allow_nan=False)
    except (TypeError, ValueError):
        raise InputError(f"{value!r:.60} cannot be a slot's value") from None


@cache
def _parsed(template: str) -> Any:
    from hassil.parse_expression import ParseError, parse_sentence

    pairs = [template.count(x) - template.count(f"\\{x}") for x in "()[]{}<>"]
    try:
        if pairs[::2] != pairs[1::2]:
            raise ParseError
        return parse_sentence(template).expression
    except (ParseError, AssertionError, ValueError, IndexError):
        raise InputError(f"the brackets of {template!r} do not make a template") from None


@dataclass
class _Compiler:
    pieces: Pieces
    rules: Mapping[str, Any]
    lists: Mapping[str, Any]
    readings: Readings

    def __post_init__(self) -> None:
        self.done: dict[Any, int] = {}
        self.open: list[str] = []  # the rules and lists that are being compiled

    def node(self, part: Any, after: int) -> int:
        if (key := (id(part), after)) not in self.done:
            self.done[key] = self._compiled(part, after)
        return self.done[key]

    def _compiled(self, part: Any, after: int) -> int:
        match type(part).__name__:
            case "TextChunk":
                return self.pieces.text(part.text, after)
            case "Alternative":
                return self.pieces.any_of([self.node(each, after) for each in part.items])
            case "Permutation":
                return self._in_any_order(part.items, frozenset(range(len(part.items))), after)
            case "Sequence":
                for each in reversed(part.items):
                    after = self.node(each, after)
                return after
        is_rule = hasattr(part, "rule_name")
        name = f"<{part.rule_name}>" if is_rule else f"{{{part.list_name}}}"
        if name in self.open:
            raise InputError(f"{name} calls itself: {' uses '.join([*self.open, name])}")
        if is_rule and part.rule_name not in self.rules:
            raise InputError(f"{name} is not among the expansion_rules")
        self.open.append(name)
        if is_rule:
            start = self.node(_parsed(_text(self.rules[part.rule_name])), after)
        else:
            start = self._slot(part, name, after)
        self.open.pop()
        return start

    def _in_any_order(self, items: list[Any], left: frozenset[int], after: int) -> int:
        if left and (key := (id(items), left, after)) not in self.done:
            rests = ((items[x], self._in_any_order(items, left - {x}, after)) for x in sorted(left))
            self.done[key] = self.pieces.any_of([self.node(*each) for each in rests])
        return self.done[key] if left else after

    def _slot(self, part: Any, name: str, after: int) -> int:
        if part.is_inline_range:
            own = {"range": dict(zip(("from", "to", "step"), part.get_inline_range(), strict=True))}
        elif part.list_name not in self.lists:
            raise InputError(f"{name} is not among the lists")
        else:
            own = _mapping(self.lists[part.list_name], f"the list {name}")
        starts, pieces = [], self.pieces
        for template, value in self._values(own, name):
            end = pieces.node(Meaning(((part.slot_name, _json(value)),)), after)
            # A number is words of its own, as in "{level}%".
            end = pieces.node(" ", end) if "range" in own else end
            starts.append(self.node(_parsed(template), end))
        return pieces.any_of(starts)

    def _values(self, own: Mapping[str, Any], name: str) -> Iterator[tuple[str, Any]]:
        """Each template, with the value that it gives."""
        if "range" in own:
            for number, value in _numbers(_mapping(own["range"], f"the range {name}"), name):
                yield from ((way, value) for way in self.readings(_json(number)))
            return
        for each in _items(own, "values", f"the list {name}"):
            entry = _mapping(each if isinstance(each, dict) else {"in": each}, name)
            if "out" in entry or not isinstance(entry.get("in"), str):
                yield _text(entry.get("in")), entry.get("out", entry.get("in"))
            else:
                yield from ((text, text) for text in _spelled_out(entry["in"]))


def _spelled_out(template: str) -> list[str]:
    """A value with no `out` is its own words."""
    from hassil.errors import HassilError
    from hassil.sample import sample_expression

    try:
        texts = [*islice(sample_expression(_parsed(template)), MOST_VALUES + 1)]
    except HassilError:
        raise InputError(f"the value {template!r} uses a rule or a list, so give its out") from None
    if len(texts) > MOST_VALUES:
        raise InputError(TOO_LARGE)
    return [*filter(None, (" ".join(text.split()) for text in texts))]


def _numbers(keys: Mapping[str, Any], name: str) -> list[tuple[float, float]]:
    """Each number of a range as it is said, and times any multiplier."""
    first, last, step = keys.get("from"), keys.get("to"), keys.get("step", 1)
    times, parts = (
        keys.get("multiplier", 1),
        FRACTIONS.get(_text(keys.get("fractions", "")) or None),
    )
    if not (isinstance(first, int) and isinstance(last, int) and isinstance(step, int)):
        raise InputError(f"the range {name} needs from and to, as whole numbers")
    if first > last or step < 1 or not parts or not isinstance(times, int | float):
        raise InputError(f"the range {name} has a wrong order, step, fractions or multiplier")
    if (count := ((last - first) // step + 1) * len(parts)) > MOST_VALUES:
        raise InputError(f"the range {name} has {count:,} numbers, and the most is {MOST_VALUES:,}")
    numbers = (round(x + part, 1) for x in range(first, last + 1, step) for part in parts)
    return [(x, round(x * times, 9)) for x in (int(x) if x % 1 == 0 else x for x in numbers)]
