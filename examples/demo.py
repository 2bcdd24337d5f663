"""Blends six forecasts of 1,428 monthly series, with scores, intervals and a report."""

from pathlib import Path

import polars as pl
import polars_otb as otb

from examples.competitions import forecast_tables


def main(folder: Path = Path("build/demo")) -> None:
    past, future = forecast_tables("M3", "monthly", cutoffs=36)
    result = otb.blend(past, future, level=[80, 95], bounds=(0, None))
    print("Monthly series of the M3 competition, forecast one to six months ahead at 36 cutoffs.")
    print(f"\n{result}")
    plain = {"tbl_hide_dataframe_shape": True, "tbl_hide_column_data_types": True}
    with pl.Config(tbl_cols=-1, float_precision=2, tbl_width_chars=120, **plain):
        print("\nThe first series' next months:")
        print(result.forecast.select("unique_id", "ds", "^forecast.*$").head(4))
        print("\nWhat the first series lean on:")
        print(result.weights.head(3))
    folder.mkdir(parents=True, exist_ok=True)
    result.report(folder / "report.html")
    print(f"\nThe report is {folder / 'report.html'}.")
    print("For the paper's bounds, run: .venv/bin/python -m examples.delays")


if __name__ == "__main__":
    main()
