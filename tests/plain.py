"""The algorithms read straight off their formulas, in NumPy, to test the tuned kernels against."""

from collections import defaultdict

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, gammaln, logsumexp, softmax
from scipy.stats import norm
from scipy.stats import t as student


def blend(x, y, method, *, loss="squared", width=1.0, smoothing=0.0, quantile=0.5, prior=None, decay=1.0):
    """The weights used on each row. NaN in `x` abstains."""
    experts = x.shape[1]
    prior = np.full(experts, 1 / experts) if prior is None else np.divide(prior, sum(prior))
    rate = 1 if loss == "log" else 1 / (2 * width**2)
    guarded = method == "auto" and loss in ("squared", "log") and decay == 1
    log_weights = np.log(np.r_[prior * 1e-3, 1 - 1e-3]) if guarded else np.r_[np.log(prior), -np.inf]
    regret, variance, largest = np.zeros(experts), np.zeros(experts), 0.0

    def smooth(p):
        return (1 - smoothing) * p + smoothing / 2

    def score(p, y):
        return -np.log(smooth(p) if y else 1 - smooth(p)) if loss == "log" else (p - y) ** 2

    def slope(p, y):
        if loss == "log":
            return -1 / smooth(p) if y else 1 / (1 - smooth(p))
        return 2 * (p - y) if loss == "squared" else (p > y) - quantile

    def boa_rate():
        return np.minimum(0.5 / np.sqrt(largest), np.sqrt(-np.log(prior) / np.maximum(variance, 1e-300)))

    used, cap = [], Cap()
    for row, target in zip(x, y, strict=True):
        present, row = ~np.isnan(row), np.nan_to_num(row)
        leader = np.zeros(experts)
        if largest and method == "boa":
            leader = softmax(np.where(present, np.log(prior * boa_rate()) + boa_rate() * regret, -np.inf))
        elif largest:
            leader = present * prior * np.maximum(regret, 0) / (largest + variance)
        leader = leader if leader.any() else present * prior
        leader /= leader.sum()
        weights = leader
        if guarded or method in ("ewa", "progressive_mixture"):
            shares = softmax(np.where(np.r_[present, True], log_weights, -np.inf))
            weights = shares[:-1] + shares[-1] * leader
            entrants = np.r_[np.where(present, row, weights @ row), leader @ row]
            if method != "progressive_mixture":
                entrants = (entrants + weights @ row) / 2
            log_weights -= rate * score(entrants, target)
        step = present * slope(leader @ row, target) * (leader @ row - row)
        step *= cap(abs(step).max()) if method == "auto" else 1
        regret, variance = decay * regret + step, decay * variance + step**2
        largest = max(decay * largest, (step**2).max())
        if largest and method == "boa":
            regret -= boa_rate() * step**2
        used.append(weights)
    return np.array(used)


def vaw(x, y, queries, bounds, radius):
    """The online predictions, the averaged ones for `queries`, by a fresh solve for each."""
    middle, limit, size = np.mean(bounds), np.ptp(bounds) / 2, x.shape[1]
    a, v = np.eye(size) * size * limit**2 / radius**2, np.zeros(size)

    def iterate(row):
        return np.clip(row @ np.linalg.solve(a + np.outer(row, row) / 4, v), -limit, limit)

    online, averaged = [], np.zeros(len(queries))
    for row, target in zip(x, y - middle, strict=True):
        online.append(iterate(row))
        averaged += [iterate(query) for query in queries]
        a, v = a + np.outer(row, row) / 4, v + (target - online[-1] / 2) * row / 2
    return middle + np.array(online), middle + averaged / len(y)


def posterior_on_a_grid(x, y, radius, *, noise=None, bounds=None, squared=False, points=161):
    """Grid points for the coefficients, and the shifted posterior's weights averaged over time."""
    rows, size = x.shape
    deviation, share = radius / np.sqrt(size), min(size / rows, 0.5)
    axis = np.linspace(-5, 5, points if size > 1 else 4001) * deviation
    grid = np.stack(np.meshgrid(*[axis] * size), -1).reshape(-1, size)
    weights, average = softmax(-0.5 * (grid**2).sum(1) / deviation**2), 0
    for row, target in zip(x, y, strict=True):
        average += weights / rows
        if squared:
            limit = np.ptp(bounds) / 2
            forecasts = np.clip(grid @ row, -limit, limit) + np.mean(bounds)
            weights = weights * np.exp(
                -(((forecasts + weights @ forecasts) / 2 - target) ** 2) / (8 * limit**2)
            )
        else:
            p = (
                norm.pdf(target, grid @ row + np.mean(bounds), noise)
                if noise
                else expit((2 * target - 1) * grid @ row)
            )
            weights = weights * (
                (1 - share) * (p + weights @ p) / 2 + share / (np.ptp(bounds) if noise else 2)
            )
        weights /= weights.sum()
    return grid, average


def exact_suffix(y, categories):
    """The suffix estimator, with its posterior held exactly as a mixture of Dirichlets."""
    half, share = len(y) // 2, min(categories / len(y), 0.5)
    prior = 0.5 + 0.5 * np.bincount(y[:half], minlength=categories)
    # The coefficient of each monomial in the product of the rows' factors.
    polynomial, average = {(0,) * categories: 1.0}, 0
    for target in y[half:]:
        shapes = prior + np.array(list(polynomial))
        weights = softmax(np.log(list(polynomial.values())) + gammaln(shapes).sum(1) - gammaln(shapes.sum(1)))
        mean = weights @ (shapes / shapes.sum(1, keepdims=True))
        average += mean / (len(y) - half)
        product = defaultdict(float)
        for powers, coefficient in polynomial.items():
            product[powers] += coefficient * ((1 - share) * mean[target] / 2 + share / categories)
            product[tuple(p + (i == target) for i, p in enumerate(powers))] += coefficient * (1 - share) / 2
        polynomial = product
    return (1 - share) * average + share / categories


class Cap:
    """Scales a row down to 8 root mean squares of the earlier ones, after five."""

    def __init__(self):
        self.sizes = []

    def __call__(self, size):
        limit = 8 * np.sqrt(np.mean(np.square(self.sizes))) if len(self.sizes) >= 5 else np.inf
        self.sizes += [min(size, limit)] if size else []
        return min(1, limit / size) if size else 1


class Leader:
    """ML-Poly or BOA with a cap."""

    def __init__(self, prior, boa):
        self.prior, self.boa, self.cap = np.array(prior), boa, Cap()
        self.regret, self.variance, self.largest = np.zeros(len(prior)), np.zeros(len(prior)), 1e-280

    def rate(self):
        return np.minimum(
            0.5 / np.sqrt(self.largest), np.sqrt(-np.log(self.prior) / (self.variance + 1e-300))
        )

    def predict(self, x):
        if self.boa:
            weights = softmax(np.log(self.prior * self.rate()) + self.rate() * self.regret)
        else:
            weights = ~np.isnan(x) * np.maximum(self.regret, 0) / (self.largest + self.variance)
        weights = weights if weights.any() else ~np.isnan(x)
        return np.nansum(weights * x) / weights.sum()

    def learn(self, x, slope):
        forecast = self.predict(x)
        step = np.where(abs(forecast - x) > 4e-15 * abs(x), forecast - x, 0) * slope(forecast)
        step *= self.cap(abs(step).max())
        self.variance, self.largest = self.variance + step**2, max(self.largest, (step**2).max())
        self.regret += step - (self.rate() * step**2 if self.boa else 0)


def adaptive(x, y, quantile=None):
    """The adaptive blend's predictions under squared loss, or pinball loss at `quantile`."""
    experts, kinked = x.shape[1], quantile is not None
    poly, members = Leader([1 / experts] * experts, boa=False), Leader([0.25] * 4, boa=True)
    trust, merit_cap, error_cap = Leader([0.75, 0.25] if kinked else [0.5, 0.5], boa=True), Cap(), Cap()
    own, middle, rows = np.zeros((3, experts))
    count, errors, sizes, offers, out = 0, 0, 0, [0, 0], []
    seen, spread = [], 0
    for row, target in zip(x, y, strict=True):
        # Forecasts beyond 1,000 stand for absurd ones, which are left out.
        row = np.where(abs(row) < 1000, row, np.nan)
        seen += [np.nanmin(row), np.nanmax(row)]
        width = seen[-1] - seen[-2]
        openness = min(1, width / (0.1 * spread)) if spread else 1

        def loss(p, target=target):
            return (p - target) * ((p > target) - quantile) if kinked else (p - target) ** 2

        def slope(p, target=target):
            return (p > target) - quantile if kinked else 2 * (p - target)

        present, median = ~np.isnan(row), np.nanmedian(row)
        floor = 1e-6 * np.sqrt(np.mean(np.square(merit_cap.sizes or [0]))) + 1e-140
        merit = present * ((own + floor) / (middle + floor)) ** (-2 * rows / (rows + 3))
        four = np.array([poly.predict(row), median, np.nanmean(row), np.nansum(merit * row) / merit.sum()])
        blended = members.predict(four)
        offer, others = (
            errors / (count + 3) * (2 * sizes / (count or 1) if kinked else 1),
            sorted(error_cap.sizes)[:-1],
        )
        limit = np.inf if len(others) >= 5 else 8 * np.sqrt(np.mean(np.square(others or [0])))
        offers.append(np.clip(offer, -limit, limit))
        offset = openness * trust.predict(np.array([0, offers[-1]]))
        out.append(np.clip(blended + offset, min(seen), max(seen)))
        seen.append(target)
        spread += 0.05 * (width - spread)

        emphasis = 1 / (np.nanmean(abs(row - median)) or np.inf) if kinked else 1
        poly.learn(row, lambda p, emphasis=emphasis: emphasis * slope(p))
        members.learn(four, lambda p, emphasis=emphasis: emphasis * slope(p))
        trust.learn(blended + np.array([0, openness * offers[-3 if kinked else -1]]), slope)
        losses = np.nan_to_num(loss(row))
        share = merit_cap(max(losses.max(), loss(median)))
        own, middle, rows = own + share * losses, middle + share * present * loss(median), rows + present
        error, kept = (target - blended) * error_cap(abs(target - blended)), 0.5**0.1
        count, sizes = kept * count + 1, kept * sizes + abs(error)
        errors = kept * errors + (-slope(blended) if kinked else error)
    return np.array(out)


def crossing(rates, weights, squares, delta, excursion=1.0):
    """The sum at which the mixture of exp(rate * sum - psi(rate * p) * squares / p^2) reaches 1 / delta."""
    rates, reach = np.array(rates), max(excursion, 1e-4)
    penalties = (-np.log1p(-rates * reach) - rates * reach) / reach**2 * squares
    return brentq(lambda total: logsumexp(rates * total - penalties, b=weights) + np.log(delta), 0, 1e9)


def observed_bound(terms, centres, worst, delta):
    """The mean of `terms` and its slack, for terms at most `worst` above their centres."""
    count = int(np.log2(len(terms))) // 2 + 1
    rates, weights = [1 - 2.0**-10, *0.5 ** np.arange(1, count + 1)], [0.5, *[0.5 / count] * count]
    scaled = (terms - centres) / worst
    return np.mean(terms), worst * crossing(rates, weights, scaled @ scaled, delta, scaled.max()) / len(terms)


def comparison(gains, horizon, delta):
    """The bounds on the capped gain, the e-value and the share capped."""
    rates = np.array([0.95, *0.5 ** np.arange(1, 7)])
    weights = 0.9 * np.array([0.30, 0.25, 0.20, 0.12, 0.07, 0.04, 0.02])
    counted, caps, units = [], [], []
    for step, gain in enumerate(gains):
        earlier = np.array(counted[: max(step - horizon + 1, 0)])
        if len(earlier) >= 3:
            caps.append(np.sqrt(earlier.mean() ** 2 + 4 * earlier.var()))
            if caps[-1] * np.sum(1 / np.array(caps[:-1])) > 100 * len(units):
                return None
            units.append(gain / caps[-1])
        if len(counted) >= 3:
            most = max(16 * np.sqrt(np.mean(np.square(counted))), abs(gains[step - 1]))
            gain = np.clip(gain, -most, most)
        counted.append(gain)

    def log_wealths(sign):
        return np.log1p(sign * np.outer(rates, np.clip(units, -1, 1))).sum(1) / horizon

    def least_sum(sign):
        def surplus(total):
            return logsumexp(log_wealths(sign) - rates * total, b=weights) - np.log(horizon / delta)

        return horizon * brentq(surplus, -1e4, 1e4, xtol=1e-13) / np.sum(1 / np.array(caps))

    return least_sum(1), -least_sum(-1), weights @ np.exp(log_wealths(1)), np.mean(np.abs(units) > 1)


def radii(scores, level, adapts):
    """Each row's radius, for positive scores that are rounded up to 64 steps for each power of two."""
    fractions, powers = np.frexp(scores)
    edges, aim, ceiling, out = np.ldexp(np.ceil(fractions * 128) / 128, powers), 1 - level, 0, []
    for row, score in enumerate(scores):
        order = np.argsort(edges[:row])
        ranked, counts = edges[order], np.cumsum((order + 31.0) ** 2)
        if np.ceil((row + 1) * level - 1e-12) > row:
            out.append(np.nan)
        elif not adapts:
            out.append(ranked[int(np.ceil((row + 1) * level - 1e-12)) - 1])
        elif aim < 0:
            out.append(ceiling * 2 ** (-aim / 0.04))
        else:
            out.append(
                min(ranked[min(np.searchsorted(counts, counts[-1] * (1 - aim), "right"), row - 1)], ceiling)
            )
        if row < 8:
            first = np.sort(edges[: row + 1])
            ceiling = first[-1] if row < 7 else min(first[-1], 4 * first[-3])
        else:
            ceiling = max(ceiling, min(edges[row], 1.5 * np.fmax(ceiling, out[-1])))
            aim = aim if np.isnan(out[-1]) else min(aim + 0.01 * (1 - level - (score > out[-1])), 1)
    return np.array(out)


def mixed_model(xs, ys, rounds=300):
    """Each group's coefficients under independent normal deviations, by EM."""
    size = xs[0].shape[1]
    mean, variances, noise = np.zeros(size), np.ones(size), 1.0
    grams, moments = np.array([x.T @ x for x in xs]), np.array([x.T @ y for x, y in zip(xs, ys, strict=True)])
    for _ in range(rounds):
        doubts = np.linalg.inv(grams / noise + np.diag(1 / variances))
        own = np.einsum("gij,gj->gi", doubts, moments / noise + mean / variances)
        mean = own.mean(0)
        variances = own.var(0) + np.einsum("gii->i", doubts) / len(xs)
        errors = sum(((x @ each - y) ** 2).sum() for x, y, each in zip(xs, ys, own, strict=True))
        noise = (errors + np.einsum("gij,gji->", doubts, grams)) / sum(map(len, ys))
    return own


def diebold_mariano(gains, horizon=1):
    """The one-sided p-value for a positive mean gain, with Harvey, Leybourne and Newbold's correction."""
    count, centred = len(gains), gains - gains.mean()
    covariances = np.correlate(centred, centred, "full")[count - horizon : count + horizon - 1] / count
    variance = covariances.sum()
    if variance <= 0:
        variance = covariances @ (1 - abs(np.arange(1 - horizon, horizon)) / horizon)
    correction = (count + 1 - 2 * horizon + horizon * (horizon - 1) / count) / count
    return student.sf(gains.mean() / np.sqrt(variance / count) * np.sqrt(correction), count - 1)
