"""Fees, impact and lots through the commands."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp

from dhlnn_cli import api
from dhlnn_cli.desk.contract.band import POINTS_A_SIDE
from dhlnn_cli.desk.contract.decision import decide
from dhlnn_cli.desk.contract.terms import split_keys
from tests.desk.test_contract import CONTRACT, PRICES, WEEKDAYS, after, ask, words
from tests.instruments.test_frictions import ALL_FOUR, charged
from tests.support import TINY, daily_prices, metrics, tiny

FIXTURE = Path(__file__).parents[1] / "fixtures/frictions_format_6"


@pytest.fixture
def closes():
    PRICES.rename("Close").rename_axis("Date").to_csv("prices.csv")
    return Path("prices.csv")


def assert_settled_as(folder, cost, **frictions):
    paths, row = np.load(f"{folder}/paths.npz"), metrics(folder).iloc[0]
    prices, positions = paths["prices"], paths["positions"]
    trades = np.diff(positions, prepend=0)
    pnl = paths["premium"] + (positions * np.diff(prices)).sum(1) - (prices[:, -1] - 1).clip(0)
    pnl -= charged(trades, prices[:, :-1], cost, **frictions).sum(1)
    np.testing.assert_allclose(paths["pnl"], pnl, atol=1e-12)
    assert row["trades"] == pytest.approx((trades != 0).sum(1).mean())
    assert row["trades"] > 1
    return positions


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "market"), [("dhlnn", "gbm"), ("threshold", "prices"), ("dhlnn", "optiver")]
)
def test_an_independent_account_agrees(cli, method, market, price_file, book):
    path = {"prices": [f"market.path={price_file}"], "optiver": [f"market.path={book}"]}
    frictions = {**ALL_FOUR, "fee": 1e-6, "minimum": 1e-5, "impact": 1e-4}
    keys = [f"frictions.{key}={value}" for key, value in frictions.items()]
    keys += [f"method={method}", f"market={market}", *path.get(market, []), "cost=0.0001"]
    said = cli("train", *keys, *TINY, "eval.export=true", "out=run").out
    assert_settled_as("run", 0.0001, **frictions)
    assert "fee 1e-06, minimum 1e-05, impact 0.0001, lot 0.05" in " ".join(said.split())
    assert " trades " in said
    cli("evaluate", "run", "out=again")
    pd.testing.assert_frame_equal(metrics("again"), metrics("run"))


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_a_checkpoint_pays_charges_that_it_never_met(cli):
    cli("train", *TINY, "eval.export=true", "out=plain")
    result = cli("evaluate", "plain", "frictions.fee=0.0001", "frictions.impact=0.01", "out=fee")
    assert "trained with frictions.fee=0.0" in result.err
    paying = assert_settled_as("fee", 0.002, fee=0.0001, impact=0.01)
    np.testing.assert_array_equal(paying, assert_settled_as("plain", 0.002))

    cli("train", *TINY, "frictions.fee=0.0001", "eval.export=true", "out=waits")
    cli("evaluate", "waits", "frictions.fee=0", "frictions.lot=0.1", "out=lots")
    in_lots = assert_settled_as("lots", 0.002) / 0.1
    np.testing.assert_allclose(in_lots, in_lots.round(), atol=1e-5)

    cli("train", *TINY, "frictions.impact=0.01", "out=impact")
    refusal = cli("evaluate", "impact", "frictions.lot=0.1", "out=no", status=2).err
    assert "Run dhlnn train frictions.lot=0.1" in refusal


@pytest.mark.slow
def test_a_sweep_over_the_fee(cli):
    keys = ("method=dhlnn,threshold", "cost=0.001", "frictions.fee=0,0.001", "frictions.lot=0.01")
    cli("sweep", *keys, *TINY, "option.steps=10", "out=fees")
    rows = metrics("fees", "means.csv").set_index(["method", "frictions.fee"])
    assert rows["trades"]["dhlnn", 0.001] < rows["trades"]["dhlnn", 0] < rows["trades"]["bsdh", 0]
    assert "lot 0.01" in Path("fees/report.html").read_text()
    widths = metrics("fees", "summary.csv")["threshold_width"].dropna().tolist()
    assert len(widths) == 2
    assert widths[0] < widths[1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        *(([f"frictions.{key}=-0.1"], f"frictions.{key}") for key in ALL_FOUR),
        (["frictions.fee=nan"], "frictions.fee"),
        (["frictions.lot=0.5", "limits.min=0.1", "limits.max=0.4"], "No multiple of"),
        (["frictions.fee=0.0001", "option=lookback", "method=optimal"], "only for European"),
    ],
)
def test_what_cannot_be_served_is_refused_before_any_work(cli, keys, message):
    assert message in cli("train", *keys, "out=run", status=2).err
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("frictions", "quantity", "warned"),
    [
        ({"lot": 50}, -1, "larger than any position"),
        ({"lot": 1}, -1, None),
        ({"lot": 2}, -10, None),
        ({"fee": 1}, -1, "1 times the first price"),
    ],
)
def test_frictions_in_the_users_own_units_get_a_warning(frictions, quantity, warned):
    option = {"quantity": quantity, "steps": 5}
    rows = api.train(**tiny(frictions=frictions, option=option)).evaluate()
    found = [one for one in rows.attrs["warnings"] if "frictions." in one]
    assert len(found) == bool(warned)
    assert all(warned in one for one in found)


@pytest.mark.usefixtures("no_figures")
def test_released_checkpoints_with_frictions_keep_their_positions(cli):
    shutil.copytree(FIXTURE, "old")
    cli("report", "old")
    for cell in sorted(Path("old/cells").iterdir()):
        cli("evaluate", cell, f"out={cell.name}")
        now, then = (np.load(Path(run, "paths.npz"))["positions"] for run in (cell.name, cell))
        # Another processor may round a path to the other side of an edge.
        assert np.isclose(now, then, atol=1e-5).all(1).mean() > 0.9


def test_the_last_days_bands_against_quadrature():
    shocks, deviation = np.linspace(-6, 6, 2001), 0.25 / WEEKDAYS**0.5
    prices, held = np.exp(deviation * shocks - deviation**2 / 2), np.linspace(0, 1, 2001)[:, None]
    loss = (prices - 1.005).clip(0) - held * (prices - 1)
    risk, held = logsumexp(100 * loss - shocks**2 / 2, axis=1) / 100, held[:, 0]
    buy_to, sell_to = (held[(risk + side * 0.0005 * held).argmin()] for side in (1, -1))
    forced = (risk + 0.0005 * abs(held - held[:, None])).min(1) + 5 / 100_000
    expected = 1000 * np.array([*held[risk <= forced][[0, -1]], buy_to, sell_to])

    keys = {"expiry": after(1), "strike": 100.5, "cost": 0.0005, "fee": 5, "risk_tolerance": 1000}
    for method, error in (("optimal", 3), ("dhlnn", 25)):
        answer = ask(**keys, method=method)
        found = [answer[f"shares_{edge}"] for edge in ("lower", "upper", "buy_to", "sell_to")]
        assert found == pytest.approx(expected, abs=error)


def test_todays_bands_are_the_optimums(closes):
    keys = {"expiry": after(10), "cost": 0.0005, "fee": 5, "minimum_fee": 2, "eval.paths": 300}
    decision = decide(closes, *split_keys(CONTRACT | keys | {"train.paths": 8000}))
    assert decision.band == pytest.approx(decision.optimal.band[:, POINTS_A_SIDE], abs=25)
    assert decision.inner == pytest.approx(decision.optimal.inner[:, POINTS_A_SIDE], abs=25)


@pytest.mark.parametrize("lot", [1, 50, 250])
@pytest.mark.slow
def test_the_words_say_what_the_trade_does(cli, closes, lot):
    keys = {"fee": 5, "minimum_fee": 8, "lot": lot, "method": "optimal", "eval.paths": 300}
    keys |= {"expiry": after(5), "strike": 100}
    said = cli("hedge", closes, *words(**keys, shares=500), "out=now").out
    lower, upper = map(int, re.search(r"Do nothing between (\d+) and (\d+) shares", said).groups())
    buy_to, sell_to = map(int, re.search(r"buy up to (\d+);.* sell down to (\d+)", said).groups())
    assert lower < buy_to <= sell_to < upper
    assert "but at least 8, plus 5 an order" in " ".join(said.split())
    assert metrics("now", "hedge.csv")["shares_buy_to"][0] == pytest.approx(buy_to, abs=1)
    for held, target in ((lower - 4, buy_to), (upper + 4, sell_to)):
        assert held + ask(**keys, shares=held)["trade"] == pytest.approx(target, abs=lot / 2 + 4)
        assert ask(**keys, shares=held)["trade"]
    assert [ask(**keys, shares=held)["trade"] for held in (lower + 4, upper - 4)] == [0, 0]


def test_a_fee_is_money(cli, closes):
    free, paying = (ask(fee=fee, expiry=after(5)) for fee in (0, 3))
    costs = [one["expected"]["bsdh"]["trading_cost"] for one in (free, paying)]
    assert costs[1] - costs[0] == pytest.approx(3 * paying["expected_trades"]["bsdh"])
    asked = words(fee=3, method="dhmlp", **{"train.epochs": 2, "eval.paths": 300}, format="json")
    assert json.loads(cli("hedge", closes, *asked).out)["shares_buy_to"] is None
    for key, message in (
        ("fee=-1", "fee"),
        ("fee=1e9", "notional"),
        ("frictions.fee=1", "Use fee"),
    ):
        assert message in cli("hedge", closes, *words(), key, status=2).err


def test_a_checkpoints_table_has_both_bands(cli):
    daily_prices(12).to_csv("life.csv")
    cli("train", *TINY, "frictions.fee=0.0001", "market.volatility=0.16", "out=run")
    said = cli("hedge", "run", "life.csv", "volatility=0.16", "out=now").out
    assert "cost 0.002, fee 0.0001" in " ".join(said.split())
    rows = metrics("now", "hedge.csv")
    before = rows["position"] - rows["trade"]
    expected = before.mask(before < rows["lower"], rows["buy_to"])
    assert list(rows["position"]) == pytest.approx(
        list(expected.mask(before > rows["upper"], rows["sell_to"]))
    )
