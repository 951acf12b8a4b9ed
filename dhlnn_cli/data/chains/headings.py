"""The headings of a chain's columns, as patterns over their letters and digits, the surest first.

A heading must match whole, since a chain has many that only contain a word, such as `bid_size`.
"""

from dhlnn_cli.data.tables import vocabulary
from dhlnn_cli.data.tables.headings import compact


def _any_of(phrases: tuple[str, ...]) -> str:
    return "|".join(map(compact, phrases))


PRICE = "(price|px|prc|pric|pr)?"
UNDERLYING = "(underlying|underlier|undrlyg|under|und|stock|stk|index|ul|u)"
DATE = (
    "(quote|trade|trading|data|asof|snapshot|snap|price|pricing|business|obs|observation|t)?(date|day)"
    "|traddt|交易日期|交易日|日期|datum|fecha|data|handelstag",
    "(quote|snapshot|snap|creation)?(datetime|timestamp)|quotereadtime|windowstart|tsevent",
    "(quote|snapshot|snap)?(time|unixtime)|dt|ts",
    _any_of(vocabulary.DATE),
)
EXPIRY = (
    "(option|contract)?(expiry|expiration|expire|expires|expir|exp|ex|xpry|maturity)(date|dt)"
    "|到期日期|到期日|最后交易日|行权日",
    "exp|" + _any_of(vocabulary.EXPIRY),
    "(expiry|expiration|expire)(timestamp|time|datetime|unix)",
)
STRIKE = (
    f"(option)?(strike|strk){PRICE}|执行价格?|行权价格?|" + _any_of(vocabulary.STRIKE),
    "k",
)
SIDE = (
    "(cp|pc|callput|putcall)(flag)?|(option|opt|optn|contract)(type|typ|tp|right)|right",
    "type|typ|side|kind|类型|期权类型",
)
TICKER = (
    f"({UNDERLYING}|act)(symbol|ticker|code)|ticker|tckrsymb|标的代码",
    "underlying|symbol|basecurrency",
    "secid|securityid",
)
ROOT = ("(option|opt)?root(symbol)?|tradingclass",)
NONSTANDARD = ("ssflag|(is)?(nonstandard|nonstd|adjusted)(flag)?",)
SETTLEMENT = f"(daily)?(settle|settlement|sttlm|setl|stl){PRICE}|今?结算价?|abrechnungspreis"
TRADED = (
    f"(option|opt)?(close|closing|cls){PRICE}|收盘价|" + _any_of(vocabulary.CLOSE),
    f"(option|opt)?(last{PRICE}|ltp|premium|price)|" + _any_of(vocabulary.LAST + vocabulary.PRICE),
)
CLOSE = (
    f"(option|opt)?(mid|mark){PRICE}",
    "(option|opt)(price|px|premium)",
    SETTLEMENT,  # which every contract has each day, where a close may be of a trade long ago
    *TRADED,
    "",  # of a column that is headed only with its side
)
SPOT = (
    f"spot{PRICE}|indexprice|estimateddeliveryprice",
    f"{UNDERLYING}(last|close|mid|spot|value|level){PRICE}|{UNDERLYING}(price|px|prc|pric)"
    "(close|last)?"
    "|标的(证券)?(收盘价|价格)",
    "underlying|stock|index|basiswert(kurs)?|sousjacent|subyacente|sottostante|s",
)
ADJUSTED_CLOSE = "(un)?adj(usted)?close"
SNAPSHOTS = ("", "1545", "eod")
"""Endings of the headings of a bid, an ask and the underlying's, which are of one time."""


def bid(snapshot: str) -> tuple[str, ...]:
    return (f"((option|best|close)?bid{PRICE}0*|geld(kurs)?|买一?价){snapshot}",)


def ask(snapshot: str) -> tuple[str, ...]:
    return (f"((option|best|close)?(ask|offer){PRICE}0*|brief(kurs)?|卖一?价){snapshot}",)


def of_underlying(patterns: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{UNDERLYING}({one})" for one in patterns)


def of_side(side: str, patterns: tuple[str, ...]) -> tuple[str, ...]:
    """Return the patterns where one row has both a call and a put."""
    word = f"({side}s?|{side[0]})"
    return tuple(f"{word}({one})|({one}){word}" if one else f"{side}s?" for one in patterns)
