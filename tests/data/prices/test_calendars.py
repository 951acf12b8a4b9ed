"""Dates in further spellings, the steps in a year, and rows that are not trades."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from babel.dates import get_month_names

from dhlnn_cli.data.prices.checks import stale_rows
from dhlnn_cli.data.prices.step_length import step_length
from dhlnn_cli.data.tables import vocabulary
from dhlnn_cli.errors import UserError
from dhlnn_cli.recorded.prices import Prices
from tests.support import daily_prices, opened, stocks
from tests.support.order_books import at_the_close
from tests.support.price_tables import assert_series, bars, read_frame, read_path, renamed

WEEKDAYS = pd.bdate_range("2021-01-04", periods=400)
HOURS = pd.date_range("2021-01-04", periods=24 * 200, freq="h")
TRADING_HOURS = HOURS[HOURS.day_of_week < 5]
SESSIONS = TRADING_HOURS[(TRADING_HOURS.hour >= 9) & (TRADING_HOURS.hour < 16)]
CALENDARS = {
    "weekdays": (WEEKDAYS, 252),
    "holidays": (WEEKDAYS.delete(slice(10, None, 26)), 252),
    "from Sunday": (WEEKDAYS - pd.Timedelta(days=1), 252),
    "stamped in UTC": (WEEKDAYS.tz_localize("Europe/London").tz_convert(None), 252),
    "a few weekends": (WEEKDAYS.union(pd.date_range("2021-01-09", periods=6, freq="7D")), 252),
    "Saturdays at first": (WEEKDAYS.union(pd.date_range("2021-01-09", periods=40, freq="7D")), 287),
    "six days": (pd.bdate_range("2021", periods=400, freq="C", weekmask="1111011"), 302),
    "three days": (pd.bdate_range("2021", periods=400, freq="C", weekmask="1010100"), 151),
    "twice a week": (pd.bdate_range("2021", periods=401, freq="C", weekmask="0100100"), 104),
    "a long hole": (WEEKDAYS.delete(slice(100, 250)), 252),
    "every day": (pd.date_range("2021", periods=400), 365),
    "currencies": (TRADING_HOURS - pd.Timedelta(hours=2), 24 * 252),
    "nine days of them": (TRADING_HOURS[:200] - pd.Timedelta(hours=1), 24 * 252),
    "four-hourly": (TRADING_HOURS[::4] - pd.Timedelta(hours=2), 6 * 252),
    "sessions": (SESSIONS, 7 * 252),
    "sessions with a holiday": (SESSIONS[:70].delete(slice(14, 21)), 7 * 252),
    "months": (pd.date_range("2001", periods=200, freq="BME"), 12),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_steps_in_a_year(name):
    dates, expected = CALENDARS[name]
    assert step_length(dates.to_numpy()).per_year == expected


def zigzag(dates, per_year=252):
    """Its volatility is 0.2 exactly."""
    logs = 0.2 / np.sqrt(per_year) * (np.arange(len(dates)) % 2)
    return pd.Series(100 * np.exp(logs), dates.rename("Date"), name="Close")


def test_volatility_follows_the_year_unless_that_is_given():
    history = zigzag(CALENDARS["from Sunday"][0])
    assert opened(history).train_volatility == 0.2
    assert opened(history, steps_per_year=4 * 252).train_volatility == 0.4


def test_series_with_years_of_different_lengths_are_named():
    coin = daily_prices(600, seed=5).set_axis(pd.date_range("2019", periods=600, name="Date"))
    table = stocks(2, 400).join(coin.rename("COIN"), how="outer")
    assert "COIN has daily steps (365 a year)" in opened(table).warnings[0]


def test_a_suspension_is_left_out():
    history = zigzag(WEEKDAYS)
    history[101:201] = history.iloc[100]
    source = opened(history)
    assert "stands still at 100 from 2021-05-24 to 2021-10-11" in source.warnings[0]
    assert "100 in all" in source.warnings[0]
    assert len(source.train) == (101 - 50) + (320 - 201 - 30)
    assert (source.regime.low, source.regime.high) == pytest.approx((0.2, 0.2))


def test_a_coarse_tick_is_no_suspension():
    prices = np.round(daily_prices(3000).to_numpy() / 60)
    assert (np.diff(prices) == 0).mean() > 0.75
    assert stale_rows(prices)[100:].mean() < 0.03


def test_a_rest_that_lasts_past_the_cut_changes_no_training():
    brief, lasting = daily_prices(500), daily_prices(500)
    brief[396:402] = brief.iloc[395]
    lasting[396:430] = lasting.iloc[395]
    one, other = opened(brief), opened(lasting)
    assert (len(one.train), one.regime) == (len(other.train), other.regime)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda p: p.drop(p.index[np.arange(400) % 40 < 12]), "no prices from 2019-02-25"),
        (lambda p: p.mask(np.arange(400) % 25 == 10, 0), "has the price 0 on 2019-01-15"),
        (lambda p: p.mask(np.arange(400) > 300).ffill(), "stands still"),
        (lambda p: 0 * p + 5, "hardly trades"),
    ],
)
def test_a_refusal_names_the_true_cause(change, cause):
    with pytest.raises(UserError, match=cause) as error:
        opened(change(daily_prices(400)))
    assert "too short" not in str(error.value)


def test_a_refusal_of_short_files_says_why_they_are_apart():
    Path("folder").mkdir()
    for name, start in zip("abcdefghij", range(0, 400, 40), strict=True):
        daily_prices(400)[start : start + 40].to_csv(f"folder/{name}.csv")
    with pytest.raises(UserError, match=r"its 10 series.*40 rows in daily steps.*joined into one"):
        Prices(path="folder").open(30)


@pytest.mark.parametrize("clock", ["%H:%M", "%H:%M:%S", "%H%M", "%H%M%S", "%I:%M %p"])
@pytest.mark.parametrize("header", [False, ["Date", "Time", *"ohlcv"], list("甲乙丙丁戊己庚")])
def test_a_time_of_day_in_its_own_column(clock, header):
    table = bars(dates=SESSIONS[:200])
    times = [table.index.strftime(form).str.lstrip("0") for form in ("%Y.%m.%d", clock)]
    table.set_index(times).reset_index(names=["a", "b"]).to_csv("p.csv", header=header, index=False)
    assert_series(read_path("p.csv"), table["close"])


@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        (" US/Eastern", 5),
        (" America/Argentina/Buenos_Aires", 3),
        ("+01:00[Europe/Paris]", -1),
        (" GMT+1", -1),
        (" UTC-05:30", 5.5),
        (" GMT+0100 (Central European Standard Time)", -1),
        (" +0100 CET", -1),
        (" EST", 0),
        (" (CET)", 0),
        (" Eastern Standard Time", 0),
    ],
)
def test_named_time_zones(zone, hours):
    close = bars(dates=SESSIONS[:200])["close"]
    found = read_frame(close.set_axis(close.index.strftime("%Y%m%d %H:%M:%S") + zone))
    assert_series(found, close.shift(freq=pd.Timedelta(hours=hours)))


@pytest.mark.parametrize("zone", ["%Z", "America/New_York"])
@pytest.mark.parametrize("order", [1, -1])
def test_the_repeated_hour_under_a_zones_name(zone, order):
    times = pd.date_range("2021-11-06 20:00", periods=10, freq="h", tz="America/New_York")
    close = pd.Series(np.arange(100.5, 110), times.strftime(f"%Y-%m-%d %H:%M {zone}"), name="Close")
    (series,) = read_frame(close[::order]).series
    assert set(np.diff(series.dates)) == {np.timedelta64(1, "h")}
    assert list(series.prices) == list(close)


@pytest.mark.parametrize(
    "first", ["1950-01-02", "1969-08-01", "1970-01-02", "1971-03-01", "1972-10-02"]
)
@pytest.mark.parametrize("unit", ["s", "ms", "us", "ns"])
def test_epochs_before_1973(first, unit):
    close = bars(dates=pd.bdate_range(first, periods=200))["close"]
    epochs = pd.Index(close.index.as_unit(unit).astype("int64"), name="time")
    assert_series(read_frame(close.set_axis(epochs)), close)


def test_epochs_that_change_their_unit():
    close = bars()["close"]
    epochs = close.index.as_unit("ms").astype("int64") * np.repeat([1, 1000], [170, 30])
    assert_series(read_frame(close.set_axis(epochs.rename("time"))), close)


@pytest.mark.parametrize("form", ["%Y%m%d", "%d%m%Y", "%s"])
def test_dates_of_digits_under_any_heading(form):
    table = bars()
    dates = table.index.as_unit("s").astype("int64") if form == "%s" else table.index.strftime(form)
    table = table.assign(volume=table["volume"] + 20_100_000, listed=19990104, dt=dates.astype(int))
    renamed(table, "abcdefg").to_csv("p.csv", index=False)
    assert_series(read_path("p.csv"), table["close"])


MONTHLY = bars(dates=pd.date_range("2001", periods=120, freq="MS"), rows=120)["close"]


@pytest.mark.parametrize("form", ["%Y%m", "%b-%y", "%Y/%m", "%Y年%m月"])
def test_months_in_short(form):
    assert_series(read_frame(MONTHLY.set_axis(MONTHLY.index.strftime(form))), MONTHLY)


@pytest.mark.parametrize(
    "months",
    [
        "Janv Févr Mars Avr Mai Juin Juill Août Sept Oct Nov Déc",
        "Jän Febr Mrz Apr Mai Jun Jul Aug Sept Okt Nov Dez",
        "ene. febr. mzo. abr. mayo jun. jul. agto. set. oct. nov. dic.",
        "gen febbr mar apr magg giu lug ag sett ott nov dic",
    ],
)
def test_abbreviated_months(months):
    dates = [f"{months.split()[date.month - 1]} {date.year}" for date in MONTHLY.index]
    assert_series(read_frame(MONTHLY.set_axis(pd.Index(dates, name="date"))), MONTHLY)


@pytest.mark.parametrize("language", vocabulary.LANGUAGES + vocabulary.FURTHER_LANGUAGES)
def test_no_month_is_taken_for_another(language):
    for width in ("wide", "abbreviated"):
        for number, name in get_month_names(width, "stand-alone", language).items():
            assert vocabulary.months().get(vocabulary.fold(name), number) == number


def counted(heading, numbers):
    return pd.DataFrame(
        {"close": bars(len(numbers))["close"].array}, pd.Index(numbers, name=heading)
    )


@pytest.mark.parametrize(
    ("heading", "numbers"),
    [
        ("time_id", range(31_000, 31_300)),
        ("date_id", range(45_000, 45_300)),
        ("time index", range(5_000_000, 5_000_300)),
        ("time", range(34_200, 34_500)),
        ("time", 34_200 + 0.37 * np.arange(300)),
        ("period", range(70_000, 70_300)),
        (None, range(20_000, 20_300)),
    ],
)
def test_a_counter_is_no_date(heading, numbers):
    with pytest.raises(UserError, match=r"looks like a counter.*market\.date_column"):
        read_frame(counted(heading, numbers))


def test_an_order_books_counter_names_the_market_for_it():
    at_the_close(2, 3, first_day=478).to_csv("book.csv", index=False)
    with pytest.raises(UserError, match=r"'time_id' looks like a counter.*market=optiver"):
        read_path("book.csv", column="wap")


@pytest.mark.parametrize(
    ("heading", "first", "frequency", "given"),
    [
        ("date_id", "1984-01-02", "B", {}),
        ("time", "1984-01-02", "B", {}),
        (None, "1999-01-04", "B", {}),
        ("Date", "1984-01-02", "D", {}),
        ("time", "2021-01-04", "D", {}),
        ("time_id", "1984-01-02", "D", {"date_column": "time_id"}),
    ],
)
def test_a_spreadsheets_days_still_are(heading, first, frequency, given):
    dates = pd.date_range(first, periods=300, freq=frequency)
    table = counted(heading, (dates - pd.Timestamp("1899-12-30")).days)
    assert_series(read_frame(table, **given), table["close"].set_axis(dates))
