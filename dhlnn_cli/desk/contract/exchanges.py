"""Where a stock or a future is listed, its tick, and when a future stops trading."""

import re
from typing import NamedTuple

import numpy as np

LAST_DAYS = {
    "index": (0, "Fri", 2, 0),
    "currency": (0, "Wed", 2, -2),
    "coin": (1, "Fri", -1, 0),
    "oil": (-1, 25, 0, -4),
    "gas": (0, 1, 0, -4),
    "metal": (1, 1, 0, -3),
    "bond": (1, 1, 0, -8),
    "grain": (0, 15, 0, -1),
}
"""From the contract's month: so many months on, a weekday or a date, so many more of that weekday,
and then so many working days. Where products differ by days, it is the earliest."""
LISTED = {
    ("CME", "index"): "ES:0.25 MES:0.25 NQ:0.25 MNQ:0.25 RTY:0.1 M2K:0.1",
    ("CME", "currency"): "6E:5e-5:EUR 6B:1e-4:GBP 6A:5e-5:AUD 6C:5e-5:CAD 6J:5e-7:JPY 6S:5e-5:CHF"
    " M6E:1e-4 M6B:1e-4 M6A:1e-4",
    ("CME", "coin"): "BTC:5:BRR ETH:0.5:ETHUSDRR MBT:5 MET:0.5",
    ("CBOT", "index"): "YM:1 MYM:1",
    ("CBOT", "bond"): "ZB:0.03125 ZN:0.015625 ZF:0.0078125 ZT:0.00390625",
    ("CBOT", "grain"): "ZC:0.25 ZS:0.25 ZW:0.25 ZL:0.01 ZM:0.1",
    ("NYMEX", "oil"): "CL:0.01 MCL:0.01 QM:0.025",
    ("NYMEX", "gas"): "NG:0.001 MNG:0.001:MHNG QG:0.005",
    ("COMEX", "metal"): "GC:0.1 MGC:0.1 QO:0.25 SI:0.005:SI:5000 SIL:0.005:SI:1000 QI:0.0125"
    " HG:5e-4 MHG:5e-4",
}
"""Each has its tick, and where needed Interactive Brokers' symbol and multiplier."""
SUFFIXES = {
    suffix: currency
    for currency, suffixes in {
        "EUR": "DE F PA AS BR MI MC LS VI HE IR",
        "GBP": "L",
        "CHF": "SW",
        "SEK": "ST",
        "DKK": "CO",
        "NOK": "OL",
        "CAD": "TO V",
        "AUD": "AX",
        "JPY": "T",
        "HKD": "HK",
        "INR": "NS BO",
    }.items()
    for suffix in suffixes.split()
}
COIN_TICKS = {"BTC": 0.25, "ETH": 0.05}


class Future(NamedTuple):
    exchange: str
    group: str
    tick: float
    symbol: str
    multiplier: str


FUTURES = {
    name: Future(exchange, group, float(tick), symbol or name, multiplier)
    for (exchange, group), names in LISTED.items()
    for name, tick, symbol, multiplier in (f"{one}::".split(":")[:4] for one in names.split())
}


def last_day(product: str, month: str) -> np.datetime64:
    """Return the day on which that month's future stops trading, or else the month's last."""
    start = np.datetime64(f"{month[:4]}-{month[4:6]}")
    if product not in FUTURES:
        return (start + 1).astype("datetime64[D]") - 1
    months, anchor, more, working = LAST_DAYS[FUTURES[product].group]
    day = (start + months).astype("datetime64[D]")
    if isinstance(anchor, str):
        day = np.busday_offset(day, more, "forward", weekmask=anchor)
    else:
        day += int(str(anchor)) - 1
    return np.datetime64(np.busday_offset(day, working, "forward"))


def split_suffix(name: str) -> tuple[str, str]:
    """Return the ticker and the currency of a vendor's name such as SAP.DE, or it and nothing."""
    found = re.fullmatch(r"(.+)\.([A-Z]{1,2})", name.upper())
    return (found[1], SUFFIXES[found[2]]) if found and found[2] in SUFFIXES else (name, "")
