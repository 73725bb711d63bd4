"""Settings that check their own values, and that a run freezes once it has planned."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field, fields, is_dataclass, replace
from numbers import Real
from os import PathLike
from types import UnionType
from typing import Any, NamedTuple, Self, TypeVar, get_args, get_origin

from sgmm.base.errors import InputError

Part = TypeVar("Part")


class SettingError(InputError):
    """Its text begins with the setting's name, so whoever knows the group can put that first."""


class Range(NamedTuple):
    """What a number may be."""

    least: float = 0
    most: float = math.inf
    above: float = -math.inf
    under: float = math.inf

    def lack(self, value: float) -> str | None:
        """What `value` should be, or None if it is in the range."""
        rules = {
            "a finite number": math.isfinite(value),
            f"above {self.above:g}": value > self.above,
            f"under {self.under:g}": value < self.under,
            f"{self.least:g} or more": value >= self.least,
            f"at most {self.most:g}": value <= self.most,
        }
        return next((wanted for wanted, holds in rules.items() if not holds), None)


def number(default: float | None, **limits: float) -> Any:
    """A field with the limits of `Range`. Any other field's number must be 0 or more."""
    return field(default=default, metadata={"range": Range(**limits)})


def choice(default: str, choices: Collection[str]) -> Any:
    """A field whose value must be one of `choices`."""
    return field(default=default, metadata={"choices": choices})


def with_nulls(*names: str) -> Callable[[type[Part]], type[Part]]:
    """Makes a dataclass in which these inherited fields, or else all, are None until filled in."""

    def decorate(kind: Any) -> type[Part]:
        own = kind.__annotations__
        for each in fields(kind):
            if each.name in names or not (names or each.name in own):
                own[each.name] = each.type | None  # type: ignore[operator]
                setattr(kind, each.name, field(default=None, metadata=each.metadata))
        return dataclass(kind)

    return decorate


class Settings:
    """Base of a dataclass whose fields are checked by their type, and by `number` or `choice`."""

    __slots__ = ("_is_frozen",)  # so that `vars` has the fields alone

    def __post_init__(self) -> None:
        for each in fields(self):  # type: ignore[arg-type]
            value = getattr(self, each.name)
            if wanted := _lack(value, each.type, each.metadata):
                raise SettingError(f"{each.name} must be {wanted}, not {value!r}")
            if each.type is int:
                setattr(self, each.name, int(value))

    def __setattr__(self, name: str, value: Any) -> None:
        if getattr(self, "_is_frozen", False):
            raise AttributeError(f"{name} is part of a run's plan: make a copy with `replace`")
        super().__setattr__(name, value)

    def freeze(self) -> Self:
        """Refuse any later change to these settings, and to those inside them."""
        for value in vars(self).values():
            if isinstance(value, Settings):
                value.freeze()
        object.__setattr__(self, "_is_frozen", True)
        return self


def _lack(value: Any, kind: Any, rules: Mapping[str, Any]) -> str | None:
    """What a field's value should be, or None if it is right. Lists and groups are let pass."""
    if isinstance(kind, UnionType):  # of one type and None
        return None if value is None else _lack(value, get_args(kind)[0], rules)
    if "choices" in rules:
        return None if value in [*rules["choices"]] else f"one of {', '.join(rules['choices'])}"
    if kind is bool:
        return None if value in (True, False) else "true or false"
    if kind is str or get_origin(kind) is dict:
        base = get_origin(kind) or kind
        return None if isinstance(value, base | PathLike) else f"of type {base.__name__}"
    if kind not in (int, float):
        return None
    if isinstance(value, bool) or not isinstance(value, Real):
        return "a number"
    wanted = rules.get("range", Range()).lack(value)
    return wanted or ("a whole number" if kind is int and value % 1 else None)


def leaves(settings: Any, prefix: str = "") -> Iterator[tuple[str, Any, str]]:
    """Each setting's dotted key, the dataclass that holds it, and its name there."""
    for each in fields(settings):
        value = getattr(settings, each.name)
        if is_dataclass(value):
            yield from leaves(value, f"{prefix}{each.name}.")
        else:
            yield prefix + each.name, settings, each.name


def values_by_key(settings: Any, prefix: str = "") -> dict[str, Any]:
    return {key: getattr(owner, name) for key, owner, name in leaves(settings, prefix)}


def with_values(settings: Any, values: Mapping[str, Any]) -> Any:
    """A copy with the values of some dotted keys changed."""
    changes = {key: value for key, value in values.items() if "." not in key}
    for group in {key.partition(".")[0] for key in values.keys() - changes.keys()}:
        start = f"{group}."
        inner = {key.removeprefix(start): x for key, x in values.items() if key.startswith(start)}
        changes[group] = with_values(getattr(settings, group), inner)
    return replace(settings, **changes)


def filled(settings: Part, values: Mapping[str, Any]) -> Part:
    """A copy in which the keys that are None have these values. Other keys are passed over."""
    nulls = [key for key, value in values_by_key(settings).items() if value is None]
    return with_values(settings, {key: values[key] for key in nulls if key in values})


def part_of(settings: Any, kind: type[Part]) -> Part:
    """The settings that a config inherits from the dataclass `kind`, and no others."""
    names = (each.name for each in fields(kind))  # type: ignore[arg-type]
    return kind(**{name: getattr(settings, name) for name in names})
