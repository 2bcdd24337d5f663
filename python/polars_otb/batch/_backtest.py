"""Each row's prediction from the labels that were known before it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_otb import _native
from polars_otb.batch._columns import Packer
from polars_otb.batch._models import MODEL
from polars_otb.batch._order import in_place
from polars_otb.batch._scoring import check_new
from polars_otb.batch._segments import Segments
from polars_otb.batch._stream import Batches, Progress, joined, located
from polars_otb.estimators._estimator import Estimator
from polars_otb.estimators._interval import Interval
from polars_otb.estimators._packing import Slot
from polars_otb.estimators._timing import Delay, timing
from polars_otb.io import DataError
from polars_otb.io._reader import Rows
from polars_otb.io._request import FILE, HIDDEN

_STEP = f"{HIDDEN}step"


@dataclass(frozen=True)
class Stage:
    """One learner, and the column that it adds."""

    estimator: Estimator
    name: str
    output: Any = "mean"
    #: Whether it predicts as a stored model would, and whether the segments' models are pooled.
    served: bool = False
    pool: bool = False


def _with_steps(batches: Batches, order: list[str]) -> Batches:
    """Numbers the distinct values of the sorted columns `order`."""
    last, passed = None, 0
    for batch in batches:
        keys = batch[order] if last is None else pl.concat([last, batch[order]])
        steps = (
            keys.select(pl.struct(pl.all()).rle_id().cast(pl.Int64)).to_series().tail(batch.height) + passed
        )
        last, passed = keys.tail(1), steps[-1] if len(steps) else passed
        yield batch.with_columns(steps.alias(_STEP))


class _Walk:
    """A stage under way. Rows whose labels are not yet known go to the core again with the next batch."""

    def __init__(
        self,
        stage: Stage,
        by: list[str],
        time: tuple[list[Slot], float],
        schema: pl.Schema,
        earlier: pl.DataFrame | None,
    ) -> None:
        estimator, (time_slots, delay) = stage.estimator, time
        estimator._require_horizon()
        check_new(schema, stage.name)
        slots = [*(estimator._slots if earlier is None else estimator._lenient_slots), *time_slots]
        self._name, self._by = stage.name, by
        self._segments, self._pack = Segments(by, schema, earlier), Packer(slots, schema)
        self._kept = [name for name in schema if name in {*by, FILE, *self._pack.names}]
        self._waiting = pl.DataFrame(schema=schema)[self._kept]
        stored = pl.DataFrame(schema={MODEL: pl.Binary}) if earlier is None else earlier
        call = estimator._call(slots, delay=delay, output=stage.output, served=stage.served)
        with located(stored, by):
            follower = _native.PooledFollower if stage.pool else _native.Follower
            self._follower = follower(call, self._pack.prototype, stored[MODEL])

    def __call__(self, batch: pl.DataFrame) -> pl.DataFrame:
        rows = pl.concat([self._waiting, batch[self._kept]])
        with located(rows, self._by):
            predictions, waiting = self._follower.predict(self._segments.add(rows), self._pack(rows))
        self._waiting = rows[waiting]
        return batch.hstack([predictions.tail(batch.height).alias(self._name)])

    def run(self, batches: Batches) -> Batches:
        return map(self, joined(batches, lambda: self._waiting.height))


@dataclass(frozen=True)
class Backtest:
    by: list[str]
    #: The columns to sort by, under the names that the user knows.
    order: dict[str, str]
    delay: Delay
    #: The first is the estimator under test. Later ones may read the columns of earlier ones.
    stages: Sequence[Stage]
    #: The level of an interval around the first stage's predictions.
    interval: float | None = None

    @property
    def sides(self) -> list[str]:
        return (
            [] if self.interval is None else [f"{self.stages[0].name}_{side}" for side in ("lower", "upper")]
        )

    def _counts_steps(self, schema: pl.Schema) -> bool:
        """Whether the order has no distances, so that rows are placed by their rank in it."""
        types = [schema[column] for column in self.order.values()]
        return len(types) > 1 or any(not dtype.is_numeric() and not dtype.is_temporal() for dtype in types)

    def _timing(self, schema: pl.Schema) -> tuple[list[Slot], float]:
        if not self.order:
            if self.stages[0].pool:
                raise DataError("a pooled backtest must know which rows came first; pass order_by=")
            if isinstance(self.delay, str):
                raise DataError(f"delay={self.delay!r} is a duration; pass order_by= with the time column")
            return timing(self.delay, None)
        if not self._counts_steps(schema):
            [(name, column)] = self.order.items()
            if isinstance(self.delay, str) and not schema[column].is_temporal():
                raise DataError(
                    f"delay={self.delay!r} is a duration, but column '{name}' holds numbers; pass a number"
                )
            return timing(self.delay, pl.col(column).alias(name))
        if self.delay is not None:
            raise DataError(
                "a delay is measured along one column of numbers or times; pass one such as order_by="
            )
        return timing(None, _STEP)

    def _all_stages(self) -> list[Stage]:
        if self.interval is None:
            return list(self.stages)
        first = self.stages[0]
        if isinstance(first.estimator, Interval) or first.estimator._reads_target(first.output):
            raise DataError(
                "an interval goes around a forecast of the target, which this is not; leave interval out"
            )
        band = Interval(first.estimator.target, first.name, level=self.interval)
        return [*self.stages, Stage(band, f"{HIDDEN}interval")]

    def _walk(self, batches: Batches, schema: pl.Schema, earlier: pl.DataFrame | None) -> Batches:
        check_new(schema, *self.sides)
        time = self._timing(schema)
        if self._counts_steps(schema):
            batches, schema = _with_steps(batches, list(self.order.values())), schema | {_STEP: pl.Int64()}
        for stage in self._all_stages():
            walk = _Walk(stage, self.by, time, schema, earlier if stage is self.stages[0] else None)
            batches, schema = walk.run(batches), walk(pl.DataFrame(schema=schema)).schema
        if self.interval is None:
            return batches
        sides = pl.col(f"{HIDDEN}interval").struct.rename_fields(self.sides)
        return (batch.with_columns(sides).unnest(f"{HIDDEN}interval") for batch in batches)

    def result_schema(self, schema: pl.Schema, earlier: pl.DataFrame | None) -> pl.Schema:
        """It also reports unusable columns and models before any row is read."""
        return next(self._walk(iter([pl.DataFrame(schema=schema)]), schema, earlier)).schema

    def run(self, rows: Rows, earlier: pl.DataFrame | None, progress: Progress) -> Batches:
        def work(batches: Batches) -> Batches:
            for batch in self._walk(batches, rows.frame.collect_schema(), earlier):
                progress(batch.height)
                yield batch

        return in_place(rows, work)
