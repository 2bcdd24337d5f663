"""The shapes that ordinary tables have and tidy ones lack.

A series table has `g`, `t`, `y` and the forecasts `a`, `b` and `c`, in time order. A segment table has
`g`, `y` and features, and a flag `train`. Either may have weights in `w`.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl

EXPERTS = ["a", "b", "c"]


@dataclass(frozen=True)
class Series:
    rows: pl.DataFrame
    #: How many steps a label takes.
    delay: int = 1


def _series(y, forecasts, per_step=1, delay=1):
    """`y` has a column for each series."""
    steps, count = y.shape
    keys = {"g": np.tile(range(count), steps), "t": np.repeat(np.arange(steps) // per_step, count)}
    columns = {name: each.ravel() for name, each in zip(EXPERTS, forecasts, strict=True)}
    return Series(pl.DataFrame(keys | {"y": y.ravel()} | columns).fill_nan(None), delay)


def _around(rng, mean, noise):
    """Labels around `mean`, and three forecasts of it, of which the first is the best."""
    y, *forecasts = (mean + noise * size * rng.normal(size=mean.shape) for size in (1, 0.5, 0.8, 1.2))
    return y, forecasts


def _tidy(rng, steps=400, count=12):
    return _around(rng, 100 + 10 * np.sin(np.arange(steps)[:, None] / 9 + np.arange(count)), 3)


def sizes(rng):
    size = np.geomspace(1, 1000, 30) * np.ones((300, 1))
    return _series(*_around(rng, size, 0.1 * size))


def shared_shock(rng):
    y, forecasts = _around(rng, np.full((30_000, 1), 100.0), 1)
    return _series(y + 3 * np.repeat(rng.normal(size=(300, 1)), 100, 0), forecasts, per_step=100)


def random_walks(rng, horizon=12):
    walk = 100 + rng.normal(size=(400 + horizon, 20)).cumsum(0)
    last = walk[:-horizon]
    return _series(walk[horizon:], [last + rng.normal(size=last.shape) for _ in EXPERTS], delay=horizon)


def closed_days(rng):
    y, forecasts = _tidy(rng)
    is_open = (np.arange(len(y)) % 7 > 0)[:, None]
    return _series(y * is_open, [(each + 30) * is_open for each in forecasts])


def intermittent(rng):
    y = (rng.random((500, 12)) < 0.2) * rng.poisson(5, (500, 12))
    return _series(y * 1.0, [rng.gamma(2, size, y.shape) for size in (0.3, 0.5, 0.9)])


def leading_zeros(rng):
    y, forecasts = _tidy(rng, 1200, 4)
    has_begun = (np.arange(1200) >= 730)[:, None]
    return _series(y * has_begun, [each * has_begun for each in forecasts])


def _wild(column, row):
    def table(rng):
        y, forecasts = _tidy(rng)
        (y if column == "y" else forecasts[1])[row] = 1e6
        rows = _series(y, forecasts).rows
        # The wild row itself is nobody's fault, and would drown every score.
        return Series(rows.with_columns(scored=pl.col("t") != row))

    return table


def broken_member(rng):
    y, forecasts = _tidy(rng)
    forecasts[0][200:] *= 1000
    return Series(_series(y, forecasts).rows.with_columns(scored=pl.col("t") != 200))


def members_come_and_go(rng):
    y, forecasts = _tidy(rng)
    forecasts[0][:150] = forecasts[2][250:] = np.nan
    forecasts[1][100:120] = forecasts[1][300:310] = np.nan
    return _series(y, forecasts)


def _weighted(table, weights):
    def weighted(rng):
        found = table(rng)
        rows = found.rows if isinstance(found, Series) else found
        rows = rows.with_columns(w=weights(rng, rows.height))
        return Series(rows) if isinstance(found, Series) else rows

    return weighted


WEIGHTS = {
    "weights times 1,000": lambda rng, rows: 1000 * rng.uniform(0.8, 1.2, rows),
    "weights that sum to one": lambda rng, rows: np.full(rows, 1 / rows),
    "weights of zero": lambda rng, rows: (rng.random(rows) < 0.8) * 1.0,
}
SERIES = {
    "sizes": sizes,
    "shared shock": shared_shock,
    "random walks": random_walks,
    "closed days": closed_days,
    "intermittent": intermittent,
    "leading zeros": leading_zeros,
    "early wild label": _wild("y", 2),
    "late wild label": _wild("y", 200),
    "early wild forecast": _wild("b", 2),
    "late wild forecast": _wild("b", 200),
    "broken member": broken_member,
    "members come and go": members_come_and_go,
    **{name: _weighted(lambda rng: _series(*_tidy(rng)), weights) for name, weights in WEIGHTS.items()},
}


def _segments(rng, count=200, rows=16):
    g = np.repeat(range(count), rows)
    return g, rng.normal(size=len(g)), np.tile(np.arange(rows) % 2 == 0, count)


def shared_slope(rng):
    g, x, train = _segments(rng)
    y = 5 * rng.normal(size=200)[g] + 10 * x + 4 * rng.normal(size=len(g))
    return pl.DataFrame({"g": g, "x": x, "y": y, "train": train})


def store_sizes(rng):
    g, x, train = _segments(rng, 300)
    y = rng.lognormal(4, 1.5, 300)[g] * (1 - 0.1 * x + 0.15 * rng.normal(size=len(g)))
    return pl.DataFrame({"g": g, "x": x, "y": y, "train": train})


def lines_fan_out(rng):
    g = np.repeat(range(200), 8)
    x = np.tile(np.arange(8.0), 200)
    y = (2 + rng.normal(size=200))[g] * x + rng.normal(size=len(g))
    return pl.DataFrame({"g": g, "x": x, "y": y, "train": x < 5})


def _wild_cell(column):
    def table(rng):
        rows = shared_slope(rng).with_columns(scored=pl.col("g") > 0)
        return rows.with_columns(rows[column].scatter(2, 9999))

    return table


def rare_levels(rng):
    g, x, train = _segments(rng, 4, 1000)
    level = np.minimum(rng.zipf(1.3, len(g)), 200)
    y = x + rng.normal(size=len(g))
    return pl.DataFrame({"g": g, "x": x, "level": level.astype(str), "y": y, "train": train})


SEGMENTS = {
    "store sizes": store_sizes,
    "lines fan out": lines_fan_out,
    "wild feature": _wild_cell("x"),
    "wild label": _wild_cell("y"),
    "rare levels": rare_levels,
    **{name: _weighted(shared_slope, weights) for name, weights in WEIGHTS.items()},
}


def _ties(y, new, old, **more):
    runs, steps = y.shape
    keys = {"run": np.repeat(range(runs), steps), "t": np.tile(range(steps), runs)}
    columns = {"y": y, "new": new, "old": old} | more
    return pl.DataFrame(
        keys | {name: np.broadcast_to(each, y.shape).ravel() for name, each in columns.items()}
    )


def symmetric_tie(rng, runs=300):
    return _ties(*rng.standard_t(3, (3, runs, 300)))


def rare_large_errors(rng, runs=300):
    """Forecasts of zero and of twice the mean have equal expected squared loss."""
    y = (rng.random((runs, 1000)) < 0.1) * rng.lognormal(0, 1, (runs, 1000))
    return _ties(y, 0.0, 0.2 * np.exp(0.5))


def weighted_tie(rng, runs=300):
    """The forecast wins on the many light rows what it loses on the few heavy ones."""
    is_heavy = rng.random((runs, 400)) < 0.2
    return _ties(np.zeros((runs, 400)), is_heavy * 1.0, 1.0 - is_heavy, w=np.where(is_heavy, 4.0, 1.0))


TIES = {"symmetric": symmetric_tie, "rare large errors": rare_large_errors, "weighted": weighted_tie}


def table(shapes, name, seed=0):
    return shapes[name](np.random.default_rng(seed))
