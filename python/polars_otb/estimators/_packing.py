"""An estimator's columns as the one Struct that the plugin takes, with what each of them is for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias

import polars as pl

from polars_otb.estimators import _arguments as arguments
from polars_otb.estimators import _lineage as lineage
from polars_otb.estimators._arguments import Column

Role: TypeAlias = Literal[
    "target",
    "input",
    "weight",
    "lo",
    "hi",
    "quantile",
    "horizon",
    "time",
    "arrival",
    "cutoff",
    "delay",
    "issue",
    "series",
    "category",
    "model",
]
#: The roles whose columns may give the target away.
_TRACED = ("target", "input", "weight", "lo", "hi", "quantile")


@dataclass(frozen=True, eq=False)
class Slot:
    """One column argument. `src/ffi/call.rs` has its other half."""

    role: Role
    value: Column
    #: Whether the frame may lack the column.
    optional: bool = False

    @property
    def expr(self) -> pl.Expr:
        if self.optional and isinstance(self.value, str):
            return pl.selectors.by_name(self.value, require_all=False).as_expr()
        return arguments.column(self.role, self.value)

    @property
    def column(self) -> str | None:
        """The column's name, if the slot is just one column."""
        expr = arguments.column(self.role, self.value)
        return expr.meta.output_name() if expr.meta.is_column() else None

    @cached_property
    def described(self) -> dict[str, Any]:
        expr, name = arguments.column(self.role, self.value), arguments.name(self.value)
        computed = self.role in _TRACED and not expr.meta.is_column_selection()
        rowwise = lineage.guess_rowwise(expr) if computed else True
        return {
            "role": self.role,
            "label": name or str(self.value),
            "is_selector": name is None,
            "optional": self.optional,
            # A plugin prints with the path of its library, which is no part of a model.
            "expression": re.sub(r"\.[^()]*_native[^():]*:", ".", str(expr))[:200] if computed else None,
            "rowwise": bool(rowwise),
            "roots": lineage.roots(expr),
            "unlagged": lineage.unlagged(expr, any_shift=self.role == "target") if rowwise is False else [],
        }


def pack(slots: Sequence[Slot], *, without: tuple[Role, ...] = (), as_lists: bool = False) -> pl.Expr:
    """The slots' columns. A field's name starts with its slot's number, which keeps the names apart.

    With `as_lists` it is an aggregation, with a list of each column's values for each group.
    """
    fields = [slot.expr.name.prefix(f"{at}:") for at, slot in enumerate(slots) if slot.role not in without]
    if as_lists:
        fields = [field.implode() for field in fields]
    if all(slot.optional for slot in slots if slot.role not in without):
        # A Struct needs a field, and the plugin says more than Polars about a frame with none of these.
        fields.append(pl.lit(None).alias("none"))
    return pl.struct(fields)
