"""Futures and funds that stand for the same thing share a name, less the month and the size."""

import re
from typing import Literal, NamedTuple

import numpy as np

from dhlnn_cli.data.symbols import root_key

MONTH_LETTERS = "FGHJKMNQUVXZ"
MONTH_CODE = rf"[{MONTH_LETTERS}]\d\d?"
FUTURES = (
    "es mes, nq mnq, ym mym, rty m2k, cl mcl qm, ng mng qg, gc mgc qo, si sil qi, hg mhg, btc mbt,"
    " eth met, 6e m6e, 6b m6b, 6a m6a, fdax fdxm fdxs"
)
STOCK_INDICES = (
    ("spx sp500 gspc xsp:0.1", "spy:0.1 ivv:0.1 voo:0.0917 splg:0.0117 spym:0.0117", "es:50 mes:5"),
    ("ndx nasdaq100 xnd:0.01", "qqq:0.0243 qqqm:0.01", "nq:20 mnq:2"),
    ("rut russell2000 mrut:0.1", "iwm:0.1", "rty:50 m2k:5"),
    ("dji djia djx:0.01", "dia:0.01", "ym:5 mym:0.5"),
    ("oex xeo sp100", "oef:0.1", ""),
)
"""Each has its own names, its funds and its futures, with the index's points in one of each."""
OTHER_KIN = "btc ibit fbtc gbtc mbt, gc mgc gld iau"
OTHER_INDICES = (
    "nifty nifty50 banknifty finnifty midcpnifty sensex bankex dax gdaxi sx5e estx50 stoxx50e ftse"
    " ukx n225 hsi kospi"
)


class Product(NamedTuple):
    """One of it is on `size` points of the stock index that has this number."""

    family: int
    kind: Literal["index", "fund", "future"]
    size: float


PRODUCTS = {
    name: Product(family, kind, float(size or 1))  # type: ignore[arg-type]
    for family, groups in enumerate(STOCK_INDICES)
    for kind, group in zip(("index", "fund", "future"), groups, strict=True)
    for name, _, size in (one.partition(":") for one in group.split())
}


def product_of(name: str) -> str:
    """Return the key of a future's name without its month, so /ESM4, ESU24 and ES all give `es`."""
    coded = re.fullmatch(rf"[./@]*([A-Z0-9]{{1,4}}?){MONTH_CODE}(?:[: ]\w+)?", name.upper())
    return root_key(coded[1] if coded else name)


def _together(groups: str, first: str, second: str) -> bool:
    return any({first, second} <= set(group.split()) for group in groups.split(","))


def same_commodity(first: str, second: str) -> bool:
    """Whether two futures are quoted in one unit, whatever their months and sizes."""
    first, second = product_of(first), product_of(second)
    return first == second or _together(FUTURES, first, second)


def same_index(first: str, second: str) -> bool:
    """Whether two names are known to follow one index, each in a unit of its own."""
    return bool(size_in(first, second)) or _together(OTHER_KIN, *map(product_of, (first, second)))


def size_in(name: str, underlying: str) -> float | None:
    """Return the units of the underlying in one fund's share or one future, if that is known.

    An underlying that is a future counts in the index's points, as its price does.
    """
    one, other = (PRODUCTS.get(product_of(each)) for each in (name, underlying))
    if not (one and other and one.family == other.family):
        return None
    return float(f"{one.size / (1 if other.kind == 'future' else other.size):.9g}")


def is_stock_index(name: str) -> bool:
    """Whether it is known as one, or as a fund or a future on one."""
    return product_of(name) in (*PRODUCTS, *OTHER_INDICES.split(), "fdax")


def is_bare_index(name: str) -> bool:
    """Whether it is an index itself, which nobody can buy or deliver."""
    if product := PRODUCTS.get(key := root_key(name)):
        return product.kind == "index"
    return key in (*OTHER_INDICES.split(), "vix")


def month_in(name: str, today: np.datetime64) -> str:
    """Return the month of a code such as ESM4 as 202406, or nothing."""
    if not (coded := re.fullmatch(rf"[./@]*[A-Z0-9]{{1,4}}?({MONTH_CODE})(?:[: ]\w+)?", name)):
        return ""
    digits, year = coded[1][1:], int(str(today)[:4])
    cycle = 10 ** len(digits)
    earliest = year - cycle // 5  # last year's code is an expired future, not one of next decade
    year = earliest + (int(digits) - earliest) % cycle
    return f"{year}{MONTH_LETTERS.index(coded[1][0]) + 1:02}"
