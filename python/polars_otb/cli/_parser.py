"""The command line's grammar."""

from __future__ import annotations

import argparse
import dataclasses
import re
from typing import Any, NoReturn

from polars_otb._estimator import Estimator
from polars_otb._native import __version__
from polars_otb._options import Option, options_of
from polars_otb._stored import ESTIMATORS

_EXAMPLES = """\
examples:
  otb fit mixture data/ --target load --experts gam gbm --by region --order-by time \\
      --bounds 0 90000 -o models.parquet
  otb update models.parquet today.csv --order-by time -o models.parquet
  otb predict models.parquet tomorrow.csv -o scored.parquet
  otb report models.parquet -o report.html
"""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(**options, allow_abbrev=False)
        # argparse takes -1e3 for an option.
        self._negative_number_matcher = re.compile(r"^-\.?\d")

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"otb: error: {message}; see '{self.prog} --help'\n")


def estimator_arguments(cls: type[Estimator], arguments: argparse.Namespace) -> dict[str, Any]:
    given = {field.name: getattr(arguments, field.name) for field in dataclasses.fields(cls)}
    return {name: value for name, value in given.items() if value is not None}


def _flag(field: dataclasses.Field[Any], option: Option) -> dict[str, Any]:
    """What argparse needs to know of an estimator's argument."""
    if option.parse is bool:
        return {"action": argparse.BooleanOptionalAction, "help": option.help}
    return {
        "required": field.default is dataclasses.MISSING,
        "type": option.parse,
        "nargs": option.words,
        "metavar": option.metavar,
        "choices": option.choices or None,
        "help": option.help,
    }


def _add_data(command: argparse.ArgumentParser) -> None:
    command.add_argument(
        "data", nargs="+", metavar="DATA", help="Parquet, Arrow IPC or CSV: files, globs or Hive folders"
    )
    text = command.add_argument_group("text files (needed only where a file is ambiguous)")
    text.add_argument("--encoding", help="for example cp1252; UTF-8 and UTF-16 are recognised")
    text.add_argument("--separator", metavar="CHAR", help="the character between fields")
    text.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark: . or ,")
    text.add_argument("--date-format", metavar="FORMAT", help="of --order-by, for example %%d/%%m/%%Y")
    text.add_argument(
        "--null-values", nargs="+", default=[], metavar="TEXT", help="more spellings of a missing value"
    )


def _add_fitting(command: argparse.ArgumentParser) -> None:
    _add_data(command)
    command.add_argument(
        "--order-by",
        nargs="+",
        default=[],
        metavar="COLUMN",
        help="learn in this order (default: the files')",
    )
    command.add_argument(
        "--scheduler", metavar="ADDRESS", help="split the segments among this Dask scheduler's workers"
    )
    command.add_argument("-o", "--output", required=True, metavar="FILE", help="the models, as Parquet")


def parser() -> argparse.ArgumentParser:
    top: argparse.ArgumentParser = _Parser(
        prog="otb",
        description="Fit a model for each segment of a table, with a guarantee on its error.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=f"otb {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def on_models(name: str, purpose: str) -> argparse.ArgumentParser:
        command = commands.add_parser(name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.")
        command.add_argument("models", metavar="MODELS", help="a file that 'otb fit' or 'otb update' wrote")
        return command

    fit = commands.add_parser("fit", help="fit a model for each segment")
    estimators = fit.add_subparsers(dest="estimator", required=True, metavar="ESTIMATOR")
    for name, cls in ESTIMATORS.items():
        command = estimators.add_parser(
            name.lower(), help=cls._PURPOSE, description=f"For each segment, {cls._PURPOSE}."
        )
        command.set_defaults(cls=cls)
        command.add_argument(
            "--by", nargs="+", default=[], metavar="COLUMN", help="the columns that name a segment"
        )
        _add_fitting(command)
        options = command.add_argument_group("the estimator")
        for field in dataclasses.fields(cls):
            options.add_argument(
                f"--{field.name.replace('_', '-')}", **_flag(field, options_of(cls)[field.name])
            )

    _add_fitting(on_models("update", "go on learning from new rows; new segments start afresh"))

    predict = on_models("predict", "add each row's prediction from its segment's model")
    _add_data(predict)
    predict.add_argument(
        "--value",
        choices=["mean", "density", "log_density", "cdf", "quantile"],
        default="mean",
        help="what a gaussian model gives (default: mean)",
    )
    predict.add_argument("--q", type=float, help="the level for --value quantile")
    predict.add_argument(
        "--name", default="prediction", metavar="COLUMN", help="the new column (default: prediction)"
    )
    predict.add_argument(
        "-o", "--output", required=True, metavar="FILE", help="Parquet, or .csv or .arrow by its ending"
    )

    summary = on_models("summary", "print each segment's losses, bounds and weights")
    summary.add_argument("--format", choices=["table", "csv", "json"], default="table", help="default: table")
    report = on_models("report", "write an offline HTML report for non-specialists")
    report.add_argument("-o", "--output", required=True, metavar="FILE", help="the HTML file")
    for command in (summary, report):
        command.add_argument(
            "--delta", type=float, default=0.05, help="the chance that a bound fails (default: 0.05)"
        )
    return top
