"""The contests on many small segments, where the fixed cost of each one counts."""

import warnings
from collections.abc import Iterator
from functools import cache, partial

import numpy as np
import polars as pl
import polars_otb as otb

from benches.entrants import Contest, Entrant, agg, peer
from benches.workloads import BOUNDS, names, table

SEGMENTS, ROWS = 100_000, 20


def _contests(
    frame: pl.DataFrame, estimator: otb.Estimator, inputs: list[str], sums: Entrant
) -> Iterator[Contest]:
    kind = type(estimator).__name__
    models = cache(lambda: otb.batch.fit(frame, estimator, by="g"))

    @cache
    def weights() -> pl.LazyFrame:
        listed = estimator.summary("model").struct["weights" if kind == "Mixture" else "coefficients"].list
        return (
            models()
            .select("g", **{f"w{k}": listed.get(k).struct["value"] for k in range(len(inputs))})
            .lazy()
        )

    def joined() -> pl.DataFrame:
        blend = pl.sum_horizontal(pl.col(name) * pl.col(f"w{k}") for k, name in enumerate(inputs))
        return (
            frame.lazy()
            .join(weights(), on="g", how="left", maintain_order="left")
            .select(*frame.columns, blend.alias("p"))
            .collect()
        )

    yield Contest(
        Entrant(f"`batch.fit`, `{kind}`, small segments", lambda: otb.batch.fit(frame, estimator, by="g")),
        [sums],
    )
    yield Contest(Entrant(f"`agg({kind}.fit())`, small segments", agg(frame, estimator.fit())), [sums])
    scoring = Entrant(
        f"`batch.predict`, `{kind}`, small segments", lambda: otb.batch.predict(frame, models()).collect()
    )
    yield Contest(scoring, [Entrant("a join of the weights", joined)])
    yield Contest(
        Entrant(f"`{kind}.summary()`, small segments", lambda: models().select(estimator.summary("model"))),
        [sums],
    )


def small(columns: int) -> Iterator[Contest]:
    frame, inputs = table(SEGMENTS * ROWS, columns, SEGMENTS).drop("label", "category"), names(columns)
    sums = Entrant("`group_by(g).sum()`", frame.lazy().group_by("g").sum().collect)
    for cls in (otb.Mixture, otb.Linear):
        yield from _contests(frame, cls("y", inputs), inputs, sums)
    in_order, quick = frame.sort("g", maintain_order=True), otb.Linear("y", inputs, backtest=False)
    yield Contest(
        Entrant(
            "`batch.fit`, `Linear(backtest=False)`, small segments",
            lambda: otb.batch.fit(frame, quick, by="g"),
        ),
        [sums],
    )
    sorted_sums = Entrant("`group_by(g).sum()`, sorted", in_order.lazy().group_by("g").sum().collect)
    for name, estimator in {
        "Mixture": otb.Mixture("y", inputs),
        "Linear": otb.Linear("y", inputs),
        "Linear(backtest=False)": quick,
    }.items():
        fit = partial(otb.batch.fit, in_order, estimator, by="g")
        yield Contest(Entrant(f"`batch.fit`, `{name}`, small segments, sorted", fit), [sorted_sums])
    averaged = otb.Linear("y", inputs, bounds=BOUNDS)
    name = "`batch.fit`, `Linear` with `bounds`, small segments"
    yield Contest(Entrant(name, lambda: otb.batch.fit(frame, averaged, by="g")), [sums])


def pooling(columns: int) -> Iterator[Contest]:
    """A mixed model with a random intercept and one random slope, where ours has one for each input."""
    if (statsmodels := peer("statsmodels.api")) is None:
        return
    inputs, line = names(columns), otb.Linear("y", names(columns))
    own = pl.lit(pl.Series(np.random.default_rng(0).normal(size=1000))).gather("g")
    frame = table(1000 * ROWS, columns).with_columns(pl.col("y") + own + own.reverse() * pl.col("x0") / 100)
    x = np.c_[np.ones(frame.height), frame[inputs].to_numpy()]

    def mixed() -> object:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return statsmodels.MixedLM(frame["y"].to_numpy(), x, frame["g"].to_numpy(), x[:, :2]).fit()

    ours = Entrant(
        "`Linear`, fitted and pooled, 1,000 segments", lambda: otb.batch.fit(frame, line, by="g", pool=True)
    )
    yield Contest(ours, [Entrant("statsmodels `MixedLM`", mixed)])


def counts(columns: int) -> Iterator[Contest]:
    """Ours has a random intercept and a random slope for each input. One peer has only the intercept."""
    if (gpboost := peer("gpboost")) is None:
        return
    rng, inputs, frame = np.random.default_rng(0), names(columns), table(1000 * ROWS, columns)
    frame = frame.with_columns(
        y=rng.poisson(np.exp(rng.normal(size=1000)[frame["g"]] + 0.2 * frame["x0"].to_numpy()))
    )
    x, rate = np.c_[np.ones(frame.height), frame[inputs].to_numpy()], otb.Poisson("y", inputs)

    def mixed(**slopes: object) -> object:
        model = gpboost.GPModel(group_data=frame["g"].to_numpy(), likelihood="poisson", **slopes)
        return model.fit(frame["y"].to_numpy(), x)

    with_slopes = partial(mixed, group_rand_coef_data=x[:, 1:], ind_effect_group_rand_coef=[1] * columns)
    ours = Entrant(
        "`Poisson`, fitted and pooled, 1,000 segments", lambda: otb.batch.fit(frame, rate, by="g", pool=True)
    )
    yield Contest(
        ours,
        [Entrant("gpboost, random intercept", mixed), Entrant("gpboost, random slopes too", with_slopes)],
    )
