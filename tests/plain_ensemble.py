"""The ensemble's point forecast under squared loss, row by row, for complete tables with nothing absurd."""

from collections import defaultdict

import numpy as np
from scipy.optimize import nnls


def convex_least_squares(rows, prior, lasting):
    """`rows` are forecasts, a target and a weight. The sum to one is a constraint with a huge weight."""
    if not rows:
        return prior
    forecasts, targets, weights = map(np.array, zip(*rows, strict=True))
    centre, roots = forecasts.mean(1), np.sqrt(weights)
    design = (forecasts - centre[:, None]) * roots[:, None]
    size = np.sqrt((design**2).sum(0).mean())
    ridge = np.sqrt(30 / len(rows) + lasting)
    left = np.vstack([design / size, ridge * np.eye(len(prior)), np.full(len(prior), 1e6)])
    return nnls(left, np.r_[(targets - centre) * roots / size, ridge * prior, 1e6])[0]


def trimmed_mean(forecasts, weights, cut):
    order = np.argsort(forecasts)
    edges = np.clip(np.r_[0, np.cumsum(weights[order])] / weights.sum(), cut, 1 - cut)
    return np.diff(edges) @ forecasts[order] / (1 - 2 * cut)


def standing(sums):
    own, median, rows = sums
    floor = 1e-6 * (own + median) + 1e-300
    return np.log((own + floor) / (median + floor)), rows


class Segment:
    def __init__(self):
        self.regrets, self.spreads, self.errors, self.counts = [], [], np.zeros(2), np.zeros(2)

    def ml_poly(self, forecasts, fallback):
        past = np.array(self.regrets or [0 * forecasts])
        weights = past.sum(0).clip(0) / ((past**2).sum(0) + (past**2).max() + 1e-300)
        return weights @ forecasts / weights.sum() if weights.any() else fallback


class Ensemble:
    def __init__(self, experts):
        self.experts, self.stacked, self.blended = experts, [], []
        self.merit = defaultdict(lambda: np.zeros((3, experts)))
        self.segments, self.sizes, self.seen = defaultdict(Segment), defaultdict(list), defaultdict(list)
        self.offers = defaultdict(list)

    def plan(self):
        even = np.full(self.experts, 1 / self.experts)
        self.weights = convex_least_squares(self.stacked, even, 0) + 0.3 * even
        self.shares = convex_least_squares(self.blended, np.array([0.45, 0.45, 0.1]), 0.1)

    def trust(self, horizon):
        if not self.offers[horizon]:
            return 0
        offsets, errors, weights = np.array(self.offers[horizon]).T
        count, offered = np.count_nonzero(offsets), weights @ offsets**2
        sure, earned = count / (count + 10 * horizon**2), weights @ (offsets * errors) / (offered or np.inf)
        return np.clip(sure * earned + (1 - sure) * 0.5 / horizon, 0, 1)

    def issue(self, series, horizon, forecasts):
        (table, all_rows), (own, rows) = standing(self.merit[None]), standing(self.merit[series])
        common, segment = table * all_rows / (all_rows + 20), self.segments[series, horizon]
        by_merit = trimmed_mean(forecasts, np.exp(-2 * (common + (own - common) * rows / (rows + 20))), 0.25)
        stacked = trimmed_mean(forecasts, self.weights * np.exp((table - own) * rows / (rows + 10)), 0.2)
        members = np.array([by_merit, stacked, segment.ml_poly(forecasts, by_merit)])
        blend = self.shares @ members / self.shares.sum()
        segment.spreads.append(np.abs(forecasts - blend).mean())
        openness = min(1, segment.spreads[-1] / (0.1 * np.mean(segment.spreads)))
        offset = (
            openness
            * np.mean(segment.errors / (segment.counts + np.array([1, 3])))
            * (len(self.sizes[series]) >= 3)
        )
        self.seen[series] += list(forecasts)
        forecast = np.clip(
            blend + self.trust(horizon) * offset, min(self.seen[series]), max(self.seen[series])
        )
        return forecast, (horizon, forecasts, members, blend, offset)

    def learn(self, series, label, tickets):
        self.sizes[series].append(np.mean([(ticket[1] - label) ** 2 for ticket in tickets]))
        self.seen[series].append(label)
        weight = 1 / np.mean(self.sizes[series])
        for horizon, forecasts, members, blend, offset in tickets:
            losses = [(forecasts - label) ** 2, np.full(self.experts, (np.median(forecasts) - label) ** 2)]
            for key in (series, None):
                self.merit[key] += [*(weight * each for each in losses), np.ones(self.experts)]
            segment = self.segments[series, horizon]
            own = segment.ml_poly(forecasts, members[0])
            segment.regrets.append(
                weight * (label - own) * (forecasts - own) * (abs(forecasts - own) > 1e-12 * abs(own))
            )
            fading = 0.5 ** (1 / np.array([2, 10]))
            segment.errors, segment.counts = (
                fading * segment.errors + label - blend,
                fading * segment.counts + 1,
            )
            self.stacked.append((forecasts, label, weight))
            self.blended.append((members, label, weight))
            self.offers[horizon].append((offset, label - blend, weight))


def backtest(forecasts, labels):
    """`forecasts` is by cutoff, series, horizon and expert, and `labels` by time and series."""
    ensemble, waiting, out = Ensemble(forecasts.shape[3]), defaultdict(list), np.zeros(forecasts.shape[:3])
    for cutoff, table in enumerate(forecasts):
        for series in range(len(table)):
            if tickets := waiting.pop((cutoff, series), None):
                ensemble.learn(series, labels[cutoff, series], tickets)
        ensemble.plan()
        for series, step in np.ndindex(table.shape[:2]):
            out[cutoff, series, step], ticket = ensemble.issue(series, step + 1, table[series, step])
            waiting[cutoff + step + 1, series].append(ticket)
    return out
