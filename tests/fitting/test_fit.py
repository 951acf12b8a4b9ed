"""`dhlnn fit` on data whose parameters are known."""

import json
import re
import shlex
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from arch.univariate import GARCH, ConstantMean, StudentsT

from dhlnn_cli.fitting import garch
from dhlnn_cli.fitting.likelihood import fit_correlated, fit_gbm, fit_merton
from dhlnn_cli.fitting.returns import Returns
from tests.support import TINY, daily_prices, metrics, stocks
from tests.support.quantlib import TODAY
from tests.test_project import ROOT

pytestmark = pytest.mark.usefixtures("no_figures")


def saved(returns, file="prices.csv"):
    prices = 100 * np.exp(np.append(0, returns).cumsum())
    dates = pd.bdate_range("2000-01-03", periods=len(prices), name="Date")
    pd.Series(prices, dates, name="Close").to_csv(file)
    return file


@pytest.fixture
def fit(cli):
    return lambda *words: json.loads(cli("fit", *words, "format=json", "out=fit").out)


def assert_recovered(found, truth):
    for key, value in truth.items():
        error = found["standard_errors"][key]
        assert abs(found["keys"][key] - value) < 3 * error < 1.5 * abs(value), key


def merton_returns(draw, count):
    jumps = draw.poisson(15 / 252, count)
    sizes = -0.02 * jumps + 0.03 * np.sqrt(jumps) * draw.normal(size=count)
    return 0.15 / 252**0.5 * draw.normal(size=count) + sizes


def garch_returns(count):
    model = ConstantMean(volatility=GARCH(1, 1, 1), distribution=StudentsT(seed=0))
    return model.simulate([0, 3e-6, 0.05, 0.12, 0.86, 7], count)["data"].to_numpy(copy=True)


def test_gbm_and_its_drift(fit):
    file = saved(np.random.default_rng(0).normal((0.3 - 0.02) / 252, 0.2 / 252**0.5, 5000))
    found = fit(file, "market=gbm")
    assert_recovered(found, {"volatility": 0.2})
    assert found["standard_errors"]["volatility"] == pytest.approx(0.2 / 100, rel=0.1)
    assert "drift" not in found["keys"]
    assert found["keys"]["steps_per_year"] == 252
    assert_recovered(fit(file, "market=gbm", "drift=true"), {"drift": 0.3})


def test_merton(fit):
    found = fit(saved(merton_returns(np.random.default_rng(0), 8000)), "market=merton")
    truth = {"volatility": 0.15, "jump_rate": 15, "jump_mean": -0.02, "jump_std": 0.03}
    assert_recovered(found, truth)


def test_garch(fit):
    found = fit(saved(garch_returns(8000)), "market=garch", "market.shocks=t")
    assert_recovered(found, {"omega": 3e-6, "alpha": 0.05, "gamma": 0.12, "beta": 0.86, "dof": 7})
    assert not found["warnings"]


def as_returns(values):
    return Returns(np.atleast_2d(values), ("A", "B"), 252, "2020-01-01", [], [])


def test_the_errors_are_the_spread_of_the_estimates_under_fat_tails():
    draw, found = np.random.default_rng(0), []
    for _ in range(300):
        pair = (
            np.array([[1, 0], [0.6, 0.8]])
            @ draw.normal(size=(2, 1000))
            * draw.choice([0.01, 0.03], 1000)
        )
        one, both = fit_gbm(as_returns(pair[0])), fit_correlated(as_returns(pair))
        found.append(
            [
                [x["volatility"], y["correlation"][0, 1]]
                for x, y in ((one.keys, both.keys), (one.errors, both.errors))
            ]
        )
    estimates, errors = np.moveaxis(found, 1, 0)
    np.testing.assert_allclose(errors.mean(0), estimates.std(0), rtol=0.15)
    assert estimates[:, 1].mean() == pytest.approx(0.6, abs=0.01)


@pytest.mark.slow
def test_mertons_errors_cover_the_truth():
    draw = np.random.default_rng(1)
    fits = [fit_merton(as_returns(merton_returns(draw, 2000))) for _ in range(12)]
    scores = np.array([(one.keys["jump_rate"] - 15) / one.errors["jump_rate"] for one in fits])
    assert 0.5 < np.sqrt(np.square(scores).mean()) < 1.7


def test_correlated_keeps_the_order_of_the_tickers(fit, cli):
    table = stocks(3, 400)
    table["CCC"] = table["CCC"] ** 2 / 1000
    table.to_csv("stocks.csv")
    found = fit("stocks.csv", "market=correlated", "market.tickers=[CCC,AAA]")["keys"]
    assert found["names"] == ["CCC", "AAA"]
    assert found["volatilities"] == pytest.approx([0.32, 0.16], rel=0.1)
    assert (
        "correlation of AAA with CCC"
        in cli("fit", "stocks.csv", "market=correlated", "market.tickers=[CCC,AAA]", "out=fit").out
    )
    cli("train", "--config-dir", "fit", "market=fitted", "option=basket", *TINY)


HESTON = {"volatility": 0.2, "kappa": 3.0, "theta": 0.06, "vol_of_vol": 0.8, "rho": -0.6}


def heston_quotes(noise=0.0, lives=(30, 90, 180, 365), **changes):
    """One day's quotes by QuantLib, whose volatilities are off by about `noise`."""
    today = TODAY
    flat = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    start, *others = (HESTON | changes).values()
    process = ql.HestonProcess(flat, flat, ql.QuoteHandle(ql.SimpleQuote(100)), start**2, *others)
    engine, draw, rows = (
        ql.AnalyticHestonEngine(ql.HestonModel(process)),
        np.random.default_rng(0),
        [],
    )
    for life in lives:
        for strike in np.round(100 * np.exp(np.linspace(-0.3, 0.2, 11) * (life / 365) ** 0.5), 1):
            option = ql.VanillaOption(
                ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(today + life)
            )
            option.setPricingEngine(engine)
            deviation = ql.blackFormulaImpliedStdDev(ql.Option.Call, strike, 100, option.NPV())
            deviation += noise * draw.normal() * (life / 365) ** 0.5
            for name, side in (("call", ql.Option.Call), ("put", ql.Option.Put)):
                price = ql.blackFormula(side, strike, 100, deviation)
                rows.append((today.ISO(), (today + life).ISO(), strike, name, price, 100.0))
    columns = ["date", "expiration", "strike", "type", "close", "underlying_price"]
    pd.DataFrame(rows, columns=columns).to_csv("chain.csv", index=False)
    return "chain.csv"


def test_heston_from_one_day_of_quantlibs_prices(fit, cli):
    exact = fit(heston_quotes(), "market=heston")["keys"]
    assert {key: exact[key] for key in HESTON} == pytest.approx(HESTON, rel=0.01)
    assert_recovered(fit(heston_quotes(noise=0.002), "market=heston"), HESTON)
    cli("train", *TINY, "out=run")
    cli("evaluate", "run", "--config-dir", "fit", "market=fitted", "out=again")
    assert metrics("again")["test_volatility"][0] == pytest.approx(0.2, rel=0.05)


def test_no_later_row_moves_a_fit(fit):
    returns = garch_returns(900)
    before = fit(saved(returns), "until=2002-06-28")
    returns[700:] *= 3
    assert fit(saved(returns), "until=2002-06-28")["keys"] == before["keys"]
    assert before["keys"]["fitted_until"] == "2002-06-28"


def test_a_test_on_dates_that_the_fit_saw_gets_a_warning(cli, price_file):
    shown = cli("fit", price_file, "market=gbm", "until=2020-09-30", "out=fit").out
    (fraction,) = (word for word in shown.split() if word.startswith("market.test_fraction="))
    assert Path("fit/fit.png").exists()
    cli("train", "--config-dir", "fit", "market=fitted", "market.drift=0.01", *TINY, "out=run")
    real = ("evaluate", "run", "market=prices", f"market.path={price_file}")
    assert "fit has seen" not in cli(*real, fraction).err
    assert "fitted to data until 2020-09-30" in cli(*real, "market.test_fraction=0.3").err


def test_a_false_price_is_left_out(fit):
    history = daily_prices(600)
    history.to_csv("prices.csv")
    clean = fit("prices.csv", "market=gbm")["keys"]["volatility"]
    history.iloc[300] *= 100
    history.to_csv("prices.csv")
    found = fit("prices.csv", "market=gbm")
    assert found["keys"]["volatility"] == pytest.approx(clean, rel=0.01)
    assert "2 returns left out" in found["warnings"][0]


def test_the_edge_of_stationarity(fit, cli):
    growing = np.random.default_rng(0).normal(size=3000) * np.geomspace(0.001, 0.03, 3000)
    assert "edge of stationarity" in fit(saved(growing))["warnings"][0]
    cli("train", "--config-dir", "fit", "market=fitted", *TINY)


def test_a_fit_that_stops_short(cli, monkeypatch):
    monkeypatch.setattr(garch, "ITERATIONS", 1)
    assert (
        "does not converge: Iteration limit" in cli("fit", saved(garch_returns(500)), status=2).err
    )
    monkeypatch.setitem(sys.modules, "arch", None)
    assert '".[garch]"' in cli("fit", "prices.csv", status=2).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (lambda: [saved(garch_returns(100))], "too few rows: 100 returns"),
        (lambda: [saved(garch_returns(400)), "until=1999-01-01"], "Give a later until"),
        (lambda: [saved(garch_returns(400)), "until=1/2/2001"], "is no day"),
        (lambda: [saved(garch_returns(400)), "market=correlated"], "needs two series"),
        (lambda: [saved(garch_returns(400)), "market.colum=x"], "Did you mean column?"),
        (lambda: [saved(garch_returns(400)), "market=prices"], "market=prices is not valid"),
        (
            lambda: [saved(np.random.default_rng(0).normal(0, 0.01, 900)), "market=merton"],
            "no jumps",
        ),
        (lambda: [stocks(2, 300).to_csv("two.csv") or "two.csv"], "market.tickers=AAA"),
        (lambda: [heston_quotes(lives=[30]), "market=heston"], "too few rows on 2024-01-01"),
        (lambda: [heston_quotes(), "market=heston", "until=2021-01-01"], "Give a later until"),
        (lambda: ["market=gbm"], "needs one file"),
        (lambda: ["absent.csv"], "absent.csv"),
    ],
)
def test_what_cannot_be_fitted(cli, words, message):
    assert message in cli("fit", *words(), "out=fit", status=2).err
    assert not Path("fit").exists()


@pytest.mark.slow
def test_the_guides_commands(cli):
    dates = pd.bdate_range("2003-01-01", periods=3100, name="Date")
    pd.Series(100 * np.exp(garch_returns(3100).cumsum()), dates, name="Close").to_csv("ko.csv")
    page = (ROOT / "docs/experiments/guides/model-risk.md").read_text().replace("\\\n", "")
    commands = [shlex.split(one)[1:] for one in re.findall(r"^dhlnn \w.+", page, re.M)]
    assert len(commands) == 6
    for words in commands:
        small = {"train": TINY, "sweep": (*TINY, "method=dhlnn", "seed=0")}.get(words[0], ())
        assert "fit has seen" not in cli(*words, *small).err
