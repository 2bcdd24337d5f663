"""``otb predict``, ``otb summary`` and ``otb report``."""

from __future__ import annotations

import dataclasses
import sys
from argparse import Namespace
from pathlib import Path

from polars_otb._summaries import summarise
from polars_otb.batch._jobs import predictor
from polars_otb.batch._runs import Run
from polars_otb.batch._scoring import Scored, Scoring
from polars_otb.batch._sources import needs_of
from polars_otb.cli._files import client, data_of, destination, open_models, read_notes, spare
from polars_otb.cli._history import History
from polars_otb.cli._messages import counted, say
from polars_otb.cli._progress import ProgressBar
from polars_otb.cli._report import Report, report_of_models
from polars_otb.cli._summary import FORMATS
from polars_otb.io import DataError
from polars_otb.io._reader import read
from polars_otb.io._replacing import atomically, is_stream
from polars_otb.io._writer import for_terminal


def predict(arguments: Namespace) -> None:
    models, tallies = open_models(arguments.models), []
    estimator = predictor(models.estimator)
    output = estimator._output(arguments.value, arguments.q)
    needs = needs_of(estimator, estimator._query_slots(output), models.by, [], models.first.texts)
    with (
        ProgressBar() as bar,
        destination(arguments.output) as target,
        client(arguments.scheduler) as executor,
    ):
        options, files = data_of(arguments)
        spare(arguments.output, [*(file.path for file in files), Path(arguments.models)])
        rows = read(options, dataclasses.replace(needs, others=target.other_columns), files)
        bar.expect(rows.frame)

        def observe(scored: Scored) -> None:
            tallies.append(scored)
            bar.advance(scored.rows)

        name = arguments.name or estimator._PREDICTION
        job = Scoring(estimator, models.by, output, name, rows.frame.collect_schema(), models.table)
        scored = Run(executor, target.folder).predict(job, rows, observe)
        target.write(scored)
    total, unknown, nulls = (
        sum(getattr(each, name) for each in tallies) for name in ("rows", "unknown", "nulls")
    )
    got, others = (
        ("the population's prediction", nulls) if models.first.pooled else ("a null", nulls - unknown)
    )
    parts = [
        f"wrote {counted(total, 'row')} to {arguments.output}",
        f"{unknown:,} had no model for their segment and got {got}",
    ]
    say("; ".join([*parts, *[f"{others:,} got a null for missing inputs or an empty model"] * (others > 0)]))


def summary(arguments: Namespace) -> None:
    text = FORMATS[arguments.format](summarise(open_models(arguments.models), arguments.delta))
    sys.stdout.write(for_terminal(text) if sys.stdout.isatty() else text)


def check_page_name(name: str) -> None:
    if not is_stream(name) and Path(name).suffix.lower() in (
        ".pdf",
        ".csv",
        ".json",
        ".xlsx",
        ".parquet",
        ".docx",
        ".png",
    ):
        raise DataError(f"cannot write {name}: the report is a web page; end its name with .html")


def write_report(report: Report, draft: Path) -> None:
    draft.write_text(report.render(), encoding="utf-8")


def report(arguments: Namespace) -> None:
    models = open_models(arguments.models)
    spare(arguments.output, [Path(arguments.models)])
    check_page_name(arguments.output)
    history = History.of(read_notes(arguments.models))
    with atomically(arguments.output) as draft:
        write_report(report_of_models(models, arguments.delta, (history.first, history.latest)), draft)
    say(f"wrote the report to {arguments.output}")
