"""The paper's general bound, for learners of one's own."""

from polars_otb import _native


def excess_risk_bound(
    regret: float, n: int, *, exp_concavity: float, loss_range: float, delta: float = 0.05
) -> float:
    """Theorem 1: a bound on the excess risk of the average of any online learner's iterates.

    With probability 1 - delta it is at most (2 regret + 2 gamma ln(1 / delta)) / n, where
    gamma = 4 max(loss_range, 1 / exp_concavity).

    Parameters
    ----------
    regret
        A bound on the learner's regret under the shifted loss, which charges a comparator for the
        midpoint between its prediction and the learner's.
    n
        The number of independent rows.
    exp_concavity, loss_range
        The loss is exp-concave at this rate, and two losses differ by at most `loss_range`.

    Examples
    --------
    >>> round(otb.excess_risk_bound(2.0, 1000, exp_concavity=0.5, loss_range=1.0), 4)
    0.0519
    """
    return _native.excess_risk_bound(regret, n, exp_concavity, loss_range, delta)
