"""Orders are written as a basket for Interactive Brokers' BasketTrader. Nothing is ever sent."""

from pathlib import Path
from typing import Any

import pandas as pd

from dhlnn_cli.advice.contract.decision import Decision
from dhlnn_cli.reports.tables import TextTable, write_csv

COLUMNS = "Action Quantity Symbol SecType Exchange Currency TimeInForce OrderType LmtPrice".split()
MONTH = "LastTradingDayOrContractMonth"
ROUTES = {"stock": ("STK", "SMART"), "coin": ("CRYPTO", "PAXOS"), "future": ("FUT", "")}
EXCHANGES = {
    name: exchange
    for exchange, names in {
        "CME": "ES MES NQ MNQ RTY M2K BTC MBT ETH MET 6E M6E 6B M6B 6A M6A",
        "CBOT": "YM MYM ZB ZN ZF ZT ZC ZS ZW",
        "NYMEX": "CL MCL QM NG MNG QG",
        "COMEX": "GC MGC QO SI SIL QI HG MHG",
    }.items()
    for name in names.split()
}


def orders_of(decision: Decision) -> list[dict[str, Any]]:
    """Return its one order, or none."""
    instrument, quantity = decision.situation.instrument, decision.ordered
    order = {
        "symbol": instrument.symbol or None,
        "action": "BUY" if quantity > 0 else "SELL",
        "quantity": abs(quantity),
        "price": float(f"{instrument.price:.7g}"),  # without the noise of a vendor's float32
    }
    return [order] if quantity and instrument.kind != "index" else []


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
            kind, exchange = ROUTES[instrument.kind]
            exchange = exchange or EXCHANGES.get(instrument.symbol, "")
            quantity, price = (
                f"{order[key]:.12f}".rstrip("0").rstrip(".") for key in ("quantity", "price")
            )
            terms = (kind, exchange, instrument.currency, "DAY", "LMT", price, instrument.month)
            rows.append([order["action"], quantity, order["symbol"], *terms])
    frame = pd.DataFrame(rows, columns=[*COLUMNS, MONTH])
    write_csv(file, frame if (frame["SecType"] == "FUT").any() else frame[COLUMNS])
