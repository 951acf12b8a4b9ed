"""Marks that cannot be prices. Only a row's own day and earlier ones decide that."""

import numpy as np
import pandas as pd

from dhlnn_cli.black import black_value
from dhlnn_cli.data.chains.chain import Chain

# Each of these is a share of the underlying's price.
WIDE, WIDER, WIDEST = 0.005, 0.01, 0.1
MISSED_MOVE = 0.001
OFF_THE_SMILE = 0.01

WIDE_SHARE = 0.25  # of the mid, as a half spread
TIMES_USUAL = 5
MISSED_SHARE = 0.03  # of the mark
VOLATILITY_RATIO = 1.5
NEIGHBOURS = 2  # on each side


def wide_quotes(chain: Chain) -> np.ndarray:
    """Find a half spread that is large beside the underlying, and beside the mid or the other
    quotes."""
    quotes = chain.quotes
    half = quotes.half_spread / quotes.spot
    wide = (half > WIDEST) | ((half > WIDE) & (quotes.half_spread > WIDE_SHARE * quotes.price))
    if (doubtful := (half > WIDER) & ~wide).any():
        rows = np.isin(chain.group, chain.group[doubtful])
        usual = pd.Series(half[rows]).groupby(chain.group[rows]).transform("median").to_numpy()
        wide[rows] |= doubtful[rows] & (half[rows] > TIMES_USUAL * usual)
    flags: np.ndarray = wide
    return flags


def stale_marks(chain: Chain) -> np.ndarray:
    """Find a mark that repeats, from the day on which the underlying should have moved it."""
    quotes, stale = chain.quotes, np.zeros(len(chain.day), bool)
    repeats = np.append(False, (np.diff(chain.contract) == 0) & (np.diff(quotes.price) == 0))
    if not len(rows := np.flatnonzero(repeats)):
        return stale
    firsts = np.maximum.accumulate(np.where(repeats, 0, np.arange(len(repeats))))[rows]
    first = quotes.select(firsts)
    spot, tick = quotes.spot[rows], quotes.price[chain.day == 0].min()
    allowed = np.maximum(MISSED_MOVE * first.spot, MISSED_SHARE * first.price)
    allowed = allowed.clip(np.minimum(tick, WIDE * first.spot)) + np.nan_to_num(first.half_spread)
    missed = np.abs(first.rough_change(spot))
    # A usual volatility may overstate a far option's move, which is hardly more than its mark.
    missed = np.where(first.sign * (spot - first.strike) > 0, missed, missed.clip(max=first.price))
    stale[rows] = pd.Series(missed > allowed).groupby(firsts).cummax().to_numpy()
    return stale


def off_the_smile(
    chain: Chain, forward: np.ndarray, volatility: np.ndarray, rate: float
) -> np.ndarray:
    """Find a mark that is far from its value at the median volatility of the strikes around it."""
    quotes, flags = chain.quotes, np.zeros(len(chain.day), bool)
    rows = np.flatnonzero(np.isfinite(volatility))
    smile = 2 * (chain.group * (int(quotes.series.max()) + 1) + quotes.series) + (quotes.sign > 0)
    rows = rows[np.argsort(smile[rows], kind="stable")]
    smile, implied = smile[rows], volatility[rows]
    # A false mark differs from the next strike's or the last one's, and few others do.
    jumps = (np.abs(np.diff(np.log(implied))) > np.log(VOLATILITY_RATIO) / 2) & (
        np.diff(smile) == 0
    )
    at = np.flatnonzero(np.append(jumps, False) | np.append(False, jumps))
    around = at[:, None] + np.arange(-NEIGHBOURS, NEIGHBOURS + 1)
    inside = (around >= 0) & (around < len(rows))
    around = np.where(inside, around, at[:, None])
    inside &= smile[around] == smile[at, None]
    enough = inside.sum(1) > NEIGHBOURS
    if not enough.any():
        return flags
    usual = np.nanmedian(np.where(inside, implied[around], np.nan)[enough], 1)
    rows, doubted = rows[at[enough]], quotes.select(rows[at[enough]])
    deviation = usual * np.sqrt(doubted.years)
    value = black_value(forward[rows], doubted.strike, deviation, doubted.sign)
    apart = np.abs(doubted.price - value * np.exp(-rate * doubted.years))
    far = apart > OFF_THE_SMILE * doubted.spot + np.nan_to_num(doubted.half_spread)
    flags[rows] = far & (np.abs(np.log(volatility[rows] / usual)) > np.log(VOLATILITY_RATIO))
    return flags
