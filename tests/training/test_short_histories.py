"""Learning only as much as a short history can bear."""

from dataclasses import replace
from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

from dhlnn_cli import api
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.options.european import European
from dhlnn_cli.options.lookback import Lookback
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.problem.objective import Objective
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.recorded.optiver import Optiver
from dhlnn_cli.training.experiment import Experiment, Train
from dhlnn_cli.training.losses import Loss, with_mirrored
from dhlnn_cli.training.methods.dhlnn import DHLNN
from dhlnn_cli.training.methods.dhlnn_paper import PaperDHLNN
from dhlnn_cli.training.methods.dhmlp import DHMLP
from dhlnn_cli.training.methods.dhntb import DHNTB
from tests.support import (
    TINY,
    daily_prices,
    first_gradient,
    gbm_paths,
    generator,
    given_paths,
    metrics,
    opened,
    stocks,
)

pytestmark = pytest.mark.usefixtures("no_figures")

PRICES = {"name": "prices", "path": "prices.csv"}


@pytest.mark.parametrize("trust", [0, 0.4, 1])
def test_the_stepwise_loss_by_hand(trust):
    paths, held = given_paths([1, 1.02, 0.99]), torch.tensor([[[0.4], [0.7]]], dtype=torch.float64)
    deviations = 0.2 * np.sqrt(np.array([2, 1]) / 365)
    first, second = norm.cdf(np.log([1, 1.02]) / deviations + deviations / 2)
    beyond = np.array([(0.4 - first) * 0.02, (0.7 - second) * -0.03])
    errors = beyond - [(second - first) / 2 * 0.02, 0]
    squares = trust * errors**2 + (1 - trust) * beyond**2
    expected = 0.01 * (0.4 + 0.3 * 1.02) + 100 / 2 * squares.sum()
    problem = Problem.of(European(steps=2), 0.01)
    assert Loss(0, trust).objective(problem, paths, held).loss.item() == pytest.approx(expected)
    blend = 0.75 * expected + 0.25 * Objective(problem, paths, held).loss.item()
    assert Loss(0.25, trust).objective(problem, paths, held).loss.item() == pytest.approx(blend)


@pytest.mark.parametrize(
    ("objective", "deviations"),
    [("shortfall", norm.pdf(norm.ppf(0.9)) / 0.1), ("mean_std", 1.5), ("variance", 1)],
)
def test_another_measures_aversion_is_that_of_a_normal_pnl(objective, deviations):
    aversion = Risk(objective=objective).measure().aversion(torch.tensor([-0.02, 0.02]))
    assert aversion.item() == pytest.approx(deviations / 0.02, rel=2e-3)


@pytest.mark.parametrize("windows", [0, 50, None])
@pytest.mark.parametrize("option", [European(steps=14), Lookback(steps=14, quantity=2)])
@pytest.mark.parametrize("method", [DHLNN(gain=2), DHNTB(), DHMLP()], ids=lambda one: one.name)
def test_its_gradient_matches_finite_differences(method, option, windows):
    train = Train(loss="stepwise" if windows is None else "auto")
    shape = PolicySettings(width=8, depth=2)
    experiment = Experiment(method=method, option=option, policy=shape, train=train)
    context = experiment.context(Regime(0.08, 0.1, 0.2, 1 / 365, independent_windows=windows))
    paths, weights = gbm_paths(60, 14), method.initial_weights(context, generator()).double()
    noise, direction = torch.randn(2, len(weights), generator=generator(1), dtype=torch.float64)
    weights += 0.02 * noise

    def loss(size):
        positions = method.policy(context, weights + size * direction).positions(paths)
        return context.objective(paths, positions).loss.item()

    slope = (first_gradient(method, context, weights, paths) @ direction).item()
    assert context.loss.final_share < 1
    assert slope == pytest.approx((loss(1e-8) - loss(-1e-8)) / 2e-8, rel=1e-4)


def test_on_simulated_prices_it_leads_close_to_the_optimum_and_auto_is_final():
    assert api.train(train={"loss": "stepwise", "epochs": 10}).evaluate()["gap"][0] < 0.02
    auto, final = (
        api.train(market="heston", train={"loss": loss, "epochs": 2, "paths": 200}).model.weights
        for loss in ("auto", "final")
    )
    assert auto.equal(final)


def test_what_the_data_are_worth(book):
    assert opened(daily_prices(1000)).regime.independent_windows == pytest.approx(750 / 30)
    assert opened(stocks(4, 1000)).regime.independent_windows == pytest.approx(2 * 750 / 30)
    folds = opened(daily_prices(900), test_fraction=0.6, folds=3).folds
    assert [30 * one.regime.independent_windows for one in folds] == pytest.approx([310, 480, 650])
    buckets = Optiver(path=str(book)).open(30)
    assert buckets.regime.independent_windows == pytest.approx(len(buckets.train) / 2**0.5)


@pytest.mark.parametrize(
    ("method", "loss", "windows", "share", "sees_volatility"),
    [
        (DHLNN(), "auto", 25, 0.25, False),
        (DHLNN(), "auto", 400, 1, True),
        (DHLNN(), "stepwise", 25, 0, False),
        (DHLNN(), "stepwise", 5000, 0, True),
        (DHLNN(), "final", 25, 1, True),
        (PaperDHLNN(), "auto", 25, 1, True),
    ],
)
def test_the_choice(method, loss, windows, share, sees_volatility):
    regime = Regime(0.1, 0.2, 0.4, 1 / 252, independent_windows=windows)
    context = Experiment(method=method, train=Train(loss=loss)).context(regime)
    assert (context.loss.final_share, context.regime == regime) == (share, sees_volatility)


@pytest.mark.slow
def test_a_run_says_what_it_chose(cli):
    history = daily_prices(1000)
    history.to_csv("prices.csv")
    said = "the stepwise loss (25% final, no volatility input)"
    assert said in cli("train", *TINY, "market=prices", "market.path=prices.csv", "out=a").out
    assert "train.loss" not in cli("evaluate", "a").out + cli("train", *TINY).out
    assert said in " ".join(api.load("a").evaluate().attrs["notes"])
    contract = {"strike": history.iloc[-1], "expiry": history.index[-1] + pd.offsets.BDay(30)}
    quick = {"market": "prices", "train": {"epochs": 2}}
    assert said in " ".join(api.hedge(history, **contract, **quick)["notes"])


@pytest.mark.parametrize("method", ["dhlnn", "dhntb", "dhmlp"])
@pytest.mark.slow
def test_a_few_months_teach_a_hedge_that_holds_on_fresh_paths(method):
    """The prices are lognormal, so the optimum of their law measures what was learned."""
    daily_prices(200).to_csv("prices.csv")
    law = {"name": "gbm", "volatility": 0.01 * 252**0.5, "steps_per_year": 252}
    rule, own = (
        api.train(method=name, market=PRICES).evaluate(market=law, eval={"paths": 5000})["gap"][0]
        for name in ("whalley_wilmott", method)
    )
    assert own < (1.5 if method == "dhmlp" else 0.2) * rule


def test_mirrored_windows_keep_the_sizes_of_their_moves_and_have_no_drift():
    paths = opened(daily_prices(200), rate=0.5).train_paths(10, generator())
    more = with_mirrored(replace(paths, prices=1.1 * paths.prices), 3000, generator())
    own, moves = (one.moves / one.values[:-1] for one in (paths, more))
    torch.testing.assert_close(more.prices[:, :10], 1.1 * paths.prices)
    torch.testing.assert_close(moves.abs(), own.abs().repeat(1, 300), rtol=0, atol=2e-6)
    assert more.volatility.equal(paths.volatility.repeat(1, 300))
    assert (more.prices[0] == 1.1).all()
    assert abs(moves.mean()) < 4 * 0.01 / moves.numel() ** 0.5


def test_the_curve_shows_overfitting_on_a_real_stock(cli):
    rows = pd.read_csv(files("bokeh_sampledata") / "_data" / "stocks.csv.gz")
    rows[rows["Ticker"] == "IBM"][-1000:].to_csv("p.csv", index=False)
    keys = ("market=prices", "market.path=p.csv", "market.test_fraction=0.7", "train.loss=final")
    cli("train", *keys, "train.epochs=15", "out=a")
    history = metrics("a", "history.csv")
    seen, unseen = (history[f"{x}_loss"] - history[f"{x}_bsdh"] for x in ("validation", "held_out"))
    assert seen.iloc[-1] < seen[1] - 5e-4
    assert unseen.iloc[-1] > unseen.min() + 5e-4

    model = api.load("a").model
    paths = next(model.experiment.open().test_paths(10**4, 0, 0))
    again = Objective(model.experiment.problem, paths, model.policy().positions(paths)).loss
    assert history["held_out_loss"].iloc[-1] == pytest.approx(again.item(), abs=1e-7)


def test_each_folds_curve_has_its_own_test_windows():
    source = opened(stocks(2, 900), test_fraction=0.6, folds=3)
    for fold, tested in zip(source.folds, source.test_paths(10**4, 0, 0), strict=True):
        assert (
            fold.held_out_paths(10**4, generator())
            .labels["window"]
            .sort()
            .values.equal(tested.labels["window"])
        )
