"""Every estimator and method that the laws are checked on. A new one joins by being listed."""

from dataclasses import dataclass, field

import numpy as np
import polars as pl
import polars_otb as otb

INPUTS = ["a", "b", "c"]
CATEGORIES = ["p", "q", "r", "s"]
BOUNDS = (-10.0, 10.0)


@dataclass(frozen=True)
class Case:
    cls: type
    options: dict = field(default_factory=dict)

    def __str__(self):
        shown = [f"{k}={v}" for k, v in self.options.items() if k not in ("radius", "particles", "noise")]
        return "-".join([self.cls.__name__, *shown]).replace(" ", "")

    @property
    def discrete(self):
        return self.cls is otb.Discrete

    @property
    def binary(self):
        return self.cls is otb.Logistic or self.options.get("loss") == "log"

    def make(self, inputs=INPUTS, **changes):
        return self.cls("y", CATEGORIES if self.discrete else inputs, **self.options | changes)

    def data(self, rows, seed=0, nulls=0.0):
        """Independent rows that suit this case, with a share of the cells null."""
        rng = np.random.default_rng(seed)
        signal = rng.uniform(-2, 2, rows)
        columns = {name: signal + rng.uniform(-1, 1, rows) * (1 + k) for k, name in enumerate(INPUTS)}
        columns["y"] = signal + rng.uniform(-1, 1, rows)
        if self.discrete:
            columns["y"] = pl.Series(rng.choice(CATEGORIES, rows, p=[0.5, 0.3, 0.2, 0]), dtype=pl.String)
        elif self.binary:
            columns = {name: 1 / (1 + np.exp(-x)) for name, x in columns.items()}
            columns["y"] = (rng.random(rows) < columns["y"]) * 1.0
        elif self.cls is otb.Poisson:
            columns["y"] = rng.poisson(np.exp(columns["y"] / 2)) * 1.0
        holes = (pl.when(pl.Series(rng.random(rows) >= nulls)).then(name).alias(name) for name in columns)
        return pl.DataFrame(columns).with_columns(holes)


BOUNDED = {"bounds": BOUNDS}
SAMPLED = {"method": "ewa", "radius": 3, "particles": 64}
CHECKPOINTS = {"average": "checkpoints"}
FORGETFUL = {"half_life": 12}
LAST = {"average": "last"}
ADAPTIVE = {"method": "adaptive"}

CASES = [
    Case(otb.Mixture),
    Case(otb.Mixture, BOUNDED),
    Case(otb.Mixture, BOUNDED | CHECKPOINTS),
    Case(otb.Mixture, BOUNDED | FORGETFUL),
    *(Case(otb.Mixture, BOUNDED | {"method": m}) for m in ("ewa", "progressive_mixture", "mlpoly", "boa")),
    Case(otb.Mixture, {"loss": "log"}),
    *(
        Case(otb.Mixture, {"loss": "log", "method": m, "horizon": 60})
        for m in ("ewa", "progressive_mixture", "mlpoly", "boa")
    ),
    Case(otb.Mixture, BOUNDED | {"loss": "absolute"}),
    Case(otb.Mixture, BOUNDED | {"loss": "pinball", "quantile": 0.8}),
    *(Case(otb.Discrete, options) for options in ({}, CHECKPOINTS, FORGETFUL)),
    *(Case(otb.Discrete, {"method": m, "horizon": 60}) for m in ("suffix", "kt", "laplace")),
    Case(otb.Discrete, CHECKPOINTS | {"method": "suffix", "horizon": 60}),
    *(Case(otb.Linear, options) for options in ({}, BOUNDED, FORGETFUL, BOUNDED | SAMPLED)),
    Case(otb.Linear, BOUNDED | {"intercept": False, "radius": 2, "feature_norm": 8}),
    Case(otb.Linear, BOUNDED | {"method": "vaw", "radius": 30}),
    Case(otb.Linear, BOUNDED | CHECKPOINTS | {"method": "vaw", "radius": 30}),
    *(Case(otb.Logistic, options) for options in ({}, FORGETFUL, {"intercept": False})),
    Case(otb.Logistic, SAMPLED | {"horizon": 60}),
    Case(otb.Logistic, SAMPLED | CHECKPOINTS | {"smoothing": 0.01}),
    *(Case(otb.Gaussian, options) for options in ({}, BOUNDED, BOUNDED | FORGETFUL)),
    Case(otb.Gaussian, BOUNDED | SAMPLED | {"noise": 0.8, "horizon": 60}),
    Case(otb.Gaussian, SAMPLED | {"noise": 0.8, "horizon": 60, "reference": "two_point", "feature_norm": 8}),
    *(Case(otb.Mixture, LAST | options) for options in ({}, BOUNDED, BOUNDED | {"method": "ewa"})),
    *(
        Case(otb.Mixture, ADAPTIVE | options)
        for options in (
            {},
            FORGETFUL,
            BOUNDED | CHECKPOINTS,
            {"loss": "log"},
            {"loss": "pinball", "quantile": 0.8},
        )
    ),
    Case(otb.Discrete, LAST | FORGETFUL),
    Case(otb.Discrete, LAST | {"method": "suffix", "horizon": 60}),
    Case(otb.Linear, CHECKPOINTS),
    Case(otb.Linear, LAST | BOUNDED | {"method": "vaw", "radius": 30}),
    Case(otb.Logistic, LAST),
    Case(otb.Logistic, LAST | SAMPLED | {"horizon": 60}),
    Case(otb.Gaussian, LAST | BOUNDED),
    Case(otb.Linear, {"penalty": 0.5}),
    Case(otb.Logistic, {"penalty": 3}),
    *(Case(otb.Poisson, options) for options in ({}, FORGETFUL)),
]

#: One case for each estimator, for tests of the machinery around them.
DEFAULTS = [
    Case(cls, BOUNDED if cls in (otb.Mixture, otb.Linear, otb.Gaussian) else {})
    for cls in (otb.Mixture, otb.Discrete, otb.Linear, otb.Logistic, otb.Gaussian)
]


def values(frame, expr):
    """An expression's values, with NaN for null. A NaN of its own is a failure."""
    series = frame.select(expr).to_series()
    assert not series.is_nan().any()
    return series.to_numpy()


def fit(frame, estimator, **options):
    return frame.select(estimator.fit(**options)).item()


def refit(train, query, estimator, **options):
    return values(query, estimator.predict(fit(train, estimator), **options))


def summary(frame, estimator, delta=0.05, **options):
    return frame.select(estimator.summary(estimator.fit(**options), delta)).item()


def parameters(frame, estimator):
    found = summary(frame, estimator)
    listed = next(found[key] for key in ("weights", "coefficients", "probabilities") if key in found)
    return {entry["name"]: entry["value"] for entry in listed}


def close(found, expected, tolerance=1e-10):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)
