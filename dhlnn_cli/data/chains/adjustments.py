"""Contracts are followed through splits and special dividends, which rename them.

A clearing house may divide the strikes, lower them by the cash, or keep them and change what a
contract delivers. The day's listings and prices show which it did.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from dhlnn_cli.data.chains.chain import Chain
from dhlnn_cli.data.chains.format import Findings, Quotes

WHOLE = np.array([1.25, 4 / 3, 1.5, 2.5, *range(2, 51)])
RATIOS = np.append(WHOLE, 1 / WHOLE)
LEAST_MOVE, DAYS_MOVE = 0.18, 0.2  # in the log price
NEAR = 0.1
MOST, FEW = 0.8, 0.2  # of the contracts near the money
FITS = 0.02  # of the underlying's price: how far a day may take an option from its rough value
CENT = 0.0051

Dividends = dict[np.datetime64, float]
"""The cash for one share, by its ex-date."""


@dataclass(frozen=True)
class Adjustment:
    """Each share became `ratio` shares, or paid `cash`. Old contracts go on in the `series`."""

    strikes: Literal["kept", "divided", "lowered"]
    ratio: float = 1.0
    cash: float = 0.0
    series: int = 0

    def renamed(self, strikes: np.ndarray) -> np.ndarray:
        return strikes if self.strikes == "kept" else strikes / self.ratio - self.cash

    def tried(self, old: Quotes, new: Quotes) -> tuple[float, float]:
        """Return the share of the old contracts that go on under it, and how far off their prices
        are."""
        later = new.select(new.series == self.series)
        found = _matches(replace(old, strike=self.renamed(old.strike)), later)
        if not (going := found >= 0).any():
            return 0.0, np.inf
        old, later = old.select(going), later.select(found[going])
        price = later.price * (self.ratio if self.strikes == "divided" else 1)
        expected = old.price + old.rough_change(later.spot * self.ratio + self.cash)
        return float(going.mean()), float(np.median(np.abs(price - expected) / old.spot))


def _matches(wanted: Quotes, among: Quotes) -> np.ndarray:
    """Return the position of each one's contract, or -1. A new strike may be rounded to the
    cent."""

    def frame(quotes: Quotes) -> pd.DataFrame:
        listing = 2 * quotes.expiry.view("int64") + (quotes.sign > 0)
        table = pd.DataFrame({"listing": listing, "strike": quotes.strike})
        return table.reset_index().sort_values("strike")

    pairs = pd.merge_asof(
        frame(wanted), frame(among), on="strike", by="listing", direction="nearest"
    )
    found = pairs.sort_values("index_x")["index_y"].fillna(-1).to_numpy(int)
    return np.where(np.abs(np.append(among.strike, 0)[found] - wanted.strike) < CENT, found, -1)


def followed(chain: Chain, dividends: Dividends, findings: Findings) -> tuple[Quotes, Dividends]:
    """Return the quotes in the latest shares, or the very same ones if no contract was ever
    adjusted."""
    quotes, dividends, known = chain.quotes, dict(dividends), {0}
    paying = {int(np.searchsorted(chain.days, day)): day for day in dividends}
    doubtful, steady = _doubtful_dates(chain, list(paying))
    order = np.argsort(chain.day, kind="stable") if len(doubtful) else chain.day
    bounds = np.cumsum([0, *np.bincount(chain.day)])
    for at in doubtful:
        old, new = (quotes.select(order[bounds[one] : bounds[one + 1]]) for one in (at - 1, at))
        old = old.select(_near_the_money(old, chain.days[at]) & np.isin(old.series, list(known)))
        cash, day = dividends.get(paying[at], 0) if at in paying else 0, chain.days[at]
        fall = np.log(chain.spots[at - 1] / chain.spots[at])
        if not len(old.price) or not (found := _adjustment(old, new, fall, cash, steady[at])):
            continue
        if found.strikes == "kept" and not found.series and _is_spike(chain.spots, at):
            continue
        if found.strikes == "lowered":
            lowered = quotes.lowered + np.float32(found.cash) * (chain.day >= at)
            quotes = _into_series(replace(quotes, lowered=lowered), chain.day < at, found.series)
            dividends |= {} if cash else {day: found.cash}
            findings.note(
                f"On {day} the strikes fell by {found.cash:.6g}, as for a special dividend. The"
                " shares held receive it, and each contract goes on under its new strike."
            )
        else:
            quotes = _in_new_shares(quotes, chain.day < at, found)
            if cash and found.ratio not in RATIOS:  # the new shares stand for that dividend
                del dividends[paying[at]]
            findings.note(
                f"On {day} each share became {found.ratio:.4g}. Earlier strikes and prices are"
                " divided by that, and any market.dividends must be too."
                + " So are those of the old contracts, which kept their strikes."
                * (found.strikes == "kept")
            )
        known |= set(quotes.series[order[bounds[at - 1] : bounds[at]]][:1].tolist()) | {
            found.series
        }
    unknown = ~np.isin(quotes.series, list(known))
    outcome = "left out, since the chain does not show what they deliver"
    findings.rows("an adjusted contract", outcome, quotes, unknown)
    return quotes.select(~unknown) if unknown.any() else quotes, dividends


def _is_spike(spots: np.ndarray, at: int) -> bool:
    """With no new root, only its lasting tells a split from a false price of the underlying."""
    moves = np.diff(np.log(spots[max(at - 2, 0) : at + 2]))
    return bool(at == len(spots) - 1 or np.count_nonzero(np.abs(moves) > LEAST_MOVE) > 1)


def _near_the_money(quotes: Quotes, after: np.ndarray | np.datetime64) -> np.ndarray:
    near: np.ndarray = (quotes.expiry > after) & (np.abs(quotes.strike / quotes.spot - 1) < NEAR)
    return near


def _doubtful_dates(chain: Chain, paying: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return those with a leap, a dividend or new names; and whether names had lasted until each
    date."""
    count = len(chain.days)
    near = _near_the_money(chain.quotes, chain.days[(chain.day + 1).clip(max=count - 1)])
    goes_on = np.append(np.diff(chain.keys) == 1, False)
    listed = np.bincount(chain.day, near, count)
    lasting = np.append(1, (np.bincount(chain.day, near & goes_on, count) / listed.clip(1))[:-1])
    steady = np.append(False, lasting[:-1] > MOST) & (np.arange(count) > 1)
    leaps = np.abs(np.diff(np.log(chain.spots), prepend=np.nan)) > LEAST_MOVE
    doubtful = leaps | np.isin(np.arange(count), paying) | (steady & (lasting < FEW))
    return np.flatnonzero(doubtful[1:] & ~chain.holes) + 1, steady


def _adjustment(
    old: Quotes, new: Quotes, fall: float, cash: float, steady: bool
) -> Adjustment | None:
    """Return the one under which the old contracts go on. After a real crash, they do so
    unchanged."""
    unchanged = (Adjustment("kept", cash=cash, series=one) for one in np.unique(new.series))
    lasting, error = max(one.tried(old, new) for one in unchanged)
    renamed = steady and lasting < FEW
    for series in np.unique(new.series)[::-1].tolist():
        for one in _candidates(old, new.select(new.series == series), fall, cash, renamed):
            going, off = (one := replace(one, series=series)).tried(old, new)
            # A foreseen dividend leaves the prices under the old names as they were.
            mends = off < error / 2 and error > (cash / old.spot[0] / 4 if one.cash else FITS)
            enough = going > MOST or (one.cash and going > FEW and mends)
            if enough and off < FITS and (going > lasting + 0.3 or mends):
                return one
    return None


def _candidates(
    old: Quotes, new: Quotes, fall: float, cash: float, renamed: bool
) -> Iterator[Adjustment]:
    if abs(fall) > LEAST_MOVE:
        likely = RATIOS[np.abs(np.log(RATIOS) - fall) < DAYS_MOVE]
        for ratio in likely[np.abs(np.log(likely) - fall).argsort()].tolist():
            yield from (Adjustment("kept", ratio), Adjustment("divided", ratio))
    if cash:
        yield Adjustment("lowered", cash=cash)
    if not renamed:
        return
    # Any cash or ratio may do, so long as the new strikes are not simply further along the grid.
    grid, middle = np.unique(old.strike), old.strike[np.abs(old.strike - old.spot).argmin()]
    spacing = np.diff(grid).min(initial=np.inf)
    strikes = np.unique(new.strike[new.strike < middle])
    strikes = strikes[np.abs((middle - strikes + spacing / 2) % spacing - spacing / 2) > CENT]
    if len(grid) > 2:
        for strike in strikes[np.abs(np.log(middle / strikes) - fall).argsort()[:3]].tolist():
            yield Adjustment("lowered", cash=round(middle - strike, 4))
            yield Adjustment("divided", _fitted(grid, np.unique(new.strike), middle / strike))


def _fitted(old: np.ndarray, new: np.ndarray, ratio: float) -> float:
    """One strike's rounding blurs a ratio, which all of them together give better."""
    nearest = new[np.abs(old[:, None] / ratio - new).argmin(1)]
    return float(np.median(old / nearest))


def _into_series(quotes: Quotes, rows: np.ndarray, series: int) -> Quotes:
    moved = np.where(rows & (quotes.series == 0), series, quotes.series)
    return replace(quotes, series=moved.astype(quotes.series.dtype))


def _in_new_shares(quotes: Quotes, earlier: np.ndarray, change: Adjustment) -> Quotes:
    """Restate the earlier rows, and those of contracts that kept their strikes, for one new
    share."""
    series, divided = change.series, earlier
    if change.strikes == "kept":
        later = ~earlier & (quotes.series == series)
        if not series:  # nothing marks them but their old names
            later[later] = _matches(quotes.select(later), quotes.select(earlier)) >= 0
            series = int(quotes.series.max()) + 1
            quotes = _into_series(quotes, later, series)
        divided = earlier | later
    strike = np.where(divided, quotes.strike / change.ratio, quotes.strike)
    if change.strikes == "divided":  # to the very strike that the clearing house rounded it to
        listed = quotes.select(~earlier & (quotes.series == series))
        found = _matches(replace(quotes, strike=strike).select(earlier), listed)
        strike[earlier] = np.where(found >= 0, listed.strike[found], strike[earlier].round(4))
    money = {
        name: np.where(rows, getattr(quotes, name) / change.ratio, getattr(quotes, name))
        for name, rows in (("price", divided), ("half_spread", divided), ("spot", earlier))
    }
    lowered = quotes.lowered / np.float32(change.ratio)
    return _into_series(replace(quotes, strike=strike, lowered=lowered, **money), earlier, series)
