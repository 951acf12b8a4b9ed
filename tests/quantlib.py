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
