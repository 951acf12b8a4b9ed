"""Hedging a chain's episodes: the rules, the account, the learned methods and the commands."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

from dhlnn_cli import api
from dhlnn_cli.options.listed_greeks import ListedGreeks
from dhlnn_cli.recorded.chains import Chains
from dhlnn_cli.training.losses import Loss
from tests.support import LEARNED, RULES, TINY, first_gradient, generator, metrics, tiny
from tests.support.chains import black_scholes, flat_chain, heston_chain
from tests.test_project import FIXTURES, assert_same_positions

SECOND = ("delta_vega", "delta_gamma", "static")
ON_CHAIN = ("market=chains", "market.path=chain.csv")


def smile(table):
    return 0.25 - 0.2 * np.log(table["strike"] / 100)


def market_of(table, **keys):
    table.to_csv("chain.csv", index=False)
    return {"name": "chains", "path": "chain.csv", **keys}


def exported(cli, *keys, out="run"):
    cli("train", *ON_CHAIN, *TINY[:2], "eval.export=true", *keys, f"out={out}")
    return dict(np.load(f"{out}/paths.npz"))


def along(table, paths, column, contracts=None):
    """The chain's own values for each episode's contract, [episodes, steps + 1]."""
    days = table["date"].unique()
    rows = days.searchsorted(pd.to_datetime(paths["date"]))[:, None] + np.arange(21)
    named = contracts or (pd.to_datetime(paths["expiry"]), paths["strike"], paths["side"])
    keys = [days[rows.ravel()], *(np.repeat(one, 21) for one in named)]
    values = table.set_index(["date", "expiry", "strike", "side"])[column]
    return values.reindex(pd.MultiIndex.from_arrays(keys)).to_numpy().reshape(rows.shape)


def nearest_calls(table, paths):
    days, found = table["date"].unique(), {}
    for date in np.unique(paths["date"]):
        rows = table[(table["date"] == date) & (table["side"] == "call")]
        rows = rows[rows["expiry"] > days[days.searchsorted(pd.Timestamp(date)) + 20]]
        rows = rows[rows["expiry"] == rows["expiry"].min()]
        found[date] = rows.loc[(rows["strike"] - rows["underlying_price"]).abs().idxmin()]
    chosen = pd.DataFrame([found[date] for date in paths["date"]])
    return tuple(chosen[name].to_numpy() for name in ("expiry", "strike", "side"))


def with_greeks(table, rate=0, dividend=0):
    years, sign = (
        (table["expiry"] - table["date"]).dt.days / 365,
        np.where(table["side"] == "call", 1, -1),
    )
    spot, volatility = table["underlying_price"], smile(table)
    _, delta, d1 = black_scholes(spot, table["strike"], years, volatility, sign, rate, dividend)
    mid, density = (table["bid"] + table["ask"]) / 2, norm.pdf(d1)
    greeks = {"static": density, "delta_vega": density * years**0.5}
    return table.assign(
        mid=mid, delta=delta, delta_gamma=density / volatility / years**0.5, **greeks
    )


@pytest.mark.parametrize("sides", [["call", "put"], ["put"]], ids=["by parity", "by the keys"])
def test_volatilities_and_forwards_come_back(sides):
    table = flat_chain(volatility=smile, rate=0.05, dividend=0.03)
    market_of(table[table["side"].isin(sides)])
    market = Chains(path="chain.csv", rate=0.05, dividend=0.03 * (len(sides) == 1))
    source = market.open(20)
    paths = next(source.test_paths(10**5, 0, 0))
    own, strikes = ListedGreeks.of(paths), source.recording.strikes[paths.labels["window"]]
    torch.testing.assert_close(own.carry, (0.02 * own.years).exp(), rtol=0, atol=1e-6)
    errors = (paths.volatility - torch.tensor(smile({"strike": strikes}))).abs()
    assert errors[own.density > 0.01].max() < 1e-4


@pytest.mark.usefixtures("no_figures")
def test_the_episodes_are_those_that_the_rules_choose(cli):
    table = with_greeks(flat_chain(volatility=smile, rate=0.04), rate=0.04)
    market_of(table)
    paths = exported(cli, "method=bsdh", "market.rate=0.04", "option.quantity=3")
    days = pd.Series(table["date"].unique())
    ends = table["date"].map(days.shift(-20).set_axis(days))
    starts = table["delta"].abs().between(0.15, 0.6) & ((table["expiry"] - ends).dt.days >= 6)
    expected = table[starts & (table["date"] >= days[48])]
    assert sorted(
        zip(paths["date"], paths["expiry"], paths["strike"], paths["side"], strict=True)
    ) == sorted(
        expected.astype({"date": str, "expiry": str})[
            ["date", "expiry", "strike", "side"]
        ].itertuples(index=False, name=None)
    )
    np.testing.assert_allclose(
        paths["positions"], -3 * along(table, paths, "delta")[:, :-1], atol=2e-3
    )


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("method", "closes_only"), [("dhlnn", True), *((name, False) for name in ("dhlnn", *SECOND))]
)
def test_an_independent_account_agrees(cli, method, closes_only):
    table = with_greeks(flat_chain(volatility=smile))
    table["half"] = 0.02 * table["mid"] if closes_only else (table["ask"] - table["bid"]) / 2
    quotes = ["mid"] if closes_only else ["bid", "ask"]
    market_of(table[["date", "expiry", "strike", "side", "underlying_price", *quotes]])
    paths = exported(cli, f"method={method}", "hedge_with=option", "hedge_with.cost=0.02")
    calls, shares, held = nearest_calls(table, paths), paths["positions"], paths["hedge_positions"]
    spot = along(table, paths, "underlying_price")
    own, hedge, half, spot = (
        values / spot[:, :1]
        for values in (
            along(table, paths, "mid"),
            along(table, paths, "mid", calls),
            along(table, paths, "half", calls),
            spot,
        )
    )
    np.testing.assert_allclose(paths["option_prices"], own, atol=1e-7)
    errors = shares * np.diff(spot) + held * np.diff(hedge) - np.diff(own)
    costs = 0.001 * (abs(np.diff(shares, prepend=0)) * spot[:, :-1]).sum(1)
    costs += (abs(np.diff(held, prepend=0, append=0)) * half).sum(1)
    np.testing.assert_allclose(paths["pnl"], errors.sum(1) - costs, atol=2e-6)
    delta = along(table, paths, "delta")[:, :-1]
    by_delta = np.square(delta * np.diff(spot) - np.diff(own)).sum()
    assert metrics("run")["gain"][0] == pytest.approx(
        1 - np.square(errors).sum() / by_delta, abs=1e-3
    )
    if method in SECOND:
        ratio = (along(table, paths, method) / along(table, paths, method, calls))[:, :-1]
        ratio = np.broadcast_to(ratio[:, :1], ratio.shape) if method == "static" else ratio
        usual = (ratio < 3) & (along(table, paths, "static", calls)[:, :-1] > 0.15)
        np.testing.assert_allclose(held[usual], ratio[usual], rtol=0.01, atol=1e-3)
        left = delta - held * along(table, paths, "delta", calls)[:, :-1]
        np.testing.assert_allclose(shares[usual], left[usual], atol=2e-3)


@pytest.mark.slow
def test_hull_white_gains_where_volatility_falls_as_the_price_rises():
    def gain(table):
        config = {"method": "hull_white", "market": market_of(table, test_fraction=0.5)}
        return api.train(**config).evaluate()["gain"][0]

    assert gain(heston_chain(260)) > 0.15
    assert abs(gain(flat_chain(260))) < 0.05


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    "method",
    ["dhlnn", "dhmlp", "hull_white", "static", "threshold"],
)
def test_no_later_quote_changes_an_earlier_choice(cli, method):
    table = flat_chain(100, volatility=smile)
    days, keys = table["date"].unique(), [f"method={method}", "market.test_fraction=0.5"]
    keys += ["market.folds=2", *["hedge_with=option"] * (method not in ("hull_white", "threshold"))]
    market_of(table)
    before = exported(cli, *keys, out="before")
    other, later = flat_chain(100, volatility=0.4), table["date"] > days[55]
    other = other.assign(
        **{name: 1.02 * other[name] for name in ("underlying_price", "bid", "ask")}
    )
    other.loc[::7, "bid"] = 0
    market_of(pd.concat([table[~later], other[later].sample(frac=0.8, random_state=0)]))
    after = exported(cli, *keys, out="after")

    rows = [one["date"] <= str(days[55].date()) for one in (before, after)]
    step = days.searchsorted(pd.to_datetime(before["date"][rows[0]]))[:, None] + np.arange(20)
    for name in ("date", "expiry", "strike", "side"):
        np.testing.assert_array_equal(before[name][rows[0]], after[name][rows[1]])
    for name in {"positions", "hedge_positions", "hedge_prices"} & before.keys():
        then, now = before[name][rows[0], :20], after[name][rows[1], :20]
        np.testing.assert_allclose(then[step <= 55], now[step <= 55], rtol=0, atol=1e-5)
        assert name == "hedge_positions" or abs(then - now).max() > 1e-3


def test_the_loss_counts_nearby_days_together_so_that_noise_in_a_mark_cancels():
    """One path has no stress, so the loss is its costs and Newey and West's variance."""
    market = market_of(flat_chain(volatility=smile))
    model = api.train(**tiny(market=market), option={"steps": 14}, cost=0.001).model
    context = replace(model.experiment.context(model.regime), loss=Loss(0, 1))
    path = model.experiment.open().train_paths(1, generator()).double()
    marks = path.states["option_prices"] + 0.002 * (-1) ** torch.arange(15)[:, None]
    path = path.with_states(option_prices=marks)
    held, prices = np.linspace(0.3, 0.6, 14), path.prices[:, 0].numpy()
    errors = held * np.diff(prices) - np.diff(marks[:, 0])
    lags = sum(2 * (1 - lag / 10) * errors[lag:] @ errors[:-lag] for lag in range(1, 10))
    costs = 0.001 * np.abs(np.diff(held, prepend=0)) @ prices[:-1]
    expected = costs + context.problem.risk.aversion / 2 * (errors @ errors + lags)
    loss = context.objective(path, torch.tensor(held)[None, :, None]).loss.item()
    assert abs(lags) > 0.2 * errors @ errors
    assert loss == pytest.approx(expected, rel=1e-6)


def test_shares_beyond_the_delta_cost_the_variance_that_the_measure_sees():
    """With no trust in the data, the loss is the stressed risk of those shares alone."""
    market = market_of(flat_chain(volatility=smile))
    model = api.train(**tiny(market=market), option={"steps": 14}, cost=0).model
    context = replace(model.experiment.context(model.regime), loss=Loss(0, 0))
    paths = model.experiment.open().train_paths(200, generator()).double()
    held = context.problem.liability.greeks(paths).delta + 0.01
    moves, marks = paths.prices.diff(dim=0).numpy(), paths.states["option_prices"].numpy()
    pnl, squares = (held.numpy() * moves).sum(0) - marks[-1] + marks[0], (moves**2).sum(0)
    aversion = context.problem.risk.aversion
    stress = np.average(squares, weights=np.exp(-aversion * pnl)) / squares.mean()
    assert 1.001 < stress < 5
    loss = context.objective(paths, held[None]).loss.item()
    assert loss == pytest.approx(aversion / 2 * stress * 0.01**2 * squares.mean(), rel=1e-5)


@pytest.mark.parametrize("hedge_with", ["none", "option"])
@pytest.mark.parametrize("method", ["dhntb", "dhmlp"])
def test_the_gradient_matches_finite_differences(method, hedge_with, monkeypatch):
    monkeypatch.setattr("dhlnn_cli.liabilities.episode.Episode.most_stress", 1)  # it is held fixed
    config = tiny(
        method=method, hedge_with=hedge_with, market=market_of(flat_chain(volatility=smile))
    )
    model = api.train(**config, option={"steps": 6}, limits={"max": 0.5}).model
    experiment, weights = model.experiment, model.weights.double()
    context = experiment.context(model.regime)
    paths = experiment.open().train_paths(100, generator()).double()
    direction = torch.randn(len(weights), generator=generator(1), dtype=torch.float64)

    def loss(size):
        policy = experiment.method.policy(context, weights + size * direction)
        return context.objective(paths, policy.positions(paths)).loss.item()

    slope = first_gradient(experiment.method, context, weights, paths) @ direction
    assert slope.item() == pytest.approx((loss(1e-8) - loss(-1e-8)) / 2e-8, rel=2e-3)


@pytest.mark.parametrize("method", ["dhlnn", "dhntb", "dhmlp"])
@pytest.mark.slow
def test_one_wild_year_does_not_ruin_a_learned_hedge(method):
    market = market_of(heston_chain(250, jumps=0.06), test_fraction=0.5)
    config = {"method": method, "market": market, "train": {"epochs": 25, "paths": 1000}}
    for hedge_with, most in (("none", 1.15), ("option", 0.75)):
        rows = api.train(**config, hedge_with=hedge_with).evaluate().set_index("method")
        assert rows["pnl_std"][method] < most * rows["pnl_std"]["bsdh"]


@pytest.mark.slow
@pytest.mark.parametrize("method", [*LEARNED, *RULES, "threshold", "hull_white"])
def test_each_method_runs_under_a_fee_on_its_own_device(method):
    config = tiny(method=method, market=market_of(flat_chain(60)), frictions={"fee": 1e-5})
    with torch.device("meta"):
        rows = api.train(**config, device="cpu").evaluate()
    assert rows["method"][0] == method
    assert 0 < rows["trades"][0] <= 20
    assert rows["pnl_std"][0] < rows.set_index("method")["pnl_std"]["unhedged"]


@pytest.mark.rendered
@pytest.mark.slow
def test_a_sweep_walks_forward_and_reports(cli):
    table = flat_chain(100)
    market_of(table.drop(columns="underlying_price"))
    table.groupby("date")["underlying_price"].first().rename("Close").to_csv("my closes.csv")
    keys = (*ON_CHAIN, "market.underlying=my closes.csv", "market.test_fraction=0.5")
    said = cli(
        "sweep", *keys, "market.folds=2", "method=dhlnn", "hedge_with=option", *TINY, "out=all"
    )
    assert "too short to trust" in said.err
    assert {"hull_white", *SECOND} < set(metrics("all", "means.csv")["method"])
    assert "<th>gain</th>" in Path("all/report.html").read_text()
    assert "000_dhlnn read." in Path("all/report.html").read_text()
    (cell,) = Path("all/cells").iterdir()
    assert (cell / "chain.png").read_bytes().startswith(b"\x89PNG")
    assert {"date", "expiry", "strike", "side"} < set(metrics(cell, "worst.csv"))
    assert list(metrics(cell, "folds.csv")["fold"].unique()) == [1, 2]
    cli("evaluate", cell, "out=again")
    pd.testing.assert_frame_equal(metrics("again"), metrics(cell))
    assert "cannot serve market=gbm" in cli("evaluate", cell, "market=gbm", status=2).err
    assert "chain's quotes" in cli("hedge", cell, "my closes.csv", status=2).err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["method=hull_white"], "Set market=chains"),
        (["method=static", "market=heston", "hedge_with=variance_swap"], "Use method=delta_vega"),
        ([*ON_CHAIN, "hedge_with=options"], "Use hedge_with=option"),
        ([*ON_CHAIN, "method=static"], "Set hedge_with=option"),
        ([*ON_CHAIN, "option=lookback"], "keep only option.steps"),
        ([*ON_CHAIN, "option.strike=1.1"], "keep only option.steps"),
        ([*ON_CHAIN, "hedge_with=option", "hedge_with.side=put"], "chooses its own"),
        ([*ON_CHAIN, "hedge_with=variance_swap"], "heston"),
        ([*ON_CHAIN, "method=optimal"], "only on market=gbm"),
        ([*ON_CHAIN, "market.deltas=[0.6,0.1]"], "market.deltas"),
        ([*ON_CHAIN, "market.dividends=[0.24]"], "ex-dates"),
        ([*ON_CHAIN, "hedge_with=option"], "no second hedge"),
    ],
)
def test_what_a_chain_cannot_serve_is_refused(cli, keys, message):
    table = flat_chain(60)
    market_of(table[table["side"] == "put"])
    assert message in cli("train", *keys, "out=run", status=2).err


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("name", ["chains_format_6", "chains_format_7"])
def test_released_checkpoints_on_a_chain_keep_their_positions(cli, name):
    shutil.copytree(FIXTURES / name, "old")
    shutil.copy(FIXTURES / "chains_format_6/chain.csv.gz", "old")
    cli("report", "old")
    for cell in sorted(Path("old/cells").iterdir()):
        cli("evaluate", cell, "market.path=old/chain.csv.gz", f"out={cell.name}")
        assert_same_positions(cell.name, cell)
