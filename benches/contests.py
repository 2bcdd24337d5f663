"""Our queries and the peers' that they are measured against."""

import importlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
import polars_otb as otb

from benches.entrants import Contest, Entrant, agg, error_on, peer, select
from benches.workloads import BOUNDS, names

#: The peers that loop in Python get this share of the rows or groups, and their time is scaled up.
_SAMPLE = 0.02


online, ols, ds, numba, river = map(
    peer, ["polars_online", "polars_ols", "polars_ds", "numba", "river.ensemble"]
)


def _plain_ewa(x: np.ndarray, y: np.ndarray, lo: float, hi: float) -> np.ndarray:
    rate, weights, out = 0.5 / (hi - lo) ** 2, np.full(x.shape[1], 1 / x.shape[1]), np.empty(len(y))
    for t in range(len(y)):
        forecast = mass = 0.0
        for k in range(len(weights)):
            forecast += weights[k] * min(max(x[t, k], lo), hi)
        for k in range(len(weights)):
            weights[k] *= np.exp(-rate * (0.5 * min(max(x[t, k], lo), hi) + 0.5 * forecast - y[t]) ** 2)
            mass += weights[k]
        for k in range(len(weights)):
            weights[k] /= mass
        out[t] = forecast
    return out


def _river_ewa(frame: pl.DataFrame, inputs: list[str]) -> list[float]:
    class Column(importlib.import_module("river.base").Regressor):
        def __init__(self, name: str) -> None:
            self.name = name

        def learn_one(self, x: dict, y: float) -> None:
            pass

        def predict_one(self, x: dict) -> float:
            return x[self.name]

    model, out = river.EWARegressor(list(map(Column, inputs)), learning_rate=0.5 / np.ptp(BOUNDS) ** 2), []
    for row in frame.select(*inputs, "y").iter_rows(named=True):
        out.append(model.predict_one(row))
        model.learn_one(row, row["y"])
    return out


def sequential(frame: pl.DataFrame, columns: int) -> Iterator[Contest]:
    """The contests on one long series."""
    inputs, error = names(columns), error_on(frame)

    def bank(model: str, target: str = "y", **options: Any) -> list[Entrant]:
        if online is None:
            return []
        spec = getattr(online.spec, model)(
            "m", targets=[target], features=inputs, half_life=float("inf"), **options
        )
        scored = error_on(frame, target)
        return [
            Entrant(
                f"polars-online `{model}`",
                lambda: frame.online.fit_predict([spec]),
                lambda out: scored(out["m"].struct[f"pred_{target}"]),
            )
        ]

    def ours(name: str, estimator: otb.Estimator) -> Entrant:
        return Entrant(name, select(frame, estimator.online()), error_on(frame, estimator.target))

    blend = ours("`Mixture.online()`", otb.Mixture("y", inputs, bounds=BOUNDS))
    simplex = {"coef_min": 0.0, "coef_sum": 1.0, "standardize": False, "learning_rate": 1e-3}
    yield Contest(blend, bank("sgd", **simplex))
    yield Contest(
        ours('`Mixture.online()`, `"adaptive"`', otb.Mixture("y", inputs, method="adaptive")),
        bank("sgd", **simplex),
    )
    for name, verb in [
        ("`Interval.online()`", otb.Interval("y", "x0").online()),
        ("`Comparison.fit()`", otb.Comparison("y", "x0", baseline="x1").fit()),
    ]:
        yield Contest(Entrant(name, select(frame, verb)), [blend])
    if river:
        head = frame.head(int(_SAMPLE * frame.height))
        yield Contest(
            blend, [Entrant("river `EWARegressor`", lambda: _river_ewa(head, inputs), error, _SAMPLE)]
        )
    if numba:
        loop, x, y = numba.njit(_plain_ewa), frame.select(inputs).to_numpy(order="c"), frame["y"].to_numpy()
        ewa = ours('`Mixture.online()`, `"ewa"`', otb.Mixture("y", inputs, bounds=BOUNDS, method="ewa"))
        yield Contest(ewa, [Entrant("a Numba loop", lambda: loop(x, y, *map(float, BOUNDS)), error)])

    recursive = bank("rls")
    if ols:
        recursive.append(
            Entrant(
                "polars-ols `rls`",
                select(frame, pl.col("y").least_squares.rls(*inputs, add_intercept=True)),
                error,
            )
        )
    if ds:
        fitted = ds.recursive_lin_reg(*inputs, target="y", start_with=columns + 2, add_bias=True, l2_reg=0.1)
        recursive.append(
            Entrant(
                "polars-ds `recursive_lin_reg`",
                select(frame, fitted),
                lambda out: error(out.to_series().struct["pred"]),
            )
        )
    vaw = otb.Linear("y", inputs, bounds=BOUNDS, radius=100, method="vaw")
    yield Contest(ours('`Linear.online()`, `"vaw"`', vaw), recursive)
    yield Contest(ours("`Linear.online()`", otb.Linear("y", inputs, bounds=BOUNDS)), recursive)
    yield Contest(ours("`Logistic.online()`", otb.Logistic("label", inputs)), bank("ftrl", "label"))


def predicting(frame: pl.DataFrame, columns: int) -> Iterator[Contest]:
    """`predict()` beside the same weights as a Polars expression."""
    inputs, error = names(columns), error_on(frame)
    for cls, field in [(otb.Mixture, "weights"), (otb.Linear, "coefficients")]:
        estimator = cls("y", inputs, bounds=BOUNDS)
        model = frame.select(estimator.fit()).item()
        weights = pl.select(estimator.summary(model)).item()[field]
        terms = [each["value"] * (pl.col(each["name"]) if each["name"] in inputs else 1) for each in weights]
        native = Entrant("a Polars expression", select(frame, sum(terms[1:], terms[0])), error)
        yield Contest(
            Entrant(f"`{cls.__name__}.predict()`", select(frame, estimator.predict(model)), error),
            [native],
        )


def _ridge_loop(frame: pl.DataFrame, inputs: list[str]) -> dict[int, list[float]]:
    ridge = importlib.import_module("sklearn.linear_model").RidgeCV
    fits = (
        (key, ridge().fit(rows[inputs].to_numpy(), rows["y"].to_numpy()))
        for (key,), rows in frame.group_by("g")
    )
    return {key: [*fitted.coef_, fitted.intercept_] for key, fitted in fits}


def fitting(frame: pl.DataFrame, test: pl.DataFrame, columns: int, groups: int) -> Iterator[Contest]:
    """`Linear.fit()` per group. The errors are on fresh rows, with the first groups' models."""
    inputs, line = names(columns), otb.Linear("y", names(columns))
    sampled = pl.col("g") < _SAMPLE * groups
    test = test.filter(sampled)

    def error(fitted: pl.DataFrame) -> float:
        coefficients = test.join(fitted, on="g", maintain_order="left")[:, -1]
        matrix = (
            coefficients.struct.unnest().to_numpy()
            if coefficients.dtype == pl.Struct
            else np.stack(coefficients.to_list())
        )
        return error_on(test)(
            (matrix * np.c_[test[inputs].to_numpy(), np.ones(test.height)]).sum(1).clip(*BOUNDS)
        )

    def our_error(models: pl.DataFrame) -> float:
        return error_on(test)(otb.batch.predict(test, models.filter(sampled)).collect()["prediction"])

    ours, ridges = Entrant(f"`Linear.fit()`, {groups:,} groups", agg(frame, line.fit()), our_error), []
    if ols:
        ridge = pl.col("y").least_squares.ridge(*inputs, alpha=1.0, add_intercept=True, mode="coefficients")
        ridges.append(Entrant("polars-ols `ridge`", agg(frame, ridge), error))
    # polars-ds refuses a group with fewer rows than coefficients.
    if ds and frame.height > groups * (columns + 1):
        ridges.append(
            Entrant(
                "polars-ds `lin_reg`",
                agg(frame, ds.lin_reg(*inputs, target="y", add_bias=True, l2_reg=1.0)),
                error,
            )
        )
    yield Contest(ours, ridges)
    quick = otb.Linear("y", inputs, backtest=False).fit()
    for order, rows in {"": frame, ", sorted": frame.sort("g", maintain_order=True)}.items():
        if ds and frame.height > groups * (columns + 1):
            theirs = agg(rows, ds.lin_reg(*inputs, target="y", add_bias=True, l2_reg=1.0))
            name = f"`Linear(backtest=False).fit()`, {groups:,} groups{order}"
            yield Contest(Entrant(name, agg(rows, quick)), [Entrant(f"polars-ds `lin_reg`{order}", theirs)])
    some = frame.filter(sampled)
    loop = Entrant(
        "a loop of `RidgeCV`",
        lambda: _ridge_loop(some, inputs),
        lambda fits: error(pl.DataFrame({"g": list(fits), "fit": list(fits.values())})),
        _SAMPLE,
    )
    yield Contest(ours, [loop])


def grouped(frame: pl.DataFrame, columns: int) -> Iterator[Contest]:
    """The contests in which Polars itself shows the cost of moving the data."""
    blend = otb.Mixture("y", names(columns), bounds=BOUNDS)
    moving = select(frame, pl.col(*names(columns)).ewm_mean(half_life=20).over("g"))
    ours = Entrant("`Mixture.online().over(g)`", select(frame, blend.online().over("g")), error_on(frame))
    yield Contest(ours, [Entrant("`ewm_mean().over(g)`", moving)])
    counts = Entrant("Polars' counts", frame.lazy().group_by("g", "category").len().collect)
    yield Contest(
        Entrant("`Discrete.fit()`, 1,000 groups", agg(frame, otb.Discrete("category", range(50)).fit())),
        [counts],
    )


def rolling(frame: pl.DataFrame, columns: int) -> Iterator[Contest]:
    inputs, error, peers = names(columns), error_on(frame), []

    def ours(size: int, average: str) -> Entrant:
        line = otb.Linear("y", inputs, average=average)
        return Entrant(f'`Linear.rolling({size})`, `"{average}"`', select(frame, line.rolling(size)), error)

    if ds:
        theirs = ds.rolling_lin_reg(*inputs, target="y", window_size=252, add_bias=True)
        peers.append(Entrant("polars-ds `rolling_lin_reg`", select(frame, theirs)))
    if ols:
        theirs = pl.col("y").least_squares.rolling_ols(*inputs, window_size=252, add_intercept=True)
        peers.append(Entrant("polars-ols `rolling_ols`", select(frame, theirs)))
    yield Contest(ours(252, "last"), peers)
    plain = otb.Linear("y", inputs, penalty=0)
    for rows in (frame.head(30_000), frame) if ds else ():
        theirs = select(rows, ds.rolling_lin_reg(*inputs, target="y", window_size=252, add_bias=True))
        for name, verb in {
            "rolling(252)": otb.Linear("y", inputs).rolling(252),
            "rolling(252)` with `penalty=0": plain.rolling(252),
            "path(window_size=252)` with `penalty=0": plain.path(window_size=252),
        }.items():
            entrant = Entrant(f"`Linear.{name}`, {rows.height:,} rows", select(rows, verb))
            yield Contest(entrant, [Entrant("polars-ds `rolling_lin_reg`", theirs)])
    for average in ("last", "checkpoints"):
        yield Contest(ours(2000, average), [ours(60, average)])
