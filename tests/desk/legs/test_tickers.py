"""A ticker may be any word that the readers know, so only its place in a symbol can tell."""

import datetime
import random
import re
from pathlib import Path

import numpy as np
import pytest

from dhlnn_cli.data import symbols
from dhlnn_cli.data import trade_words as words
from dhlnn_cli.data.tables import numbers, vocabulary
from dhlnn_cli.desk.legs import headings, unused_cells
from dhlnn_cli.desk.legs.questions import Known
from dhlnn_cli.desk.legs.reader import read_account
from dhlnn_cli.desk.legs.sections import BookFile
from dhlnn_cli.errors import UserError

STYLES = (
    "{root:6}{day:%y%m%d}{letter}{thousandths:08d}",
    "-{root}{day:%y%m%d}{letter}{strike:g}",
    "{root}_{day:%m%d%y}{letter}{strike:g}",
    "{root}{day:%d%b%y}{letter}{strike:.2f}",
    "{root}#{opra}{day:%d%y}C{thousandths:06d}",
    "{root}-{day:%d%b%y}-{strike:g}-{letter}",
    "{root} {day:%d%b%y} {strike:g} {letter}",
    "{root} {day:%m/%d/%Y} {strike:.2f} {letter}",
    "{root} {day:%b %d '%y} ${strike:g} {side}",
    "{root} 100 (Weeklys) {day:%d %b %y} {strike:g} {SIDE}",
    "{root} {day:%m/%d/%Y} {side} ${strike:.2f}",
    "{root} {strike:g} {side} {day:%d %B %Y}",
    "{root} US {day:%m/%d/%y} {letter}{strike:g} Equity",
    "{SIDE} {root} {day:%m/%d/%y} {strike:.3f}",
    "{SIDE} {root} {strike:.2f} EXP {day:%m-%d-%y}",
    "{SIDE} {root} {day:%m/%d/%y} {strike:g} SOME COMPANY INC",
    "{SIDE} ({root}) SOME COMPANY {day:%b %d %y} ${strike:g} (100 SHS)",
    "{side} {strike:g} {root} {day:%Y-%m-%d}",
    "{strike:g}{letter} {day:%b %d '%y} {root}",
)
# These are listed, and so must be read and not merely refused.
LISTED = "ON X OPEN TO FOR EXP AT C CE PE P S B L O SO BC SH LNG STC BOT NET SUM BILL SPOT MAR CC"
DAY = datetime.date(2024, 4, 19)


def known_words():
    """Every word in the readers' constants, and in the names of the months."""

    def strings(value):
        if isinstance(value, str):
            return [value]
        if isinstance(value, dict):
            return strings([*value, *value.values()])
        many = isinstance(value, list | tuple | set | frozenset)
        return [text for one in value for text in strings(one)] if many else []

    modules = (unused_cells, headings, symbols, words, numbers, vocabulary)
    constants = [one for module in modules for name, one in vars(module).items() if name.isupper()]
    text = " ".join(strings([constants, vocabulary.months()])).upper()
    return sorted(set(re.findall(r"\b[A-Z]+\b", text)) - {"ACME"})


def symbol(style, root, side, strike):
    letter, opra = side[0].upper(), "D" if side == "call" else "P"
    names = {"side": side.title(), "SIDE": side.upper(), "letter": letter, "opra": opra}
    return style.format(root=root, day=DAY, strike=strike, thousandths=1000 * strike, **names)


def read(text, **keys):
    Path("book.csv").write_text(text)
    account = read_account(
        BookFile(Path("book.csv")), Known(np.datetime64("2024-03-08"), 174.2, **keys)
    )
    legs = sorted((leg.side, leg.strike, str(leg.expiry), leg.shares) for leg in account.legs)
    return legs, account.shares


def two_stocks(style, ticker, side="call", heading="Symbol", held=True):
    rows = [
        ("ACME", 400),
        (symbol(style, "ACME", "call", 175), -10),
        (symbol(style, ticker, side, 180), -20),
        *[(ticker, 70)] * held,
    ]
    return f"{heading},Quantity\n" + "".join(f'"{name}",{count}\n' for name, count in rows)


def readings(style, ticker, side, heading, held):
    """For each of the two stocks, whether it is read. What is read must be right."""
    text = two_stocks(style, ticker, side, heading, held)
    size = 1 if ticker.lower() in symbols.COINS and "-{strike:g}-" in style else 100
    right = {
        "ACME": ([("call", 175, str(DAY), -1000)], 400),
        ticker: ([(side, 180, str(DAY), -20 * size)], 70 if held else None),
    }
    for underlying, position in right.items():
        try:
            found = read(text, underlying=underlying)
        except UserError:
            yield False
        else:
            assert found == position, text
            yield True


@pytest.mark.slow
@pytest.mark.parametrize("style", STYLES)
def test_listed_tickers_are_read_in_every_style(style):
    pick = random.Random(style)
    for ticker in [*LISTED.split()[:4], *pick.sample(LISTED.split()[4:], 6)]:
        side, held = pick.choice(["call", "put"]), pick.random() < 0.5
        assert all(readings(style, ticker, side, "Symbol", held)), ticker
    with pytest.raises(UserError, match="options on 'ACME', 'ON'"):
        read(two_stocks(style, "ON", held=False))


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.slow
def test_no_known_word_changes_a_symbols_terms(style):
    for ticker in known_words():
        found = symbols.option_symbol(symbol(style, ticker, "put", 180), 174.2)
        if found and words.SIDES.get(ticker.lower()) != "put":
            assert (found.side, found.strike) == ("put", 180), ticker
            assert ticker in (found.root, *(word.text for word in found.doubtful)), ticker


@pytest.mark.slow
@pytest.mark.parametrize("share", range(4))
def test_no_known_word_is_merged_into_another_stock(share):
    """Each word that means something in a symbol meets a third of the styles, and the rest one."""
    pick, meaningful = random.Random(share), symbols.NOISE | set(map(str.upper, words.KNOWN_WORDS))
    cases = [
        (style, ticker)
        for ticker in known_words()[share::4]
        if len(ticker) <= 5 or ticker in meaningful
        for style in pick.sample(STYLES, len(STYLES) // 3 if ticker in meaningful else 1)
    ]
    found = [
        one
        for style, ticker in cases
        for one in readings(
            style,
            ticker,
            pick.choice(["call", "put"]),
            pick.choice(["Symbol", "Instrument"]),
            pick.random() < 0.5,
        )
    ]
    assert np.mean(found) > 0.97


CALL = "call,175,2024-04-19,-10"
RIGHT = [("call", 175, "2024-04-19", -1000)]


@pytest.mark.parametrize("ticker", ["ON", "OPEN", "LNG", "BILL", "SPOT", "NET", "NA", "X"])
@pytest.mark.parametrize("heading", ["ticker", "stock", None])
def test_a_ticker_in_a_column_or_a_title(ticker, heading):
    head, other = "type,strike,expiry,qty", "put,160,2024-04-19,5"
    if heading:
        text = f"{heading},{head}\nACME,{CALL}\n{ticker},{other}\n"
    else:
        text = f"{head}\nACME\n{CALL}\n{ticker}\n{other}\n"
    with pytest.raises(UserError, match=ticker):
        read(text)
    if ticker != "NA":  # which is also an empty cell
        assert read(text, underlying=ticker)[0] == [("put", 160, "2024-04-19", 500)]


def test_a_word_that_is_no_ticker_keeps_its_meaning():
    assert read("trade,qty\nSHORT 19APR24 175 CALL,10\n")[0] == RIGHT
    assert read("trade,qty\nCALL ON ACME 175 EXP 19APR24,-10\nACME,5\n") == (RIGHT, 5)
    assert read("Symbol,qty\nLNG 19APR24 175 C,-10\n")[0] == RIGHT
    assert (
        read("trade,qty\nCALL ON 4/19/24 175,-10\nCALL X 4/19/24 40,1\n", underlying="ON")[0]
        == RIGHT
    )


def test_a_symbol_must_agree_with_its_rows_underlying():
    text = "Underlying,Symbol,Qty\nACME,ACME240419C00175000,-10\nACME,BOLT240419C00180000,-1\n"
    with pytest.raises(UserError, match=r"symbol is on 'BOLT'.*\[Underlying:ignore\]"):
        read(text)
    assert read(text, columns={"Underlying": "ignore"}, underlying="ACME")[0] == RIGHT
