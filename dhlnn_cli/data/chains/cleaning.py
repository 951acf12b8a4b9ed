"""Cleaning leaves one quote for each contract and trading day. Only that day's rows decide which it
is."""

import numpy as np

from dhlnn_cli.data.chains.adjustments import Dividends, followed
from dhlnn_cli.data.chains.chain import Chain, indexed
from dhlnn_cli.data.chains.false_marks import stale_marks, wide_quotes
from dhlnn_cli.data.chains.format import Findings, Quotes
from dhlnn_cli.errors import UserError

FINE_TICK = 0.002  # of a usual day's move: then a price hardly ever stays by chance
MOST_CLASHES = 0.25
UNUSED = "they start no episode, and mark none"


def cleaned(quotes: Quotes, dividends: Dividends, findings: Findings) -> tuple[Chain, Dividends]:
    """Return the chain, and the dividends that its shares receive, with any that its strikes
    show."""
    live = quotes.expiry > quotes.day
    findings.rows("an expiry before their date", "left out", quotes, quotes.expiry < quotes.day - 1)
    priced = np.isfinite(quotes.price) & (quotes.price > 0)
    findings.rows("no price", "left out", quotes, live & ~priced)
    crossed = quotes.half_spread < 0
    findings.rows("crossed quotes", "left out", quotes, live & crossed)
    if not len(kept := np.flatnonzero(live & priced & ~crossed)):
        raise UserError(
            "No row of the chain has a price before its expiry. Check market.date_column,"
            " market.expiry_column and the columns of prices."
        )
    chain = _in_order(quotes, kept, findings)
    _name_missing_days(chain, findings)
    if (shut := _holidays(chain)).any():
        findings.dates("whose rows repeat the day before", "left out as holidays", chain.days[shut])
        chain = chain.without(shut[chain.day])
    quotes, dividends = followed(chain, dividends, findings)
    if quotes is not chain.quotes:
        chain = _in_order(quotes, np.arange(len(quotes.price)), findings)
    wide = wide_quotes(chain)
    stale = stale_marks(chain) & ~wide
    findings.rows("a quote too wide to be a price", UNUSED, chain.quotes, wide)
    findings.rows("a mark that stays while the underlying moves", UNUSED, chain.quotes, stale)
    if (wide | stale).all():
        raise UserError(
            "Every quote of the chain is too wide to be a price. Check market.bid_column and"
            " market.ask_column, or name a mark with market.close_column."
        )
    chain = chain.without(wide | stale)
    outcome = "they mark an episode at half the ask, but start none"
    findings.rows("no bid", outcome, chain.quotes, ~chain.quotes.has_bid)
    return chain, dividends


def _in_order(quotes: Quotes, rows: np.ndarray, findings: Findings) -> Chain:
    keys = indexed(quotes).keys[rows]
    order = np.lexsort((-quotes.time[rows].view("int64"), keys))
    return indexed(_once_each(quotes.select(rows[order]), keys[order], findings))


def _once_each(quotes: Quotes, keys: np.ndarray, findings: Findings) -> Quotes:
    """Keep each day's last quote. Of rows at the same time the first stands, unless they are far
    apart."""
    leads = np.diff(keys, prepend=-1) != 0
    if leads.all():
        return quotes
    lead = np.flatnonzero(leads)[leads.cumsum() - 1]
    if (earlier := quotes.time != quotes.time[lead]).any():
        findings.note(f"{earlier.sum():,} quotes from earlier in their day are passed over.")
    twins = ~leads & ~earlier
    apart = np.abs(quotes.price - quotes.price[lead])
    clashing = twins & (apart > 0.1 * quotes.price[lead] + 0.002 * quotes.spot)
    if clashing.sum() > MOST_CLASHES * leads.sum():
        row = int(clashing.argmax())
        raise UserError(
            f"Many contracts have two prices on a date, as has {quotes.name(row)} on"
            f" {quotes.day[row]}. The chain may hold several underlyings, or lack its sides or"
            " times. Set market.ticker_column, market.side_column or market.date_column."
        )
    findings.rows("a duplicate", "the first is taken", quotes, twins & ~clashing)
    findings.rows("a duplicate at another price", "both are left out", quotes, clashing)
    leads[lead[clashing]] = False
    return quotes.select(leads)


def _holidays(chain: Chain) -> np.ndarray:
    """Return dates on which the underlying stays, if most quotes do too or chance cannot explain
    it."""
    moves, price = np.diff(chain.spots, prepend=np.nan), chain.quotes.price
    if not (still := moves == 0).any() or not (np.abs(moves) > 0).any():
        return np.zeros_like(still)
    ticks = (10.0**-digits for digits in range(8))
    tick = next(
        (x for x in ticks if np.allclose(chain.spots / x, (chain.spots / x).round(), 0, 1e-3)), 0
    )
    if not chain.futures and tick < FINE_TICK * np.median(np.abs(moves[np.abs(moves) > 0])):
        return still
    followed = (np.diff(chain.keys) == 1) & chain.quotes.has_bid[1:]
    same = np.bincount(chain.day[1:], followed & (np.diff(price) == 0), len(moves))
    holidays: np.ndarray = still & (same > 0.8 * np.bincount(chain.day[1:], followed, len(moves)))
    return holidays


def trades_every_day(days: np.ndarray) -> bool:
    return bool(np.is_busday(days).mean() < 0.85)


def _name_missing_days(chain: Chain, findings: Findings) -> None:
    days, holes = chain.days, np.flatnonzero(chain.holes)
    span = np.arange(days[0], days[-1])
    missing = np.setdiff1d(span if trades_every_day(days) else span[np.is_busday(span)], days)
    missing = missing[~chain.holes[np.searchsorted(days, missing) - 1]]
    outcome = "holidays or missing days, so one step of an episode spans each"
    findings.dates("with no rows", outcome, missing)
    findings.dates(
        "before a hole in the chain",
        "no episode spans it",
        days[holes],
        lambda at: f"until {days[holes[at] + 1]}",
    )
