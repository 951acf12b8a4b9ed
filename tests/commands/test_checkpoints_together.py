"""`dhlnn evaluate` over several checkpoints names each by its training, and compares them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import t

from dhlnn_cli import api
from tests.support import RULES, metrics

pytestmark = pytest.mark.usefixtures("no_figures")


def saved(name, **keys):
    small = {"option": {"steps": 5}, "policy": {"width": 4, "depth": 2}}
    small |= {"train": {"epochs": 1, "paths": 100}, "eval": {"paths": 400}}
    for key, value in keys.items():
        small[key] = small.get(key, {}) | value if isinstance(value, dict) else value
    api.train(**small).save(f"{name}.pt")
    return f"{name}.pt"


def models(out="e"):
    return metrics(out, "means.csv")[
        lambda rows: ~rows["method"].isin(["bsdh", "unhedged", *RULES])
    ]


def assert_all_are_compared(out="e"):
    count, differences = len(metrics(out, "means.csv")), metrics(out, "differences.csv")
    assert count >= len(models(out)) + 2
    assert len(differences) == count * (count - 1) / 2
    assert differences[["entropic_loss", "entropic_loss_margin"]].notna().all(axis=None)
    means = metrics(out, "means.csv").set_index("method")["expected_shortfall"]
    ranked = metrics(out, "ranking.csv").set_index("measure").loc["expected_shortfall"]
    assert [ranked["best"], ranked["runner_up"]] == list(means.nsmallest(2).index)
    assert ranked["lead"] == pytest.approx(means[ranked["runner_up"]] - means[ranked["best"]])


def four():
    return [saved(f"{x}{n}", market=x, seed=n) for x in ("gbm", "heston") for n in (0, 1)]


@pytest.mark.slow
def test_they_keep_their_seeds_and_their_market(cli):
    files = four()
    cli("evaluate", *files, "market=merton", "out=e")
    names = ["dhlnn train_market=gbm", "dhlnn train_market=heston"]
    assert (list(models()["method"]), list(models()["seeds"])) == (names, [2, 2])
    assert list(models()["train_market"]) == ["gbm", "heston"]
    assert_all_are_compared()

    alone = [api.load(one).evaluate(market="merton")["expected_shortfall"][0] for one in files]
    differences, first = np.subtract(alone[:2], alone[2:]), metrics("e", "differences.csv").iloc[0]
    assert first["expected_shortfall"] == pytest.approx(differences.mean())
    margin = t.ppf(0.975, 1) * differences.std(ddof=1) / 2**0.5
    assert first["expected_shortfall_margin"] == pytest.approx(margin, rel=1e-3)

    before = Path("e/summary.md").read_text()
    for file in files:
        Path(file).unlink()
    cli("report", "e")
    assert Path("e/summary.md").read_text() == before


@pytest.mark.parametrize("seeds", ["7", "7,8"])
@pytest.mark.slow
def test_under_other_test_seeds_too(cli, seeds):
    cli("evaluate", *four(), "market=merton", f"seed={seeds}", "out=e")
    assert list(models()["seeds"]) == [2, 2]
    assert_all_are_compared()


@pytest.mark.parametrize(
    "incidental",
    [
        {"eval": {"export": True}},
        {"eval": {"attribution": True, "validation_paths": 0, "optimum": False}},
        {"eval": {"paths": 700}},
        {"eval": {"volatilities": [0.1], "epochs": [1]}},
        {"seed": 3},
    ],
)
@pytest.mark.slow
def test_what_taught_them_nothing_neither_names_nor_parts_them(cli, incidental):
    files = saved("a"), saved("b", market="heston", **incidental)
    cli("evaluate", *files, "market=merton", "out=e")
    assert list(models()["method"]) == ["dhlnn train_market=gbm", "dhlnn train_market=heston"]
    assert_all_are_compared()


@pytest.mark.parametrize(
    ("keys", "test", "labels"),
    [
        ({"cost": 0.008}, "cost=0.004", ["train_cost=0.002", "train_cost=0.008"]),
        ({"policy": {"width": 6}}, "cost=0.002", ["policy.width=4", "policy.width=6"]),
        ({"train": {"epochs": 3}}, "cost=0.002", ["train.epochs=1", "train.epochs=3"]),
        (
            {"market": {"volatility": 0.2}},
            "eval.volatilities=[0.3]",
            ["train_volatility=0.1", "train_volatility=0.2"],
        ),
        ({"method": {"inner_steps": 2}}, "cost=0.002", ["inner_steps=10", "inner_steps=2"]),
        ({}, "cost=0.002", ["#1", "#2"]),
    ],
)
@pytest.mark.slow
def test_any_difference_in_training_names_them(cli, keys, test, labels):
    cli("evaluate", saved("a"), saved("b", **keys), test, "out=e")
    assert list(models()["method"]) == [f"dhlnn {label}" for label in labels]
    assert_all_are_compared()


def test_a_tuned_rule_is_a_model_too(cli):
    files = [saved(n, method="threshold", cost=cost) for n, cost in enumerate((0.0001, 0.01))]
    cli("evaluate", *files, "cost=0.002", "out=e")
    assert list(models()["train_cost"]) == [0.0001, 0.01]
    assert models()["turnover"].is_monotonic_decreasing
    assert_all_are_compared()


def test_different_tests_stay_apart_and_keep_their_seeds(cli):
    cli("evaluate", saved("a"), saved("b", cost=0.008, seed=1), "out=e")
    assert (list(models()["method"]), list(models()["cost"])) == (["dhlnn"] * 2, [0.002, 0.008])
    assert list(metrics("e", "summary.csv").query("method == 'dhlnn'")["seed"]) == [0, 1]


def test_hestons_theta_scales_with_the_volatility_and_so_parts_them(cli):
    markets = ({"name": "heston", "theta": 0.04, "volatility": one} for one in (0.1, 0.2))
    files = [saved(n, market=market) for n, market in enumerate(markets)]
    cli("evaluate", *files, "eval.volatilities=[0.3]", "out=e")
    assert len(metrics("e", "means.csv").query("method == 'bsdh'")) == 2


def test_a_folder_of_an_earlier_release_compares_them_through_the_delta(cli):
    cli("evaluate", *four(), "market=merton", "out=new")
    shutil.copytree("new", "e")
    record = json.loads(Path("e/sweep.json").read_text())
    for cell in record["cells"]:
        del cell["trained"]
    Path("e/sweep.json").write_text(json.dumps(record | {"format_version": 7}))
    cli("report", "e")
    assert list(models()["method"]) == [f"dhlnn #{number}" for number in range(1, 5)]
    pairs = metrics("e", "differences.csv").set_index(["method", "other"])["expected_shortfall"]
    apart = pairs["dhlnn #1", "bsdh"] - pairs["dhlnn #2", "bsdh"]
    assert pairs["dhlnn #1", "dhlnn #2"] == pytest.approx(apart)
