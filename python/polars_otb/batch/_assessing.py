"""``otb backtest``."""

from __future__ import annotations

import dataclasses
import sys
from argparse import Namespace
from contextlib import ExitStack
from typing import Any

import polars as pl
import polars.selectors as cs

from polars_otb._interval import Interval
from polars_otb._mixture import Mixture
from polars_otb._predictor import Predictor
from polars_otb._regression import _Regression
from polars_otb._summaries import labels_of
from polars_otb._timing import DURATION, Delay
from polars_otb.batch._backtest import Backtest, Stage
from polars_otb.batch._fitting import check_pooling
from polars_otb.batch._jobs import predictor
from polars_otb.batch._runs import Run
from polars_otb.batch._sources import needs_of, with_seen_categories
from polars_otb.batch._stream import row_count
from polars_otb.cli._files import client, data_of, destination, spare
from polars_otb.cli._history import period
from polars_otb.cli._judging import Judgement, Measure, coverage, horizon, judge, value
from polars_otb.cli._learning import point_to_last
from polars_otb.cli._messages import counted, say
from polars_otb.cli._parser import estimator_from
from polars_otb.cli._progress import ProgressBar
from polars_otb.cli._reading import check_page_name, write_report
from polars_otb.cli._report import Report, report_of_backtest
from polars_otb.cli._summary import aligned
from polars_otb.io import DataError, Files
from polars_otb.io._dates import parse_order
from polars_otb.io._errors import warn
from polars_otb.io._reader import Rows, read
from polars_otb.io._replacing import atomically, is_stream
from polars_otb.io._request import FILE, Needs
from polars_otb.io._scratch import spooled

_PLAIN_MEAN = "the plain mean"
#: The adaptive blend's offset has mostly faded after this many rows.
_STALE_ROWS = 20


def _delay(arguments: Namespace) -> tuple[Delay, list[str]]:
    """The delay, and the column that holds it if there is one."""
    given, unit = arguments.delay, arguments.delay_unit
    if unit and not (isinstance(given, str) and not DURATION.fullmatch(given)):
        raise DataError("--delay-unit is for a --delay that names a column; leave it out")
    if isinstance(given, float):
        return int(given) if given.is_integer() else given, []
    if given is None or DURATION.fullmatch(given):
        return given, []
    column = cs.by_name(given).as_expr()
    lengths: dict[str, Any] = {unit: column}
    return pl.duration(**lengths).alias(given) if unit else column, [given]


def _plain_stage(stage: Stage) -> list[Stage]:
    """For a regression, the same job with no feature: it predicts the mean of the segment's known labels."""
    given = stage.estimator
    if not isinstance(given, _Regression):
        return []
    kept = {
        name: getattr(given, name)
        for name in ("sample_weight", "bounds", "out_of_bounds")
        if hasattr(given, name)
    }
    plain = given._class()(given.target, pl.lit(0.0).alias("constant"), average="last", **kept)  # type: ignore[call-arg]
    return [Stage(predictor(plain), f"{stage.name}_baseline", stage.output, served=True)]


def _rivals(job: Backtest, baselines: list[str], schema: pl.Schema) -> dict[str, pl.Expr]:
    estimator, rivals = job.stages[0].estimator, {name: value(name) for name in baselines}
    if isinstance(estimator, Mixture):
        experts = {str(name): value(str(name)) for name in estimator._inputs}
        return rivals | {_PLAIN_MEAN: pl.mean_horizontal(experts.values())} | experts
    if job.stages[1:]:
        return rivals | {_PLAIN_MEAN: value(job.stages[1].name)}
    declared = estimator._spec_fields()["categories"] or getattr(
        schema[str(estimator.target)], "categories", [0, 1]
    )
    return rivals | {"an even guess": pl.lit(1 / len(declared))}


def _in_time(result: pl.LazyFrame, rows: Rows, options: Files, needs: Needs) -> Rows:
    """The predictions with the hidden columns that ordered them."""
    frames = [result.with_columns(pl.lit("the backtest", pl.Categorical).alias(FILE))]
    for name, column in rows.order.items():
        frames, _ = parse_order(frames, name, column, options, needs)
    return dataclasses.replace(rows, parts=frames)


def _losses_in_words(judged: Judgement, measure: Measure, by: list[str]) -> list[str]:
    loss, theirs = pl.col("loss"), pl.col("baseline_loss")
    table = judged.rivals.select(
        against="name",
        rows="n",
        model_loss=loss.round_sig_figs(5),
        its_loss=theirs.round_sig_figs(5),
        ratio=pl.when(theirs > 0, loss >= 0).then(loss / theirs).round(3),
        verdict="verdict",
    )
    lines = [f"Mean {measure.loss} loss, and the verdict on the model:", aligned(table)]
    if by:
        tally = ", ".join(
            f"{verdict} in {(judged.segments['verdict'] == verdict).sum():,}"
            for verdict in ("better", "worse", "undecided")
        )
        lines.append(
            f"Against {judged.rivals['name'][0]}, of {counted(judged.segments.height, 'segment')}: {tally}."
        )
    return lines


def _assess(arguments: Namespace, job: Backtest, result: Rows) -> tuple[list[str], Report | None]:
    """The lines to print, and the report if one was asked for."""
    first, lines, report = job.stages[0], [], None
    estimator, band = first.estimator, None
    if isinstance(estimator, Interval):
        band = (
            estimator.level,
            *coverage(
                result.frame, str(estimator.target), *(cs.by_name(first.name).struct[at] for at in (0, 1))
            ),
        )
    elif job.interval is not None:
        band = job.interval, *coverage(result.frame, str(estimator.target), *map(value, job.sides))
    if not isinstance(estimator, Interval) and (measure := Measure.of(estimator, first.output)):
        rivals, steps = (
            _rivals(job, arguments.baseline, result.frame.collect_schema()),
            horizon(result, job.delay),
        )
        judged = judge(result, job.by, measure, first.name, rivals, steps, arguments.delta)
        lines += _losses_in_words(judged, measure, job.by)
        if getattr(estimator, "method", None) == "adaptive" and judged.rows_per_step * steps > _STALE_ROWS:
            warn(
                "many rows wait for their labels, so the adaptive offset may be stale; "
                "try --method auto --average last"
            )
        if arguments.report:
            labels = labels_of(judged.keys if job.by else judged.segments, job.by)
            report = report_of_backtest(
                estimator, job.by, measure.loss, judged, labels, arguments.delta, period(result), band
            )
    if band and band[1]:
        level, count, share, width = band
        lines.append(
            f"The {100 * level:g}% intervals covered {share:.1%} of {counted(count, 'row')}, "
            f"and were {width:.4g} wide on average."
        )
    return lines, report


def _job(arguments: Namespace, estimator: Predictor, rows: Rows, delay: Delay, output: Any) -> Backtest:
    if getattr(estimator, "categories", ()) is None:
        seen = predictor(with_seen_categories(estimator, rows.frame))
        if seen is not estimator:
            warn(
                "the categories were taken from all the rows, "
                "so early ones know which values come later; pass --categories"
            )
        estimator = seen
    stage = Stage(
        estimator, arguments.name or estimator._PREDICTION, output, served=True, pool=bool(arguments.pool)
    )
    return Backtest(arguments.by, rows.order, delay, [stage, *_plain_stage(stage)], arguments.interval)


def backtest(arguments: Namespace) -> None:
    estimator, (delay, delay_columns) = predictor(estimator_from(arguments)), _delay(arguments)
    estimator._require_horizon()
    output = estimator._output(arguments.value, arguments.q)
    if arguments.pool:
        check_pooling(estimator)
    if arguments.report:
        check_page_name(arguments.report)
        if isinstance(estimator, Interval) or output == "cdf":
            raise DataError("this backtest has no loss to report; leave --report out")
        if arguments.report == arguments.output:
            raise DataError("--report and --output name one file; give each its own")
    with ExitStack() as stack:
        bar, executor = stack.enter_context(ProgressBar()), stack.enter_context(client(arguments.scheduler))
        options, files = data_of(arguments)
        for name in (arguments.output, arguments.report):
            spare(name, [file.path for file in files])
        target = arguments.output and stack.enter_context(destination(arguments.output))
        page = arguments.report and stack.enter_context(atomically(arguments.report))
        needs = needs_of(estimator, estimator._slots, arguments.by, arguments.order_by)
        numbers = [
            *needs.numbers,
            *(name for name in [*arguments.baseline, *delay_columns] if name not in needs.names),
        ]
        needs = dataclasses.replace(
            needs,
            numbers=numbers,
            others=target.other_columns if target else "drop",
            exact_times=delay is not None,
        )
        rows = read(options, needs, files)
        if rows.frame.head(1).collect().is_empty():
            raise DataError(f"{', '.join(arguments.data)}: there are no rows to predict")
        job = _job(arguments, estimator, rows, delay, output)
        bar.expect(rows.frame)
        folder = target.folder if target else None
        predictions = Run(executor, folder, bar.advance).backtest(job, rows, None)
        predictions = predictions if folder else spooled(predictions)
        total = row_count(predictions)
        lines, report = _assess(arguments, job, _in_time(predictions, rows, options, needs))
        if target:
            target.write(predictions)
        if page and report:
            write_report(report, page)
    # Standard output may be taken by the table or the page.
    is_taken = any(name and is_stream(name) for name in (arguments.output, arguments.report))
    print(*lines, sep="\n", file=sys.stderr if is_taken else sys.stdout, flush=True)
    if arguments.output:
        say(f"wrote {counted(total, 'row')} to {arguments.output}")
    if arguments.report:
        say(f"wrote the report to {arguments.report}")
    point_to_last(estimator, arguments.order_by)
