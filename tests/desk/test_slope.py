"""`volatility_slope`: today's delta and band where implied volatility moves with the price."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
import torch

from dhlnn_cli import api
from dhlnn_cli.desk.contract import decision
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.paths import Paths
from tests.desk.test_contract import CONTRACT, PRICES, WEEKDAYS, after, ask
from tests.support import daily_prices
from tests.support.chains import black_scholes

SLOPE = -0.8


@pytest.mark.parametrize("side", ["call", "put"])
@pytest.mark.parametrize("strike", [92, 102, 110])
def test_the_delta_against_a_finite_difference(side, strike):
    def mark(spot):
        volatility = 0.25 + SLOPE * np.log(spot / 100)
        return black_scholes(spot, strike, 30 / WEEKDAYS, volatility, 1 if side == "call" else -1)[
            0
        ]

    answer, plain = (ask(side=side, strike=strike, volatility_slope=one) for one in (SLOPE, 0))
    wanted = 1000 * (mark(100.01) - mark(99.99)) / 0.02
    assert answer["shares_delta"] == pytest.approx(wanted, abs=0.05)
    assert answer["legs"][0]["delta"] == pytest.approx(wanted, abs=0.05)
    assert answer["shares_delta_without_slope"] == pytest.approx(plain["shares_delta"], abs=0.01)


def test_an_american_puts_delta_against_quantlib(monkeypatch):
    monkeypatch.setattr(ql.Settings.instance(), "evaluationDate", today := ql.Date(8, 3, 2024))

    def mark(spot):
        def curve(rate):
            return ql.YieldTermStructureHandle(ql.FlatForward(today, rate, ql.Actual365Fixed()))

        volatility = 0.25 + SLOPE * np.log(spot / 100)
        surface = ql.BlackConstantVol(today, ql.NullCalendar(), volatility, ql.Actual365Fixed())
        process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(ql.SimpleQuote(spot)),
            curve(0),
            curve(0.1),
            ql.BlackVolTermStructureHandle(surface),
        )
        option = ql.VanillaOption(
            ql.PlainVanillaPayoff(ql.Option.Put, 109), ql.AmericanExercise(today, today + 84)
        )
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 400, 800))
        return option.NPV()

    keys = {"side": "put", "strike": 109, "expiry": after(60), "rate": 0.1, "exercise": "american"}
    answer = ask(**keys, day_count="act365", volatility_slope=SLOPE)
    assert answer["shares_delta"] == pytest.approx(1000 * (mark(100.2) - mark(99.8)) / 0.4, abs=5)
    assert answer["shares_delta"] == pytest.approx(answer["legs"][0]["delta"], abs=0.5)


def test_the_band_follows_marks_that_move_so(monkeypatch):
    models, train = [], decision.train_for
    monkeypatch.setattr(
        decision, "train_for", lambda *given: models.append(train(*given)) or models[-1]
    )
    keys = {**CONTRACT, "cost": 0.0005, "train.epochs": 20, "train.paths": 3000, "eval.paths": 300}
    keys["risk_tolerance"] = 1000
    sloped, plain = (api.hedge(PRICES, **keys, volatility_slope=one) for one in (SLOPE, 0))
    assert sloped["shares_lower"] < sloped["shares_delta"] < sloped["shares_upper"]
    assert sloped["shares_upper"] < plain["shares_lower"]

    dt, rows = 1 / WEEKDAYS, np.arange(31)[:, None]
    returns = np.random.default_rng(0).normal(-(0.25**2) * dt / 2, 0.25 * dt**0.5, (30, 4000))
    prices = np.exp(np.vstack([np.zeros(4000), returns.cumsum(0)]))
    volatility = (0.25 + SLOPE * np.log(prices)).clip(0.0625)
    marks = black_scholes(prices, 1.02, (30 - rows).clip(1e-9) * dt, volatility, 1)[0]
    paths = Paths(torch.from_numpy(prices).float(), torch.full((1, 1), 0.25), dt)
    with_slope, without = (
        np.square(
            one.policy.positions(paths)[0].numpy() * np.diff(prices, axis=0)
            - np.diff(marks, axis=0)
        ).mean()
        for one in models
    )
    assert with_slope < 0.6 * without


def history(slope, rows=200):
    prices = daily_prices(rows) / 15
    noise = np.random.default_rng(1).normal(0, 0.002, rows).cumsum()
    implied = 0.3 + slope * np.log(prices / prices.iloc[0]) + noise
    return pd.DataFrame({"Close": prices, "IV": (100 * implied).round(2)})


def on_history(table, **keys):
    keys = {"expiry": "2019-11-15", "volatility": None, "implied_column": "IV", **keys}
    return ask(table, **keys)


@pytest.mark.parametrize("volatility", [None, 0.2])
def test_auto_finds_the_files_slope(volatility):
    table = history(SLOPE)
    answer = on_history(table, volatility_slope="auto", volatility=volatility)
    assert answer["volatility_slope"] == pytest.approx(SLOPE, abs=0.04)
    assert answer["volatility"] == pytest.approx(volatility or table["IV"].iloc[-1] / 100)


def test_auto_says_when_there_is_none():
    assert "cannot be told from zero" in str(on_history(history(0), volatility_slope="auto"))


def test_the_key_is_noted_on_an_index_alone():
    def noted(answer):
        return any("volatility_slope=" in note for note in answer["notes"])

    assert noted(on_history(history(SLOPE)))
    assert noted(ask(PRICES.to_frame("SPX")))
    assert not noted(ask(PRICES.to_frame("SPX"), volatility_slope=0))
    assert not noted(on_history(history(0)))


@pytest.mark.parametrize("slope", [-80, 5.1, "steep", "nan", True, "auto"])
def test_a_slope_that_cannot_be_used_is_refused(slope):
    with pytest.raises(UserError, match=r"volatility_slope=.*(must be|needs implied_column)"):
        ask(volatility_slope=slope)
