"""Pooling: minutes in the air for each of three thousand aircraft, from the few flights of one month."""

import polars as pl
import polars_otb as otb

from examples.data import flights


def errors() -> pl.DataFrame:
    """Root mean squared errors on the flights of the next two weeks, by how many the aircraft had before."""
    line, day = otb.Linear("air_time", ["distance", "hour", "origin"]), pl.col("date").dt.ordinal_day()
    past, later = flights().filter(day <= 31), flights().filter(day.is_between(32, 45))
    for name, options in {
        "alone": {"by": "tailnum"},
        "one for all": {},
        "pooled": {"by": "tailnum", "pool": True},
    }.items():
        later = otb.batch.predict(later, otb.batch.fit(past, line, **options), name=name).collect()
    seen = later.join(past.group_by("tailnum").len(), on="tailnum", how="left")["len"].fill_null(0)
    history = (
        pl.when(seen == 0)
        .then(pl.lit("0"))
        .when(seen < 10)
        .then(pl.lit("1 to 9"))
        .otherwise(pl.lit("10 or more"))
    )
    error = (pl.col("alone", "one for all", "pooled") - pl.col("air_time")).pow(2).mean().sqrt()
    return (
        later.group_by(history.alias("earlier flights"))
        .agg(pl.col("tailnum").n_unique().alias("aircraft"), error)
        .sort("earlier flights")
    )


def main() -> None:
    print("Error in minutes. An aircraft with no earlier flight has no model of its own.")
    print(errors().with_columns(pl.selectors.float().round(2).cast(pl.String).fill_null("-")))


if __name__ == "__main__":
    main()
