"""Futures and funds that stand for the same thing share a name, less the month and the size."""

import re

from dhlnn_cli.data.legs.symbols import root_key

MONTH_CODE = r"[FGHJKMNQUVXZ]\d\d?"
FUTURES = (
    "es mes, nq mnq, ym mym, rty m2k, cl mcl qm, ng mng qg, gc mgc qo, si sil qi, hg mhg, btc mbt,"
    " eth met, 6e m6e, 6b m6b, 6a m6a, fdax fdxm fdxs"
)
STOCK_INDICES = (
    "spx xsp spy voo ivv splg es mes, ndx xnd qqq qqqm nq mnq, rut mrut iwm rty m2k, djx dia ym"
    " mym, oex xeo oef"
)
INDICES = f"{STOCK_INDICES}, btc ibit fbtc gbtc mbt, gc mgc gld iau"
INDEX_NAMES = "sp500 sp100 gspc nasdaq100 nifty banknifty dax fdax sx5e ftse n225 hsi kospi"


def product_of(name: str) -> str:
    """Return the key of a future's name without its month, so /ESM4, ESU24 and ES all give `es`."""
    coded = re.fullmatch(rf"[./@]*([A-Z0-9]{{1,4}}?){MONTH_CODE}(?:[: ]\w+)?", name.upper())
    return root_key(coded[1] if coded else name)


def _together(groups: str, first: str, second: str) -> bool:
    return any({first, second} <= set(group.split()) for group in groups.split(","))


def same_commodity(first: str, second: str) -> bool:
    """Tell whether two futures are quoted in one unit, whatever their months and sizes."""
    first, second = product_of(first), product_of(second)
    return first == second or _together(FUTURES, first, second)


def same_index(first: str, second: str) -> bool:
    """Tell whether two names are known to follow one index, each in a unit of its own."""
    return _together(INDICES, product_of(first), product_of(second))


def is_stock_index(name: str) -> bool:
    """Tell whether it is known as one, or as a fund or a future on one."""
    return product_of(name) in re.findall(r"\w+", f"{STOCK_INDICES} {INDEX_NAMES}")
