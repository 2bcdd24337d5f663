"""The arguments that estimators share. Each type says how it is checked and how the command takes it."""

from __future__ import annotations

import dataclasses
import inspect
import typing
from collections.abc import Callable
from functools import cache, partial
from typing import Annotated, Any, Literal, TypeAlias

from polars_otb.estimators import _arguments as arguments
from polars_otb.estimators._arguments import Bounds, Column


@dataclasses.dataclass(frozen=True)
class Option:
    help: str
    #: Takes the argument's name and value, and returns the value to keep.
    check: Callable[[str, Any], Any] | None = None
    #: What the command makes of each word, how many it takes, and what its help calls them.
    parse: Callable[[str], Any] = str
    words: int | Literal["+"] | None = None
    metavar: str | tuple[str, ...] | None = None
    #: The values of an argument whose type lists them.
    choices: tuple[str, ...] = ()


def _choices(hint: Any) -> tuple[str, ...]:
    if typing.get_origin(hint) is Literal:
        return typing.get_args(hint)
    return tuple(choice for part in typing.get_args(hint) for choice in _choices(part))


def _option(hint: Any) -> Option:
    kind, option = typing.get_args(hint)
    return dataclasses.replace(option, choices=_choices(kind))  # type: ignore[no-any-return]


def options_of(cls: type) -> dict[str, Option]:
    """Each of an estimator's arguments that is declared with an `Option`."""
    return _declared(cls)


@cache
def _declared(cls: Any) -> dict[str, Option]:
    # typing.get_type_hints() refuses KW_ONLY before Python 3.11.
    hints: dict[str, Any] = {}
    for base in reversed(cls.__mro__):
        hints |= inspect.get_annotations(base, eval_str=True)
    declared = (field.name for field in dataclasses.fields(cls) if "Option(" in repr(hints[field.name]))
    return {name: _option(hints[name]) for name in declared}


def number(help: str, metavar: str | None = None) -> Option:
    return Option(help, arguments.number, float, metavar=metavar)


def whole(help: str, least: int, metavar: str | None = None) -> Option:
    return Option(help, partial(arguments.whole, least=least), int, metavar=metavar)


def column(help: str) -> Option:
    return Option(help, arguments.one_column, metavar="COLUMN")


def columns(help: str) -> Option:
    return Option(help, arguments.columns, words="+", metavar="COLUMN")


def number_or_column(word: str) -> float | str:
    try:
        return float(word)
    except ValueError:
        return word


METHOD = Option("auto (the default) needs no tuning; see the manual for the others")

Target: TypeAlias = Annotated[Column, column("the column to predict")]
Loss: TypeAlias = Annotated[Literal["squared", "log", "absolute", "pinball"], Option("default: squared")]
Quantile: TypeAlias = Annotated[
    float | Column | None,
    Option(
        "the level of the pinball loss, or the column that holds it", arguments.constant, number_or_column
    ),
]
Range: TypeAlias = Annotated[
    Bounds | None,
    Option("the target's known range; a side may be inf or -inf", arguments.bounds, float, 2, ("LO", "HI")),
]
OutOfBounds: TypeAlias = Annotated[
    Literal["raise", "clip"], Option("what to do with a target outside --bounds (default: raise)")
]
Smoothing: TypeAlias = Annotated[
    float | None, number("the reference distribution's share in each prediction")
]
Average: TypeAlias = Annotated[
    Literal["all", "checkpoints", "last"] | None,
    Option("how iterates become one model; last is the one for a time series"),
]
HalfLife: TypeAlias = Annotated[
    float | None, number("forget: a row counts half after this many more", "ROWS")
]
SampleSize: TypeAlias = Annotated[
    int | None, whole("the rows to come, for methods that depend on it", 1, "ROWS")
]
Horizon: TypeAlias = Annotated[int | None, whole("an older name for --sample-size", 1, "ROWS")]
Seed: TypeAlias = Annotated[int, whole("the seed for sampling (default: 0)", 0)]
SampleWeight: TypeAlias = Annotated[Column | None, column("how many rows each row counts for")]
