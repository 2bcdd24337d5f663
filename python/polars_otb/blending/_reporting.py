"""A blend's scores as sentences and as a page."""

from __future__ import annotations

from statistics import NormalDist
from typing import Any

import polars as pl
import polars.selectors as cs

from polars_otb.batch._judging import strongest_first, value
from polars_otb.batch._summaries import labels_of
from polars_otb.blending._layout import FORECAST
from polars_otb.blending._scores import BLEND, MEAN, Scoreboard
from polars_otb.estimators._ensemble import Ensemble
from polars_otb.io._errors import counted, listed
from polars_otb.report._page import Report, for_json, standing_of
from polars_otb.report._wording import Verdicts, rival_in_words

#: The page draws this many of the largest series, each with this many of its last labels.
_DRAWN, _RECENT = 200, 60
_POINTS, _WEIGHTS = 100, 12
#: A column with this many times the blend's loss is probably no forecast of the target.
_STRANGE = 100


def _rivals(board: Scoreboard, rows: pl.DataFrame) -> pl.DataFrame:
    gain, margin = 1 - pl.col("lead"), NormalDist().inv_cdf(1 - board.delta) * pl.col("stderr")
    figures: dict[str, Any] = {
        "loss": "lead",
        "baseline_loss": 1.0,
        "gain_from": gain - margin,
        "gain_to": gain + margin,
    }
    return rows.filter(pl.col("at") > 0).select("horizon", "at", "verdict", name="model", n="rows", **figures)


def verdicts(board: Scoreboard) -> Verdicts:
    rivals = strongest_first(_rivals(board, board.table.filter(pl.col("horizon").is_null())))
    at, stretch = rivals["at"][0], (pl.col("time").rank("dense") - 1) * _POINTS // pl.col("time").n_unique()
    sums = board.by_time.filter(pl.col("scaled") > 0).group_by(stretch.alias("stretch"), maintain_order=True)
    timeline = sums.agg(
        pl.max("time"),
        n=pl.sum(f"n{at}"),
        weight=pl.sum("scaled"),
        loss=pl.sum(f"ours{at}") / pl.sum("scaled"),
        baseline_loss=pl.sum(f"theirs{at}") / pl.sum("scaled"),
    )
    timeline = timeline.filter(pl.col("n") > 0).drop("stretch")
    return Verdicts(board.loss, rivals.drop("horizon", "at"), timeline, board.delta, BLEND, is_relative=True)


def _decided_horizons(board: Scoreboard) -> list[str]:
    """The whole table's verdict waits for its longest horizon, so a shorter one may be decided first."""
    rival = verdicts(board).rivals.row(0, named=True)
    if rival["verdict"] != "undecided":
        return []
    decided = board.table.filter(pl.col("verdict") != "undecided", model=rival["name"])
    return [
        f"Judged alone, {'horizon' if len(horizons) == 1 else 'horizons'} "
        f"{listed([f'{each:g}' for each in horizons])} gave the verdict '{verdict}' against "
        f"{rival_in_words(rival['name'])}."
        for verdict, horizons in decided.group_by("verdict", maintain_order=True).agg("horizon").rows()
    ]


def remarks(board: Scoreboard) -> list[str]:
    """What a reader should know besides the verdicts."""
    overall = board.coverage.filter(pl.col("horizon").is_null()).drop("horizon")
    if board.loss == "pinball":
        ends = overall.drop_nulls().filter(
            pl.col("level").is_in(pl.concat_list(pl.min("level"), pl.max("level")))
        )
        lines = [
            f"{share:.1%} of the labels were at most the {level:g} quantile."
            for level, _, share in ends.rows()
        ]
    else:
        lines = [
            f"The {level:g}% intervals covered {share:.1%} of {counted(rows, 'row')}."
            if rows
            else f"No past row had a {level:g}% interval yet, so its coverage is not known."
            for level, rows, share in overall.rows()
        ]
    lines += _decided_horizons(board)
    strange = board.table.filter(
        pl.col("horizon").is_null(), pl.col("lead") < 1 / _STRANGE, pl.col("model").is_in(board.experts)
    )
    if strange.height:
        names = listed(list(map(repr, strange["model"])))
        lines.append(
            f"The loss of {names} is over {_STRANGE} times the blend's; leave out what is no forecast."
        )
    return lines


def _charts(board: Scoreboard, forecast: pl.DataFrame) -> list[dict[str, Any]]:
    layout = board.layout
    if layout.category is not None or forecast.is_empty():
        return []
    keys, time = layout.renamed_keys, cs.by_name(layout.time)
    on = list(keys)
    ends = [
        name for side in ("lo", "hi") for name in forecast.columns if name.startswith(f"{FORECAST}-{side}-")
    ]
    lows, highs = (
        [pl.col(name).first() for name in half] for half in (ends[: len(ends) // 2], ends[len(ends) // 2 :])
    )
    if layout.part:
        lows, highs = [pl.min(FORECAST)], [pl.max(FORECAST)]
    bands = {
        f"{side}{at}": end for side, half in (("lo", lows), ("hi", highs)) for at, end in enumerate(half)
    }
    ahead = forecast.group_by(time=time, **keys).agg(forecast=pl.median(FORECAST), **bands)
    largest = (
        ahead.group_by(on)
        .agg(size=pl.col("forecast").abs().mean())
        .sort("size", *on, descending=True, nulls_last=True)
    )
    chosen = largest.head(_DRAWN).select(on).with_row_index("rank")
    labels = board.backtest.frame.select(time=time, actual=value(layout.target), **keys).drop_nulls("actual")
    past = labels.join(chosen.lazy(), on=on, nulls_equal=True).unique(["rank", "time"]).collect()
    past = past.sort("time").group_by("rank").tail(_RECENT).select("rank", "time", "actual")
    rows = past.join(
        ahead.join(chosen, on=on, nulls_equal=True).drop(on), on=["rank", "time"], how="full", coalesce=True
    )
    drawn = for_json(rows.sort("rank", "time")).group_by("rank", maintain_order=True).all().drop("rank")
    names = labels_of(chosen.select(on).rename(dict(zip(on, layout.keys, strict=False))), layout.keys)
    return drawn.with_columns(label=names).to_dicts()


def _segments(board: Scoreboard, weights: pl.DataFrame) -> pl.DataFrame:
    keys = board.layout.renamed_keys
    entries = pl.concat_list(pl.struct(name=pl.lit(name), value=value(name)) for name in board.experts)
    share = pl.element().struct["value"]
    largest = entries.list.eval(pl.element().filter(share > 0.001)).list.eval(
        pl.element().sort_by(-share).head(_WEIGHTS)
    )
    leanings = weights.select(
        **keys,
        label=labels_of(weights, board.layout.keys),
        names=largest.list.eval(pl.element().struct["name"]),
        values=largest.list.eval(share.round(3)),
    )
    sums = leanings.join(board.by_series, on=list(keys), how="left", nulls_equal=True, maintain_order="left")
    losses = {"loss": pl.col("own0") / pl.col("weight"), "baseline_loss": pl.col("mean0") / pl.col("weight")}
    table = sums.select("label", "names", "values", pl.col("n").fill_null(0), **losses)
    return table.with_columns(standing_of(), gain_from=None, gain_to=None)


def page(ensemble: Ensemble, board: Scoreboard, weights: pl.DataFrame, forecast: pl.DataFrame) -> Report:
    found, standing = verdicts(board), standing_of(pl.col("verdict"))
    rivals = found.rivals.with_columns(standing)
    horizons = _rivals(board, board.table.drop_nulls("horizon").filter(model=MEAN)).with_columns(standing)
    times = for_json(board.by_time.select(first=pl.min("time"), last=pl.max("time"))).cast(pl.String).row(0)
    extras = {
        "rivals": for_json(rivals).to_dicts(),
        "horizons": for_json(horizons).to_dicts(),
        "timeline": for_json(found.timeline).to_dict(as_series=False),
        "strongest": rival_in_words(rivals["name"][0]),
        "sentences": [*found.sentences(), *remarks(board)],
        "tone": found.tone,
        "method": found.method(),
        "relative": True,
        "parameters": "weights",
        "charts": _charts(board, forecast),
    }
    segments = _segments(board, weights)
    return Report(
        ensemble, board.layout.keys, board.loss, MEAN, times, board.delta, rivals.head(1), segments, extras
    )
