"""The underlying's price on each date of a chain, and the chain in that price's units."""

import math
import shlex
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from dhlnn_cli.data.chains.format import ChainFormat, Findings, Quotes
from dhlnn_cli.data.chains.reader import Read
from dhlnn_cli.data.prices.calendar import trading_days
from dhlnn_cli.data.prices.histories import read_histories
from dhlnn_cli.data.prices.series import Histories, PriceFormat, Reading
from dhlnn_cli.data.symbols import root_key
from dhlnn_cli.errors import UserError

FURTHEST_STRIKES = 3.0  # the median strike over the price, or its inverse
SAMPLE_ROWS = 200_000
LEAST_BASIS = 2e-4
LATE = 10 * 60_000  # milliseconds before the day's last quote


def with_spots(read: Read, given: ChainFormat, findings: Findings) -> Quotes:
    """Give each date or future one `spot`, and leave out the dates that have none."""
    quotes = read.quotes
    spots = _from_file(given, read.ticker, findings) if given.underlying else _from_rows(quotes)
    codes, days = pd.factorize(quotes.day.view("int64"), sort=True)
    days = days.view("datetime64[D]")
    by_day = spots.groupby(level=0).first().reindex(days.view("int64")).to_numpy()
    if not (known := by_day > 0).any():
        raise UserError(
            f"{given.underlying} has no price on any of the chain's dates, {days[0]} to {days[-1]}."
            " Give the underlying's prices for those."
            if given.underlying
            else "The chain has no column of the underlying's price. Give a file of its closes as"
            " market.underlying=FILE, or name the column with market.underlying_column."
        )
    findings.dates("with no price of the underlying", "left out", days[~known])
    spot = by_day[codes]
    if _are_futures(spots):
        findings.note("Each expiry has a price of its own, so each is hedged with its own future.")
        pairs = pd.MultiIndex.from_arrays([quotes.day.view("int64"), quotes.expiry.view("int64")])
        spot = spots.reindex(pairs).to_numpy()
        findings.rows("no price of their future", "left out", quotes, known[codes] & ~(spot > 0))
    quotes = replace(quotes, spot=spot)
    quotes = quotes if (spot > 0).all() else quotes.select(spot > 0)
    return _in_money(_with_true_strikes(quotes, read, given, findings), read, findings)


def _from_rows(quotes: Quotes) -> pd.Series:
    """Take the price by date and expiry, late in the day."""
    rows = np.isfinite(quotes.spot) & (quotes.spot > 0) & (quotes.expiry >= quotes.day)
    day, expiry = (one.view("int64")[rows] for one in (quotes.day, quotes.expiry))
    time, spot = pd.Series(quotes.time.view("int64")[rows]), quotes.spot[rows]
    late = (time >= time.groupby(day).transform("max") - LATE).to_numpy()
    return pd.Series(spot[late]).groupby([day[late], expiry[late]]).median()


def _are_futures(spots: pd.Series) -> bool:
    """A gap between the expiries' prices that lasts from day to day is no accident of timing."""
    by_day = spots.groupby(level=0)
    gaps = np.log(by_day.last() / by_day.first())[by_day.size() > 1]
    usual = gaps.abs().median()
    return bool(len(gaps) > 1 and usual > LEAST_BASIS and gaps.diff().abs().median() < usual / 2)


def _histories(given: ChainFormat) -> Histories:
    """`underlying_column` names a column, or else a series of a file in long form."""

    def read(column: str | None, tickers: tuple[str, ...] = ()) -> Histories:
        keys = PriceFormat(
            column=column, tickers=tickers, date_order=given.date_order, decimal=given.decimal
        )
        return read_histories(Path(str(given.underlying)), Reading(keys, traded=True))

    try:
        return read(given.underlying_column)
    except UserError as error:
        if given.underlying_column:
            with suppress(UserError):
                return read(None, (given.underlying_column,))
        raise UserError(str(error).replace("market.column", "market.underlying_column")) from None


def _from_file(given: ChainFormat, ticker: str, findings: Findings) -> pd.Series:
    histories = _histories(given)
    if len(series := histories.series) > 1:
        keys = {root_key(name) for name in (ticker, *given.tickers)}
        series = [one for one in series if root_key(one.name) in keys]
    if len(series) != 1:
        example = shlex.quote(f"market.underlying_column={histories.series[0].name}")
        raise UserError(
            f"{given.underlying} has several series, and the chain names no one of them. Choose the"
            f" underlying's, such as {example}."
        )
    findings.note(f"The underlying, {series[0].name}: {histories.notes[0]}")
    assert series[0].dates is not None
    return pd.Series(series[0].prices).groupby(trading_days(series[0].dates).view("int64")).last()


def _with_true_strikes(
    quotes: Quotes, read: Read, given: ChainFormat, findings: Findings
) -> Quotes:
    sample = slice(None, None, 1 + len(quotes.strike) // SAMPLE_ROWS)
    ratio = float(np.median(quotes.strike[sample] / quotes.spot[sample]))
    scale = given.strike_scale or (1000 if read.in_thousandths and ratio > 100 else 1)
    if not 1 / FURTHEST_STRIKES < ratio / scale < FURTHEST_STRIKES:
        power = 10.0 ** round(math.log10(ratio))
        raise UserError(
            f"The strikes are about {ratio / scale:.4g} times the underlying's price, so they are"
            f" in another unit, or that is another underlying. Set market.strike_scale={power:g} to"
            " divide them, or check market.underlying."
        )
    if scale == 1:
        return quotes
    findings.note(f"Strikes are divided by {scale:g}.")
    return replace(quotes, strike=quotes.strike / scale)


def _in_money(quotes: Quotes, read: Read, findings: Findings) -> Quotes:
    """A coin's options are often quoted in the coin, which what they are in the money shows."""
    intrinsic = quotes.sign * (1 - quotes.strike / quotes.spot)
    deep = (intrinsic > 0.02) & (quotes.price > 0) & (quotes.spot > 10)
    if not (read.in_coin and deep.any()):
        return quotes
    if np.median(quotes.price[deep] / (intrinsic * quotes.spot)[deep]) > 0.5:
        return quotes
    findings.note("The options' prices are in the coin, and are multiplied by its price.")
    spot = quotes.spot
    return replace(quotes, price=quotes.price * spot, half_spread=quotes.half_spread * spot)
