"""An instrument as Interactive Brokers knows it, and what its order still lacks."""

import re
from dataclasses import dataclass, replace

from dhlnn_cli.desk.contract.exchanges import COIN_TICKS, FUTURES, split_suffix
from dhlnn_cli.desk.contract.instrument import Instrument
from dhlnn_cli.desk.contract.terms import HedgeKeys

IN_CENTS = ("USD", "CAD")


@dataclass(frozen=True)
class Route:
    """The `tick` is None, and the `exchange` empty, where it is not known."""

    symbol: str
    kind: str
    exchange: str
    tick: float | None
    multiplier: str = ""

    def limit(self, price: float) -> float:
        if self.tick is None:
            return round(price, 2) if price >= 10 else float(f"{price:.4g}")
        return round(max(round(price / self.tick), 1) * self.tick, 10)


def route_of(instrument: Instrument, terms: HedgeKeys) -> Route:
    name = instrument.symbol
    if instrument.kind == "future":
        route = Route(name, "FUT", "", None)
        if known := FUTURES.get(name):
            route = Route(known.symbol, "FUT", known.exchange, known.tick, known.multiplier)
    elif instrument.kind == "coin":
        route = Route(name, "CRYPTO", "PAXOS" * (name in COIN_TICKS), COIN_TICKS.get(name))
    else:
        ticker = split_suffix(name)[0]
        symbol = re.sub(
            r"^([A-Z]+)[./-]([A-C])$", r"\1 \2", ticker.upper() if ticker.isalpha() else ticker
        )
        cent = 1e-4 if instrument.price < 1 and instrument.currency == "USD" else 0.01
        route = Route(symbol, "STK", "SMART", cent if instrument.currency in IN_CENTS else None)
    return replace(route, exchange=terms.exchange or route.exchange, tick=terms.tick or route.tick)


def routing_warnings(instrument: Instrument, terms: HedgeKeys) -> list[str]:
    route, name = route_of(instrument, terms), instrument.symbol
    is_stock = instrument.kind == "stock"
    is_ticker = re.fullmatch(r"[A-Z]{1,5}( [A-C])?", route.symbol) or (
        instrument.currency not in IN_CENTS and re.fullmatch(r"[A-Z0-9&]{1,12}", route.symbol)
    )
    doubts = {
        "the broker's symbol, as instrument=SYMBOL instrument_size=1": is_stock and not is_ticker,
        f"its month, as instrument={name}Z5 for December 2025": (
            instrument.kind == "future" and not instrument.month
        ),
        "its exchange, as exchange=NAME": not route.exchange,
        f"its currency if that is not {instrument.currency}, as currency=EUR": (
            not instrument.knows_currency and not (is_ticker if is_stock else route.exchange)
        ),
        "the step of its price, as tick=0.05": route.tick is None,
    }
    lacking = "; ".join(what for what, is_lacking in doubts.items() if is_lacking)
    return [f"A broker may refuse the order for {name}. Give {lacking}."] * bool(name and lacking)
