"""From a real contract to today's trade."""

import datetime
import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import torch
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp
from scipy.stats import norm

from dhlnn_cli import api
from dhlnn_cli.desk.contract.band import POINTS_A_SIDE
from dhlnn_cli.desk.contract.decision import decide
from dhlnn_cli.desk.contract.terms import split_keys
from dhlnn_cli.desk.table import COLUMNS
from dhlnn_cli.markets.law import Law
from dhlnn_cli.optimum import legs
from dhlnn_cli.optimum.induction import Detail
from dhlnn_cli.optimum.solve import optimal_risk
from dhlnn_cli.options.european import European
from dhlnn_cli.problem.problem import Problem
from tests.support import METHODS, daily_prices, with_implied

ROOT = Path(__file__).parents[2]
PRICES = pd.Series([99.0, 101, 100], pd.bdate_range(end="2024-03-08", periods=3))
CONTRACT = {"strike": 102, "expiry": "2024-04-19", "quantity": -10, "volatility": 0.25}
QUICK = {"train.epochs": 3, "train.paths": 300, "eval.paths": 300}
WEEKDAYS = 365 * 5 / 7
EDGES = ("shares_lower", "shares_upper")


def after(days):
    return str(np.busday_offset("2024-03-08", days))


def ask(prices=PRICES, **keys):
    return api.hedge(prices, **{**CONTRACT, "method": "bsdh", "eval.paths": 300, **keys})


def edges(answer):
    return [answer[edge] for edge in EDGES]


@pytest.fixture
def file():
    PRICES.rename("Close").rename_axis("Date").to_csv("prices.csv")
    return Path("prices.csv")


def words(**keys):
    return [f"{key}={value}" for key, value in {**CONTRACT, **keys}.items() if value is not None]


def run_as_shown(cli, page, starts, error):
    """Run a page's first command, and hold the lines with these `starts` against the page's."""
    shutil.copytree(ROOT / "examples", "examples", dirs_exist_ok=True)
    text = (ROOT / page).read_text()
    result = cli(*shlex.split(re.search(r"dhlnn (hedge .*)", text)[1]), "out=now")
    number = r"(?<![\w.])[-+]?\d[\d,]*(?:\.\d+)?"
    for start in starts:
        shown, said = (re.search(f"^{start}.*", x, re.M)[0].strip() for x in (text, result.out))
        assert re.sub(number, "", shown).split() == re.sub(number, "", said).split()
        shown, said = (
            [float(x.replace(",", "")) for x in re.findall(number, line)] for line in (shown, said)
        )
        assert shown == pytest.approx(said, rel=0.01, abs=error)  # another CPU rounds otherwise
    return result


@pytest.mark.slow
def test_the_readmes_account_and_its_guide(cli):
    starts = ("buy ", "sell ", "ACME ", "CORE ", "DUNE ", "EDGE ", "in all ")
    result = run_as_shown(cli, "docs/desk/guides/whole-account.md", starts, error=8)
    readme, guide = (
        (ROOT / one).read_text() for one in ("README.md", "docs/desk/guides/whole-account.md")
    )
    assert re.search("dhlnn hedge examples.*", readme)[0] in guide.splitlines()
    assert guide.split("```")[1][4:].strip() in Path("examples/account/settings.yaml").read_text()
    assert re.search("^Warning: .*", guide, re.M)[0] in result.err


@pytest.mark.slow
@pytest.mark.rendered
def test_the_guide_to_todays_trade(cli):
    starts = ("At ", "Next: ", "Now: ", "delta hedging ", "short 10 ", "long 4 ")
    result = run_as_shown(cli, "docs/desk/guides/todays-trade.md", starts, error=5)
    assert "Left out of the book: BOLT." in result.out
    assert "The last row is stale" in result.err
    assert Path("now/hedge.png").read_bytes().startswith(b"\x89PNG")
    row = pd.read_csv("now/hedge.csv").iloc[-1]
    assert list(row.index) == [*COLUMNS, *EDGES, "shares", "shares_traded"]
    assert row["shares"] == row["shares_lower"] == pytest.approx(400 + row["shares_traded"])
    assert 1000 * row["upper"] == pytest.approx(row["shares_upper"])


@pytest.mark.parametrize(
    ("days", "side", "quantity", "strike", "more"),
    [
        (1, "call", -1, 100, {}),
        (3, "call", -1, 93.66313, {"volatility": 0.4, "seed": 24}),  # its edges cross in training
        (5, "put", 1, 96, {}),
        (30, "call", -1, 90, {}),
        (250, "call", 1, 75, {}),
    ],
)
@pytest.mark.slow
def test_both_edges_are_the_optimums(file, days, side, quantity, strike, more):
    keys = {"expiry": after(days), "side": side, "quantity": quantity, "strike": strike, **more}
    decision = decide(file, *split_keys({**CONTRACT, **keys, "eval.paths": 300}))
    best = decision.optimal.band[:, POINTS_A_SIDE]
    assert decision.band == pytest.approx(best, abs=1.5)


@pytest.mark.parametrize(("side", "quantity"), [("call", -1), ("put", 1), ("put", -1)])
@pytest.mark.parametrize("volatility", [0.1, 0.3])
def test_the_last_days_band_against_quadrature(side, quantity, volatility):
    shocks, deviation = np.linspace(-6, 6, 4001), volatility / WEEKDAYS**0.5
    prices = np.exp(deviation * shocks - deviation**2 / 2)
    payoff = np.maximum((prices - 1.005) * (1 if side == "call" else -1), 0)

    def edge(cost):
        def risk(held):
            pnl = quantity * payoff + held * (prices - 1)
            return logsumexp(-100 * pnl - shocks**2 / 2) / 100 + cost * held

        return 100 * minimize_scalar(risk).x

    keys = {"side": side, "quantity": quantity, "volatility": volatility, "risk_tolerance": 100}
    answer = ask(strike=100.5, expiry=after(1), method="optimal", **keys)
    assert edges(answer) == pytest.approx([edge(0.002), edge(-0.002)], abs=0.3)


def test_a_long_lifes_optimum_has_enough_positions():
    problem, law = Problem.of(European(strike=0.74, steps=250, quantity=1)), Law(0.25, 0, 1 / 252)
    fine = legs.induct(problem, law, 2, detail=Detail(finer=6)).value
    assert optimal_risk(problem, law) == pytest.approx(fine, abs=2e-5)


@pytest.mark.parametrize("keys", [{}, {"market": "prices"}, {"premium": 40}])
def test_another_unit_of_money_changes_no_share(keys):
    history = daily_prices(400)
    expiry = (history.index[-1] + pd.offsets.BDay(12)).date()

    def answer(factor):
        money = {"strike": round(history.iloc[-1]), "risk_tolerance": 9000}
        money |= {"premium": keys["premium"]} if "premium" in keys else {}
        scaled = {key: factor * value for key, value in money.items()}
        return api.hedge(
            factor * history, **{**keys, **scaled, **QUICK}, expiry=expiry, quantity=-10
        )

    one, hundred = answer(1), answer(100)
    assert edges(hundred) == edges(one)
    assert hundred["trade"] == one["trade"] > 0
    assert hundred["next_below"]["price"] == pytest.approx(100 * one["next_below"]["price"])
    assert hundred["expected"]["dhlnn"] == pytest.approx(
        {name: 100 * value for name, value in one["expected"]["dhlnn"].items()}
    )


@pytest.mark.parametrize("side", ["call", "put"])
def test_a_quote_and_the_delta_against_quantlib(side):
    years, kind = 42 / 365, ql.Option.Call if side == "call" else ql.Option.Put
    forward, discount = 100 * np.exp(0.03 * years), np.exp(-0.05 * years)
    black = ql.BlackCalculator(
        ql.PlainVanillaPayoff(kind, 102), forward, 0.3 * years**0.5, discount
    )
    answer = ask(side=side, volatility=None, premium=black.value(), rate="5%", dividend=0.02)
    assert answer["volatility"] == pytest.approx(0.3)
    assert answer["shares"] == pytest.approx(1000 * black.delta(100), rel=1e-5)


@pytest.mark.parametrize("method", ["optimal", "whalley_wilmott"])
def test_the_next_trades_are_where_they_were_said_to_be(method):
    middle = round(np.mean(edges(ask(method=method))))
    keys = {"method": method, "shares": middle, "risk_tolerance": 1000}
    answer = ask(**keys)
    assert answer["trade"] == 0
    for trigger, action, sign in (("next_below", "sell", -1), ("next_above", "buy", 1)):
        assert answer[trigger]["action"] == action
        short, past = (
            ask(PRICES * (answer[trigger]["price"] + sign * move) / 100, **keys)["trade"]
            for move in (-0.05, 0.1)
        )
        assert (short, np.sign(past)) == (0, sign)


def test_the_first_trade_is_paid_from_the_position_held():
    delta = 1000 * norm.cdf(np.log(100 / 102) / (0.25 / WEEKDAYS**0.5) + 0.125 / WEEKDAYS**0.5)
    for shares in (-300, 700):
        answer = ask(expiry=after(1), shares=shares)
        assert answer["trade"] == round(delta - shares)
        paid = answer["expected"]["bsdh"]["trading_cost"]
        assert paid == pytest.approx(0.002 * 100 * abs(delta - shares), rel=1e-5)


@pytest.mark.parametrize(
    "keys",
    [
        *({"method": method} for method in METHODS),
        {"market": "heston", "market.rho": -0.5},
        {"market": "merton"},
    ],
    ids=str,
)
def test_every_method_and_market_answers_in_json(cli, file, keys):
    answer = json.loads(
        cli("hedge", file, *words(**keys, **QUICK, expiry=after(5), shares=2000, format="json")).out
    )
    assert answer["trade"] == round(answer["shares_traded"]) < 0
    assert (answer["shares_lower"] is None) == (keys.get("method") == "dhmlp")
    assert Path(answer["figure"]).exists()


def test_a_book_is_its_legs_in_any_order_and_any_lots():
    rows = [("put", 95, after(5), -10), ("call", 105, after(12), 4)]
    columns = ["side", "strike", "expiry", "quantity"]
    nothing = dict.fromkeys(columns)

    def book(rows, **keys):
        return ask(book=pd.DataFrame(rows, columns=columns), **nothing, **keys)

    alone = [ask(**dict(zip(columns, row, strict=True)))["shares"] for row in rows]
    assert book(rows)["shares"] == pytest.approx(sum(alone))
    lots = [rows[1], (*rows[0][:3], -7), (*rows[0][:3], -3)]
    assert edges(book(lots, method="dhlnn", **QUICK)) == edges(book(rows, method="dhlnn", **QUICK))
    with pytest.raises(api.UserError, match="net to zero"):
        book([rows[1], (*rows[1][:3], -4)])
    with pytest.raises(api.UserError, match="book, row 3: the expiry 2024-03-01 has passed"):
        book([rows[0], ("put", 95, "2024-03-01", 1)])
    with pytest.raises(api.UserError, match="one option's quote"):
        book(rows, volatility=None, premium=3)


def test_keys_fill_in_a_books_columns():
    Path("legs.csv").write_text("strike,qty,multiplier\n102,-100,10\n")
    given = {"book": "legs.csv", "strike": None, "quantity": None}
    assert ask(**given, side="call")["shares"] == ask()["shares"]
    with pytest.raises(api.UserError, match="no column for the side"):
        ask(**given)
    with pytest.raises(api.UserError, match="Remove the key"):
        ask(**given, side="call", multiplier=100)


def test_time_comes_from_the_calendar(monkeypatch):
    def clock(*prices, **keys):
        answer = ask(*prices, **keys)
        return answer["steps_left"], answer["steps_per_year"]

    new_york = ql.UnitedStates(ql.UnitedStates.NYSE).businessDaysBetween(
        ql.Date(8, 3, 2024), ql.Date(20, 12, 2024), False, True
    )
    assert clock(calendar="xnys", expiry="2024-12-20") == (new_york, 252)
    assert clock() == (30, WEEKDAYS)
    always = pd.Series(100 + np.arange(20.0) % 3, pd.date_range(end="2024-03-08", periods=20))
    assert clock(always) == clock(calendar="every_day") == (42, 365)
    assert clock(always, calendar="weekdays") == (30, WEEKDAYS)
    assert "taken to expire on 2024-04-19" in " ".join(ask(expiry="2024-04-20")["warnings"])
    monkeypatch.setitem(sys.modules, "exchange_calendars", None)
    with pytest.raises(api.UserError, match=r"dhlnn\[calendars\]"):
        ask(calendar="XNYS")


def test_the_volatility_is_estimated_from_daily_closes():
    days = pd.bdate_range(end="2024-03-08", periods=60)
    daily = pd.Series(100 * np.exp(0.01 * (np.arange(60) % 2)), days + pd.Timedelta(hours=16))
    mornings = pd.Series(100.3, days + pd.Timedelta(hours=10))
    for prices in (daily, pd.concat([daily, mornings]), daily.tz_localize("America/New_York")):
        assert ask(prices, volatility=None)["volatility"] == pytest.approx(0.01 * 252**0.5)
    quoted = with_implied(60).set_axis(days)
    answer = ask(quoted, strike=1500, volatility=None, implied_column="IV")
    assert answer["volatility"] == pytest.approx(quoted["IV"].iloc[-1] / 100)


def test_warnings():
    def warned(prices, **keys):
        return " ".join(ask(prices, **keys)["warnings"])

    today = datetime.date.today()
    fresh = 100 * daily_prices(60).set_axis(pd.bdate_range(end=today, periods=60)) / 1500
    later = {"expiry": np.busday_offset(today, 20, "forward")}
    assert warned(fresh, **later) == ""
    assert "is stale" in warned(fresh[:-4], **later)
    assert "still to come" in warned(fresh.shift(5, "B"), **later)
    assert "stands still" in warned(fresh.where(np.arange(60) < 45).ffill(), **later)
    assert "usual move" in warned(fresh * np.where(np.arange(60) < 59, 1, 1.2), **later)
    assert "has lately moved" in warned(fresh, **later, volatility=2.5)
    assert "options are on 1,000" in warned(fresh, **later, shares=5000)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"expiry": "2024-02-16"}, "has passed"),
        ({"expiry": "2024-03-09"}, "No trading day follows"),
        ({"expiry": "2204-04-19"}, "over 8 years"),
        ({"expiry": "04/05/2024"}, "ambiguous"),
        ({"expiry": "2024-04"}, "not a whole date"),
        ({"expiry": None}, "Give the contract"),
        ({"strike": 1.02}, "prices' own unit"),
        ({"strike": 10200}, "prices' own unit"),
        ({"volatility": 25}, "write volatility=0.25"),
        ({"volatility": None}, "too few to estimate"),
        ({"rate": 5}, "write rate=0.05"),
        ({"premium": 3}, "Give one of them"),
        ({"volatility": None, "premium": 1.5, "side": "put"}, "below the put's intrinsic value"),
        ({"volatility": None, "premium": 310}, "quote for one share"),
        ({"quantity": 0}, "no option to hedge"),
        ({"risk_tolerance": 0.01}, "sum of money"),
        ({"calendar": "Mars"}, "Unknown calendar"),
        ({"market": "prices"}, "too short a history"),
        ({"market": "merton", "market.jump_std": 0.5}, "jumps of market=merton alone"),
        ({"market.volatility": 0.2}, "Use volatility"),
        ({"method": "delta_vega"}, "stock alone"),
        ({"strik": 3}, "Did you mean strike?"),
        ({"out": "prices.csv"}, "not an earlier hedge table"),
    ],
    ids=str,
)
def test_mistakes(cli, file, keys, message):
    assert message in cli("hedge", file, *words(**keys), status=2).err
    assert not Path("outputs").exists()


def test_the_api_writes_only_on_request_and_leaves_torch_alone(file):
    state = torch.get_rng_state()
    assert ask(file, method="dhlnn", **QUICK)["shares"] == ask(method="dhlnn", **QUICK)["shares"]
    assert torch.get_rng_state().equal(state)
    assert list(Path().iterdir()) == [file]
    ask(out=Path("kept"))
    assert {one.name for one in Path("kept").iterdir()} == {"hedge.csv", "hedge.png"}
    with pytest.raises(api.UserError, match=r"^prices has no dates"):
        ask(PRICES.reset_index(drop=True))
    with pytest.raises(api.UserError, match="pandas Series"):
        ask([99, 100])
