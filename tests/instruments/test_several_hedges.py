"""Several hedges at once, each on its own terms, and any price that a market gives."""

import shutil
from dataclasses import replace
from pathlib import Path
from typing import ClassVar

import numpy as np
import pytest
import torch
from pfhedge.nn.functional import pl

from dhlnn_cli import api, extend
from dhlnn_cli.instruments.base import HedgeWith
from dhlnn_cli.instruments.derivative import Derivative
from dhlnn_cli.instruments.option import HedgeOption
from dhlnn_cli.options.european import European
from dhlnn_cli.problem.account import settle
from dhlnn_cli.problem.exposure import Exposures
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.schema import settings
from tests.instruments.test_frictions import charged
from tests.support import LEARNED, TINY, generator, given_paths, metrics, tiny
from tests.support.gradients import assert_exact_gradient, paths_of
from tests.support.markets import CELL, INDEX, with_index
from tests.test_project import FIXTURES

pytestmark = pytest.mark.usefixtures("own_parts", "no_figures", "_markets")

LEGS = [{"side": "put", "strike": 0.98, "cost": 0.02}, {"strike": 1.02}, {"steps": 30}]
THREE = {"hedge_with": {"name": "options", "legs": LEGS}, "option": {"steps": 8}}
PROXY = {**CELL, "market": "with_index", "hedge_with": INDEX, "option": {"steps": 8}}
ROUGH = {"market": "rough_bergomi", "hedge_with": {"name": "state", "state": "forward_variance"}}
TERMS = {"fee": 2e-6, "minimum": 1e-5, "impact": 0.002, "lot": 0.05, "min": -0.5, "max": 0.6}


@pytest.fixture
def _markets(own_parts):
    extend.market(with_index)


def on_terms(config, **terms):
    return {**config, "hedge_with": config["hedge_with"] | terms}


def test_the_account_of_four_tradables_matches_pfhedge():
    model = api.train(**tiny(**THREE, method="bsdh")).model
    problem, paths = model.experiment.problem, paths_of(model)
    positions = torch.randn(4, 8, 50, generator=generator(), dtype=torch.float64)
    account = settle(problem, paths, positions)
    prices = torch.stack([one.prices(paths) for one in problem.tradables]).permute(2, 0, 1)
    units = torch.cat([positions, positions[:, -1:]], 1).permute(2, 0, 1)
    expected = pl(prices, units, [0.002, 0.02, 0.01, 0.01], (paths.prices[-1] - 1).clamp_min(0))
    torch.testing.assert_close(account.pnl - account.premium, expected, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("steps", "closing"), [(2, 0), (3, 0.001 + 0.018 + 0.5 * 9 * 0.06)])
def test_a_hedges_own_charges_by_hand(steps, closing):
    marks = torch.tensor([[0.04], [0.09], [0.06]], dtype=torch.float64)
    paths = given_paths([1, 1.1, 1.05]).with_states(hedge_prices=marks)
    hedge = HedgeOption(cost=0.1, fee=0.001, minimum=0.005, impact=0.5, steps=steps)
    problem = Problem.of(European(steps=2), 0, charge_close=True, hedges=(hedge,))
    account = settle(problem, paths, torch.tensor([[[0.5], [0.5]], [[1], [3]]]).double())
    opening, adding = 0.001 + 0.005 + 0.5 * 0.04, 0.001 + 0.018 + 0.5 * 4 * 0.09
    assert account.costs.item() == pytest.approx(opening + adding + closing)


@pytest.mark.parametrize("method", ["dhntb", "dhmlp"])
@pytest.mark.parametrize(
    "config",
    [
        THREE,
        {**THREE, "market": "heston", "train": {"epochs": 1, "paths": 50, "loss": "stepwise"}},
        {**on_terms(THREE, impact=0.05, max=0.3), "frictions": {"impact": 0.002}},
        PROXY,
        on_terms(PROXY, cost=0.02),  # then it takes its turn before the stock
    ],
)
def test_the_gradient_matches_finite_differences(method, config, monkeypatch):
    assert_exact_gradient(method, config, monkeypatch)


@pytest.mark.parametrize("method", [*LEARNED, "delta_vega"])
@pytest.mark.parametrize("config", [THREE, PROXY], ids=["options", "state"])
def test_each_hedge_keeps_its_terms_and_knows_no_later_price(method, config):
    worth_an_order = TERMS | {"fee": 1e-7, "minimum": 5e-7}
    keys = on_terms(config, **worth_an_order) | {"frictions": {"fee": 1e-5, "lot": 0.1}}
    model = api.train(**tiny(method=method, **keys)).model
    paths = paths_of(model, 200)
    positions = model.policy().positions(paths)
    for held, lot in ((positions[0], 0.1), (positions[1:], 0.05)):
        torch.testing.assert_close(held, (held / lot).round() * lot)
    assert -0.5 - 1e-9 <= positions[1:].min() < positions[1:].max() <= 0.6 + 1e-9
    later = paths.select(torch.arange(200))
    for values in (later.prices, *later.states.values()):
        values[4:] *= 1.03
    after = model.policy().positions(later)
    assert after[:, :4].equal(positions[:, :4])
    assert not after.equal(positions)


@pytest.mark.parametrize("config", [on_terms(THREE, **TERMS), on_terms(PROXY, **TERMS)])
def test_no_tensor_ignores_the_chosen_device(config):
    with torch.device("meta"):
        rows = api.train(**tiny(**config), device="cpu").evaluate()
    assert rows.equals(api.train(**tiny(**config)).evaluate())


def test_a_run_exports_each_hedge_and_an_independent_account_agrees(cli):
    keys = ("hedge_with=options", "hedge_with.fee=0.000001", "hedge_with.impact=0.001")
    said = cli("train", *TINY, *keys, "option.steps=8", "eval.export=true", "out=a").out
    assert "a put at 0.98 of 16 steps at cost 0.01, fee 1e-06" in " ".join(said.split())
    paths = np.load("a/paths.npz")
    assert (paths["hedge_prices"].shape, paths["hedge_positions"].shape) == (
        (500, 9, 2),
        (500, 8, 2),
    )
    hedges = zip(paths["hedge_prices"].T, paths["hedge_positions"].T, strict=True)
    rows = [(paths["prices"].T, paths["positions"].T, (0.002,))]
    pnl = paths["premium"] - (paths["prices"][:, -1] - 1).clip(0)
    for prices, held, terms in rows + [(*one, (0.01, 1e-6, 0, 0.001)) for one in hedges]:
        paid = charged(np.diff(held, axis=0, prepend=0), prices[:-1], *terms)
        pnl += (held * np.diff(prices, axis=0) - paid).sum(0)
    np.testing.assert_allclose(paths["pnl"], pnl, atol=1e-12)
    orders = (np.diff(paths["hedge_positions"], axis=1, prepend=0) != 0).sum() / 500
    assert metrics("a")["hedge_orders"][0] == pytest.approx(orders)
    assert "orders in other hedges" in said
    held = api.load("a").hedge_positions(100 * paths["prices"][:20])
    assert np.isclose(held, paths["hedge_positions"][:20], atol=1e-4).mean() > 0.9
    cli("evaluate", "a", "out=b")
    assert metrics("a").equals(metrics("b"))
    assert "cannot serve" in cli("evaluate", "a", "hedge_with.legs=[{strike:1}]", status=2).err


def test_a_spread_is_replicated_by_its_own_legs():
    legs = [{"strike": strike, "steps": 30} for strike in (1, 1.02, 1.05)]
    hedge_with = {"name": "options", "cost": 0, "legs": legs}
    hedger = api.train(**tiny(method="static", option="call_spread", hedge_with=hedge_with))
    assert hedger.model.experiment.hedge_with.fit[0] == pytest.approx([1, 0, -1], abs=0.01)
    deviations = hedger.evaluate(cost=0).set_index("method")["pnl_std"]
    assert deviations["static"] < 0.02 * deviations["bsdh"]


def test_an_indexs_regressed_greeks_match_their_formulas(monkeypatch):
    monkeypatch.setattr("dhlnn_cli.training.preparing.FIT_POINTS", 300_000)
    model = api.train(**tiny(**PROXY, method="bsdh")).model
    problem, paths = model.experiment.problem, paths_of(model, 500)
    index = Exposures.of(problem, paths, "vega").responses[1]
    ratio = paths.states["index"][:-1] / paths.prices[:-1]
    assert problem.turns == [0, 1]
    assert (index.greeks["delta"] - 0.8 * 0.2 / 0.3 * ratio).abs().mean() < 0.015
    assert (index.ratios["delta"] - 0.8 * 0.3 / 0.2 / ratio).abs().mean() < 0.03
    assert index.target.abs().mean() < 0.02  # the stock alone would do, if it were free


def test_a_files_hedge_counts_in_the_files_money_and_is_discounted():
    drawn = with_index(8, 2000, 1 / 365, generator())
    growth = (0.5 / 365 * torch.arange(9)[:, None]).exp()
    np.savez("a.npz", prices=drawn["prices"].T, index=drawn["index"].T)
    np.savez(
        "b.npz", prices=50 * (growth * drawn["prices"]).T, index=4000 * (growth * drawn["index"]).T
    )
    plain, priced = (
        api.train(**tiny(**PROXY | {"market": {"name": "scenarios", **keys}}, method="bsdh")).model
        for keys in ({"path": "a.npz"}, {"path": "b.npz", "rate": 0.5})
    )
    first, second = (
        one.experiment.problem.hedges[0].prices(paths_of(one)) for one in (plain, priced)
    )
    torch.testing.assert_close(second, 80 * first, rtol=1e-5, atol=0)


def test_a_checkpoint_keeps_its_regression_and_takes_the_state_in_python():
    hedger = api.train(**tiny(**PROXY))
    hedger.save("a.pt")
    paths = paths_of(hedger.model, 5)
    states = {"index": paths.states["index"].T.numpy()}
    held = api.load("a.pt").hedge_positions(paths.prices.T.numpy(), states=states)
    np.testing.assert_allclose(held, hedger.model.policy().positions(paths)[1].T, atol=1e-5)
    other = replace(hedger.model.experiment.hedge_with, fit=())
    policy = hedger.model.policy(replace(hedger.model.experiment, hedge_with=other))
    assert policy.positions(paths).equal(hedger.model.policy().positions(paths))
    with pytest.raises(api.UserError, match="index is no state"):
        hedger.hedge_positions([1, 1.01])


@pytest.mark.parametrize(("drift", "warned"), [(0, False), (0.5, True)])
def test_a_drift_is_warned_of(drift, warned):
    rows = api.train(
        **tiny(**PROXY | {"market": {"name": "with_index", "drift": drift}})
    ).evaluate()
    assert any("index has a drift" in one for one in rows.attrs["warnings"]) == warned


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda prices, noise: prices[:-1], "has 8 rows"),
        (lambda prices, noise: noise, "falls to"),
        (lambda prices, noise: torch.ones_like(prices), "moves alike"),
        (lambda prices, noise: 3 * prices, "exactly as the stock"),
        (lambda prices, noise: (0.1 * noise).exp(), "foretells its moves"),
    ],
)
def test_a_state_that_is_no_price_is_refused(state, message):
    drawn = with_index(8, 2000, 1 / 365, generator())["prices"]
    index = state(drawn, torch.randn(9, 2000, generator=generator(1)))
    np.savez("a.npz", prices=drawn.T, index=index.T)
    with pytest.raises(api.UserError, match=message):
        api.train(**tiny(**PROXY | {"market": {"name": "scenarios", "path": "a.npz"}}))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("hedge_with=state market=rough_bergomi", "Set hedge_with.state"),
        ("hedge_with=state market=rough_bergomi hedge_with.state=volatility", "is no price"),
        ("hedge_with=state market=rough_bergomi hedge_with.state=outlook", "steps + 1"),
        ("hedge_with=state market=rough_bergomi hedge_with.state=forward", "forward_variance"),
        ("hedge_with=state market=heston hedge_with.state=variance", "gives no price"),
        ("hedge_with=options hedge_with.legs=[{strike:1},{steps:60,cost:0}]", "legs 1 and 2 are"),
        ("hedge_with=options hedge_with.legs=[]", "from 1 to 8"),
        (f"hedge_with=options hedge_with.legs=[{'{},' * 8}{{}}]", "from 1 to 8"),
        ("hedge_with=options hedge_with.legs=[{steps:5}]", "would expire"),
        ("hedge_with=options hedge_with.legs=[{strke:1}]", "Unknown key hedge_with.legs.strke"),
        ("hedge_with=option hedge_with.fee=-1", "hedge_with.fee"),
        ("hedge_with=option hedge_with.min=1 hedge_with.max=0", "hedge_with.min=1.0 must be below"),
        ("hedge_with=options hedge_with.lot=1 hedge_with.min=.2 hedge_with.max=.8", "No multiple"),
    ],
)
def test_what_cannot_be_served_is_refused_before_any_work(cli, keys, message):
    assert message in cli("train", *keys.split(), "out=run", status=2).err
    assert not Path("run").exists()


def test_a_new_kind_of_hedge_is_one_class():
    call, put = HedgeOption(), HedgeOption(side="put")

    @settings
    class Straddle(Derivative, HedgeWith):
        name: ClassVar[str] = "straddle"

        def label(self, steps):
            return "a straddle"

        def fair_prices(self, market, paths):
            return call.fair_prices(market, paths) + put.fair_prices(market, paths)

        def greeks(self, *arguments):
            return tuple(map(torch.add, call.greeks(*arguments), put.greeks(*arguments)))

    try:
        config = {"hedge_with": {"name": "straddle", "fee": 1e-5}, "option": "straddle"}
        found = losses(**config, train={"epochs": 8, "paths": 1000}, eval={"paths": 2000})
    finally:
        del Straddle.name
    assert found["dhlnn"] < found["bsdh"] / 3


@pytest.mark.slow
def test_released_checkpoints_keep_their_positions(cli):
    shutil.copytree(FIXTURES / "hedges_format_7", "old")
    for cell in sorted(Path("old").iterdir()):
        cli("evaluate", cell, f"out={cell.name}")
        now, then = (np.load(Path(run, "paths.npz")) for run in (cell.name, cell))
        for name in ("positions", "hedge_positions"):
            # Another processor may round a path to the other side of an edge.
            assert np.isclose(now[name], then[name], rtol=1e-3, atol=1e-4).mean() > 0.9


def losses(**config):
    rows = api.train(**{"eval": {"paths": 30_000}} | config).evaluate()
    return 1e4 * rows.set_index("method")["entropic_loss"]


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["final", "stepwise"])
def test_a_cheap_index_beside_a_dear_stock_nears_the_optimum(loss, monkeypatch):
    """Induction over both assets gives a lead of 48 bp, and bands that ignore each other 38."""
    monkeypatch.setattr("dhlnn_cli.training.preparing.FIT_POINTS", 300_000)
    found = losses(**PROXY | CELL, train={"loss": loss})
    assert found["bsdh"] - found["dhlnn"] > 46.5


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dhlnn", "dhntb"])
def test_an_option_pays_under_fees_on_both(method):
    cell = {"method": method, "frictions": {"fee": 1e-4}}
    both = losses(**cell, hedge_with={"name": "option", "fee": 1e-4})
    assert both[method] < min(losses(**cell)[method] / 2, both["delta_vega"])


@pytest.mark.slow
def test_the_forward_variance_helps_on_rough_bergomi(monkeypatch):
    monkeypatch.setattr("dhlnn_cli.training.preparing.FIT_POINTS", 300_000)
    assert losses(**ROUGH)["dhlnn"] < losses(market="rough_bergomi")["dhlnn"] - 1


def test_an_option_whose_fee_outweighs_its_use_is_not_bought():
    config = tiny(hedge_with={"name": "option", "fee": 0.01}, train={"epochs": 8, "paths": 500})
    assert api.train(**config).evaluate()["hedge_orders"][0] == 0
