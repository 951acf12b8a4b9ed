"""Tables of legs, as people type and save them."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli.data.legs.expiries import parse_expiries
from dhlnn_cli.data.legs.reader import read_legs
from dhlnn_cli.errors import UserError

TODAY = np.datetime64("2024-03-08")
LEGS = [("put", 162.5, "2024-04-19", -10), ("call", 180, "2024-06-21", 5)]
HEAD = "side,strike,expiry,quantity\n"


def legs_of(text=None, order=None, decimal=None, name="legs.csv"):
    if text is not None:
        Path(name).write_text(text)
    columns = read_legs(Path(name), TODAY, order, decimal).columns
    columns["expiry"] = columns["expiry"].dt.strftime("%Y-%m-%d")
    return list(columns[HEAD.strip().split(",")].itertuples(index=False, name=None))


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "put,162.5,2024-04-19,-10\ncall,180,2024-06-21,+5",
        "Qty Type Strike Expiration\n-10 P 162.5 4/19/2024\n5 C 180 6/21/2024\n",
        "Typ;Basispreis;Verfall;Anzahl\nPut;162,5;19.04.24;-10\nCall;180;21.06.24;5\nSumme;;;-5\n",
        "Side,C/P,Strike Price,Exp Date,Contracts\nSell,P,$162.50,19-Apr-24,10\n"
        "Buy,C,$180.00,21-Jun-24,5\n",
        "Leg,K,Maturity,Lots\nshort put,162.5,240419,10\nlong call,180,240621,5\n",
        "Position,Type,Strike,Expiry,Size\nShort,Put,162.5,45401,-10\nLong,Call,180,45464,5\n",
        "My book\n\nSymbol,Right,Strike,Expiry,Days to expiry,Position,Position value\n"
        "ACME 240419P162.5,P,162.5,20240419,42,(10),-1520\n\n"
        "ACME 240621C180,C,180,20240621,105,5,2210\nTotal,,,,,-5,690\nPrices are delayed\n",
        HEAD + 'put,162.5,"Apr 19, 2024 16:00",−10\ncall,180,"Jun 21, 2024 16:00",5\n',
        "| side | strike | expiry | qty |\n|---|---|---|---|\n| put | 162.5 | 2024-04-19 | -10 |\n"
        "| call | 180 | 2024-06-21 | 5 |\n",
        "Trade date,Type,Strike,Expiry date,Qty\n2024-01-02,put,162.5,2024-04-19,-10\n"
        "2024-02-01,call,180,2024-06-21,5\n",
    ],
)
def test_every_spelling_gives_the_same_legs(text):
    assert legs_of(text) == LEGS


def test_a_workbook_and_parquet():
    frame = pd.DataFrame(LEGS, columns=HEAD.strip().split(",")).astype({"expiry": "datetime64[s]"})
    frame.to_parquet("legs.parquet")
    with pd.ExcelWriter("legs.xlsx") as book:
        pd.DataFrame({"note": ["prepared by the desk"]}).to_excel(book, sheet_name="Cover")
        frame.to_excel(book, sheet_name="Legs", startrow=2, startcol=1, index=False)
    assert legs_of(name="legs.xlsx") == legs_of(name="legs.parquet") == LEGS
    with pd.ExcelWriter("legs.xlsx") as book:
        frame.to_excel(book, sheet_name="Old")
        frame.to_excel(book, sheet_name="New")
    with pytest.raises(UserError, match="several books"):
        legs_of(name="legs.xlsx")


GOOD = "call,180,2024-06-21,5\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "put,160,04/05/2024,-10\n", "row 2: '04/05/2024' is ambiguous"),
        (HEAD + GOOD + "put,160,Apr 2024,-10\n", "row 3: 'Apr 2024' is not a whole date"),
        (HEAD + GOOD + "put,160,19 Apr,-10\n", "not a whole date"),
        (HEAD + GOOD + "put,160,,-10\n", "not a whole date"),
        (HEAD + GOOD + "put,160,2024-04-19,\n", "row 3: 'quantity' has no number"),
        (HEAD + "put,,2024-04-19,-10\n" + GOOD * 3, "not a whole leg"),
        (HEAD + GOOD + "put 160 2024-04-19 -10\n" + GOOD, "row 3"),
        (HEAD + GOOD + "stock,,,400\n", "give shares=N"),
        (HEAD + GOOD + "binary put,160,2024-04-19,-10\n", "not a plain call or put"),
        (HEAD + GOOD + "straddle,160,2024-04-19,-10\n", "is not call or put"),
        ("action," + HEAD + "prodej," + GOOD, "is not long or short"),
        ("dir," + HEAD + "long,put,160,2024-04-19,-10\n", "long, but its quantity is negative"),
        ("ticker," + HEAD + "AAA," + GOOD + "BBB," + GOOD, "on 'AAA' and on 'BBB'"),
        ("contracts," + HEAD + "7," + GOOD, "could be the quantity"),
        ("side;strike;expiry;qty\nput;1,750;2024-04-19;-10\n", "ambiguous"),
        (GOOD * 2, "no column of strikes"),
        (HEAD + GOOD * 2001, "up to 2,000 rows"),
    ],
)
def test_doubt_is_an_error(text, message):
    with pytest.raises(UserError, match=message):
        legs_of(text)


def test_a_key_settles_only_what_is_in_doubt():
    text = "side;strike;expiry;qty\nput;1,750;04/05/2024;-10\n"
    assert legs_of(text, "dmy", "comma") == [("put", 1.75, "2024-05-04", -10)]
    assert legs_of(text, "mdy", "point") == [("put", 1750, "2024-04-05", -10)]
    assert legs_of(HEAD + "put,162.5,4/19/2024,-10\n", "dmy", "comma") == LEGS[:1]


def test_a_year_of_two_digits_may_be_years_ahead():
    today = datetime.date.today()
    (found,) = parse_expiries(
        pd.Series([f"17-Dec-{today.year % 100 + 3}"]), np.datetime64(today), None
    )
    assert str(found) == f"{today.year + 3}-12-17"
