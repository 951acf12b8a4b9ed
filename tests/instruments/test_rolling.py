"""A dealer's flow of options, and a new call each day as its hedge."""

import math

import numpy as np
import pytest
import QuantLib as ql
import torch

from dhlnn_cli import api
from dhlnn_cli.problem.account import daily_gains, settle
from dhlnn_cli.training.experiment import Experiment
from tests.instruments.test_second_hedge import RATES, quantlib_value
from tests.support import LEARNED, TINY, generator, metrics, tiny
from tests.support.gradients import assert_exact_gradient, paths_of

STEPS = 8
FLOW = {"name": "flow", "steps": STEPS, "life": 12, "arrivals": 1.5}
CELL = {
    "market": {"volatility": 0.3},
    "option": FLOW,
    "hedge_with": {"name": "rolling", "life": 6},
    "risk": {"aversion": 10},
}
HESTON = {"market": {"name": "heston", "volatility": 0.3, "vol_of_vol": 1}}
RULES = ("delta_gamma", "delta_vega", "fraction", "gamma_band")


def cell(**groups):
    merged = {key: CELL.get(key, {}) | one for key, one in groups.items() if isinstance(one, dict)}
    return CELL | groups | merged


def experiment_of(**groups):
    return api._configure(Experiment(), cell(**groups))


def black(market, side, strike, days, price):
    """Return QuantLib's value, delta and P times the gamma."""
    years, kind = days / 365, ql.Option.Call if side == "call" else ql.Option.Put
    forward = price * math.exp((market.rate - market.dividend) * years)
    terms = (forward, market.volatility * math.sqrt(years), math.exp(-market.rate * years))
    option = ql.BlackCalculator(ql.PlainVanillaPayoff(kind, strike), *terms)
    return option.value(), option.delta(price), price * option.gamma(price)


def options_held(experiment, prices, arrivals, trades):
    """List one path's options one by one, as (quantity, side, strike, first step, expiry)."""
    flow, life = experiment.option, experiment.hedge_with.life
    for day, price in enumerate(prices[:-1]):
        yield arrivals[day], flow.side, flow.strike * price, day, day + flow.life
        yield trades[day], "call", price, day, day + life


def by_hand(experiment, prices, variances, arrivals, shares, trades):
    """Keep one path's cash account, which pays for each option and collects each payoff."""
    market, hedge = experiment.market, experiment.hedge_with

    def value(side, strike, expiry, day):
        if day == expiry:
            return max((prices[day] - strike) * (1 if side == "call" else -1), 0)
        if market.name == "gbm":
            return black(market, side, strike, expiry - day, prices[day])[0]
        return quantlib_value(market, side, strike, expiry - day, prices[day], variances[day])

    cash = np.zeros(STEPS + 1)
    for quantity, side, strike, day, expiry in options_held(experiment, prices, arrivals, trades):
        cash[day] -= quantity * value(side, strike, expiry, day)
        cash[min(expiry, STEPS)] += quantity * value(side, strike, expiry, min(expiry, STEPS))
    for day, bought in enumerate(np.diff(shares, prepend=0)):
        premium = value("call", prices[day], day + hedge.life, day)
        cash[day] -= hedge.cost * abs(trades[day]) * premium + hedge.fee * (trades[day] != 0)
        cash[day] -= (bought + experiment.cost * abs(bought)) * prices[day]
        cash[day + 1] += shares[day] * prices[day + 1] * math.expm1(market.dividend / 365)
    cash[-1] += shares[-1] * prices[-1]
    return cash @ np.exp(-market.rate * np.arange(STEPS + 1) / 365)


@pytest.mark.parametrize(
    ("groups", "tolerance"),
    [
        ({}, 2e-6),
        ({"market": RATES, "option": {"life": 3, "side": "put", "strike": 0.98}}, 2e-6),
        ({"hedge_with": {"life": 20, "fee": 1e-4}, "option": {"opening": 2.5}}, 2e-6),
        ({"market": HESTON["market"] | RATES}, 5e-5),
        ({"market": {"name": "merton"} | RATES}, 1e-5),
    ],
)
def test_the_account_is_the_sum_over_each_option(groups, tolerance):
    experiment = experiment_of(**groups)
    paths = experiment.open().train_paths(3, generator()).double()
    changes = torch.randn(2, STEPS, 3, generator=generator(1), dtype=torch.float64).round(
        decimals=0
    )
    pnl = settle(experiment.problem, paths, changes.cumsum(1)).pnl
    variances = paths.states.get("variance", torch.full_like(paths.prices, 0.09))
    columns = (paths.prices, variances, paths.states["arrivals"], changes[0].cumsum(0), changes[1])
    expected = [by_hand(experiment, *(one[:, n].tolist() for one in columns)) for n in range(3)]
    assert pnl.tolist() == pytest.approx(expected, abs=tolerance)


def net_greeks(experiment, paths, positions):
    """Return the first path's net delta and gamma on each step, summed over each option."""
    prices, (shares, calls) = paths.prices[:, 0].tolist(), positions[..., 0].numpy()
    trades, net = np.diff(calls, prepend=0), np.stack([shares, 0 * shares], 1)
    arrivals = paths.states["arrivals"][:, 0].tolist()
    for quantity, side, strike, first, expiry in options_held(experiment, prices, arrivals, trades):
        for day in range(first, min(expiry, STEPS)):
            _, *greeks = black(experiment.market, side, strike, expiry - day, prices[day])
            net[day] += quantity * np.array(greeks)
    return net.T


@pytest.mark.parametrize("side", ["call", "put"])
def test_the_rules_leave_the_net_greeks_that_they_promise(side):
    keys = cell(market=RATES, option={"side": side, "life": 5}, cost=0)

    def nets(**method):
        model = api.train(**tiny(method=method, **keys)).model
        paths = paths_of(model)
        positions = model.policy().positions(paths)
        delta, gamma = net_greeks(model.experiment, paths, positions)
        assert delta == pytest.approx(0, abs=1e-6)
        new_call = black(model.experiment.market, "call", 1, 6, 1)[2]
        return gamma / new_call, np.diff(positions[1, :, 0], prepend=0)

    assert nets(name="delta_gamma")[0] == pytest.approx(0, abs=1e-6)
    after, trades = nets(name="fraction", share=0.25, greek="gamma")
    assert after == pytest.approx(0.75 * (after - trades))
    after, trades = nets(name="gamma_band", width=0.5, greek="gamma")
    assert after == pytest.approx((after - trades).clip(-0.5, 0.5))
    assert 0 < np.count_nonzero(trades) < STEPS


def test_the_daily_gains_add_up_to_the_account():
    experiment = experiment_of(market=RATES, cost=0, hedge_with={"cost": 0})
    problem, paths = experiment.problem, experiment.open().train_paths(20, generator()).double()
    positions = torch.randn(2, STEPS, 20, generator=generator(1), dtype=torch.float64)
    daily = daily_gains(problem, paths, positions).sum(0) - problem.liability.marks(paths)[-1]
    torch.testing.assert_close(daily, settle(problem, paths, positions).pnl, atol=5e-6, rtol=0)


def test_arrivals_are_poisson_and_deal_at_a_fair_price():
    experiment = experiment_of(option={"arrivals": 2, "long_share": 0.8, "opening": -3}, **HESTON)
    paths = experiment.open().train_paths(20_000, generator())
    first, later = paths.states["arrivals"].tensor_split([1])
    assert (first == -3).all()
    assert later.equal(later.round())
    # The net of two independent Poisson counts has their difference as its mean, and their sum
    # as its variance.
    assert [later.mean().item(), later.var().item()] == pytest.approx([1.2, 2], abs=0.03)
    loss = experiment.problem.liability.payoff(paths)
    assert abs(loss.mean()) < 3.5 * loss.std() / 20_000**0.5


def test_the_control_variate_has_no_mean_under_a_drift():
    experiment = experiment_of(market={"drift": 1.0})
    paths = experiment.open().train_paths(20_000, generator()).double()
    calls = (paths.prices[:-1] > 1).double().cumsum(0)
    account = settle(experiment.problem, paths, torch.stack([0 * calls, calls]))
    error = account.control_variate.std() / 20_000**0.5
    assert abs(account.control_variate.mean()) < 3.5 * error < account.gains.mean() / 5


@pytest.mark.parametrize("method", ["dhntb", "dhmlp"])
@pytest.mark.parametrize(
    "groups",
    [
        {},
        HESTON,
        {"train": {"loss": "stepwise", "epochs": 1, "paths": 50}},
        {"hedge_with": {"impact": 0.01}, "limits": {"min": -1, "max": 1}},
        {"option": {"name": "european", "steps": STEPS}, "market": {"drift": 0.2}},
    ],
    ids=["gbm", "heston", "stepwise", "impact", "one option"],
)
def test_the_gradient_matches_finite_differences(method, groups, monkeypatch):
    config = cell(**groups) | {key: groups[key] for key in groups.keys() & {"option"}}
    assert_exact_gradient(method, config, monkeypatch)


@pytest.mark.parametrize("method", [*LEARNED, *RULES])
@pytest.mark.parametrize(
    "groups", [HESTON, {"hedge_with": {"fee": 1e-5, "lot": 0.25}}], ids=["heston", "lots"]
)
def test_no_trade_sees_a_later_arrival_or_price(method, groups):
    model = api.train(**tiny(method=method, **cell(**groups))).model
    paths = paths_of(model)
    positions = model.policy().positions(paths)
    if lot := model.experiment.hedge_with.lot:
        torch.testing.assert_close(positions[1], (positions[1] / lot).round() * lot)
    for changed in ("arrivals", "prices"):
        later = paths.select(torch.arange(paths.n_paths))
        later.states.get(changed, later.prices)[4:] += 2 if changed == "arrivals" else 0.05
        for part in (model.experiment.option, model.experiment.hedge_with):
            later = part.marked(model.experiment.market, later)
        after = model.policy().positions(later)
        torch.testing.assert_close(after[:, :4], positions[:, :4], atol=1e-5, rtol=0)
        assert (after[1, 4] - positions[1, 4]).abs().max() > 0.1


def test_a_long_hedge_does_not_chase_its_own_expiring_calls():
    keys = cell(option={"steps": 60, "life": 20}, cost=0, risk={"objective": "mean_std"})
    losses = api.train(**tiny(**keys)).evaluate().set_index("method")["objective"]
    assert losses["dhlnn"] < losses["bsdh"] < losses["delta_gamma"] / 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dhlnn", "dhmlp", "gamma_band"])
def test_a_checkpoint_gives_the_exported_trades(method, cli):
    keys = ("option=flow", "hedge_with=rolling", f"option.steps={STEPS}", f"method={method}")
    cli("train", *keys, *TINY, "eval.export=true", "out=run")
    saved, hedger = np.load("run/paths.npz"), api.load("run")
    assert saved["arrivals"].shape == saved["hedge_trades"].shape == (500, STEPS)
    assert (saved["arrivals"][:, 0] == -1).all()
    assert saved["hedge_trades"][:, 0].min() > 0  # which offsets that short call
    prices, states = 250 * saved["prices"][:20, :5], {"arrivals": saved["arrivals"][:20, :5]}
    calls = hedger.hedge_positions(prices, states=states)
    assert np.diff(calls, prepend=0) == pytest.approx(saved["hedge_trades"][:20, :5], abs=1e-3)
    shares = hedger.positions(prices, states=states)
    assert shares == pytest.approx(saved["positions"][:20, :5], abs=1e-3)
    with pytest.raises(api.UserError, match="as the state arrivals"):
        hedger.positions(prices)


def test_the_cells_of_a_sweep_have_their_own_arrivals(cli):
    keys = ("option=flow", "method=bsdh", "cost=0", "option.steps=4", *TINY)
    cli("sweep", *keys, "option.arrivals=1,9", "hydra/launcher=basic", "out=sweep")
    deviations = metrics("sweep", "summary.csv").query("method == 'bsdh'")["pnl_std"]
    assert deviations.max() > 1.5 * deviations.min()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("option.life=0", "option.life"),
        ("option.life=5000", "option.life"),
        ("hedge_with.life=2.5", "hedge_with.life"),
        ("option.arrivals=-1", "option.arrivals"),
        ("option.arrivals=1e9", "option.arrivals"),
        ("option.long_share=50", "option.long_share"),
        ("option.opening=1e9", "option.opening"),
        ("option.steps=2000", "at most 1000 steps"),
        ("option.steps=1000 option.life=500", "Lower its life"),
        ("option.steps=250 train.paths=100000000", "GB of memory"),
        ("market=rough_bergomi", "needs a model's price"),
        ("hedge_with.max=3", "no one position to limit"),
    ],
)
def test_what_cannot_be_served_is_refused(keys, message, cli):
    assert message in cli("train", "option=flow", "hedge_with=rolling", *keys.split(), status=2).err


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_the_preset_sweeps_the_six_published_rows(cli):
    said = cli("sweep", "experiment=cao_gamma", *TINY, "out=sweep").out
    rows = [line for line in said.splitlines() if line.startswith("Cao et al.'s flow")]
    assert [
        row.split("%")[1].split()[0] for row in rows
    ] == "5.44 8.36 12.73 6.78 10.02 15.37".split()
    assert {"gamma_band", "fraction"} <= set(metrics("sweep", "differences.csv")["other"])


@pytest.mark.slow
def test_the_published_baselines_are_reproduced_and_the_agent_is_beaten(cli):
    cli("train", "experiment=cao_gamma", "hedge_with.cost=0.02", "out=run")
    ours = 1000 * metrics("run").set_index("method")["objective"]
    assert [ours["bsdh"], ours["delta_gamma"]] == pytest.approx([24.61, 18.74], rel=0.02)
    assert ours["dhlnn"] <= 11.8
    assert ours["dhlnn"] < ours["gamma_band"] < ours["fraction"] < 12.73
