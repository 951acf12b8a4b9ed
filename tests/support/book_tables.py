"""Invented books in the layouts of brokers' exports and of tables that people keep.

Unless it says otherwise, each is short 7 calls at 180 to 2024-04-19 and long 3 puts at 162.5 to
2024-05-03, on ACME at 174.2. An export also holds 250 shares.
"""

from dataclasses import dataclass, field
from pathlib import Path

CALL, PUT = ("call", 180, "2024-04-19"), ("put", 162.5, "2024-05-03")
USUAL = {CALL: -700, PUT: 300}
ACCOUNT = "98765432"


@dataclass
class Book:
    """`legs` has the shares under each. The reader's question holds `asks`, and `keys` answer."""

    text: str = ""
    shares: float | None = None
    legs: dict = field(default_factory=lambda: USUAL)
    marks: tuple = ()
    asks: str = ""
    keys: dict = field(default_factory=dict)
    price: float = 174.2


MARKS = (3.4, 1.95)

EXPORTS = {
    "fidelity": Book(shares=250, marks=MARKS),
    "fidelity_opened_in_a_spreadsheet": Book(shares=250, marks=MARKS),
    "fidelity_history": Book(shares=250),
    "schwab_two_accounts": Book(shares=250, marks=MARKS),
    "schwab_one_doubtful_date": Book(legs={PUT: 300}),
    "schwab_history": Book(shares=250),
    "etrade": Book(shares=250, marks=MARKS),
    "etrade_history": Book(shares=250),
    "ibkr_activity": Book(shares=250, marks=MARKS),
    "ibkr_workstation": Book(shares=250, marks=MARKS),
    "ibkr_flex": Book(shares=250, marks=MARKS),
    "tastytrade": Book(shares=250, marks=MARKS, asks="underlying=", keys={"underlying": "acme"}),
    "tastytrade_history": Book(shares=250),
    "thinkorswim_positions": Book(shares=250, marks=MARKS),
    "thinkorswim_statement": Book(shares=250, marks=MARKS),
    "robinhood": Book(shares=250),
    "webull_orders": Book(),
    "alpaca": Book(shares=250, marks=MARKS),
    "ameritrade_api": Book(shares=250, marks=MARKS),
    "questrade": Book(shares=250, marks=MARKS),
    "tradestation": Book(shares=250, marks=MARKS),
    "vanguard": Book(shares=250, marks=MARKS),
    "moomoo": Book(shares=250, marks=MARKS),
    "saxo": Book(shares=250, marks=MARKS),
    "degiro": Book(shares=250, asks="shares=N", keys={"shares": 250}),
    "bloomberg": Book(shares=250, marks=MARKS),
    "deribit": Book(
        shares=3,
        legs={("call", 4200, "2024-04-19"): -12, ("put", 3500, "2024-05-03"): 4.5},
        marks=(273, 195),
        price=3900,
    ),
    "bybit": Book(
        legs={("call", 4200, "2024-04-19"): -12, ("put", 3500, "2024-05-03"): 4.5},
        marks=(273, 195),
        price=3900,
    ),
    "okx": Book(
        legs={("call", 4200, "2024-04-19"): -12},
        asks="multiplier=",
        keys={"multiplier": 0.1},
        price=3900,
    ),
    "zerodha": Book(
        shares=15,
        legs={("call", 48000, "2024-03-20"): -45, ("put", 47000, "2024-04-24"): 30},
        marks=(380, 520),
        asks="expiry=2024-04-",
        keys={"expiries": ("2024-04-24",)},
        price=47800,
    ),
    "angel": Book(shares=50, legs={("call", 22500, "2024-04-25"): -150}, marks=(410,), price=22490),
}

for name, book in EXPORTS.items():
    book.text = (Path(__file__).parents[1] / "fixtures" / "exports" / f"{name}.csv").read_text(
        "utf-8"
    )

HEAD = "type,strike,expiry,qty"
CALL_ROW, PUT_ROW = "call,180,2024-04-19,7", "put,162.5,2024-05-03,3"
SIGNED_CALL = "call,180,2024-04-19,-7"
GONE_ROW = "put,170,2024-04-19,-9"


def with_column(heading, call, put, **expected):
    """Of quantities with no sign."""
    return Book(f"{HEAD},{heading}\n{CALL_ROW},{call}\n{PUT_ROW},{put}\n", **expected)


def with_closed_row(heading, held, closed, **expected):
    rows = (f"{SIGNED_CALL},{held}", f"{GONE_ROW},{closed}", f"{PUT_ROW},{held}")
    return Book("\n".join((f"{HEAD},{heading}", *rows)), **expected)


TYPED = {
    "sign": with_column("sign", -1, 1),
    "position_as_sign": with_column("position", -1, "+1"),
    "plus_and_minus": with_column("side", "-", "+"),
    "is_short": with_column("is_short", "TRUE", "FALSE"),
    "long_flag": with_column("long", "no", "yes"),
    "ticked": with_column("Short?", "x", ""),
    "letters": with_column("B/S", "S", "B"),
    "letters_under_any_heading": with_column("way", "S", "L"),
    "role": with_column("role", "writer", "holder"),
    "credit_or_debit": with_column("cr/dr", "credit", "debit", asks="direction=", legs=None),
    "german": with_column("Geschäft", "Verkauf", "Kauf"),
    "market_value": with_column("market value", -2380, 585),
    "strategy": with_column("strategy", "Covered Call", "Protective Put"),
    "leg_names": with_column("leg", "short call", "long put"),
    "unknown_sign": with_column("w", -1, 1, asks="[w:sign]", keys={"columns": {"w": "sign"}}),
    "unknown_words": with_column("směr", "prodej", "nákup", asks="direction=", legs=None),
    "empty_action": with_column("action", "", "", asks="direction=", legs=None),
    "coded_side": with_column("side", 2, 1, asks="book_columns", legs=None),
    "cash_flow": with_column("premium", 2800, -600, asks="direction=", legs=None),
    "deltas": with_column("delta", -255, -61, asks="direction=", legs=None),
    "spread_with_no_signs": with_column(
        "strategy", "collar", "collar", asks="direction=", legs=None
    ),
    "a_note_of_a_sale": with_column(
        "notes", "sold after earnings", "", asks="direction=", legs=None
    ),
    "signed_shares": with_column("position", -700, 300, asks="book_columns", legs=None),
    "premium_received": Book(
        f"{HEAD},premium received\n{CALL_ROW},2800\n",
        legs={CALL: -700},
        asks="direction=",
        keys={"direction": "short"},
    ),
    "status": with_closed_row("status", "Open", "Closed"),
    "outcome": with_closed_row("outcome", "", "assigned"),
    "state_under_any_heading": with_closed_row("stage", "active", "rolled"),
    "closing_date": with_closed_row("Date Closed", "", "2024-03-01"),
    "exit_price": with_closed_row("exit_price", "", "0.85"),
    "closed_flag": with_closed_row("closed", "0", "1"),
    "open_flag": with_closed_row("is_open", "True", "False"),
    "active_flag": with_closed_row("Active", "Y", "N"),
    "open_or_closed": with_closed_row("Open/Closed", "O", "C"),
    "closing_price": with_closed_row(
        "close_price", "", "0.85", asks=":exit]", keys={"columns": {"close_price": "exit"}}
    ),
    "realised": with_closed_row(
        "Realized P/L", "", "310", asks=":exit]", keys={"columns": {"Realized P/L": "exit"}}
    ),
    "unknown_date": with_closed_row(
        "uzavřeno", "", "2024-03-01", asks=":exit]", keys={"columns": {"uzavřeno": "exit"}}
    ),
    "unknown_flag": with_closed_row(
        "done", "no", "yes", asks=":exit]", keys={"columns": {"done": "exit"}}
    ),
    "unknown_status": with_closed_row(
        "stav", "otevřeno", "zavřeno", asks="book_columns", legs=None
    ),
    "a_note_of_a_close": with_closed_row(
        "comment", "", "closed on Friday", asks="skip_rows=3", keys={"skip_rows": (3,)}
    ),
    "bought_back": with_closed_row(
        "comment", "", "bought back at 0.85", asks="skip_rows=3", keys={"skip_rows": (3,)}
    ),
    "a_plan": with_closed_row(
        "exit date", "", "2024-04-01", asks="skip_rows=3", keys={"skip_rows": (3,)}
    ),
    "closed_section": Book(f"{HEAD}\n{SIGNED_CALL}\n{PUT_ROW}\n\nClosed trades\n{GONE_ROW}\n"),
    "commented_out": Book(f"{HEAD}\n{SIGNED_CALL}\n# {GONE_ROW}\n{PUT_ROW}\n"),
    "one_leg_under_a_title": Book(
        f"As of 8 March 2024\n{HEAD}\n{SIGNED_CALL}\n", legs={CALL: -700}
    ),
    "numbered": Book(f"#,{HEAD}\n#1,{SIGNED_CALL}\n#2,{PUT_ROW}\n"),
    "under_titles": Book(f"{HEAD}\nShort positions\n{CALL_ROW}\nLong positions\n{PUT_ROW}\n"),
    "by_ticker": Book(
        f"{HEAD}\nACME\n{SIGNED_CALL}\n{PUT_ROW}\nBOLT\n{GONE_ROW}\n",
        asks="underlying=",
        keys={"underlying": "ACME"},
    ),
    "ticker_only_once": Book(
        f"ticker,{HEAD}\nACME,{SIGNED_CALL}\n,{PUT_ROW}\nBOLT,{GONE_ROW}\n",
        asks="underlying=",
        legs=None,
    ),
    "unknown_underlying": Book(
        f"titul,{HEAD}\nACME,{SIGNED_CALL}\nBOLT,{GONE_ROW}\nACME,{PUT_ROW}\n",
        asks="[titul:underlying]",
        keys={"columns": {"titul": "underlying"}, "underlying": "ACME"},
    ),
    "total_under_symbol": Book(f"symbol,{HEAD}\nACME,{SIGNED_CALL}\nACME,{PUT_ROW}\nTotal,,,,-4\n"),
    "subtotal_with_no_word": Book(
        f"symbol,{HEAD}\nACME,{SIGNED_CALL}\nACME,{PUT_ROW}\nACME,,,,-4\n",
        0,
        asks="shares=N",
        keys={"shares": 0},
    ),
    "two_unicode_forms": Book(
        f"underlying,{HEAD}\nNestl\u00e9,{SIGNED_CALL}\nNestle\u0301,{PUT_ROW}\n"
    ),
    "cloudflare": Book(
        "Symbol,Quantity,Last\nNET,250,174.2\nNET240419C00180000,-7,3.4\nNET240503P00162500,3,1.95\n",
        250,
    ),
    "citigroup": Book("Symbol,Qty\nC,250\nC 19APR24 180 C,-7\nC 03MAY24 162.5 P,3\n", 250),
    "class_shares": Book(
        "Symbol,Qty\nBRK.B,250\nBRKB240419C00180000,-7\nBRKB240503P00162500,3\n", 250
    ),
    "weekly_root": Book("Symbol,Qty\nSPX240419C00180000,-7\nSPXW240503P00162500,3\n"),
    "stock_row": Book(f"{HEAD}\n{SIGNED_CALL}\nstock,,,250\n{PUT_ROW}\n", 250),
    "short_stock": Book(
        f"side,{HEAD}\nshort,{CALL_ROW}\nshort,shares,,,250\nlong,{PUT_ROW}\n", -250
    ),
    "shares_column": Book(
        f"{HEAD},shares held\n{SIGNED_CALL},250\n{PUT_ROW},\n",
        250,
        asks="shares=N",
        keys={"shares": 250},
    ),
    "future": Book(
        f"{HEAD},multiplier\n{SIGNED_CALL},100\nfuture,,2024-06-21,5,50\n{PUT_ROW},100\n", 250
    ),
    "future_of_no_size": Book(
        f"{HEAD}\n{SIGNED_CALL}\nfuture,,2024-06-21,5\n{PUT_ROW}\n",
        250,
        asks="shares=N",
        keys={"shares": 250},
    ),
    "long_and_short_columns": Book(
        "type,strike,expiry,long,short\ncall,180,2024-04-19,2,9\nput,162.5,2024-05-03,3,\n"
    ),
    "contracts_sold": Book(
        "call strike,expiry,contracts sold\n180,2024-04-19,7\n", legs={CALL: -700}
    ),
    "short_strike": Book("type,short strike,expiry,qty\n" + CALL_ROW, legs={CALL: -700}),
    "spread_on_one_row": Book(
        "type,short strike,long strike,expiry,qty\ncall,180,190,2024-04-19,7\n",
        asks="a row for each leg",
        legs=None,
    ),
    "spread_in_one_cell": Book(
        "Symbol,Qty\nACME240419C00180000,-7\nACME 19APR24 190/195 CALL,2\n", asks="row 3", legs=None
    ),
    "calls_and_puts_side_by_side": Book(
        "expiry,strike,call qty,put qty\n2024-04-19,180,-7,\n2024-05-03,162.5,,3\n",
        asks="column",
        legs=None,
    ),
    "ratio": Book(
        "action,ratio,right,strike,expiry,quantity\nSELL,7,C,180,2024-04-19,1\nBUY,3,P,162.5,2024-05-03,1\n"
    ),
    "ratio_of_a_warrant": Book(
        f"{HEAD},ratio\ncall,180,2024-04-19,-7000,0.1\nput,162.5,2024-05-03,3000,0.1\n"
    ),
    "partly_closed": Book(
        f"{HEAD},qty closed\ncall,180,2024-04-19,-9,2\n{PUT_ROW},0\n", asks="may lessen", legs=None
    ),
    "remaining": Book(f"{HEAD},qty closed,remaining\ncall,180,2024-04-19,-9,2,-7\n{PUT_ROW},0,3\n"),
    "effect": Book(
        f"side,open/close,{HEAD}\nsell,open,call,180,2024-04-19,9\n"
        f"buy,close,call,180,2024-04-19,2\nbuy,open,{PUT_ROW}\n"
    ),
    "close_of_a_short": Book(
        f"position,action,{HEAD}\nshort,open,call,180,2024-04-19,9\n"
        f"short,close,call,180,2024-04-19,2\nlong,open,{PUT_ROW}\n"
    ),
    "history_that_starts_late": Book(
        f"action,{HEAD}\nBTC,{CALL_ROW}\nBTO,{PUT_ROW}\n", asks="closes more than", legs=None
    ),
    "closing_trade_marked_closed": Book(
        f"action,{HEAD},status\nSTO,call,180,2024-04-19,9,open\nBTC,call,180,2024-04-19,2,closed\nBTO,{PUT_ROW},open\n",
        asks="[status:ignore]",
        keys={"columns": {"status": "ignore"}},
    ),
    "snapshots": Book(
        "date,type,strike,expiry,position\n2024-03-07,call,180,2024-04-19,-9\n"
        f"2024-03-08,{SIGNED_CALL}\n2024-03-08,{PUT_ROW}\n",
        asks="[date:as_of]",
        keys={"columns": {"date": "as_of"}},
    ),
    "lots_with_no_label": Book(
        f"{HEAD},mark\n{SIGNED_CALL},3.4\ncall,180,2024-04-19,-4,3.4\ncall,180,2024-04-19,-3,3.4\n{PUT_ROW},1.95\n",
        asks="skip_rows=2",
        keys={"skip_rows": (2,)},
    ),
    "minis": Book(
        f"{HEAD},mark,market value\ncall,180,2024-04-19,-70,3.4,-2380\n"
        "put,162.5,2024-05-03,30,1.95,585\n"
    ),
    "counted_in_shares": Book(
        f"{HEAD},mark,market value\ncall,180,2024-04-19,-700,3.4,-2380\n"
        "put,162.5,2024-05-03,300,1.95,585\n",
        asks="multiplier=",
        keys={"multiplier": 1},
    ),
    "value_against_the_sign": Book(
        f"{HEAD},mark,market value\n{SIGNED_CALL},3.4,2380\n{PUT_ROW},1.95,-585\n",
        asks="market value",
        legs=None,
    ),
    "notional": Book(
        "Long/Short,Call/Put,Strike,Expiry,Notional\nShort,Call,180,2024-04-19,700\n"
        "Long,Put,162.5,2024-05-03,300\n"
    ),
    "units": Book("type,strike,expiry,qty\nCE,180,2024-04-19,-700\nPE,162.5,2024-05-03,300\n"),
    "lots_and_their_size": Book(
        "type,strike,expiry,lots,lot size\nCE,180,2024-04-19,-14,50\nPE,162.5,2024-05-03,6,50\n"
    ),
    "strike_with_its_side": Book("expiry,strike,qty\n2024-04-19,180C,-7\n2024-05-03,162.5P,3\n"),
    "sentences": Book(
        'trade,contracts\n"short ACME Apr 19, 2024 180 calls",7\n'
        "long ACME 3 May 2024 162.5 puts,3\n"
    ),
    "symbol_against_its_columns": Book(
        f"symbol,{HEAD}\nACME240419C00185000,{SIGNED_CALL}\n",
        asks="one cell has the strike",
        legs=None,
    ),
    "adjusted_contract": Book("Symbol,Qty\nACME1 240419C00180000,-7\n", asks="adjusted", legs=None),
}
