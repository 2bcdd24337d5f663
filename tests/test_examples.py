import importlib

import pytest

from examples import demo


def test_the_demo_ends_with_the_report(tmp_path, capfd):
    demo.main(tmp_path)
    printed = capfd.readouterr()
    assert (
        all(word in printed.out for word in ("UA", "best_single", "provably", "covered", "risk_bound"))
        and "report.html" in printed.err
    )
    assert "arr_delay" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("destinations", "moved"),
        ("aircraft", "pooled"),
        ("air_time", "rmse_at_most"),
        ("late_arrivals", "JFK"),
        ("temperature", "covered"),
    ],
)
def test_an_example_runs(name, shown, capsys):
    importlib.import_module(f"examples.{name}").main()
    printed = capsys.readouterr().out
    assert shown in printed and "null" not in printed
