"""A random book in a random layout, and a table as a spreadsheet or another locale saves it."""

import csv
import datetime
import random
import re
from collections import Counter
from contextlib import suppress

import openpyxl

HEADINGS = {
    "root": ("Underlying", "ticker", "Symbol", "stock"),
    "name": ("Symbol", "Instrument", "Contract", "Description"),
    "side": ("Type", "right", "Call/Put", "option_type", "Typ"),
    "strike": ("Strike", "strike_price", "K", "Basispreis"),
    "expiry": ("Expiry", "Expiration Date", "exp", "Verfall"),
    "quantity": ("Qty", "Quantity", "Position", "Anzahl"),
    "action": ("Side", "Action", "B/S", "direction", "txn", "zzz"),
    "status": ("Status", "state", "zzy"),
    "exit": ("Close Date", "closed_on", "Exit date", "zzx"),
    "level": ("LevelOfDetail", "DataDiscriminator", "Row type"),
    "mark": ("Mark", "Last Price", "LTP"),
    "value": ("Market Value", "Mkt Val", "PositionValue"),
    "account": ("Account", "Account Number"),
    "gain": ("P/L Open", "Unrealized Gain $"),
}
DATES = (
    "%Y-%m-%d",
    "%m/%d/%Y",
    "%d.%m.%Y",
    "%d-%b-%y",
    "%Y%m%d",
    "%b %d, %Y",
    "%d%b%y",
    "%m/%d/%y",
)
NAMES = (
    "{root:6}{day:%y%m%d}{letter}{thousandths:08d}",
    "-{root}{day:%y%m%d}{letter}{strike:g}",
    "{root} {day:%d%b%y} {strike:g} {letter}",
    "{root} {day:%m/%d/%Y} {strike:.2f} {letter}",
    "{root} {day:%b %d '%y} ${strike:g} {side}",
    "{side} {strike:g} {root} {day:%Y-%m-%d}",
)
SIGNS = (
    ("Buy", "Sell"),
    ("long", "short"),
    ("B", "S"),
    ("1", "-1"),
    ("BTO", "STO"),
    ("Kauf", "Verkauf"),
)
SIDES = (("Call", "Put"), ("C", "P"), ("CALLS", "PUTS"))


def random_book(seed):
    """Its file, the shares under each of ACME's legs, and the shares held."""
    pick = random.Random(seed)
    date, name, sides = pick.choice(DATES), pick.choice(NAMES), pick.choice(SIDES)
    signs = pick.choice([None, None, *SIGNS])
    roles = pick.choice(
        [["name"], ["root", "side", "strike", "expiry"], ["name", "strike", "expiry", "side"]]
    )
    extra = pick.sample(
        ["status", "exit", "level", "mark", "value", "account", "gain"], pick.randint(0, 3)
    )
    roles = [*roles, "quantity", *["action"] * bool(signs), *extra]
    pick.shuffle(roles)
    rows, legs = [], Counter()

    def add(root, quantity, option=None, closed=False, **cells):
        mark, size = (
            (round(pick.uniform(1, 9), 2), 100)
            if option
            else (174.2 if root == "ACME" else 31.0, 1)
        )
        cells = {"root": root, "name": root, "level": "SUMMARY", "account": "U98765432", **cells}
        cells |= {
            "status": "Closed" if closed else "Open",
            "exit": "2024-03-01" * closed,
            "gain": "-12.50",
        }
        cells |= {"mark": f"{mark:.2f}", "value": f"{quantity * size * mark:,.2f}"}
        cells["quantity"] = f"{abs(quantity) if signs else quantity:,}"
        cells["action"] = signs[quantity < 0] if signs else ""
        if option:
            side, strike, day = option
            terms = {
                "root": root,
                "day": day,
                "strike": strike,
                "thousandths": round(1000 * strike),
            }
            cells["name"] = name.format(**terms, side=side.title(), letter=side[0].upper())
            cells |= {
                "side": sides[side == "put"],
                "strike": f"{strike:g}",
                "expiry": f"{day:{date}}",
            }
        rows.append([cells.get(role, "") for role in roles])

    def option():
        day = datetime.date(2024, 3, 15) + datetime.timedelta(weeks=pick.randrange(90))
        return pick.choice(["call", "put"]), pick.randrange(50, 90) * 2.5, day

    for terms in dict.fromkeys(option() for _ in range(pick.randint(1, 5))):
        quantity = pick.choice([-1, 1]) * pick.choice([1, 2, 5, 30, 1200])
        legs[*terms[:2], str(terms[2])] += 100 * quantity
        add("ACME", quantity, terms)
        if "level" in roles:
            add("ACME", quantity, terms, level="LOT")
    if {"status", "exit"} & set(roles):
        add("ACME", -4, option(), closed=True)
    if shares := pick.choice([None, 137, -2500]):
        add("ACME", shares)
    if pick.random() < 0.5:
        add("BOLT", -3, option())
        add("BOLT", 60)
    pick.shuffle(rows)
    names = [pick.choice(HEADINGS[role]) for role in roles]
    above = [["Positions as of 2024-03-08"], []] * pick.randint(0, 1)
    total = [
        ["Total" if role in ("root", "name") else "7" * (role == "quantity") for role in roles]
    ]
    table = [*above, names, *rows, *total * pick.randint(0, 1)]
    return (
        saved_abroad(table, pick.choice(["point", "point", "comma", "workbook"])),
        dict(legs),
        shares,
    )


def _typed(cell):
    """What an American spreadsheet makes of it."""
    text = cell.strip()
    number = re.fullmatch(r"(\(|[-+]?)\$?((?:\d{1,3}(?:,\d{3})+|\d*)(?:\.\d+)?)\)?", text)
    if number and number[2]:
        return float(number[2].replace(",", "")) * (-1 if number[1] in ("(", "-") else 1)
    for form in ("%Y-%m-%d", "%m/%d/%Y", "%m/%d/%y", "%d %b %y", "%d-%b-%y", "%b %d, %Y", "%d%b%y"):
        with suppress(ValueError):
            return datetime.datetime.strptime(text, form).date()
    return cell


def saved_abroad(rows, way):
    """As it is, with decimal commas and the day first, or as a workbook."""
    if way == "workbook":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([_typed(cell.lstrip("=")) for cell in row])
        book.save("book.xlsx")
        return "book.xlsx"

    def german(cell):
        if isinstance(value := _typed(cell), float):
            return f"{value:.10g}".replace(".", ",")
        return f"{value:%d.%m.%Y}" if isinstance(value, datetime.date) else cell

    width = max(map(len, rows))
    with open("book.csv", "w", encoding="utf-8-sig", newline="") as file:
        if way == "comma":
            rows = [[*map(german, row), *[""] * (width - len(row))] for row in rows]
        csv.writer(file, delimiter=";" if way == "comma" else ",").writerows(rows)
    return "book.csv"
