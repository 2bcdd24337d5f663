"""The sentences on a backtest, which the page and the terminal share."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import polars as pl

from polars_otb.io._errors import counted
from polars_otb.report._terminal import aligned

#: What each loss is called. Squared loss is always shown by its root, in the target's own units.
MEASURES = {
    "squared": "typical error",
    "absolute": "average error",
    "pinball": "quantile loss",
    "log": "surprise",
    "deviance": "deviance",
}
_SIMPLE_RULES = ("the plain mean", "the median", "an even guess")
#: The latest period is this share of the rows.
_LATEST = 0.2


def rival_in_words(name: str) -> str:
    return name if name in _SIMPLE_RULES else f"the forecast '{name}'"


@dataclass(frozen=True)
class Verdicts:
    """A model beside its rivals, the strongest first."""

    loss: str
    rivals: pl.DataFrame
    timeline: pl.DataFrame
    delta: float
    subject: str = "the model"
    #: Whether each series' errors were divided by its own usual one, so that only ratios mean anything.
    is_relative: bool = False

    def _error(self, loss: float) -> float:
        return max(loss, 0.0) ** 0.5 if self.loss == "squared" else loss

    def _change(self, ours: float, theirs: float) -> str:
        if ours < 0 or theirs <= 0:
            return f"{abs(ours - theirs):.3g} {'lower' if ours < theirs else 'higher'}"
        change = self._error(ours) / self._error(theirs) - 1
        return f"{abs(change):.1%} {'lower' if change < 0 else 'higher'}"

    @property
    def _strongest(self) -> dict[str, Any]:
        return self.rivals.row(0, named=True)

    def _advice(self) -> tuple[str, str]:
        """The page's colour, and what to do."""
        rival, verdicts = self._strongest, self.rivals.filter(2 * pl.col("n") >= pl.max("n"))["verdict"]
        name = rival_in_words(rival["name"])
        if rival["verdict"] == "worse":
            return "bad", f"Use {name}: it did better than {self.subject}."
        if (verdicts == "better").all():
            return "good", f"Use {self.subject}: it did better than every alternative."
        if rival["loss"] < rival["baseline_loss"]:
            return (
                "plain",
                f"{self.subject.capitalize()} is ahead of every alternative, "
                "but the test cannot yet rule out chance.",
            )
        return "warn", f"There is no reason yet to prefer {self.subject} to {name}."

    @property
    def tone(self) -> str:
        return "plain" if self._strongest["loss"] is None else self._advice()[0]

    def _latest(self) -> list[str]:
        late = self.timeline.filter(pl.col("n") > 0).filter(
            pl.col("n").cum_sum() > (1 - _LATEST) * pl.sum("n")
        )
        if late.is_empty() or late["n"].sum() == self.timeline["n"].sum():
            return []
        ours, theirs = late.select(
            (pl.col("loss", "baseline_loss") * pl.col("weight")).sum() / pl.sum("weight")
        ).row(0)
        return [f"On the latest {counted(int(late['n'].sum()), 'row')} it was {self._change(ours, theirs)}."]

    def sentences(self) -> list[str]:
        """The recommendation, and then the figures behind it."""
        rival = self._strongest
        ours, theirs = rival["loss"], rival["baseline_loss"]
        if ours is None:
            return [f"There are too few rows to judge {self.subject} yet."]
        own, other = (
            ("", "") if self.is_relative else (f" {self._error(ours):.4g},", f" ({self._error(theirs):.4g})")
        )
        figures = [
            f"Overall, the {MEASURES[self.loss]} was{own} {self._change(ours, theirs)} than that of the "
            f"strongest alternative, {rival_in_words(rival['name'])}{other}."
        ]
        if rival["gain_from"] is not None:
            floor = 0.0 if ours >= 0 else -float("inf")
            best, worst = (
                self._change(max(theirs - rival[end], floor), theirs) for end in ("gain_to", "gain_from")
            )
            figures.append(
                f"An approximate {max(1 - 2 * self.delta, 0):.0%} range runs from {best} to {worst}."
            )
        return [self._advice()[1], *figures, *self._latest()]

    def method(self) -> str:
        return (
            f"A verdict tests whether {self.subject} had the lower loss over this period, step by step and "
            f"on average. In a tie, 'better' comes up by chance at most about {self.delta:.3g} of the time, "
            f"and so does 'worse', which makes {2 * self.delta:.3g} in all for each line. It happens more "
            "often if one forecast has rare, very large errors. A verdict says nothing of the future."
        )

    def table(self) -> str:
        ours, theirs = (
            pl.col(name).sqrt() if self.loss == "squared" else pl.col(name)
            for name in ("loss", "baseline_loss")
        )
        errors = (
            {}
            if self.is_relative
            else {"model_error": ours.round_sig_figs(5), "its_error": theirs.round_sig_figs(5)}
        )
        ratio = pl.when(theirs > 0, ours >= 0).then(ours / theirs).round(3)
        table = aligned(
            self.rivals.select(against="name", rows="n", **errors, ratio=ratio, verdict="verdict")
        )
        unit = " (root mean squared)" if self.loss == "squared" else ""
        title = f"The {MEASURES[self.loss]}{unit} beside each alternative's"
        return f"{title}, and the verdict on {self.subject}:\n{table}"


def tally_in_words(segments: pl.DataFrame, baseline: str, delta: float, noun: str = "segment") -> str:
    counts = (
        f"{verdict} in {(segments['verdict'] == verdict).sum():,}"
        for verdict in ("better", "worse", "undecided")
    )
    return (
        f"Against {rival_in_words(baseline)}, of {counted(segments.height, noun)}: {', '.join(counts)}. "
        f"At most about {delta:.3g} of the verdicts in either direction are expected to be false."
    )
