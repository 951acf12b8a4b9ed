"""A chain's rows are indexed by contract and by date."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dhlnn_cli.data.chains.format import Quotes

LONGEST_BREAK, LONGEST_GAP = 14, 3  # in days, and in the chain's usual steps


@dataclass(frozen=True)
class Chain:
    """It holds rows in the order of expiry, series, strike, side and date. `day` indexes `days` and
    `spots`.

    A `group` is an expiry on a date. Its number is the date's times `len(expiries)`, plus its own.
    On `futures`, each group has a price of its own, and `spots` follows the nearest as it rolls.
    """

    quotes: Quotes
    contract: np.ndarray
    day: np.ndarray
    group: np.ndarray
    days: np.ndarray
    spots: np.ndarray
    expiries: np.ndarray
    futures: bool

    @property
    def keys(self) -> np.ndarray:
        """The keys rise, and are one apart from a contract's day to its next."""
        keys: np.ndarray = self.contract * len(self.days) + self.day
        return keys

    @property
    def holes(self) -> np.ndarray:
        """Tell for each date but the last whether the next is too far off to be one step away."""
        gaps = np.diff(self.days).astype(int)
        holes: np.ndarray = gaps > max(LONGEST_BREAK, LONGEST_GAP * np.median([*gaps, 1]))
        return holes

    def without(self, rows: np.ndarray) -> "Chain":
        """`rows` has a flag for each."""
        return indexed(self.quotes.select(~rows)) if rows.any() else self


def _ranks(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    codes, distinct = pd.factorize(
        values.view("int64") if values.dtype.kind == "M" else values, sort=True
    )
    return codes, distinct.view(values.dtype)


def indexed(quotes: Quotes) -> Chain:
    (day, days), (expiry, expiries) = _ranks(quotes.day), _ranks(quotes.expiry)
    first_strike = (
        (quotes.strike + quotes.lowered).round(4) if quotes.lowered.any() else quotes.strike
    )
    strike, strikes = _ranks(first_strike.astype(np.float32))  # 2.35 in any spelling
    listing = expiry * (int(quotes.series.max()) + 1) + quotes.series
    contract = 2 * (listing * len(strikes) + strike) + (quotes.sign > 0)
    spots = np.empty(len(days))
    spots[day] = quotes.spot
    if futures := bool((spots[day] != quotes.spot).any()):
        prices = np.full((len(days), len(expiries)), np.nan)
        prices[day, expiry] = quotes.spot
        spots = _rolled(prices)
    return Chain(
        quotes, contract, day, day * len(expiries) + expiry, days, spots, expiries, futures
    )


def _rolled(prices: np.ndarray) -> np.ndarray:
    """Roll prices [dates, expiries] into a series whose every return is that of one future."""

    def nearest(values: np.ndarray) -> np.ndarray:
        return values[np.arange(len(values)), np.isfinite(values).argmax(1)]

    front, growth = nearest(prices), nearest(prices[1:] / prices[:-1])
    growth = np.where(np.isfinite(growth), growth, front[1:] / front[:-1])
    return np.append(front[0], growth).cumprod()
