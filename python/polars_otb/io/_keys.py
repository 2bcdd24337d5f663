"""Keys that match whatever type each writer chose for them."""

from __future__ import annotations

from collections.abc import Iterable

import polars as pl
import polars.selectors as cs

from polars_otb.io._errors import warn

TEXT_TYPES = (pl.String, pl.Categorical, pl.Enum)
_TIME = "%Y-%m-%d %H:%M:%S%.f"


def shared_type(types: Iterable[pl.DataType]) -> pl.DataType | None:
    """The type that holds keys of all these types as they are, if there is one."""
    known = set(types) - {pl.Null()}
    if len(known) <= 1:
        return known.pop() if known else pl.Null()
    if all(dtype in TEXT_TYPES for dtype in known):
        return pl.String()
    is_narrow = (
        dtype == pl.Boolean or (dtype.is_integer() and dtype not in (pl.UInt64, pl.Int128)) for dtype in known
    )
    return pl.Int64() if all(is_narrow) else None


def _plain(text: pl.Expr) -> pl.Expr:
    """One spelling for numbers, Booleans and times. Leading zeros make a name, and stay."""
    number = text.str.replace(r"^(-?(?:0|[1-9]\d*))(?:\.0+|(\.\d*[1-9])0+)$", "${1}${2}")
    time = number.str.replace(r"^(\d{4}-\d\d-\d\d)[T ](\d\d:\d\d:\d\d)(?:\.0+)?(?:Z|\+00:?00)?$", "${1} ${2}")
    day = time.str.replace(r"^(\d{4}-\d\d-\d\d) 00:00:00$", "${1}")
    return day.str.replace("^(?i:true)$", "true").str.replace("^(?i:false)$", "false")


def as_text(name: str, dtype: pl.DataType) -> pl.Expr:
    """The keys as text that is equal wherever their values are."""
    key = cs.by_name(name).as_expr()
    if dtype.is_float():
        whole = pl.when(key % 1 == 0).then(key.cast(pl.Int128, strict=False).cast(pl.String))
        return whole.fill_null(key.fill_nan(None).cast(pl.String)).alias(name)
    if isinstance(dtype, pl.Datetime):
        key = (key.dt.convert_time_zone("UTC") if dtype.time_zone else key).dt.to_string(_TIME)
    return key.cast(pl.String) if dtype.is_integer() else _plain(key.cast(pl.String))


def from_text(name: str, dtype: pl.DataType) -> pl.Expr:
    """The inverse of `as_text`, with null for text that is no value of `dtype`."""
    text = cs.by_name(name).as_expr()
    if dtype == pl.Boolean:
        return text.replace_strict({"true": True, "false": False}, default=None, return_dtype=dtype)
    if dtype == pl.Date:
        return text.str.to_date("%Y-%m-%d", strict=False)
    if isinstance(dtype, pl.Datetime):
        times = text.str.replace(r"^(.{10})$", "${1} 00:00:00").str.to_datetime(
            _TIME, time_unit=dtype.time_unit, strict=False
        )
        return (
            times.dt.replace_time_zone("UTC").dt.convert_time_zone(dtype.time_zone)
            if dtype.time_zone
            else times
        )
    return text.cast(dtype, strict=False)


def fitting_type(texts: pl.Series, candidates: Iterable[pl.DataType]) -> pl.DataType | None:
    """The first of the candidates that holds all of `texts`, which come from `as_text`."""
    frame = texts.to_frame("key")
    for dtype in candidates:
        if dtype in (*TEXT_TYPES, pl.Null) or dtype.is_nested():
            continue
        if frame.select(from_text("key", dtype)).select(as_text("key", dtype)).equals(frame):
            return dtype
    return None


def unified(frames: list[pl.LazyFrame], name: str, is_untyped: bool) -> list[pl.LazyFrame]:
    """The frames with one type for the key `name`. Untyped text stays text unless it is all of one kind."""
    types = [frame.collect_schema()[name] for frame in frames]
    shared = shared_type(types)
    if shared is not None and not (is_untyped and shared == pl.String):
        return frames if len(set(types)) == 1 else [frame.cast({name: shared}) for frame in frames]
    distinct = (
        frame.select(cs.by_name(name)).unique().select(as_text(name, dtype))
        for frame, dtype in zip(frames, types, strict=True)
    )
    found = fitting_type(
        pl.concat(distinct).unique().collect().to_series(), [pl.Int64(), pl.Boolean(), pl.Date(), *types]
    )
    if found is None and shared is not None:
        return [frame.cast({name: shared}) for frame in frames]

    def converted(frame: pl.LazyFrame, dtype: pl.DataType) -> pl.LazyFrame:
        if dtype == found:
            return frame
        frame = frame.with_columns(as_text(name, dtype))
        return frame if found is None else frame.with_columns(from_text(name, found))

    return list(map(converted, frames, types))


def warn_of_lookalikes(names: pl.Series) -> None:
    """Names are compared exactly, so two spellings of one are kept apart."""
    if names.dtype not in TEXT_TYPES:
        return
    name = pl.col("name")
    plain = name.str.normalize("NFKC").str.to_lowercase().str.strip_chars(" \t.,;")
    distinct = names.cast(pl.String).unique().sort().to_frame("name")
    alike = distinct.group_by(plain=plain, maintain_order=True).agg(name)
    for first, second, *_ in alike.filter(name.list.len() > 1)["name"].head(1):
        warn(f"column '{names.name}' has both {first!r} and {second!r}, which were kept apart")
