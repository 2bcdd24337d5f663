"""The fitting pass of one process."""

from __future__ import annotations

from collections.abc import Callable

import polars as pl

from polars_otb import _native
from polars_otb._estimator import Estimator
from polars_otb._packing import pack
from polars_otb.batch._order import ordered_batches
from polars_otb.batch._segments import MODEL, Segments
from polars_otb.batch._stream import FILE, PACKED, located, prototype


def fit_locally(
    rows: pl.LazyFrame,
    estimator: Estimator,
    by: list[str],
    order_by: list[str],
    earlier: pl.DataFrame | None,
    progress: Callable[[int], None] | None = None,
) -> pl.DataFrame:
    segments = Segments(by, rows.collect_schema(), earlier)
    carried = [
        name
        for name in dict.fromkeys([*by, *order_by, FILE])
        if name != FILE or FILE in rows.collect_schema()
    ]
    rows = rows.select(*map(pl.selectors.by_name, carried), pack(estimator._slots).alias(PACKED))
    packed = prototype(rows, pl.col(PACKED))
    stored = pl.DataFrame(schema={MODEL: pl.Binary}) if earlier is None else earlier
    with located(stored, by):
        fitter = _native.Fitter(estimator._call(), packed, stored[MODEL])
    for batch in ordered_batches(rows, order_by, len(packed.struct.fields) + 2 * len(carried)):
        with located(batch, by):
            fitter.learn(segments.number(batch), batch[PACKED])
        if progress:
            progress(batch.height)
    keys = segments.keys()
    with located(keys, by):
        return pl.DataFrame([*(keys[key] for key in by), fitter.take().alias(MODEL)])
