"""An option or a variance swap beside the stock."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
import torch

from dhlnn_cli import api
from dhlnn_cli.instruments.option import HedgeOption
from dhlnn_cli.instruments.variance_swap import VarianceSwap
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.markets.heston import Heston
from dhlnn_cli.markets.merton import Merton
from dhlnn_cli.options.european import European
from dhlnn_cli.problem.account import settle
from dhlnn_cli.problem.problem import Problem
from tests.support import LEARNED, TINY, generator, given_paths, metrics, tiny
from tests.support.quantlib import KINDS, TODAY, curve, quote

RATES = {"rate": 0.06, "dividend": 0.02}
WILD = Heston(volatility=0.2, kappa=1, theta=0.04, vol_of_vol=2, **RATES)


def marked(instrument, market, n_paths, steps=30):
    return instrument.marked(market, market.draw(n_paths, steps, generator())).double()


def quantlib_value(market, side, strike, days, price, variance):
    """Bates's model is Heston's with Merton's jumps."""
    heston = isinstance(market, Heston)
    start = (curve(market.rate), curve(market.dividend), quote(price), max(variance, 1e-9))
    if heston:
        process = market.process
        model = ql.HestonProcess(*start, process.kappa, process.theta, process.xi, process.rho)
        engine = ql.AnalyticHestonEngine(ql.HestonModel(model), 1e-9, 100_000)
    else:
        jumps = (market.jump_rate, market.jump_mean, market.jump_std)
        engine = ql.BatesEngine(
            ql.BatesModel(ql.BatesProcess(*start, 1, variance, 1e-4, 0, *jumps))
        )
    option = ql.VanillaOption(
        ql.PlainVanillaPayoff(KINDS[side], strike), ql.EuropeanExercise(TODAY + days)
    )
    option.setPricingEngine(engine)
    return option.NPV()


@pytest.mark.parametrize(
    ("market", "tolerance"), [(Merton(**RATES), 1e-6), (Heston(**RATES), 5e-6), (WILD, 4e-5)]
)
@pytest.mark.parametrize(("side", "strike"), [("call", 1.0), ("put", 0.97)])
def test_marks_match_quantlib(market, tolerance, side, strike):
    paths = marked(HedgeOption(side=side, strike=strike), market, 4)
    for step in (0, 15, 30):
        variances = (
            [0.01] * 4
            if "variance" not in paths.states
            else paths.states["variance"][step].tolist()
        )
        expected = [
            np.exp(-0.06 * step / 365) * quantlib_value(market, side, strike, 60 - step, *state)
            for state in zip(paths.prices[step].tolist(), variances, strict=True)
        ]
        assert paths.states["hedge_prices"][step].tolist() == pytest.approx(expected, abs=tolerance)


@pytest.mark.parametrize(
    ("instrument", "market"),
    [
        (HedgeOption(side="put"), GBM(drift=0.5, **RATES)),
        (HedgeOption(), Merton(**RATES)),
        (HedgeOption(steps=30), Heston(**RATES)),
        (HedgeOption(), WILD),
        (VarianceSwap(), WILD),
    ],
)
@pytest.mark.slow
def test_marks_are_a_martingale(instrument, market):
    """Holding it gains nothing, nor does betting against its last move, which finds noisy marks."""
    paths = marked(instrument, market, 30_000)
    moves = paths.states["hedge_prices"].diff(dim=0) - paths.states.get("hedge_drift", 0)
    hedged = moves - instrument.greeks(None, paths, "vega")[0] * paths.innovations
    for gains in (moves.sum(0), hedged.sum(0), (hedged[1:] * hedged[:-1].sign()).sum(0)):
        assert abs(gains.mean()) < 3.5 * gains.std() / 30_000**0.5
    assert abs(paths.innovations.sum(0).mean()) < 3.5 * paths.innovations.sum(0).std() / 30_000**0.5


def test_the_variance_swap_pays_the_variances_integral():
    paths = marked(VarianceSwap(), replace(WILD, rate=0), 5)
    assert paths.states["hedge_prices"][0, 0].item() == pytest.approx(0.04 * 30 / 365)
    integral = torch.trapezoid(paths.states["variance"], dx=1 / 365, dim=0)
    torch.testing.assert_close(paths.states["hedge_prices"][-1], integral, rtol=1e-4, atol=0)


@pytest.mark.parametrize(("steps", "closing"), [(2, 0), (3, 0.1 * 3 * 0.06)])
def test_the_account_by_hand(steps, closing):
    """A hedge that expires with the book settles, and is not sold."""
    marks = torch.tensor([[0.04], [0.09], [0.06]], dtype=torch.float64)
    paths = given_paths([1, 1.1, 1.05]).with_states(hedge_prices=marks)
    second = HedgeOption(cost=0.1, steps=steps)
    problem = Problem.of(European(steps=2), 0, charge_close=True, hedges=(second,))
    account = settle(problem, paths, torch.tensor([[[0.5], [0.5]], [[1], [3]]]).double())
    gains, costs = 0.025 + 0.05 - 0.09, 0.1 * (0.04 + 2 * 0.09) + closing
    assert (account.pnl - account.premium).item() == pytest.approx(gains - costs - 0.05)


def trained(**config):
    rows = api.train(train={"epochs": 30, "paths": 4000}, eval={"paths": 4000}, **config).evaluate()
    return rows.set_index("method")


def test_a_call_hedged_with_itself_leaves_almost_no_risk():
    deviations = trained(cost=0, hedge_with={"name": "option", "cost": 0, "steps": 30})["pnl_std"]
    assert deviations[["dhlnn", "delta_vega"]].max() < 0.03 * deviations["bsdh"]


def test_a_second_hedge_is_bought_only_if_it_pays():
    cheap, dear = (trained(hedge_with={"name": "option", "cost": cost}) for cost in (0.01, 0.2))
    assert cheap["price"]["dhlnn"] < 0.0123 < 0.0137 < dear["price"]["dhlnn"] < 0.0142
    assert cheap["price"]["dhlnn"] < cheap["price"]["delta_vega"] < cheap["price"]["bsdh"]


def test_a_band_that_opens_no_position_can_come_back():
    model = api.train(**tiny(method="dhntb", hedge_with="option")).model
    experiment, weights = model.experiment, model.weights.clone()
    context, paths = (
        experiment.context(model.regime),
        experiment.open().train_paths(2000, generator()),
    )
    last = experiment.method.architecture(context).layers(weights)[-1]
    last.zero_()[:, -1] = torch.tensor([0.5, 0.5, 9, 9, 0, 0, 0.5])
    assert experiment.method.policy(context, weights).positions(paths)[1].eq(0).all()
    gradient, _ = experiment.method.gradient(context, weights, paths)
    assert experiment.method.architecture(context).layers(gradient)[-1][2, -1] > 0


@pytest.mark.parametrize("method", [*LEARNED, "delta_vega"])
def test_no_look_ahead(method):
    config = tiny(method=method, market="heston", hedge_with="variance_swap", option="barrier")
    hedger = api.train(**config)
    paths = next(hedger.model.experiment.open().test_paths(20, 0, 0.1))
    later = paths.select(torch.arange(20))
    for values in (later.prices, later.volatility, later.states["hedge_prices"]):
        values[13:] *= 1.02
    before, after = (hedger.model.policy().positions(x) for x in (paths, later))
    assert before[:, :13].equal(after[:, :13])
    assert not before[1, 13:].equal(after[1, 13:])


@pytest.mark.rendered
@pytest.mark.slow
def test_a_run_exports_both_hedges(cli):
    cli("train", *TINY, "hedge_with=option", "option=straddle", "eval.export=true", "out=a")
    assert list(metrics("a")["method"]) == ["dhlnn", "delta_vega", "bsdh", "unhedged"]
    paths = np.load("a/paths.npz")
    pnl = paths["premium"] - abs(paths["prices"][:, -1] - 1)
    for prefix, cost in (("", 0.002), ("hedge_", 0.01)):
        prices, held = paths[f"{prefix}prices"], paths[f"{prefix}positions"]
        pnl += (held * np.diff(prices) - cost * abs(np.diff(held, prepend=0)) * prices[:, :-1]).sum(
            1
        )
    np.testing.assert_allclose(paths["pnl"], pnl, atol=1e-14)
    held = api.load("a").hedge_positions(100 * paths["prices"][:3])
    np.testing.assert_allclose(held, paths["hedge_positions"][:3], atol=1e-4)
    cli("evaluate", "a", "out=b")
    assert metrics("a").equals(metrics("b"))
    assert "cannot serve" in cli("evaluate", "a", "hedge_with=none", status=2).err
    Path("p.csv").write_text("100\n101\n")
    assert "second hedge" in cli("hedge", "a", "p.csv", status=2).err


@pytest.mark.slow
def test_the_published_presets(cli):
    small = (*TINY, "policy.width=8", "eval.validation_paths=0")
    shown = cli("sweep", "experiment=buehler", *small, "out=b").out
    rows = [line for line in shown.splitlines() if line.startswith("Buehler et al.")]
    assert [row.split("100")[1].split()[0] for row in rows] == ["1.94", "3.49", "5.51", "0.20"]
    variance = metrics("b", "summary.csv").query("method == 'delta_vega'")["objective"].iloc[-1]
    assert f"{1e4 * variance:.3f}" in rows[-1]
    assert metrics("b", "summary.csv")["model_value"][0] == pytest.approx(0.0169, abs=5e-5)
    # Their delta hedge costs 134.5% of the premium over 60 days.
    keys = ("experiment=cao", "method=bsdh", "option.steps=60", "eval.paths=20000")
    (row,) = (line for line in cli("train", *keys).out.splitlines() if line.startswith("Cao et"))
    assert [float(x) for x in row.split()[-3:-1]] == pytest.approx([95, 134.5], abs=1)
    assert "Cao et" not in cli("train", *keys, "cost=0.02", "eval.paths=50").out


@pytest.mark.parametrize("method", ["delta_vega", "delta_gamma"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"option": {"side": "put", "quantity": 3}, "market": {"rate": 0.05}},
        {"option": "straddle", "market": "heston"},
    ],
)
def test_a_free_hedge_in_the_option_that_was_sold_leaves_no_risk(method, keys):
    hedge = {"name": "option", "steps": 30, "cost": 0}
    cost = 0.002 if not keys else 0  # a put against a call leaves a share to hold
    rows = api.train(**tiny(method=method, hedge_with=hedge, cost=cost, **keys)).evaluate()
    assert rows["pnl_std"][0] < 1e-6
    assert rows["price"][0] == pytest.approx(rows["model_value"][0], abs=1e-6)
    if not keys:
        assert 1e4 * rows["price"][0] == pytest.approx(114.37, abs=0.005)


def test_a_leg_on_another_asset_is_not_that_option():
    legs = [{"asset": 0, "quantity": -2}, {"asset": 1, "quantity": -5}]
    keys = {"market": "correlated", "option": {"name": "book", "legs": legs}}
    model = api.train(method="delta_vega", hedge_with={"name": "option", "steps": 30}, **keys).model
    positions = model.policy().positions(model.experiment.open().train_paths(20, generator()))
    assert positions[2].flatten().tolist() == pytest.approx([2] * 600, abs=1e-3)
