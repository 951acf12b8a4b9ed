"""What a report claims, and the learning curves behind it."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli import api
from dhlnn_cli.evaluation.intervals import Estimate
from dhlnn_cli.evaluation.scores import Score
from dhlnn_cli.evaluation.units import in_bp
from dhlnn_cli.evaluation.validation import Validator
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.optimum.solve import OptimalBand
from dhlnn_cli.policies.rules import DeltaHedge
from dhlnn_cli.reports.ranking import _standing, answer
from dhlnn_cli.training.experiment import Experiment
from tests.support import TINY, metrics

MEASURE = "entropic_loss"


def contender(losses, learned=True, **columns):
    """A row for each seed, with losses in bp and no sampling error."""
    scores = [Score({}, {MEASURE: Estimate(x / 1e4, np.zeros(2), 2000)}, None) for x in losses]
    shared = {"learned": learned, "simulated": True, "optimal_price": np.nan}
    shared["experiment"] = [Experiment()] * len(losses)
    return pd.DataFrame({"score": scores, **shared, **columns})


def standing(first, second, delta=100, **second_columns):
    bsdh = contender([delta] * len(first), learned=False)
    rivals = {"dhlnn": contender(first), "other": contender(second, **second_columns), "bsdh": bsdh}
    return _standing({}, rivals, Experiment().risk.measure())


@pytest.mark.parametrize(
    ("first", "second", "columns", "verdict"),
    [
        ([50], [60], {}, "not significant: one seed"),
        ([50], [60], {"learned": False}, "significant"),
        ([50, 50], [60, 60.1], {}, "significant"),
        ([50, 50], [60, 60.1], {"checkpoint": "one.pt"}, "not significant: one seed"),
        ([50, 50], [49, 60], {}, "not significant"),
        ([50, 50], [50.49, 50.49], {}, "tie"),
        ([50, 50], [50.51, 50.51], {}, "significant"),
        ([50], [50.49], {}, "tie"),
    ],
)
def test_verdicts(first, second, columns, verdict):
    assert standing(first, second, **columns).lead.verdict == verdict


def test_the_answer():
    tie, win = standing([50], [50.1]), standing([70], [80], learned=False)
    assert answer([tie, win, tie]) == (
        "By entropic loss, dhlnn and other tie in 2 of 3 settings, dhlnn is best in 1; the lead"
        " over delta hedging (bsdh) is 30.00 to 50.00 bp."
    )
    assert "bsdh is best; nothing beats delta" in answer([standing([120], [130])])
    assert answer([standing([50, 120], [200, 200])]).endswith("which is not significant.")


def test_one_seed_names_no_winner_and_gives_the_command_that_would(cli):
    keys = ("method=dhlnn,dhmlp", "cost=0.002", "option.steps=5", "policy.width=8", *TINY)
    shown = cli("sweep", *keys, "seed=7", "out=my run").out
    ranking = metrics("my run", "ranking.csv").iloc[0]
    assert ranking["lead"] > ranking["lead_margin"]
    assert (ranking["significant"], ranking["verdict"]) == (False, "not significant: one seed")
    command = shlex.join(["dhlnn", "sweep", *keys, "seed=range(5)", "out=my run"])
    summary = Path("my run/summary.md").read_text()
    assert command in shown
    assert command in summary
    assert summary.splitlines()[2].startswith("By entropic loss, dhlnn leads dhmlp but not sign")
    assert f"{1e4 * ranking['lead']:.2f} ± " in summary


@pytest.mark.parametrize(
    ("figures", "text"),
    [
        ((0.0024661, 0.0000251), "24.66 ± 0.25"),
        ((2.4e-7, 2.9e-7), "0.0024 ± 0.0029"),
        ((-1e-15, 0.0), "0.00 ± 0.00"),
        ((-0.2215,), "-2215.00"),
        ((np.nan, 1), ""),
    ],
)
def test_basis_points(figures, text):
    assert in_bp(*figures) == text


def test_the_learning_curve_shows_learning(cli):
    cli("train", "train.epochs=6", "eval.paths=5000", "out=a")
    history = metrics("a", "history.csv")
    assert list(history["epoch"]) == list(range(7))
    assert history["seconds"][0] == 0
    assert history["validation_gap"][0] > 0.05 > 0.01 > history["validation_gap"][6]

    # The last point again, from the saved weights, so that training's rounding has no say.
    model = api.load("a").model
    problem, source = model.experiment.problem, model.experiment.open()
    paths = Validator(model.experiment, source, "cpu").paths.double()
    losses = []
    for policy in (model.policy(), DeltaHedge(problem), OptimalBand(problem, GBM().law(0.1))):
        held, prices = policy.positions(paths)[0].numpy(), paths.prices.numpy()
        gains = (held * np.diff(prices, axis=0)).sum(0)
        costs = 0.002 * (np.abs(np.diff(held, axis=0, prepend=0)) * prices[:-1]).sum(0)
        pnl = gains - costs - np.maximum(prices[-1] - 1, 0)
        losses.append(np.log(np.exp(-100 * pnl).mean()) / 100 + gains.mean())
    own, delta, best = losses
    assert history["validation_gap"][6] == pytest.approx((own - best) / (delta - best), abs=1e-4)
    cli("evaluate", "a", "eval.paths=50", "out=b")
    assert metrics("b", "history.csv").equals(history)


def test_validation_changes_no_figure_and_stops_the_clock(cli, monkeypatch):
    now, validate = [0], Validator.__call__

    def slowly(self, model):
        now[0] += 1000
        return validate(self, model)

    monkeypatch.setattr(Validator, "__call__", slowly)
    monkeypatch.setattr("dhlnn_cli.training.loop.time.perf_counter", lambda: now[0])
    cli("train", *TINY, "out=a")
    cli("train", *TINY, "eval.validation_paths=0", "out=b")
    assert (now[0], metrics("a", "history.csv")["seconds"].max()) == (3000, 0)
    assert metrics("a").equals(metrics("b"))


@pytest.mark.parametrize("recorded", [False, True])
def test_validation_paths_are_not_the_tests(recorded, price_file):
    market = {"name": "prices", "path": price_file} if recorded else "gbm"
    experiment = api.train(method="bsdh", market=market, eval={"paths": 300}).model.experiment
    source = experiment.market.open(30)
    own = Validator(experiment, source, "cpu").paths
    test = next(source.test_paths(300, 0, 0.1))
    assert not set(own.prices[-1].tolist()) & set(test.prices[-1].tolist())


def test_no_gap_is_drawn_where_delta_hedging_is_as_good_as_the_optimum(cli):
    cli("train", *TINY, "cost=0", "risk.aversion=1", "out=a")
    history = metrics("a", "history.csv")
    assert history["validation_gap"].isna().all()
    assert history["validation_loss"].notna().all()
