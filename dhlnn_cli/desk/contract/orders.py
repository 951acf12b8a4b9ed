"""Orders are written as a basket for Interactive Brokers' BasketTrader. Nothing is ever sent."""

from pathlib import Path
from typing import Any

import pandas as pd

from dhlnn_cli.desk.contract.decision import Decision
from dhlnn_cli.desk.contract.routing import route_of
from dhlnn_cli.reports.tables import TextTable, write_csv

COLUMNS = "Action Quantity Symbol SecType Exchange Currency TimeInForce OrderType LmtPrice".split()
MONTH = "LastTradingDayOrContractMonth"


def orders_of(decision: Decision) -> list[dict[str, Any]]:
    """Return its one order, or none."""
    instrument, quantity = decision.situation.instrument, decision.ordered
    order = {
        "symbol": instrument.symbol or None,
        "action": "BUY" if quantity > 0 else "SELL",
        "quantity": abs(quantity),
        "price": route_of(instrument, decision.situation.terms).limit(instrument.price),
    }
    return [order] if quantity else []


def orders_table(decisions: list[Decision]) -> TextTable:
    rows = [
        [
            order["action"].lower(),
            f"{order['quantity']:,.10g}",
            f"{order['symbol']} {decision.situation.instrument.month}".strip(),
            f"{order['price']:,.10g}",
        ]
        for decision in decisions
        for order in orders_of(decision)
    ]
    return TextTable("Orders", ["action", "quantity", "symbol", "limit"], rows)


def is_basket(file: Path) -> bool:
    return file.read_bytes().startswith(",".join(COLUMNS).encode())


def write_basket(file: Path, decisions: list[Decision]) -> None:
    rows = []
    for decision in decisions:
        instrument = decision.situation.instrument
        for order in orders_of(decision):
            route = route_of(instrument, decision.situation.terms)
            quantity, price = (
                f"{order[key]:.12f}".rstrip("0").rstrip(".") for key in ("quantity", "price")
            )
            terms = (route.symbol, route.kind, route.exchange, instrument.currency, "DAY", "LMT")
            rows.append(
                [order["action"], quantity, *terms, price, instrument.month, route.multiplier]
            )
    frame = pd.DataFrame(rows, columns=[*COLUMNS, MONTH, "Multiplier"])
    needed = [*[MONTH] * any(frame["SecType"] == "FUT"), *["Multiplier"] * any(frame["Multiplier"])]
    write_csv(file, frame[COLUMNS + needed])
