"""QuantLib's markets, for options of 30 days."""

import QuantLib as ql

TODAY = ql.Date(1, 1, 2024)
ql.Settings.instance().evaluationDate = TODAY
EXERCISE = ql.EuropeanExercise(TODAY + 30)
KINDS = {"call": ql.Option.Call, "put": ql.Option.Put}
YEAR = ql.Actual365Fixed()


def curve(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, YEAR))


def quote(value):
    return ql.QuoteHandle(ql.SimpleQuote(value))


def black_scholes(price, volatility, rate, dividend):
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, YEAR)
    return ql.BlackScholesMertonProcess(
        quote(price), curve(dividend), curve(rate), ql.BlackVolTermStructureHandle(surface)
    )


def finite_differences(
    side,
    price,
    strike,
    days,
    volatility,
    rate,
    dividend=0.0,
    early=True,
    cash=None,
    exercise=None,
    nodes=(600, 600),
):
    """`cash` has the dividends by the days until each, and `nodes` are in time and in price."""
    usual = ql.AmericanExercise(TODAY, TODAY + days) if early else ql.EuropeanExercise(TODAY + days)
    option = ql.VanillaOption(ql.PlainVanillaPayoff(KINDS[side], strike), exercise or usual)
    paid = {day: one for day, one in (cash or {}).items() if one}
    dividends = ql.DividendVector([TODAY + day for day in paid], list(paid.values()))
    market = black_scholes(price, volatility, rate, dividend)
    option.setPricingEngine(ql.FdBlackScholesVanillaEngine(market, dividends, *nodes, 2))
    return option
