"""Which day a row is of, and how long a step and an option's life are."""

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql

from dhlnn_cli import api
from dhlnn_cli.data.prices.calendar import trading_days
from tests.support import opened, with_implied

pytestmark = pytest.mark.usefixtures("no_figures")

WEEKDAYS = pd.bdate_range("2024-01-08", "2024-05-02")
EVERY_DAY = pd.date_range("2024-01-08", "2024-05-02")
FROM_SUNDAY = WEEKDAYS - pd.Timedelta(days=1)


def in_utc(days, zone):
    return days.tz_localize(zone).tz_convert(None)


@pytest.mark.parametrize(
    ("stamps", "days"),
    [
        (WEEKDAYS + pd.Timedelta(hours=22), WEEKDAYS),
        (WEEKDAYS + pd.Timedelta(hours=23), WEEKDAYS),
        (WEEKDAYS[:3] + pd.Timedelta(hours=22), WEEKDAYS[:3]),
        (EVERY_DAY + pd.Timedelta(hours=23), EVERY_DAY),
        (in_utc(WEEKDAYS + pd.Timedelta(hours=17), "America/New_York"), WEEKDAYS),
        (in_utc(WEEKDAYS + pd.Timedelta(hours=18), "America/New_York"), WEEKDAYS),
        (in_utc(WEEKDAYS, "Europe/Berlin"), WEEKDAYS),
        (in_utc(WEEKDAYS[:7], "Europe/Berlin"), WEEKDAYS[:7]),
        (in_utc(WEEKDAYS, "Europe/London"), WEEKDAYS),
        (in_utc(EVERY_DAY, "Europe/London"), EVERY_DAY),
        (in_utc(FROM_SUNDAY[:40], "Asia/Jerusalem"), FROM_SUNDAY[:40]),
    ],
)
def test_a_late_close_keeps_its_day_and_a_local_midnight_gets_its_own(stamps, days):
    assert list(trading_days(stamps.to_numpy())) == list(days.to_numpy("datetime64[D]"))


def zigzag(dates, per_year):
    """Its volatility is 0.2 exactly."""
    return pd.Series(100 * np.exp(0.2 / per_year**0.5 * (np.arange(len(dates)) % 2)), dates)


def ask(prices, expiry="2024-06-13", **keys):
    return api.hedge(prices, strike=110, expiry=expiry, method="bsdh", eval={"paths": 50}, **keys)


def test_closes_at_ten_in_the_evening():
    answer = ask(zigzag(WEEKDAYS + pd.Timedelta(hours=22), 252), "2024-05-10")
    assert (answer["calendar"], answer["steps_left"]) == ("Mon to Fri, with no holidays", 6)


@pytest.mark.parametrize("calendar", [None, "weekdays", "every_day", "XNYS"])
@pytest.mark.parametrize(("dates", "per_year"), [(WEEKDAYS, 252), (EVERY_DAY, 365)])
def test_no_calendar_rescales_the_estimate(calendar, dates, per_year):
    assert ask(zigzag(dates, per_year), calendar=calendar)["volatility"] == pytest.approx(0.2)


@pytest.mark.parametrize(("holidays", "per_year"), [(0, 260.7), (9, 251.7)])
def test_a_long_file_shows_its_own_year(holidays, per_year):
    dates = pd.bdate_range(end="2024-05-02", periods=900)
    dates = dates.delete(slice(10, None, 29)) if holidays else dates
    assert ask(zigzag(dates, per_year))["volatility"] == pytest.approx(0.2, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("calendar", "expiry"),
    [
        ("weekdays", "2025-05-02"),
        ("every_day", "2025-05-02"),
        ("XNYS", "2025-05-02"),
        ("XSHG", "2025-04-30"),
    ],
)
def test_years_are_years_on_every_calendar(calendar, expiry):
    years = (pd.Timestamp(expiry) - WEEKDAYS[-1]).days / 365
    keys = {"volatility": 0.25, "rate": 0.05, "dividend": 0.03, "calendar": calendar}
    answer = ask(zigzag(WEEKDAYS, 1e12), expiry, **keys)
    assert answer["steps_left"] / answer["steps_per_year"] == pytest.approx(years, rel=0.01)
    call, forward = ql.PlainVanillaPayoff(ql.Option.Call, 110), 100 * np.exp(0.02 * years)
    black = ql.BlackCalculator(call, forward, 0.25 * years**0.5, np.exp(-0.05 * years))
    assert answer["shares_delta"] == pytest.approx(100 * black.delta(100), abs=0.1)


def test_a_history_is_replayed_on_the_calendars_days():
    dates = pd.date_range(end="2024-05-02", periods=1500)
    returns = np.random.default_rng(0).normal(0, 0.2 / 365**0.5, 1500)
    prices = pd.Series(100 * np.exp(returns.cumsum() - returns.sum()), dates)
    for calendar in (None, "weekdays"):
        said = " ".join(ask(prices, market="prices", calendar=calendar)["notes"])
        assert float(said.split("typically ")[1].split("%")[0]) == pytest.approx(20, abs=1.5)
    with pytest.raises(api.UserError, match="days of the week that the file lacks"):
        ask(prices[prices.index.day_of_week < 5], market="prices", calendar="every_day")


def test_a_quoted_volatility_on_a_file_without_holidays_is_warned_of():
    (warning,) = opened(with_implied(1200), implied_column="IV").warnings
    assert "each life is 3.5% too long. Set market.steps_per_year=261" in warning
    assert not opened(with_implied(1200), implied_column="IV", steps_per_year=261).warnings
