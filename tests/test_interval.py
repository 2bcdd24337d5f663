import numpy as np
import plain
import polars as pl
import polars_otb as otb
import pytest
from battery import close, fit, summary
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import beta

each_method = pytest.mark.parametrize("method", ["auto", "split"])


def ends(frame, expr):
    return frame.select(expr).unnest("interval").to_numpy()


def table(errors):
    return pl.DataFrame({"y": np.asarray(errors, float), "f": 0.0})


@each_method
@given(seed=st.integers(0, 999), level=st.sampled_from([0.5, 0.87, 0.973]))
def test_it_equals_the_plain_rule(method, seed, level):
    errors = np.random.default_rng(seed).standard_t(3, 300) * np.geomspace(1, 10.0 ** (seed % 9 - 4), 300)
    expected = plain.radii(abs(errors), level, method == "auto")
    found = ends(table(errors), otb.Interval("y", "f", level=level, method=method).online())
    close(found, np.c_[-expected, expected])


@pytest.mark.parametrize(
    "errors",
    [
        1.05 ** np.arange(2000),
        np.arange(2000) ** 2,
        np.r_[np.zeros(1000), np.random.default_rng(0).exponential(size=1000)],
        np.tile(np.r_[np.zeros(150), 2.0 ** np.arange(50)], 10),
    ],
    ids=["explodes", "grows", "starts at zero", "bursts"],
)
def test_coverage_keeps_to_its_bound_on_any_series(errors):
    band, frame = otb.Interval("y", "f"), table(errors)
    lower, upper = ends(frame, band.online())[9:].T
    found = summary(frame, band)
    close(found["coverage"], np.mean((lower <= errors[9:]) & (errors[9:] <= upper)))
    assert np.isfinite(upper).all() and found["coverage"] >= found["coverage_bound"] > 0.865
    doublings = np.log2(errors.max() / errors[errors > 0].min())
    # Up to eight steps may miss before steering starts.
    unsteered = (0.9 - found["coverage_bound"]) * 1991 - 12 - np.sqrt(8 * doublings)
    assert -0.02 < unsteered < 8 * 0.9 + 0.02


@pytest.mark.parametrize("rows", [9, 50, 100_000])
def test_the_split_bound_is_the_beta_quantile(rows):
    rank, errors = np.ceil((rows + 1) * 0.9), np.random.default_rng(0).normal(size=rows)
    found = summary(table(errors), otb.Interval("y", "f", method="split"), 0.1)
    close(found["coverage_bound"], beta.ppf(0.1, rank, rows + 1 - rank), 1e-7)


def test_split_intervals_cover_as_promised():
    band, frame = otb.Interval("y", "f", method="split"), table(np.random.default_rng(1).random(40_000))
    found = frame.group_by(pl.int_range(40_000) // 40).agg(band.summary(band.fit(), 0.2)).unnest("summary")
    # The errors are uniform, so an interval's radius is its true coverage.
    assert 0.1 < (found["width"] / 2 < found["coverage_bound"]).mean() < 0.22
    assert "independent" in summary(frame.sort("y"), band)["note"]


@each_method
def test_the_laws(method):
    band = otb.Interval("y", "f", level=0.8, method=method)
    frame = table(np.random.default_rng(2).normal(size=80)).with_columns(
        f=pl.when(pl.int_range(80) != 33).then(0.5)
    )
    online, rolling = ends(frame, band.online()), ends(frame, band.rolling(20))
    close(ends(frame, band.averaged()), online)
    assert np.isnan(online[[0, 3, 33]]).all() and np.isfinite(online[[4, 34]]).all()
    for row in (20, 41, 79):
        close(ends(frame[row], band.predict(fit(frame[:row], band))), online[[row]])
        close(ends(frame[row], band.predict(fit(frame[row - 20 : row], band))), rolling[[row]])
        close(
            ends(frame[row], band.predict(fit(frame[: row - 2], band))),
            ends(frame, band.online(delay=3))[[row]],
        )
        close(ends(frame[row:], band.online(resume=fit(frame[:row], band))), online[row:])
        assert fit(frame[row:], band, resume=fit(frame[:row], band)) == fit(frame, band)
    close(frame.select(band.path()).unnest("path")["radius"], online[:, 1] - 0.5)
    for rows in (0, 1):
        for verb in (
            band.online(),
            band.online().over("f"),
            band.predict(band.fit()),
            band.summary(band.fit()),
        ):
            query = frame[:rows].lazy().select(verb)
            assert query.collect_schema() == query.collect().schema
    assert "needs 4" in summary(frame[:2], band)["note"] and otb.estimator_of(fit(frame, band)) == band
    grouped = frame.with_columns(g=pl.int_range(80) % 2)
    assert (
        otb.batch.online(grouped, band, by="g")
        .collect()
        .equals(grouped.with_columns(band.online().over("g")))
    )
    models = otb.batch.fit(grouped, band, by="g")
    joined = grouped.join(models, on="g", maintain_order="left").with_columns(band.predict("model"))
    assert otb.batch.predict(grouped, models).collect().equals(joined.drop("model"))


def test_the_forecast_may_be_a_backtest():
    rng = np.random.default_rng(3)
    frame = pl.DataFrame(rng.normal(size=(3000, 3)), schema=["y", "a", "b"]).with_columns(
        g=pl.int_range(3000) % 3
    )
    blend = otb.Mixture("y", ["a", "b"], method="adaptive")
    band = otb.Interval("y", blend.online())
    found = frame.with_columns(band.online().over("g")).unnest("interval")
    close(
        (found["lower"] + found["upper"])[30:] / 2, frame.select(blend.online().over("g"))["prediction"][30:]
    )
    assert 0.88 < found.select(pl.col("y").is_between("lower", "upper").mean()).item() < 0.92
    assert b"_native" not in fit(frame, band)
