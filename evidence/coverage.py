"""How often each bound fails, and how loose it is, on populations where the true risk is a finite sum."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
import polars_otb as otb
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import binom, entropy, norm

from evidence.replicates import draw, fit_each, least_squares_in_a_ball, loss, losses

BOUNDS = ("risk_bound", "excess_bound", "a_priori_bound")
_POINTS = 40
_RADIUS = 3


@dataclass(frozen=True)
class Setting:
    name: str
    estimator: otb.Estimator
    population: pl.DataFrame
    #: The least risk in the class that the excess bounds compare with.
    best: float


def _population(
    x: np.ndarray, outcomes: np.ndarray, chances: np.ndarray
) -> tuple[pl.DataFrame, np.ndarray, np.ndarray, np.ndarray]:
    """Equally likely rows of `x`, each with every outcome in its row of `outcomes`."""
    x, y, chance = (
        np.repeat(x, chances.shape[1], 0),
        np.broadcast_to(outcomes, chances.shape).ravel(),
        (chances / chances.sum(1, keepdims=True)).ravel() / len(x),
    )
    frame = pl.DataFrame(x, schema=[f"x{k}" for k in range(x.shape[1])], orient="row")
    return frame.with_columns(y=y, chance=chance), x, y, chance


def _mixtures(size: int, specified: bool, rng: np.random.Generator) -> Iterator[Setting]:
    truth = rng.uniform(0.1, 0.9, (_POINTS, 1))
    forecasts = np.clip(truth + 0.12 * rng.normal(size=(_POINTS, size)), 0.02, 0.98)
    forecasts[:, :1] = truth if specified else forecasts[:, :1]
    continuous = _population(forecasts, truth + np.array([-0.1, 0, 0.1]), np.ones((_POINTS, 3)))
    binary = _population(forecasts, np.array([0.0, 1.0]), np.c_[1 - truth, truth])
    for name, (frame, x, y, chance), options in [
        ("Mixture ewa", continuous, {"method": "ewa"}),
        ("Mixture auto", continuous, {}),
        ("Mixture auto, checkpoints", continuous, {"average": "checkpoints"}),
        ("Mixture boa, pinball", continuous, {"method": "boa", "loss": "pinball", "quantile": 0.8}),
        ("Mixture ewa, log", binary, {"method": "ewa", "loss": "log"}),
    ]:
        blend = otb.Mixture("y", frame.columns[:size], bounds=(0, 1), **options)
        yield Setting(name, blend, frame, (loss(blend, x.T, y) @ chance).min())


def _regressions(size: int, specified: bool, rng: np.random.Generator) -> Iterator[Setting]:
    x = rng.uniform(-1, 1, (_POINTS, size)) / np.sqrt(size)
    score = x @ np.resize([1.0, -1.0], size) * 2 / np.sqrt(size) + (
        0 if specified else np.sign(x[:, 0] * x[:, 1]) * 0.6
    )
    names, shared = [f"x{k}" for k in range(size)], {"radius": _RADIUS, "feature_norm": 1, "intercept": False}
    sampled = shared | {"method": "ewa", "particles": 128}

    # Noise on a fine lattice: normal, or else skewed and two-humped.
    steps = np.linspace(-1.2, 1.2, 13)
    shape = (
        norm.pdf(steps, 0, 0.4) if specified else norm.pdf(steps, -0.3, 0.2) + 0.3 * norm.pdf(steps, 1, 0.2)
    )
    frame, rows, y, chance = _population(x, score[:, None] + steps, np.tile(shape, (_POINTS, 1)))
    least = (rows @ least_squares_in_a_ball(rows, y, chance, _RADIUS) - y) ** 2 @ chance
    for method, options in [("vaw", shared | {"method": "vaw"}), ("ewa", sampled), ("auto", shared)]:
        yield Setting(f"Linear {method}", otb.Linear("y", names, bounds=(-4, 4), **options), frame, least)
    for method, options in [("ewa", sampled | {"noise": 0.4}), ("auto", shared)]:
        best = least / (2 * 0.4**2) - norm.logpdf(0, 0, 0.4)
        yield Setting(f"Gaussian {method}", otb.Gaussian("y", names, bounds=(-4, 4), **options), frame, best)

    frame, rows, y, chance = _population(x, np.array([0.0, 1.0]), expit(np.c_[-score, score]))
    ball = {"type": "ineq", "fun": lambda theta: _RADIUS**2 - theta @ theta}
    best = minimize(
        lambda theta: np.logaddexp(0, (1 - 2 * y) * (rows @ theta)) @ chance,
        np.zeros(size),
        constraints=ball,
        tol=1e-12,
    ).fun
    for method, options in [("ewa", sampled), ("auto", shared)]:
        yield Setting(f"Logistic {method}", otb.Logistic("y", names, **options), frame, best)


def _discretes(size: int, flat: bool) -> Iterator[Setting]:
    chance = np.arange(1, size + 1) ** (0.0 if flat else -2.0)
    frame, law = (
        pl.DataFrame({"y": range(size), "chance": chance / chance.sum()}),
        otb.Discrete("y", range(size)),
    )
    for name, options in [
        ("suffix", {"method": "suffix"}),
        ("auto", {}),
        ("auto, checkpoints", {"average": "checkpoints"}),
    ]:
        yield Setting(f"Discrete {name}", replace(law, **options), frame, entropy(chance))


def settings(size: int, specified: bool) -> list[Setting]:
    """Every estimator on `size` experts, features or categories, with the truth in its class or not."""
    rng = np.random.default_rng(size)
    return [
        *_mixtures(size, specified, rng),
        *_regressions(size, specified, rng),
        *_discretes(size, specified),
    ]


def trials(setting: Setting, rows: int, replicates: int, deltas: tuple[float, ...]) -> pl.DataFrame:
    """For each replicate, delta and bound that applies: the bound's ``value`` and the ``truth`` it bounds."""
    estimator, population = setting.estimator, setting.population
    models = fit_each(population, draw(population, rows, replicates, seed=rows), estimator)
    risk = losses(models, population, estimator) @ population["chance"].to_numpy()
    summaries = pl.concat(
        models.select(estimator.summary("model", delta), delta=delta, risk=risk).unnest("summary")
        for delta in deltas
    )
    long = summaries.unpivot(
        list(BOUNDS), index=["delta", "risk", "online_loss"], variable_name="bound"
    ).drop_nulls("value")
    return long.with_columns(truth=pl.col("risk") - (pl.col("bound") != "risk_bound") * float(setting.best))


def holds(found: pl.DataFrame) -> bool:
    """Whether no bound failed more often than its delta allows, beyond one chance in a thousand."""
    counts = found.group_by("bound", "delta").agg(
        failures=(pl.col("truth") > pl.col("value")).sum(), runs=pl.len()
    )
    return all(failures <= binom.ppf(0.999, runs, delta) for _, delta, failures, runs in counts.iter_rows())


def survey(sizes: tuple[int, ...], lengths: tuple[int, ...], replicates: int) -> pl.DataFrame:
    """Every trial of every setting."""
    return pl.concat(
        trials(setting, rows, replicates, (0.05, 0.5)).with_columns(
            estimator=pl.lit(setting.name), d=size, T=rows, specified=specified
        )
        for size in sizes
        for specified in (True, False)
        for setting in settings(size, specified)
        for rows in lengths
    )


def overview(found: pl.DataFrame) -> pl.DataFrame:
    """For each estimator: the highest failure rate at two deltas, and each bound's median slack at 0.05."""
    cells = found.group_by("estimator", "bound", "delta", "d", "T", "specified", maintain_order=True)
    rates = cells.agg(rate=(pl.col("truth") > pl.col("value")).mean())
    rates = rates.with_columns(delta=pl.format("failed at {}", "delta"))
    failed = rates.pivot("delta", index="estimator", values="rate", aggregate_function="max")
    longest = found.filter(delta=0.05, T=pl.col("T").max()).with_columns(
        slack=pl.col("value") - pl.col("truth")
    )
    slack = longest.pivot("bound", index="estimator", values="slack", aggregate_function="median")
    return failed.join(slack, on="estimator", maintain_order="left")


def tightness(lengths: tuple[int, ...], replicates: int) -> pl.DataFrame:
    """How many times the slack of the paper's bound is that of the observed one, under squared loss."""
    smooth, *_, binary = _mixtures(8, True, np.random.default_rng(8))
    rows, experts = binary.population, binary.population.columns[:8]
    least = rows.select(
        pl.min_horizontal(((pl.col(experts) - pl.col("y")) ** 2 * pl.col("chance")).sum())
    ).item()
    coin = pl.DataFrame({"y": [0.0, 1.0], "chance": 0.5, "never": 0.0, "always": 1.0})
    opposed = Setting("", otb.Mixture("y", ["never", "always"], method="ewa", bounds=(0, 1)), coin, 0.5)
    cases = {
        "low noise": smooth,
        "0 or 1, similar experts": replace(smooth, population=rows, best=least),
        "0 or 1, opposed experts": opposed,
    }
    records = []
    for name, setting in cases.items():
        record = {"target": name}
        for length in lengths:
            found = trials(setting, length, replicates, (0.05,))
            slack = dict(found.group_by("bound").agg((pl.col("value") - pl.col("truth")).median()).rows())
            record[f"T = {length:,}"] = slack["a_priori_bound"] / slack["excess_bound"]
        records.append(record)
    return pl.DataFrame(records)
