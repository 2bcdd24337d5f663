"""Series that drift or hold an absurd cell, and the model that is served for them."""

from datetime import date, datetime

import numpy as np
import polars as pl
import polars.selectors as cs
import polars_otb as otb
import pytest
from battery import close, fit, parameters, refit, summary, values
from sklearn.linear_model import LogisticRegression

EXPERTS = ["good", "fair", "poor"]
DEFAULT_BLENDS = [{}, {"average": "last"}, {"method": "adaptive"}, {"bounds": (0, 1e7)}, {"half_life": 500}]


def three_experts(rows=5000, seed=0):
    rng = np.random.default_rng(seed)
    y = 100 + 10 * rng.normal(size=rows)
    errors = zip(EXPERTS, (1, 5, 10), strict=True)
    return pl.DataFrame({name: y + size * rng.normal(size=rows) for name, size in errors} | {"y": y})


def squared_error(frame, predictions):
    return np.mean((predictions - frame["y"].to_numpy()) ** 2)


def with_cell(frame, column, row, value):
    return frame.with_columns(frame[column].clone().scatter(row, value))


def year():
    days = pl.date_range(date(2023, 1, 1), date(2023, 12, 31), eager=True)
    return pl.DataFrame({"december": days.dt.month() == 12}).with_columns(y=100 + 80 * pl.col("december"))


@pytest.mark.parametrize("cls", [otb.Linear, otb.Gaussian])
@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_a_regression_without_a_range_uses_its_newest_rows(cls, bounds):
    line = cls("y", "december", bounds=bounds)
    close(refit(year(), year()[-1], line), [180], 1e-3)
    close(values(year(), line.online())[335], 180, 0.02)
    four = pl.DataFrame({"december": [0, 1, 2, 3], "y": [3, 5, 7, 9]})
    close(parameters(four, line)["december"], 2, 0.03)
    close(values(year(), line.rolling(250))[340], 180, 0.01)


def test_a_feature_that_starts_to_vary_counts_at_once_in_logistic():
    frame = pl.DataFrame({"x": [0] * 1000 + [1] * 12, "y": [0, 0, 0, 1] * 250 + [1] * 12})
    assert values(frame, otb.Logistic("y", "x").online())[-1] > 0.8


def test_an_average_that_lags_says_so():
    swapped = three_experts(1000, 1).rename({"good": "poor", "poor": "good"}).select(*EXPERTS, "y")
    drifting = pl.concat([three_experts(1000), swapped, swapped])
    flipped = pl.concat([year(), year()[-31:]]).with_columns(pl.col("y") > 100)
    for frame, estimator in [
        (year(), otb.Linear("y", "december", bounds=(0, 200))),
        (drifting, otb.Mixture("y", EXPERTS)),
        (pl.concat([flipped[:300], flipped[-40:]]), otb.Logistic("y", "december")),
    ]:
        assert "lags the learner" in summary(frame, estimator)["note"]
    steady = three_experts()
    for frame, estimator in [
        (steady, otb.Mixture("y", EXPERTS)),
        (steady, otb.Linear("y", EXPERTS, bounds=(0, 200))),
        (steady.with_columns(pl.col("y") > 100), otb.Logistic("y", ["fair", "poor"])),
    ]:
        assert "lags" not in summary(frame, estimator)["note"]


@pytest.mark.parametrize("options", DEFAULT_BLENDS, ids=str)
@pytest.mark.parametrize("row", [0, 3, 5, 2500, 4990])
def test_one_absurd_forecast_does_not_ruin_a_blend(options, row):
    blend, test = otb.Mixture("y", EXPERTS, **options), three_experts(seed=1)
    for column in EXPERTS:
        frame = with_cell(three_experts(), column, row, 1e6)
        assert squared_error(test, refit(frame, test, blend)) < 1.2


@pytest.mark.parametrize("options", DEFAULT_BLENDS[:4], ids=str)
def test_a_late_starter_is_not_held_back(options):
    frame = three_experts().with_columns(good=pl.when(pl.int_range(5000) >= 4500).then("good"))
    test = three_experts(seed=1)
    assert squared_error(test, refit(frame, test, otb.Mixture("y", EXPERTS, **options))) < 1.1


@pytest.mark.parametrize("options", [{}, {"average": "checkpoints"}, {"bounds": (-1e20, 1e20)}], ids=str)
@pytest.mark.parametrize(("level", "wobble", "jump"), [(0, 1e-17, 0.1), (50, 1e-3, 55), (0, 1, 1e6)])
@pytest.mark.parametrize("cls", [otb.Linear, otb.Gaussian])
def test_a_feature_far_outside_what_was_seen_stays_on_scale(cls, options, level, wobble, jump):
    rng = np.random.default_rng(0)
    x = rng.normal(size=80)
    frame = pl.DataFrame({"x": level + wobble * x, "y": 10 + 0.5 * x + rng.normal(size=80)})
    frame, line = with_cell(frame, "x", 60, jump), cls("y", "x", **options)
    found = [refit(frame[:60], frame[60:], line), values(frame, line.online())[9:], refit(frame, frame, line)]
    assert abs(np.concatenate([*found, values(frame, line.rolling(30))[30:]]) - 10).max() < 5


def test_an_ordinary_trend_still_extrapolates():
    frame = pl.DataFrame(
        {"x": range(100), "y": 2.0 * np.arange(100) + np.random.default_rng(0).normal(size=100)}
    )
    close(refit(frame, pl.DataFrame({"x": [200, 1000]}), otb.Linear("y", "x")), [400, 2000], 0.01)


@pytest.mark.parametrize("hi", [1e3, 1e6, 1e15])
def test_wide_bounds_do_not_move_a_gaussian(hi):
    frame = pl.DataFrame({"x": range(52), "y": 20 + 3 * np.random.default_rng(0).normal(size=52)})
    law = otb.Gaussian("y", "x", bounds=(0, hi))
    assert abs(refit(frame, frame[26], law)[0] - 20) < 1
    assert 23 < refit(frame, frame[26], law, output="quantile", q=0.95)[0] < 27


@pytest.mark.parametrize("bounds", [(0, 9), (0, None), (0, float("inf"))])
def test_quantiles_stay_within_bounds(bounds):
    frame = pl.DataFrame({"x": range(60), "y": [0, 0, 0, 3] * 15})
    law = otb.Gaussian("y", "x", bounds=bounds)
    assert refit(frame, frame, law, output="quantile", q=0.05).min() == 0
    assert np.nanmin(values(frame, law.online(output="quantile", q=0.05))) == 0


def test_an_open_side_clips_and_certifies_nothing():
    frame = pl.DataFrame({"x": range(20), "y": range(19, -1, -1), "g": 0})
    for bounds in [(0, None), (pl.col("g"), None), (0, float("inf"))]:
        for estimator in (
            otb.Linear("y", "x", bounds=bounds),
            otb.Mixture("y", 19 - pl.col("x"), bounds=bounds),
        ):
            assert refit(frame, pl.DataFrame({"x": [30]}), estimator)[0] == 0
            assert summary(frame, estimator)["risk_bound"] is None
    with pytest.raises(pl.exceptions.ComputeError, match=r"holds 19.0, outside bounds=\(-inf, 5.0\)"):
        fit(frame, otb.Linear("y", "x", bounds=(None, 5)))


@pytest.mark.parametrize(
    ("target", "inputs"),
    [
        (pl.col("y") > 100, cs.numeric()),
        (pl.col("y") > 100, ["y", "good"]),
        ((pl.col("y") > 100).alias("high"), pl.col("y") * 2),
        (pl.col("y") > 100, cs.numeric().log()),
        (pl.col("y") > pl.col("good"), cs.numeric()),
        (pl.col("y") > 100, np.sin(pl.col("y"))),
    ],
)
def test_a_target_s_own_row_is_never_an_input(target, inputs):
    with pytest.raises(pl.exceptions.ComputeError, match=r"'y' is among the inputs.*shift"):
        fit(three_experts(20), otb.Logistic(target, inputs))


def test_lags_leads_and_differences_stay_allowed():
    y = pl.col("y")
    for target, inputs in [(y > 100, y.shift()), (y.shift(-1) > 100, "y"), (y > pl.col("good"), "good")]:
        assert summary(three_experts(20), otb.Logistic(target, inputs))["n"] >= 19


def test_a_model_of_a_computed_column_refuses_the_raw_one():
    frame = three_experts(50)
    line = otb.Linear("y", pl.col("good").log())
    model = fit(frame, line)
    for stranger in (otb.estimator_of(model), otb.Linear("y", "good")):
        assert frame.select(stranger.summary(model)).item()["n"] == 50
        for verb in (stranger.predict, stranger.fit):
            with pytest.raises(pl.exceptions.ComputeError, match=r"fitted on col.*log.*'good' as it stands"):
                frame.select(verb(model))
    named = fit(frame, otb.Linear("y", pl.col("good").log().alias("log")))
    stored = frame.with_columns(log=pl.col("good").log())
    close(values(stored, otb.estimator_of(named).predict(named)), values(frame, line.predict(model)))


def test_every_verb_matches_columns_by_name():
    frame, prior = three_experts(90), {"good": 1, "fair": 2, "poor": 3}
    for cls, options in [(otb.Mixture, {"prior": prior}), (otb.Linear, {})]:
        estimator, turned = cls("y", EXPERTS, **options), cls("y", EXPERTS[::-1], **options)
        early = fit(frame[:40], estimator)
        assert fit(frame[40:], turned, resume=early) == fit(frame, estimator)
        assert frame.select(turned.summary(early)).equals(frame.select(estimator.summary(early)))
        for verb in (lambda each: each.predict(early), lambda each: each.online(resume=early)):  # noqa: B023
            np.testing.assert_array_equal(values(frame, verb(turned)), values(frame, verb(estimator)))


@pytest.mark.parametrize("moment", [date, datetime])
def test_a_month_s_delay_runs_from_one_month_s_end_to_the_next(moment):
    ends = [moment(2023, 1, 31), moment(2023, 2, 28), moment(2023, 3, 31), moment(2023, 4, 30)]
    frame, line = three_experts(4).with_columns(t=pl.Series(ends)), otb.Linear("y", "good")
    for delay, rows in [("1mo", 1), ("2mo", 2), ("1q", 3)]:
        close(values(frame, line.online(by="t", delay=delay)), values(frame, line.online(delay=rows)))


def test_delays_and_levels_may_be_expressions():
    rows = three_experts(60).with_columns(t=pl.int_range(60), day=pl.int_range(60).cast(pl.Date))
    frame = rows.join(
        pl.DataFrame({"horizon": [1, 4], "level": [0.1, 0.8]}), how="cross", maintain_order="left"
    )
    blend, horizon = otb.Mixture("y", EXPERTS, loss="pinball", quantile=pl.col("level")), pl.col("horizon")
    expected = values(rows, otb.Mixture("y", EXPERTS, loss="pinball", quantile=0.8).online(delay=4))
    for options in (
        {"delay": horizon},
        {"delay": horizon, "by": "t"},
        {"delay": pl.duration(days=horizon), "by": "day"},
    ):
        close(
            frame.with_columns(blend.online(**options).over("horizon")).filter(horizon=4)["prediction"],
            expected,
        )
    for expr, message in [
        (blend.online(), "quantile must be constant"),
        (otb.Mixture("y", EXPERTS).path(delay=horizon), "delay must be constant"),
        (blend.online(delay=horizon, by="day").over("horizon"), "needs a Duration"),
        (blend.online(delay=horizon - 1).over("horizon"), "from 1 up"),
    ]:
        with pytest.raises(pl.exceptions.ComputeError, match=message):
            frame.select(expr)


def test_logistic_keeps_up_on_large_nearly_separable_data():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120_000, 4))
    y = x @ [60, -40, 20, 0] + rng.logistic(size=len(x)) > 0
    frame = pl.DataFrame(x, orient="row").with_columns(y=y)
    ours = refit(frame[:60_000], frame[60_000:], otb.Logistic("y", pl.exclude("y")))
    theirs = LogisticRegression(max_iter=999).fit(x[:60_000], y[:60_000]).predict_proba(x[60_000:])[:, 1]
    losses = [-np.log(abs(each + y[60_000:] - 1)).mean() for each in (ours, theirs)]
    assert losses[0] < 1.1 * losses[1]
