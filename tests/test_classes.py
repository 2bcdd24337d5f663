"""A `Mixture` of class probabilities."""

import numpy as np
import polars as pl
import polars_otb as otb
import pytest
from battery import close, fit, summary
from command import otb_command
from scipy.optimize import minimize
from scipy.special import softmax

CLASSES, EXPERTS = ["x", "y", "z"], ["a", "b", "c"]


def sample(rows, seed=0):
    """The experts' probabilities by row, expert and class; the labels; and the table of both."""
    rng = np.random.default_rng(seed)
    scores = 1.5 * rng.normal(size=(rows, 3))
    labels = (rng.random((rows, 1)) > softmax(scores, 1).cumsum(1)).sum(1)
    chances = softmax(scores[:, None] + rng.normal(size=(rows, 3, 3)) * np.array([0.7, 1, 2])[:, None], 2)
    table = pl.DataFrame({name: chances[:, at] for at, name in enumerate(EXPERTS)})
    return chances, labels, table.with_columns(pl.col("b").arr.to_list(), label=np.array(CLASSES)[labels])


def pool(**options):
    return otb.Mixture("label", EXPERTS, loss="log", classes=CLASSES, **options)


def found(table, expr):
    return table.select(expr).to_series().to_numpy()


def test_ewa_is_the_paper_s_rule_with_the_uniform_reference():
    chances, labels, table = sample(80)
    smoothed, weights, iterates = (1 - 1 / 80) * chances + 1 / 80 / 3, np.full(3, 1 / 3), []
    for row, label in zip(smoothed, labels, strict=True):
        iterates.append(weights)
        weights = weights * (row[:, label] + weights @ row[:, label]) / 2
        weights = weights / weights.sum()
    blend = pool(method="ewa", sample_size=80)
    close(found(table, blend.online()), np.einsum("re,rec->rc", iterates, smoothed))
    close(found(table, blend.predict(blend.fit())), np.einsum("e,rec->rc", np.mean(iterates, 0), smoothed))
    close(table.select(blend.path()).unnest("path").to_numpy(), iterates)
    bound = (
        otb.excess_risk_bound(np.log(3), 80, exp_concavity=1, loss_range=np.log(3 * 80), delta=0.05) + 2 / 80
    )
    close(summary(table, blend)["a_priori_bound"], bound)


@pytest.mark.parametrize("options", [{}, {"method": "ewa"}, {"average": "checkpoints"}], ids=str)
def test_the_bounds_hold_on_new_rows(options):
    chances, labels, test = sample(20_000, 999)
    best, blend = -np.log(chances[range(20_000), :, labels]).mean(0).min(), pool(**options)
    for seed in range(10):
        train = sample(1500, seed)[2]
        risk = -np.log(found(test, blend.predict(fit(train, blend)))[range(20_000), labels]).mean()
        bounds = summary(train, blend, 0.005)
        assert risk < bounds["risk_bound"] < risk + 0.3
        assert risk - best < min(bounds["excess_bound"], bounds["a_priori_bound"] or 1) < 0.5


def test_it_comes_near_the_best_fixed_pool():
    chances, labels, table = sample(2000)
    own = chances[range(2000), :, labels]
    best = minimize(lambda scores: -np.log(own @ softmax(scores)).mean(), np.zeros(3)).fun
    assert -np.log(found(table, pool().online())[range(2000), labels]).mean() < 1.03 * best
    rivals = {row["kind"]: row["loss"] for row in table.select(pool().compare()).item()}
    close(rivals["best_fixed"], best, 1e-3)


def test_every_verb_gives_a_distribution():
    table, blend = sample(120)[2].with_columns(g=pl.int_range(120) % 30, w=2.0), pool(average="last")
    table = table.with_columns(
        c=pl.when(pl.col("g") != 3).then("c"), label=pl.when(pl.col("g") != 5).then("label")
    )
    for expr in (
        blend.online(delay=3),
        blend.averaged(),
        blend.rolling(20),
        pool(sample_weight="w", half_life=9).online(),
    ):
        close(found(table, expr)[20:].sum(1), 1)
    close(found(table, blend.rolling(20))[50], found(table, blend.predict(fit(table[30:50], blend)))[50])
    model = fit(table, blend)
    assert fit(table[60:], blend, resume=fit(table[:60], blend)) == model and otb.estimator_of(model) == blend
    assert [entry["name"] for entry in summary(table, blend)["weights"]] == EXPERTS
    pooled = otb.batch.fit(table, blend, by="g", pool=True)
    close(otb.batch.predict(table, pooled).collect()["prediction"].to_numpy().sum(1), 1)
    close(
        otb.batch.online(table, blend, by="g").collect()["prediction"], found(table, blend.online().over("g"))
    )


def test_the_command_takes_classes(tmp_path):
    sample(600)[2].write_parquet(rows := tmp_path / "rows.parquet")
    flags = [
        "mixture",
        rows,
        "--target",
        "label",
        "--experts",
        *EXPERTS,
        "--loss",
        "log",
        "--classes",
        *CLASSES,
    ]
    assert "the plain mean" in otb_command("backtest", *flags, "--report", tmp_path / "report.html").stdout
    otb_command("fit", *flags, "-o", models := tmp_path / "models.parquet")
    otb_command("predict", models, rows, "-o", tmp_path / "out.parquet")
    close(pl.read_parquet(tmp_path / "out.parquet")["prediction"].to_numpy().sum(1), 1)


def test_rounding_and_zeros_are_fine_and_other_faults_name_their_row():
    def table(last, label="x"):
        return pl.DataFrame({name: [[0.33, 0.33, 0.33], last] for name in EXPERTS} | {"label": ["y", label]})

    close(found(table([0.0, 0.5, 0.5]), pool().online())[0], 1 / 3)
    assert np.isfinite(summary(table([0.0, 0.5, 0.5]), pool())["online_loss"])
    for rows, message in [
        (table([0.5, 0.5]), "'a' holds, in row 1, 2 probabilities for 3 classes"),
        (table([0.5, 0.5, 0.2]), "in row 1, probabilities that sum to 1.2"),
        (table([1.5, -0.5, 0.0]), "in row 1, a probability that is null or negative"),
        (table([1.0, 0.0, 0.0], "w"), "'label' holds, in row 1, 'w', which is not among the classes"),
    ]:
        with pytest.raises(pl.exceptions.ComputeError, match=message):
            fit(rows, pool())
