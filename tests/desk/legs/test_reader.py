"""Brokers' exports, and tables of legs as people type and save them."""

import csv
import datetime
import io
import re
import shlex
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli.data.symbols import option_symbol
from dhlnn_cli.desk.legs.expiries import parse_expiries
from dhlnn_cli.desk.legs.questions import Known
from dhlnn_cli.desk.legs.reader import read_account
from dhlnn_cli.desk.legs.sections import BookFile
from dhlnn_cli.errors import UserError
from tests.support.book_tables import ACCOUNT, EXPORTS, TYPED, USUAL
from tests.support.random_books import random_book, saved_abroad

TODAY = np.datetime64("2024-03-08")
LEGS = [("put", 162.5, "2024-04-19", -10), ("call", 180, "2024-06-21", 5)]
HEAD = "side,strike,expiry,quantity\n"


def account_of(text=None, name="legs.csv", price=174.2, expiries=(), **keys):
    if text is not None:
        Path(name).write_text(text, "utf-8")
    known = Known(TODAY, price, expiries=tuple(map(np.datetime64, expiries)), **keys)
    return read_account(BookFile(Path(name)), known)


def legs_of(text=None, order=None, decimal=None, name="legs.csv"):
    legs = account_of(text, name, date_order=order, decimal=decimal).legs
    return [(leg.side, leg.strike, str(leg.expiry), leg.quantity) for leg in legs]


def shares_under(account):
    net = Counter()
    for leg in account.legs:
        net[leg.side, leg.strike, str(leg.expiry)] += leg.shares
    return {key: round(shares, 6) for key, shares in net.items() if shares}


def check(book, account):
    assert shares_under(account) == book.legs
    assert book.keys.get("shares", account.shares) == book.shares
    assert ACCOUNT not in repr(account)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*EXPORTS, *TYPED])
def test_a_layout_is_read_or_asked_about(name):
    book = (EXPORTS if name in EXPORTS else TYPED)[name]
    keys = {"name": f"U{ACCOUNT}.csv", "price": book.price}
    if book.asks:
        with pytest.raises(UserError, match=re.escape(book.asks)) as question:
            account_of(book.text, **keys)
        assert ACCOUNT not in str(question.value)
    if book.legs:
        check(book, account := account_of(book.text, **keys, **book.keys))
        marks = [leg.mark for leg in sorted(account.legs, key=lambda leg: leg.expiry)]
        assert not book.marks or marks == pytest.approx(book.marks)


@pytest.mark.parametrize("way", ["comma", "workbook"])
@pytest.mark.slow
def test_a_layout_saved_again_is_never_misread(way):
    books, read = {**TYPED, **EXPORTS}, 0
    for book in books.values():
        file = saved_abroad(
            list(
                csv.reader(io.StringIO(book.text), delimiter=";" if ";" in book.text[:20] else ",")
            ),
            way,
        )
        try:
            account = account_of(name=file, price=book.price, **book.keys)
        except UserError:
            continue
        check(book, account)
        read += 1
    assert read >= 0.95 * sum(bool(book.legs) for book in books.values())


@pytest.mark.slow
def test_a_random_book_in_a_random_layout_reads_back_or_is_refused():
    read, tries = 0, 150
    for seed in range(tries):
        file, legs, shares = random_book(seed)
        try:
            account = account_of(name=file, underlying="ACME")
        except UserError:
            continue
        assert (shares_under(account), account.shares) == (legs, shares), seed
        read += 1
    assert read > 0.8 * tries


@pytest.mark.parametrize(
    "text",
    [
        "ACME  240419C00182500",
        "**ACME\t240419C00182500**",
        "O:ACME240419C00182500",
        ".ACME240419C182.5",
        " -ACME240419C182.5",
        "ACME_041924C182.5",
        "US.ACME240419C182500",
        "ACME-19APR24-182.5-C",
        "ACME-240419-182.5-C",
        "ACME19APR24182.5CE",
        "NSE:ACME24419182.5CE",
        "ACME 19APR24 182.5 C",
        "ACME Apr19'24 182.5 CALL",
        "acme 182.5 call 19 april 2024",
        "Call ACME 2024-04-19 $182.50",
        "182.5C Apr 19 '24 ACME",
        "ACME 100 (Weeklys) 19 APR 24 182.5 CALL",
        "ACME April 19th, 2024 182,50 Call",
        "CALL (ACME) ACME 500 FUND APR 19 24 $182.5 (100 SHS)",
    ],
)
def test_one_grammar_for_every_symbol(text):
    account = account_of(f'Symbol,Qty\n"{text}",-1\n')
    (leg,) = account.legs
    assert account.underlying == "ACME"
    assert (leg.side, leg.strike, str(leg.expiry)) == ("call", 182.5, "2024-04-19")


@pytest.mark.parametrize(
    "text", ["ACME", "ACME 19APR24 180/185 C", "ACME 19APR24 180 CALL PUT", "ACME 19APR24 FUT", "C"]
)
def test_what_is_no_option(text):
    assert option_symbol(text, 174.2) is None


def test_a_statement_in_capitals():
    book = EXPORTS["ibkr_activity"]
    check(book, account_of(book.text.replace("Header", "HEADER", 4)))


def test_what_is_left_out_is_named():
    notes = " ".join(account_of(EXPORTS["thinkorswim_statement"].text).notes)
    assert "Account Trade History" in notes
    assert "Left out of the book: VTI." in account_of(EXPORTS["fidelity"].text).notes
    assert "2 accounts are added" in account_of(EXPORTS["schwab_two_accounts"].text).warnings[0]
    assert "closed or never filled: 1 row" in account_of(TYPED["status"].text).notes[0]


def test_a_statement_of_two_books_asks_which():
    text = TYPED["sign"].text + "\nYesterday\nSymbol,Position\nACME240419C00180000,-9\n"
    with pytest.raises(UserError, match="several books") as question:
        account_of(text)
    first, second = re.findall(r"book_section=(\w+)", str(question.value))
    assert shares_under(account_of(section=first)) == USUAL
    assert list(shares_under(account_of(section=second)).values()) == [-900]


def test_a_question_gives_its_key_as_a_shell_takes_it():
    with pytest.raises(UserError) as question:
        account_of(HEAD.strip() + ',"it\'s, done"\n' + GOOD.strip() + ",yes\n")
    key = re.search(r"if not, (.*)\.$", str(question.value))[1]
    assert shlex.split(key) == ["book_columns=[it's done:ignore]"]
    assert account_of(columns={"it's done": "ignore"}).legs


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
    assert len(account_of(name="legs.xlsx", section="new").legs) == 2


GOOD = "call,180,2024-06-21,5\n"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + "put,160,04/05/2024,-10\n", "row 2: '04/05/2024' is ambiguous"),
        (HEAD + GOOD + "put,160,Apr 2024,-10\n", "row 3: 'Apr 2024' is not a whole date"),
        (HEAD + GOOD + "put,160,19 Apr,-10\n", "not a whole date"),
        (HEAD + GOOD + "put,160,,-10\n", "it has no expiry"),
        (HEAD + GOOD + "put,160,2024-04-19,\n", "row 3: 'quantity' has no number"),
        (HEAD + "put,,2024-04-19,-10\n" + GOOD * 3, "not a whole leg"),
        (HEAD + GOOD + "put 160 2024-04-19 -10\n" + GOOD, "row 3"),
        (
            "Symbol,Qty\nACME240419C00180000,1\nid7:ACME240419C180/185,1\n",
            "row 3.*that can be read",
        ),
        (HEAD + GOOD + "warrant,,,400\n", "as shares=N"),
        (HEAD + GOOD + "binary put,160,2024-04-19,-10\n", "not a plain call or put"),
        (HEAD + GOOD + "straddle,160,2024-04-19,-10\n", "is not call or put"),
        ("action," + HEAD + "prodej," + GOOD, "is not long or short"),
        ("dir," + HEAD + "long,put,160,2024-04-19,-10\n", "long, but its quantity is negative"),
        ("ticker," + HEAD + "AAA," + GOOD + "BBB," + GOOD, "on 'AAA', 'BBB'"),
        ("contracts," + HEAD + "7," + GOOD, "could be the quantity"),
        ("side;strike;expiry;qty\nput;1,750;2024-04-19;-10\n", "ambiguous"),
        (GOOD * 2, "no headings above it"),
        (HEAD + GOOD * 20_001, "up to 20,000 rows"),
    ],
)
def test_doubt_is_an_error(text, message):
    with pytest.raises(UserError, match=message):
        legs_of(text)


def test_the_limit_on_rows_is_for_a_whole_archive():
    with zipfile.ZipFile("legs.zip", "w") as archive:
        for name in "abc":
            archive.writestr(f"{name}.csv", HEAD + "\n".join(["note"] * 8000))
    with pytest.raises(UserError, match="up to 20,000 rows"):
        account_of(name="legs.zip")


def test_a_closing_date_ahead_is_found_among_others():
    closed = "".join(f"{GOOD.strip()},{day}\n" for day in ("2024-01-05", "Feb 2nd", "2024-04-02"))
    with pytest.raises(UserError, match=r"row 4.*only a plan"):
        legs_of(f"{HEAD.strip()},close date\n{closed}")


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
