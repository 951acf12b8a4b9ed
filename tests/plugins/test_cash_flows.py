"""Payoffs that read states, pay along the way, end, and give their own delta."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

from dhlnn_cli import api, extend
from dhlnn_cli.contrib.autocall import autocall
from dhlnn_cli.training import delta_fit, preparing
from tests.support import LEARNED, TINY, generator, metrics, tiny
from tests.support.assets import TWO_ASSETS, cell
from tests.support.notes import NOTE, grid_hedge

pytestmark = pytest.mark.usefixtures("own_parts", "no_figures")
FULL = (delta_fit.UPDATES, preparing.NETWORK_POINTS, preparing.VALUE_POINTS)


@pytest.fixture
def _fitted_in_full(own_parts, monkeypatch):
    monkeypatch.setattr(delta_fit, "UPDATES", FULL[0])
    monkeypatch.setattr(preparing, "NETWORK_POINTS", FULL[1])
    monkeypatch.setattr(preparing, "VALUE_POINTS", FULL[2])


def test_the_autocall_by_hand():
    worst = torch.tensor(
        [
            [1, 1.2, 1.0, 0.5, 0.5],  # called on the first date, and not on the step before
            [1, 0.6, 0.9, 0.9, 1.1],  # called at expiry, though it knocked in
            [1, 0.8, 0.8, 0.8, 0.75],  # protected
            [1, 0.7, 0.8, 0.8, 0.75],  # knocked in
        ]
    ).T
    given = autocall(torch.stack([worst + 0.1, worst], 2), observations=2, coupon=0.03)
    expected = torch.zeros(5, 4)
    expected[2, 0], expected[4, 1:] = 1.03, torch.tensor([1.06, 1, 0.75])
    torch.testing.assert_close(given["flows"], expected)
    assert given["alive"][:4].sum(0).tolist() == [2, 4, 4, 4]


def test_each_flow_is_discounted_from_its_own_step():
    @extend.payoff
    def coupons(prices, dt):
        flows = torch.zeros_like(prices)
        flows[[2, 4]] = 2 * dt
        return flows

    market = {"rate": 0.05, "steps_per_year": 4}
    hedger = api.train(**tiny(option={"name": "coupons", "steps": 4}, market=market, method="bsdh"))
    row = hedger.evaluate().iloc[0]
    assert row["model_value"] == pytest.approx(0.5 * (math.exp(-0.025) + math.exp(-0.05)))
    assert row["turnover"] == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize("method", [*LEARNED, "bsdh", "threshold", "zakamouline", "delta_vega"])
@pytest.mark.parametrize(
    "terms", [(), ("frictions.fee=1e-5", "frictions.impact=0.001", "limits.min=0.05")]
)
@pytest.mark.slow
def test_nothing_is_held_once_it_is_called(cli, method, terms):
    note = ("option=autocall", "option.steps=8", "option.knock_in=0.99", "hedge_with=option")
    cli("train", *note, *terms, f"method={method}", *TINY, "eval.export=true", "out=run")
    run = np.load("run/paths.npz")
    called = np.maximum.accumulate(
        (run["prices"][:, :8] >= 1) & (np.arange(8) % 2 == 0) & (np.arange(8) > 0), 1
    )
    assert 0.3 < called.mean() < 0.7
    assert run["positions"][~called].any()
    assert not run["positions"][called].any()
    assert not run["hedge_positions"][called].any()


def test_a_payoffs_own_delta_is_what_bsdh_holds(cli):
    @extend.payoff
    def call(prices, volatility, dt, *, strike=1.0):
        left = dt * torch.arange(len(prices) - 1, 0, -1)[:, None]
        deviation = volatility * left.sqrt()
        delta = torch.special.ndtr((prices[:-1] / strike).log() / deviation + deviation / 2)
        return {"flows": (prices[-1] - strike).clamp_min(0), "delta": delta}

    for method in ("bsdh", "whalley_wilmott"):
        own, plain = (
            api.train(**tiny(option=option, method=method)).evaluate()["price"][0]
            for option in ("call", "european")
        )
        assert own == pytest.approx(plain, rel=1e-6 if method == "bsdh" else 0.02)
    said = cli("train", "option=call", *TINY)
    assert "(regressed)" not in said.out
    assert "gives its own delta" in said.err


def test_an_argument_with_no_default_is_a_key_or_else_a_state(cli):
    @extend.payoff
    def scaled(prices, variance, size):
        return size * variance.mean(0)

    words = ("train", "option=scaled", "method=bsdh", "option.steps=4", *TINY)
    assert "option.size has no default" in cli(*words, "market=heston", status=2).err
    assert "option.variance has no default" in cli(*words, "option.size=2", status=2).err
    cli(*words, "market=heston", "market.volatility=0.2", "option.size=2", "out=run")
    assert metrics("run")["model_value"][0] == pytest.approx(0.08, rel=0.03)
    cli("evaluate", "run", "out=again")


def ahead(values):
    return torch.cat([values[1:], values[-1:]])


@pytest.mark.parametrize(
    ("gives", "message"),
    [
        (lambda p: ahead(p), "looks ahead"),
        (lambda p: {"flows": p[-1], "alive": ahead(p).cummax(0).values < 1.1}, "looks ahead"),
        (lambda p: {"flows": 1e4 * p[-1], "delta": 0.01 * ahead(p)}, "looks ahead"),
        (lambda p: {"flows": p[-1], "last": p[-1].expand_as(p)}, "looks ahead"),
        (lambda p: p - p.mean(1, keepdim=True), "mixes paths"),
        (lambda p: {"flows": p[-1], "alive": p <= 1}, "alive again"),
        (lambda p: {"flows": p[-1], "alive": p}, "neither true nor false"),
        (lambda p: {"payoff": p[-1]}, 'without "flows"'),
        (lambda p: p[1:], r"or else \[steps \+ 1, n_paths\]"),
        (lambda p: {"flows": p[-1], "delta": p[0]}, r"Return \[steps, n_paths\]"),
    ],
)
def test_a_faulty_payoff_is_named(gives, message):
    @extend.payoff
    def faulty(prices):
        return gives(prices)

    with pytest.raises(api.UserError, match=f"The payoff faulty.*{message}"):
        api.train(**tiny(option="faulty"))


def test_a_look_ahead_in_a_further_asset_is_found():
    @extend.payoff
    def faulty(prices):
        return prices[..., 0] * ahead(prices[..., 1])

    with pytest.raises(api.UserError, match="looks ahead"):
        api.train(**tiny(option="faulty", market="correlated"))


@pytest.mark.parametrize("ends", [False, True])
def test_a_users_payoff_can_be_put_on_one_asset(ends):
    @extend.payoff
    def forward(prices):
        assert prices.dim() == 2
        return (
            {"flows": prices[-1], "delta": 1 + 0 * prices, "alive": prices > 0}
            if ends
            else prices[-1]
        )

    option = {"name": "forward", "asset": 1, "steps": 3}
    hedger = api.train(**tiny(option=option, market="correlated", method="bsdh"))
    np.testing.assert_allclose(hedger.positions(np.ones((3, 2))), [[0, 1]] * 3, atol=0.02)


@pytest.mark.parametrize("name", ["basket", "autocall"])
def test_a_users_part_keeps_a_name_that_dhlnn_took_later(cli, name):
    Path("mine.py").write_text(
        f"from dhlnn_cli import extend\n@extend.payoff\ndef {name}(prices, *, asset=0.5):\n"
        "    return asset * prices[-1]\n"
    )
    keys = ("plugins=mine.py", f"option={name}", "option.asset=0.25", "method=bsdh", *TINY)
    cli("train", *keys, "out=run")
    assert metrics("run")["model_value"][0] == pytest.approx(0.25, abs=1e-3)
    cli("evaluate", "run", "plugins=mine.py", "out=again")
    assert "holds no code" in cli("evaluate", "run", status=2).err
    cli("train", "market=correlated", f"option={name}", "method=bsdh", *TINY)


@pytest.mark.slow
@pytest.mark.usefixtures("_fitted_in_full")
def test_the_autocalls_delta_is_as_good_as_a_grids():
    hedger = api.train(**NOTE, method="bsdh")
    row, chunks = (
        hedger.evaluate().iloc[0],
        hedger.model.experiment.open().test_paths(100_000, 0, 0.25),
    )
    value, pnl = grid_hedge(torch.cat([one.prices for one in chunks], 1).double().numpy())
    assert row["model_value"] == pytest.approx(value, abs=3e-4)
    assert row["entropic_loss"] < 1.05 * np.log(np.exp(-10 * pnl).mean()) / 10


@pytest.mark.slow
@pytest.mark.usefixtures("_fitted_in_full")
def test_a_users_worst_of_gets_the_deltas_of_the_formula():
    @extend.payoff
    def worst_put(prices):
        return (1 - prices[-1].amin(1)).clamp_min(0)

    own = cell([0.2, 0.3], 0.6, {"name": "worst_put"})
    models = [api.train(**one, method="bsdh").model for one in (own, TWO_ASSETS["worst-of put"])]
    paths = models[0].experiment.open().train_paths(2000, generator())
    fitted, exact = (one.policy().positions(paths) for one in models)
    assert (fitted - exact).square().mean().sqrt() < 0.02
