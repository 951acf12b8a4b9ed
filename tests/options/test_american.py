"""Early exercise, cash dividends and a volatility for each leg."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import torch

from dhlnn_cli import api, seeds
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.markets.timetable import Timetable
from dhlnn_cli.options.european import European
from dhlnn_cli.options.grid import first_row
from dhlnn_cli.options.listed import Listed, ListedBook
from dhlnn_cli.policies.rules import DeltaHedge
from dhlnn_cli.problem.account import settle
from dhlnn_cli.problem.problem import Problem
from tests.support.quantlib import finite_differences

QUICK = {"train": {"epochs": 8, "paths": 2000}, "eval": {"paths": 4000}}


def paying(steps, cash):
    return replace(Timetable.even(steps), cash=tuple(cash.get(day, 0.0) for day in range(steps)))


def paths_of(n_paths, steps, timetable=None, **market):
    paths = GBM(**market).draw(n_paths, steps, seeds.generator(1, seeds.Stream.TEST)).double()
    return timetable.apply(paths) if timetable else paths


def hedged(leg, paths):
    problem = Problem.of(ListedBook(legs=(leg,), steps=leg.steps), cost=0.0)
    return settle(problem, paths, DeltaHedge(problem).positions(paths))


@pytest.mark.parametrize("seed", range(24))
def test_values_and_deltas_against_quantlib(seed):
    pick = np.random.default_rng(seed)
    days, volatility = int(pick.choice([1, 4, 30, 120, 400])), pick.choice([0.1, 0.25, 0.6])
    rate, dividend = pick.choice([-0.01, 0.05, 0.1]), pick.choice([0, 0.03])
    strike = math.exp(volatility * (days / 365) ** 0.5 * pick.uniform(-1.5, 1.5))
    side, early = ("call", "put")[seed % 2], seed % 6 < 5
    cash = dict.fromkeys(range(int(pick.integers(1, days + 1)), days, 91), 0.015 * (seed % 3 > 0))
    leg = Listed(side=side, strike=strike, steps=days, early=early, timetable=paying(days, cash))
    market = {"volatility": volatility, "rate": rate, "dividend": dividend}
    exact = finite_differences(side, 1.0, strike, days, early=early, cash=cash, **market)
    problem = Problem.of(ListedBook(legs=(leg,), steps=days))
    start = paths_of(1, 1, **market)
    assert problem.liability.first_delta(start).item() == pytest.approx(exact.delta(), abs=0.002)
    value = first_row(leg.in_market(1 / 365, rate, dividend), volatility, between_rows=True).value
    assert value(np.ones(1))[0] == pytest.approx(exact.NPV(), abs=5e-5)


def test_the_delta_at_the_edge_of_exercise():
    # The gamma jumps there, so QuantLib too needs a finer grid than usual.
    market = {"volatility": 0.1, "rate": 0.1, "dividend": 0.03}
    for strike in (1.0615, 1.0635):
        exact = finite_differences("put", 1.0, strike, 365, nodes=(4000, 2000), **market).delta()
        put = Problem.of(European(side="put", strike=strike, steps=365, exercise="american"))
        delta = put.liability.first_delta(paths_of(1, 1, **market)).item()
        assert delta == pytest.approx(exact, abs=0.003)


def test_the_premium_is_that_of_exercise_on_each_step():
    market = {"volatility": 0.2, "rate": 0.2, "dividend": 0.0}
    daily = ql.BermudanExercise(
        [ql.Settings.instance().evaluationDate + day for day in range(1, 31)]
    )
    exact, continuous = (
        finite_differences("put", 1.0, 1.03, 30, exercise=exercise, **market).NPV()
        for exercise in (daily, None)
    )
    liability = Problem.of(European(side="put", strike=1.03, exercise="american")).liability
    premium = liability.premium(paths_of(1, 1, **market)).item()
    assert premium == pytest.approx(exact, abs=(continuous - exact) / 10)


def test_a_call_with_no_dividend_is_never_exercised():
    paths, call = paths_of(2000, 30, volatility=0.4, rate=0.1), European(strike=0.8)
    european, american = (
        Problem.of(replace(call, exercise=one)) for one in ("european", "american")
    )
    assert (american.liability.greeks(paths).state == -1).all()
    assert american.liability.payoff(paths) == pytest.approx(european.liability.payoff(paths))
    # The grid finds the same by itself, where no formula is taken.
    row = first_row(american.liability.parts[0].in_market(1 / 365, 0.1, 0), 0.4, between_rows=True)
    assert (row.held > row.exercised).all()
    assert row.value(np.ones(1))[0] == pytest.approx(
        european.liability.premium(paths)[0].item(), 1e-5
    )


WEEKS = (1.0, 1.0, 3.0, 1.0, 1.0) * 6


@pytest.mark.parametrize(
    ("side", "strike", "more", "market"),
    [
        ("put", 1.04, {}, {"rate": 0.3}),
        ("call", 0.96, {}, {"dividend": 0.3}),
        ("call", 0.97, {"timetable": paying(30, {12: 0.02, 30: 0.02})}, {"rate": 0.05}),
        ("put", 1.05, {"timetable": paying(30, {5: 0.02})}, {"rate": 0.2}),
        ("put", 1.02, {"timetable": Timetable(WEEKS, WEEKS, (0.0,) * 30)}, {"rate": 0.2}),
        ("put", 1.02, {"timetable": Timetable((1.0,) * 30, WEEKS, (0.0,) * 30)}, {"rate": 0.2}),
    ],
)
def test_the_hedged_pnl_has_mean_zero_at_no_cost(side, strike, more, market):
    leg = Listed(side=side, strike=strike, **more)
    paths = paths_of(20_000, 30, leg.timetable, volatility=0.2, **market)
    account, held_to_expiry = hedged(leg, paths), hedged(replace(leg, early=False), paths)
    margin = 3.5 * account.pnl.std().item() / math.sqrt(paths.n_paths)
    assert abs(account.pnl.mean()) < margin
    assert abs(held_to_expiry.pnl.mean()) < margin * held_to_expiry.pnl.std() / account.pnl.std()
    assert account.premium[0] - held_to_expiry.premium[0] > 5 * margin
    assert account.pnl.std() < account.payoff.std() / 4


@pytest.mark.parametrize(("side", "strike"), [("put", 1.05), ("call", 0.95)])
def test_delivery_spares_the_unwinding_and_changes_no_pnl(side, strike):
    leg = Listed(side=side, strike=strike, timetable=paying(30, {9: 0.02, 20: 0.001}))
    paths = paths_of(2000, 30, leg.timetable, volatility=0.15, rate=0.2)
    in_cash, delivered = (hedged(replace(leg, delivers=one), paths) for one in (False, True))
    assert delivered.pnl == pytest.approx(in_cash.pnl, abs=1e-12)
    spared = (in_cash.trades.abs() - delivered.trades.abs())[0].sum(0)
    assert spared.mean() > 0.5


@pytest.mark.parametrize("early", [False, True])
def test_a_leg_at_its_own_volatility_is_no_bet_on_the_difference(early):
    leg, paths = (
        Listed(side="put", strike=0.95, early=early),
        paths_of(20_000, 30, volatility=0.2, rate=0.1),
    )
    own, shared = hedged(replace(leg, skew=1.5), paths), hedged(leg, paths)
    assert abs(own.pnl.mean()) < (own.premium[0] - shared.premium[0]) / 50
    problem = Problem.of(ListedBook(legs=(replace(leg, skew=1.5),)), cost=0.0)
    other_delta = DeltaHedge(Problem.of(ListedBook(legs=(leg,)))).positions(paths)
    assert own.pnl.std() < settle(problem, paths, other_delta).pnl.std() / 1.5


def test_a_leg_ends_where_it_is_exercised_and_no_later_price_matters():
    keys = {"option": {"side": "put", "exercise": "american", "steps": 6}, "method": "bsdh"}
    hedger = api.train(**keys, market={"rate": 0.1, "volatility": 0.2})
    prices, volatility = [100, 99, 85, 100, 100, 100], [0.2, 0.25, 0.3, 0.1, 0.6, 0.2]
    positions = hedger.positions(prices, volatility=volatility)
    assert (positions[:2] < -0.4).all()
    assert (positions[2:] == 0).all()
    assert hedger.positions(prices[:2], volatility=volatility[:2]) == pytest.approx(positions[:2])
    paths = replace(
        paths_of(1, 6, volatility=0.2, rate=0.1),
        prices=torch.tensor([*prices, 100.0])[:, None] / 100,
    )
    paid = hedger.model.experiment.problem.liability.payoff(paths)
    assert paid.item() == pytest.approx(0.15 * math.exp(-0.1 * 2 / 365))


def test_a_moving_volatility_is_read_between_grids():
    liability = Problem.of(European(side="put", strike=1.03, exercise="american")).liability
    volatilities = torch.tensor([[0.13, 0.21, 0.34]], dtype=torch.float64)
    paths = replace(paths_of(3, 1, rate=0.08), volatility=volatilities)
    exact = [
        finite_differences("put", 1.0, 1.03, 30, one, 0.08) for one in volatilities[0].tolist()
    ]
    assert liability.first_delta(paths) == pytest.approx([one.delta() for one in exact], abs=0.005)
    assert liability.premium(paths) == pytest.approx([one.NPV() for one in exact], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("option", ["european", "straddle"])
def test_a_sweep_on_american_options(cli, option):
    keys = "option.exercise=american market.rate=0.1 cost=0.002 train.epochs=8 train.paths=2000"
    more = "eval.paths=3000 hydra.launcher.n_jobs=1 out=swept" + " option.side=put" * (
        option == "european"
    )
    cli("sweep", "method=dhlnn,leland,bsdh", f"option={option}", *keys.split(), *more.split())
    losses = pd.read_csv("swept/summary.csv").set_index("method")
    assert losses["entropic_loss"]["dhlnn"] < 0.75 * losses["entropic_loss"]["bsdh"]
    assert losses["entropic_loss"]["leland"] < losses["entropic_loss"]["bsdh"]


def test_what_cannot_be_served():
    american = {"exercise": "american"}
    with pytest.raises(api.UserError, match="only for European options"):
        api.train(method="optimal", option=american)
    with pytest.raises(api.UserError, match=r"cannot serve option\.exercise=american"):
        api.train(**QUICK).evaluate(option=american)
    with pytest.raises(api.UserError, match=r"option\.steps=5000"):
        api.train(option={**american, "steps": 5000})
