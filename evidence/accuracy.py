"""Each method's error on real data, as a ratio to the usual tool's on the same samples."""

from collections.abc import Callable, Iterator

import numpy as np
import polars as pl
import polars_otb as otb
from scipy.optimize import nnls
from scipy.stats import norm
from sklearn.linear_model import BayesianRidge, LogisticRegression, RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from evidence.replicates import draw, fit_each, loss, losses
from examples.data import flights

BLENDS = ("auto", "boa", "ewa")
_TEST_ROWS = 2000
#: The mean test loss of the usual tool, from the training inputs and target and the test's.
Rival = Callable[[np.ndarray, np.ndarray, np.ndarray, np.ndarray], float]


def _range(table: pl.DataFrame) -> tuple[float, float]:
    """Stands in for the range that a user would know."""
    return table["y"].min(), table["y"].max()


def with_geometric_mean(records: list[dict]) -> pl.DataFrame:
    table = pl.DataFrame(records)
    return pl.concat(
        [table, table.select(pl.lit("geometric mean").alias("data"), pl.exclude("data").log().mean().exp())]
    )


def _splits(table: pl.DataFrame, rows: int, replicates: int) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """Disjoint training and test rows. A small table trains on three quarters of itself."""
    rng, rows = np.random.default_rng(rows), min(rows, table.height * 3 // 4)
    for _ in range(replicates):
        chosen = rng.choice(table.height, min(table.height, rows + _TEST_ROWS), replace=False)
        yield table[chosen[:rows]], table[chosen[rows:]]


def _ratios(
    table: pl.DataFrame,
    estimators: dict[str, otb.Estimator],
    rival: Rival,
    rows: int,
    replicates: int,
    *,
    gaps: bool = False,
) -> dict[str, float]:
    """Each estimator's mean test loss over the rival's; with `gaps`, e to the power of their difference."""
    ours, theirs = dict.fromkeys(estimators, 0.0), 0.0
    for train, test in _splits(table, rows, replicates):
        theirs += rival(
            *(part for rows in (train, test) for part in (rows.drop("y").to_numpy(), rows["y"].to_numpy()))
        )
        for name, estimator in estimators.items():
            ours[name] += losses(train.select(estimator.fit()), test, estimator).mean()
    return {
        name: np.exp((total - theirs) / replicates) if gaps else total / theirs
        for name, total in ours.items()
    }


def _blends(table: pl.DataFrame) -> dict[str, otb.Mixture]:
    return {
        method: otb.Mixture("y", pl.exclude("y"), method=method, bounds=_range(table)) for method in BLENDS
    }


def _stacking(x: np.ndarray, y: np.ndarray, test_x: np.ndarray, test_y: np.ndarray) -> float:
    # Non-negative least squares with one row for the sum, rescaled, solves the problem on the simplex.
    errors = (x - y[:, None]) / np.linalg.norm(x - y[:, None])
    weights = nnls(np.r_[errors, np.ones((1, x.shape[1]))], np.r_[np.zeros(len(y)), 1])[0]
    return np.mean((test_x @ weights / weights.sum() - test_y) ** 2)


def blending_fitted(tables: dict[str, pl.DataFrame], rows: int, replicates: int) -> pl.DataFrame:
    """Test squared error over that of convex stacking, with forecasts clipped to the range for both."""
    clipped = {name: table.select(pl.all().clip(*_range(table))) for name, table in tables.items()}
    return with_geometric_mean(
        [
            {"data": name} | _ratios(table, _blends(table), _stacking, rows, replicates)
            for name, table in clipped.items()
        ]
    )


def _standardised(table: pl.DataFrame) -> pl.DataFrame:
    """The published methods have one radius for all features, so they need a common scale."""
    inputs = pl.exclude("y")
    return table.with_columns(((inputs - inputs.mean()) / inputs.std()).fill_nan(0))


def linear(
    tables: dict[str, pl.DataFrame], rows: int, replicates: int, published: bool = True
) -> pl.DataFrame:
    """Test squared error over that of standardised RidgeCV, both clipped to the range."""
    records = []
    for name, table in tables.items():
        lo, hi = _range(table)

        def ridge(
            x: np.ndarray, y: np.ndarray, test_x: np.ndarray, test_y: np.ndarray, ends: tuple = (lo, hi)
        ) -> float:
            fitted = make_pipeline(StandardScaler(), RidgeCV(np.geomspace(1e-3, 1e4, 29))).fit(x, y)
            return np.mean((fitted.predict(test_x).clip(*ends) - test_y) ** 2)

        shared = {"target": "y", "features": pl.exclude("y"), "bounds": (lo, hi)}
        estimators = {"auto": otb.Linear(**shared), "last": otb.Linear(**shared, average="last")}
        if published:
            shared["radius"] = hi - lo
            estimators["vaw"] = otb.Linear(**shared, method="vaw")
            estimators["ewa"] = otb.Linear(**shared, method="ewa", particles=256)
        records.append({"data": name} | _ratios(_standardised(table), estimators, ridge, rows, replicates))
    return with_geometric_mean(records)


def logistic(
    tables: dict[str, pl.DataFrame], rows: int, replicates: int, published: bool = True
) -> pl.DataFrame:
    """Test log loss over that of standardised LogisticRegression."""
    estimators = {"auto": otb.Logistic("y", pl.exclude("y"))}
    if published:
        estimators["ewa"] = otb.Logistic("y", pl.exclude("y"), method="ewa", radius=4, particles=256)

    def rival(x: np.ndarray, y: np.ndarray, test_x: np.ndarray, test_y: np.ndarray) -> float:
        fitted = make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)).fit(x, y)
        return loss(estimators["auto"], fitted.predict_proba(test_x)[:, 1], test_y).mean()

    return with_geometric_mean(
        [
            {"data": name} | _ratios(_standardised(table), estimators, rival, rows, replicates)
            for name, table in tables.items()
        ]
    )


def gaussian(tables: dict[str, pl.DataFrame], rows: int, replicates: int) -> pl.DataFrame:
    """Test perplexity over that of standardised BayesianRidge."""

    def rival(x: np.ndarray, y: np.ndarray, test_x: np.ndarray, test_y: np.ndarray) -> float:
        fitted = make_pipeline(StandardScaler(), BayesianRidge()).fit(x, y)
        return -norm.logpdf(test_y, *fitted.predict(test_x, return_std=True)).mean()

    records = []
    for name, table in tables.items():
        lo, hi = _range(table)
        shared = {"target": "y", "features": pl.exclude("y"), "bounds": (lo, hi)}
        published = {"method": "ewa", "radius": (hi - lo) / 2, "noise": table["y"].std(), "particles": 256}
        estimators = {"auto": otb.Gaussian(**shared), "ewa": otb.Gaussian(**shared, **published)}
        records.append(
            {"data": name} | _ratios(_standardised(table), estimators, rival, rows, replicates, gaps=True)
        )
    return with_geometric_mean(records)


def discrete(size: int, rows: int, replicates: int) -> pl.DataFrame:
    """Mean KL divergence over that of the better of add-1/2 and add-1."""
    rank = np.arange(1, size + 1)
    laws = {
        "flat": rank**0.0,
        "Zipf": rank**-1.0,
        "steep": rank**-3.0,
        "sparse": 1.0 * (rank <= max(2, size // 10)),
    }
    laws["flight destinations"] = flights()["dest"].value_counts(sort=True)["count"].to_numpy()[:size]
    records = []
    for name, weights in laws.items():
        population = pl.DataFrame({"y": range(len(weights)), "chance": weights / weights.sum()})
        samples, divergences = draw(population, rows, replicates, seed=rows), {}
        for method in ("auto", "suffix", "kt", "laplace"):
            law = otb.Discrete("y", range(len(weights)), method=method)
            divergences[method] = (
                fit_each(population, samples, law)
                .select(law.kl_divergence(population["chance"], "model").mean())
                .item()
            )
        better = min(divergences["kt"], divergences["laplace"])
        records.append({"data": name} | {method: value / better for method, value in divergences.items()})
    return pl.DataFrame(records)
