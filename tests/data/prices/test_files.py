"""One made-up history, saved as vendors and spreadsheets do, must always read the same."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from babel.dates import format_date

from dhlnn_cli.data.tables import packing, table
from dhlnn_cli.errors import UserError
from tests.support import daily_prices
from tests.support.price_tables import read_path

HISTORY = daily_prices(60)
FILE = Path("prices.csv")


def european(price):
    return f"{price:,.2f}".translate(str.maketrans(",.", ".,"))


def lines(header, row, order=slice(None)):
    rows = [row.format(d=d, p=p, e=european(p), s=int(d.timestamp())) for d, p in HISTORY.items()]
    return "\n".join([*filter(None, [header]), *rows[order], ""])


def read(content, encoding="utf-8", **given):
    FILE.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
    return read_path(FILE, **given)


def assert_history(histories, count=1):
    assert len(histories.series) == count
    series = histories.series[0]
    np.testing.assert_allclose(series.prices, HISTORY, rtol=1e-14)
    assert list(series.dates.astype("datetime64[D]")) == list(
        HISTORY.index.to_numpy("datetime64[D]")
    )


CLEAN = lines("Date,Close", "{d:%Y-%m-%d},{p}")
LAYOUTS = {
    "yahoo": ("Date,Open,High,Low,Close,Adj Close,Volume", "{d:%Y-%m-%d},1,3,1,2,{p},50"),
    "yahoo dividends": (
        "Date,Open,Adj Close",
        '"{d:%b %d, %Y}",1,{p}\n"{d:%b %d, %Y}",0.2 Dividend',
    ),
    "yfinance": ("Price,Close,Volume\nTicker,A,A\nDate,,", "{d:%Y-%m-%d},{p},493729600"),
    "yfinance reordered": ("Volume,Close,Price\nA,A,Ticker\n,,Date", "493729600,{p},{d:%Y-%m-%d}"),
    "nasdaq": ("Date, Close/Last, Volume, Open", "{d:%m/%d/%Y}, ${p}, 50, $1"),
    "investing": ('"Date","Price","Open","Change %"', '"{d:%b %d, %Y}","{p:,.2f}","1.5","-"'),
    "investing es": ('"Fecha","Último","Máximo","% var."', '"{d:%d.%m.%Y}","{e}","1,5","0,4%"'),
    "fred": ("DATE,DCOILWTICO", "{d:%Y-%m-%d},{p}\n2018-12-25,."),
    "binance": (
        "Opentime,Open,Close,Closetime,Quote asset volume",
        '{s}000,1,{p},{s}999,"1,234.5"',
    ),
    "binance raw": ("", "{s}000000,{p},9999,1,{p},55,{s}999999,1,2,3,4,0"),
    "stooq": ("<TICKER>,<DATE>,<TIME>,<OPEN>,<CLOSE>", "A.US,{d:%Y%m%d},000000,1,{p}"),
    "metatrader": ("", "{d:%Y.%m.%d},00:00,{p},9999,1,{p},55"),
    "bloomberg": ("Dates\tPX_OPEN\tPX_LAST", "{d:%d-%b-%y}\t1\t{p}"),
    "quantmod": ('"Date","A.Close","A.Adjusted"', '"{d:%Y-%m-%d}",1,{p}'),
    "titles": ("Price history, daily\nExported,2024-01-05\n\nDate,Close", "{d:%Y-%m-%d},{p}"),
    "excel": ("sep=;\nDatum;Schlusskurs;;", "{d:%d.%m.%y};{e} €;;\n;;;"),
    "ragged": ("Date,Close,Volume,Note", "{d:%Y-%m-%d},{p}\n"),
    "spaces": ("Date Close", "{d:%Y/%m/%d}   {p}"),
    "francs": ("Date|Cours", "{d:%d%m%Y}|CHF {p}"),
    "zone": ("Date,Close", "{d:%Y-%m-%d} 00:00:00+09:00,{p}"),
    "clock": ("Date,Close", "{d:%m/%d/%y} 4:00 PM,{p}"),
    "epoch": ("timestamp,price", "{s},{p}"),
    "pandas index": (",Date,Close", "{s},{d:%Y-%m-%d},{p}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("order", [slice(None), slice(None, None, -1)], ids=["rising", "falling"])
def test_layouts(layout, order):
    assert_history(read(lines(*LAYOUTS[layout], order)))


@pytest.mark.parametrize(
    ("heading", "encoding"),
    [
        ("Último", "utf-8-sig"),
        ("Último", "utf-16"),
        ("Último", "utf-16-be"),
        ("Último", "cp1252"),
        ("Último", "cp850"),
        ("Clôture", "mac_roman"),
        ("Zamknięcie", "cp1250"),
        ("Цена", "cp1251"),
        ("Kapanış", "cp1254"),
        ("Stängningskurs", "latin-1"),
    ],
)
def test_encodings(heading, encoding):
    content = lines(f"Date;Open;{heading}", "{d:%d.%m.%Y};1,5;{e}").replace("\n", "\r\n")
    assert_history(read(content, encoding))


@pytest.mark.parametrize("language", "de fr es it pt nl sv da pl ru".split())
def test_month_names(language):
    for style in ("medium", "full"):
        rows = (f"{format_date(d, style, language)};{european(p)}" for d, p in HISTORY.items())
        assert_history(read("\n".join(["Date;Close", *rows])))


@pytest.mark.parametrize("seed", range(5))
def test_any_order_of_rows(seed):
    header, *rows = lines("Date,Close", "{d:%d/%m/%y},{p}").splitlines()
    assert_history(read("\n".join([header, *np.random.default_rng(seed).permutation(rows)])))


def test_gzip_parquet_and_excel_serials():
    assert_history(read(gzip.compress(CLEAN.encode())))
    assert_history(read(HISTORY.tz_localize("Asia/Tokyo").to_frame().to_parquet()))
    serials = (HISTORY.index - pd.Timestamp("1899-12-30")).days.rename("Date")
    assert_history(read(HISTORY.set_axis(serials).to_csv()))


@pytest.mark.parametrize(
    ("header", "row", "names"),
    [
        ("Date,A,LOW,PX,VAR,Z", "{d:%Y-%m-%d},{p},1,2,3,4", ["A", "LOW", "PX", "VAR", "Z"]),
        (",Acme,T. Rowe Price,Zinc", "{d:%Y-%m-%d},{p},1,2", ["Acme", "T. Rowe Price", "Zinc"]),
        ("Price,Close,Close,Low,Low\nTicker,A,B,A,B\nDate", "{d:%Y-%m-%d},{p},1,2,3", ["A", "B"]),
        ("Ticker,Date,Close", "NA,{d:%Y-%m-%d},5\nA,{d:%Y-%m-%d},{p}", ["A", "NA"]),
    ],
)
def test_several_tickers(header, row, names):
    histories = read(lines(header, row))
    assert_history(histories, len(names))
    assert [series.name for series in histories.series] == names
    assert [series.name for series in read(lines(header, row), tickers=names[1]).series] == names[
        1:2
    ]


def test_a_folder_has_a_series_for_each_file():
    Path("folder").mkdir()
    for name in ("a.csv", "b.CSV", ".hidden.csv"):
        Path("folder", name).write_text(CLEAN)
    Path("folder/README.txt").write_text("Not a table.")
    assert_history(read_path("folder"), 2)


def test_skipped_rows_are_reported():
    histories = read(CLEAN + CLEAN + "2019-12-25,null\nTotal,55\n")
    assert_history(histories)
    assert (
        histories.notes[1]
        == "Rows skipped: 1 with no date, 1 with no price, 60 that repeat another."
    )


def test_the_hour_repeated_by_daylight_saving_is_two_hours():
    times = pd.date_range("2021-11-06 20:00", periods=10, freq="h", tz="America/New_York")
    dates = read(pd.Series(1.5, times.rename("Datetime"), name="Close").to_csv()).series[0].dates
    assert set(np.diff(dates)) == {np.timedelta64(1, "h")}


def test_ambiguous_dates_name_the_key_that_settles_them():
    content = "Date,Close\n" + "".join(f"0{day}/02/2024,1.5\n" for day in range(3, 9))
    with pytest.raises(UserError, match=r"row 2.*ambiguous.*market.date_order=dmy"):
        read(content)
    assert str(read(content, date_order="mdy").series[0].dates[0]).startswith("2024-03-02")
    assert str(read(content, date_order="dmy").series[0].dates[0]).startswith("2024-02-03")


def test_the_decimal_mark_comes_from_the_whole_table():
    content = "Date;Close;Open\n2024-01-02;1,234;7\n2024-01-03;1,250;7\n"
    with pytest.raises(UserError, match=r"row 2.*ambiguous.*market.decimal=comma"):
        read(content)
    assert list(read(content, decimal="point").series[0].prices) == [1234, 1250]
    assert list(read(content + "2024-01-04;1,26;7").series[0].prices) == [1.234, 1.25, 1.26]
    assert list(read(content.replace(";7", ";7,5")).series[0].prices) == [1.234, 1.25]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "2019-01-02,7.5\n", r"row 62: duplicate date 2019-01-02.*row 3"),
        (CLEAN.replace("2019-01-04", "2019-13-44"), r"row 5: '2019-13-44' is not a date"),
        (CLEAN.replace("2019-01-04", "soon"), r"row 5: 'soon' is not a date"),
        (CLEAN.replace("2019-01-01", "soon"), r"row 2: 'soon' is not a date"),
        (CLEAN + "2019-12-02,about 5\n", r"row 62: 'about 5' in Close is not a number"),
        (CLEAN + '2019-12-02,"15,5"\n', r"row 62: '15,5' in Close is not a number"),
        (CLEAN + "2019-12-02,1,500.25\n", r"row 62 has 3 cells under 2 headings"),
        (CLEAN.replace("2019-01-04", '"2019-01-04'), r"quotation mark"),
        (lines("Date,Open,Volume", "{d:%Y-%m-%d},{p},5"), r"row 2.*market.column"),
        (lines("Date,Close,Close", "{d:%Y-%m-%d},{p},5"), r"several columns.*market.column=2"),
        ("height,weight\n1.8,80\n1.7,70\n", r"row 2.*not a price table"),
        ("Date,Close\n", r"no row of numbers"),
        ("", r"is empty"),
        ("<!DOCTYPE html><p>404</p>", r"web page"),
        (b"PK\x03\x04....", r"Excel"),
        (bytes(range(256)), r"not a text table"),
        (gzip.compress(CLEAN.encode())[:-20], r"cut-off or damaged gzip"),
        (HISTORY.to_frame().to_parquet()[:-20], r"cut-off or damaged Parquet"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 50 else "",
)
def test_clear_errors(content, message):
    with pytest.raises(UserError, match=message):
        read(content)


def test_size_limits(monkeypatch):
    monkeypatch.setattr(packing, "MAX_BYTES", 2**20)
    for content in (CLEAN.encode() * 1000, gzip.compress(CLEAN.encode() * 1000)):
        with pytest.raises(UserError, match="more than 1 MB"):
            read(content)
    monkeypatch.setattr(table, "MAX_CELLS", 100)
    for content in (CLEAN, HISTORY.to_frame().to_parquet()):
        with pytest.raises(UserError, match="may hold 100 cells"):
            read(content)


@pytest.mark.slow
def test_damage_is_refused_or_costs_only_the_rows_that_it_touches():
    """Damage to a column that is not used is harmless, so some of the files must be read."""
    read_whole = 0
    for seed in range(80):
        random = np.random.default_rng(seed)
        content = bytearray(lines(*list(LAYOUTS.values())[seed % len(LAYOUTS)]).encode())
        damaged = random.integers(len(content), size=3 if seed < 40 else 1)
        for place in damaged:
            content[place] = random.choice(list(b'",;\n -.x9\xe9'))
        try:
            series = read(bytes(content)).series[0]
        except UserError:
            continue
        assert (np.diff(series.dates) > np.timedelta64(0)).all()
        assert np.isin(series.prices, HISTORY.to_numpy()).sum() >= len(HISTORY) - len(damaged), seed
        read_whole += 1
    assert read_whole >= 10


def test_full_width_digits():
    wide = str.maketrans("0123456789.", "０１２３４５６７８９．")
    assert_history(read(CLEAN.translate(wide)))
    assert read(CLEAN + "2019-12-02,１００\n").series[0].prices[-1] == 100
    with pytest.raises(UserError, match="row 62: '٥' in Close is not a number"):
        read(CLEAN + "2019-12-02,٥\n")


def test_a_mistyped_first_cell_is_not_taken_for_a_title():
    content = lines("Close,Volume,dt", "{p},5,{d:%Y%m%d}").replace("\n", "\nabout ", 1)
    with pytest.raises(UserError, match="row 2: 'about"):
        read(content)
