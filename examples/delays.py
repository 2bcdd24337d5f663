"""Blends arrival-delay forecasts for each airline: a backtest by day, verdicts, intervals and bounds."""

from pathlib import Path

import polars as pl
import polars_otb as otb

from examples.data import DELAY_BOUNDS, DELAY_FORECASTS, delay_forecasts

TARGET = pl.col("arr_delay")


def rmse(forecast: pl.Expr) -> pl.Expr:
    return ((forecast - TARGET) ** 2).mean().sqrt()


def judged(rival: str) -> pl.Expr:
    duel = otb.Comparison("arr_delay", "prediction", baseline=rival, by="date")
    return duel.summary(duel.fit())


def backtest(flights: Path) -> None:
    blend = otb.Mixture("arr_delay", DELAY_FORECASTS, average="last")
    tested = otb.batch.online(flights, blend, by="carrier", order_by="date", served=True, interval=0.9)
    rows = (
        tested.drop_nulls("prediction").with_columns(plain_mean=pl.mean_horizontal(DELAY_FORECASTS)).collect()
    )
    # Whichever forecast is best, the blend beats it if it beats each of them.
    beats_each = pl.all_horizontal(judged(name).struct["verdict"] == "better" for name in DELAY_FORECASTS)
    columns = {
        "flights": pl.len(),
        "blend": rmse(pl.col("prediction")),
        "best_single": pl.min_horizontal(rmse(pl.col(name)) for name in DELAY_FORECASTS),
        "plain_mean": rmse(pl.col("plain_mean")),
        "beats_each": beats_each,
        "covered": TARGET.is_between("prediction_lower", "prediction_upper").mean(),
        "width": (pl.col("prediction_upper") - pl.col("prediction_lower")).median(),
    }
    airlines, overall = rows.group_by("carrier").agg(**columns), rows.select(**columns).row(0, named=True)
    print("Backtest by day: each flight is predicted from its airline's flights of earlier days.")
    print("Errors are root mean squares in minutes. The last two columns are for 90% intervals.")
    print(airlines.sort("flights", descending=True))
    winners = airlines.filter("beats_each")["carrier"].sort().str.join(", ").item() or "none"
    print(f"\nAirlines on which the blend was judged better than every single forecast: {winners}.")
    print(f"\nAll flights, with an error of {overall['blend']:.2f} minutes:")
    for rival in [*DELAY_FORECASTS, "plain_mean"]:
        found = rows.select(judged(rival)).item()
        print(f"  against {rival:<13}{found['baseline_loss'] ** 0.5:6.2f}  {found['verdict']}")
    print(
        f"The intervals covered {overall['covered']:.1%}, "
        f"with a median width of {overall['width']:.0f} minutes."
    )


def paper_s_bounds(flights: Path) -> None:
    blend = otb.Mixture("arr_delay", DELAY_FORECASTS, bounds=DELAY_BOUNDS)
    models = pl.scan_parquet(flights).group_by("carrier").agg(blend.fit(shuffle=True))
    found = models.select(
        "carrier", blend.summary("model").struct.field("n", "online_loss", "risk_bound", "excess_bound")
    )
    print("\nThe paper's bounds treat the year as a sample of independent flights, and need a known range.")
    print(
        "For the largest airlines: the mean squared error, "
        "and 95% bounds on it and on its excess over the best."
    )
    print(found.top_k(3, by="n").collect(), flush=True)


def main(folder: Path = Path("build/demo")) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    flights = folder / "flights.parquet"
    delay_forecasts().select("carrier", "date", "arr_delay", *DELAY_FORECASTS).write_parquet(flights)
    plain = {"tbl_hide_dataframe_shape": True, "tbl_hide_column_data_types": True}
    with pl.Config(tbl_rows=-1, tbl_cols=-1, float_precision=2, tbl_width_chars=120, **plain):
        backtest(flights)
        paper_s_bounds(flights)


if __name__ == "__main__":
    main()
