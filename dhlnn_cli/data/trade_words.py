"""What the words in a book's cells say of a row."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from dhlnn_cli.data.tables.headings import mentions
from dhlnn_cli.data.tables.vocabulary import fold, phrases

Side = Literal["call", "put"]
Kind = Literal["option", "futures option", "stock", "future", "warrant", "other"]


def _all(text: str) -> frozenset[str]:
    return frozenset(fold(text).split())


SIDES: dict[str, Side] = {
    **dict.fromkeys(_all("call calls c ce kaufoption 认购 看涨"), "call"),
    **dict.fromkeys(_all("put puts p pe verkaufsoption 认沽 看跌"), "put"),
}
HELD = {"long": 1, "l": 1, "lng": 1, "holder": 1, "short": -1, "sht": -1, "sh": -1}
BUYS = _all(
    "buy b bought bot bto btc bo bc cover purchase purchased reinvest reinvestment kauf gekauft"
    " achat compra acquisto koop köp 买入 买"
)
SELLS = _all(
    "sell s sold sld sto stc so sc ss sale write written wrote writer verkauf verkauft stillhalter"
    " vente venta venda vendita verkoop sälj 卖出 卖"
)
OPENS = _all("open opening o bto sto bo so ss")
CLOSES = _all("close closing btc stc bc sc cover")
LAPSES = _all("expired expiration expiry expire oexp")
ENDINGS = LAPSES | _all("assigned assignment exercised exercise oasgn oexcs")
FILLERS = _all("option options european american vanilla to a position positions you the")
LIVE = _all("open opened active live held holding current offen ouvert abierta aperta aberta")
FILLED = _all("filled executed complete completed traded fully done ausgeführt")
OVER = _all(
    "closed close expired assigned exercised rolled settled called exited flat inactive win won"
    " loss lost stopped geschlossen verfallen fermé fermée cerrada cerrado chiusa chiuso"
)
SETTLING = _all("pending settled unsettled settlement cleared posted processing")
NEVER_HELD = _all(
    "cancelled canceled cancel cxl rejected failed void voided deleted pending working queued"
    " submitted planned plan idea watch watchlist draft proposed storniert"
)
YES, NO = _all("true yes y x 1 ja oui si wahr vrai"), _all("false no n 0 nein non falsch faux")
DETAIL = {"summary": 0, "position": 0, "order": 1, "execution": 2, "trade": 2, "lot": 3}
DETAIL |= {"lots": 3, "tax lot": 3, "taxlot": 3, "detail": 3}
NOT_A_HOLDING = phrases(
    "closed lot, closedlot, closed lots, wash sale, total, subtotal, symbol summary, asset summary"
)
KINDS: dict[Kind, tuple[str, ...]] = {
    "futures option": phrases(
        "fop, future option, futures option, futures options, options on futures"
    ),
    "option": phrases("option, options, opt, optn, optidx, optstk, optionen"),
    "future": phrases("future, futures, fut, futidx, futstk, perpetual, perp, swap"),
    "warrant": phrases("warrant, warrants, war, optionsschein, certificate, zertifikat, turbo"),
    "other": phrases("bond, bonds, fixed income, bill, bills, preferred, forex, money market"),
    "stock": phrases(
        "stock, stocks, stk, share, shares, equity, equities, eq, etf, etfs, underlying, spot, cfd,"
        " aktie, aktien"
    ),
}
TOTALS = phrases("total, totals, subtotal, sum, net, summe, gesamt, totale, totaal, 合计")
EXOTIC = phrases("binary, digital, barrier, knock, asian, lookback")
SPREADS = phrases(
    "spread, spreads, vertical, condor, butterfly, fly, collar, calendar, diagonal, ratio,"
    " reversal, pmcc, poor, synthetic, lizard, backspread"
)
STRUCTURES: tuple[tuple[tuple[str, ...], Side | None, int], ...] = (
    (phrases("covered call, covered calls, cc, buy write, overwrite, naked call"), "call", -1),
    (phrases("cash secured, secured put, csp, naked put, covered put"), "put", -1),
    (phrases("protective put, married put"), "put", 1),
    (phrases("wheel, naked"), None, -1),
)
KNOWN_WORDS = {*SIDES, *HELD} | BUYS | SELLS | OPENS | CLOSES


@dataclass(frozen=True)
class Trade:
    """A `sign` of 0 is an expiry or an assignment. With `held`, it is a position's sign."""

    sign: int
    closing: bool | None = None
    held: bool = False


@lru_cache(maxsize=2**13)
def words(cell: str) -> tuple[str, ...]:
    return tuple(word for word in fold(cell).split() if word not in FILLERS)


def side_of(cell: str) -> Side | None:
    said = words(cell)
    sides = {SIDES[word] for word in said if word in SIDES and (len(word) > 2 or len(said) < 3)}
    return sides.pop() if len(sides) == 1 else None


def is_plain(cell: str) -> bool:
    """Whether it says nothing but a side, a direction or a structure of one leg."""
    return bool(words(cell)) and (set(words(cell)) <= KNOWN_WORDS or bool(_named_structure(cell)))


def trade_of(cell: str) -> Trade | None:
    """A broker's sentence goes on to the security's name, so only its start counts."""
    if structure := _named_structure(cell):
        return None if set(words(cell)) & CLOSES else Trade(structure[1], held=True)
    said = words(cell) if len(words(cell)) < 5 else words(cell)[:2]
    said = tuple(word for word in said if len(word) > 2 or set(said) <= KNOWN_WORDS)
    closing = True if CLOSES & set(said) else False if OPENS & set(said) else None
    traded = {1 if word in BUYS else -1 for word in said if word in BUYS | SELLS}
    held = {HELD[word] for word in said if word in HELD}
    if NEVER_HELD & set(said) or len(traded) > 1 or len(held) > 1:
        return None
    if traded:
        return Trade(traded.pop(), closing)
    if held:
        return None if mentions(cell, SPREADS) else Trade(held.pop(), closing, held=True)
    return Trade(0, closing=True) if ENDINGS & set(said) else None


@lru_cache(maxsize=2**12)
def _named_structure(cell: str) -> tuple[Side | None, int] | None:
    if len(words(cell)) > 4 or mentions(cell, SPREADS):
        return None
    return next(((side, sign) for names, side, sign in STRUCTURES if mentions(cell, names)), None)


def structure_side(cell: str) -> Side | None:
    named = _named_structure(cell)
    return None if mentions(cell, SPREADS) else named[0] if named else side_of(cell)


def structure_sign(cell: str, side: Side) -> int | None:
    """Return what the name of a strategy says of its leg on this side."""
    trade = trade_of(cell)
    return trade.sign or None if trade and structure_side(cell) in (side, None) else None


@lru_cache(maxsize=2**12)
def kind_of(cell: str) -> Kind | None:
    return next((kind for kind, names in KINDS.items() if mentions(cell, names)), None)


def flag_of(cell: str) -> bool | None:
    word = re.sub(r"[.,]0+$", "", cell.casefold())
    return True if word in YES or word in ("✓", "✔") else False if word in NO else None
