"""Law 13: Python can do whatever the command can."""

import warnings
from datetime import date
from pathlib import Path

import polars as pl
import polars_otb as otb
import pytest
from battery import DEFAULTS
from command import otb_command
from polars.testing import assert_frame_equal

BLEND = otb.Mixture("y", ["a", "b", "c"], average="last")
OPTIONS = ["--target", "y", "--experts", "a", "b", "c", "--average", "last", "--by", "g", "--order-by", "day"]
ROWS = (
    DEFAULTS[0]
    .data(600)
    .with_columns(g=pl.int_range(600) % 3, day=date(2024, 1, 1) + pl.duration(days=pl.int_range(600) // 3))
)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ROWS.write_parquet("rows.parquet")


def test_python_and_the_command_share_one_memory():
    first = otb.batch.update("models.parquet", ROWS[:300], estimator=BLEND, by="g", order_by="day")
    assert (first.learned, first.segments) == (300, 3)
    ROWS[150:450].write_csv("today.csv")
    assert "learned 150 rows" in otb_command("update", "models.parquet", "today.csv", "--skip-seen").stderr
    last = otb.batch.update("models.parquet", ROWS.lazy())
    assert (last.learned, last.already_seen, last.latest) == (150, 450, str(ROWS["day"].max()))
    assert_frame_equal(pl.read_parquet("models.parquet"), otb.batch.fit(ROWS, BLEND, by="g"))


def test_a_save_from_python_keeps_the_memory():
    otb.batch.update("models.parquet", ROWS[:300], estimator=BLEND, by="g", order_by="day")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        otb.io.write(otb.batch.fit(ROWS[300:450], resume="models.parquet"), "models.parquet")
    with pytest.warns(otb.io.DataWarning, match="keeps its memory"):
        otb.io.write(pl.read_parquet("models.parquet"), "models.parquet")
    assert otb.batch.update("models.parquet", "rows.parquet").learned == 150


@pytest.mark.parametrize("given", ["scored", "scored/*.parquet", "lazy"])
def test_no_job_replaces_its_own_input(given):
    models = otb.batch.fit(ROWS, BLEND, by="g")
    lazy = otb.batch.predict(ROWS, models, name="old", into="scored")
    frame = lazy if given == "lazy" else given
    for job in (
        lambda: otb.batch.fit(frame, BLEND, into="scored"),
        lambda: otb.batch.predict(frame, models, into="scored"),
        lambda: otb.batch.online(frame, BLEND, into="scored"),
        lambda: otb.batch.backtest(frame, BLEND, into="scored"),
        lambda: otb.batch.update("scored", frame, estimator=BLEND, afresh=True),
    ):
        with pytest.raises(otb.io.DataError, match="also an input"):
            job()
    assert lazy.collect().height == 600


def test_the_backtest_and_the_report_are_the_command_s():
    printed = otb_command(
        "backtest", "mixture", "rows.parquet", *OPTIONS, "--interval", "--report", "a.html"
    ).stdout
    found = otb.batch.backtest(ROWS, BLEND, by="g", order_by="day", interval=0.9)
    found.report("b.html")
    assert printed == f"{found}\n" and Path("a.html").read_text() == Path("b.html").read_text()
    assert sorted(found.segments["g"]) == [0, 1, 2] and found.predictions.collect().height == 600
    otb_command("fit", "mixture", "rows.parquet", *OPTIONS, "-o", "models.parquet")
    otb_command("report", "models.parquet", "-o", "a.html")
    otb.batch.report("models.parquet", "b.html")
    assert Path("a.html").read_text() == Path("b.html").read_text()


def test_lookalike_keys_get_a_warning():
    with pytest.warns(otb.io.DataWarning, match="both 'North' and 'north'"):
        otb.batch.fit(ROWS.with_columns(g=pl.Series(["north", "North"] * 300)), BLEND, by="g")
