"""Workbooks, archives, pipes and folders give the series that one plain file gives."""

import io
import os
import sys
import threading
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from dhlnn_cli.data.prices.step_length import step_length
from dhlnn_cli.data.tables import packing, table
from dhlnn_cli.errors import UserError
from dhlnn_cli.recorded.optiver import Optiver
from tests.support import TINY, metrics
from tests.support.price_tables import assert_series, bars, read_path, renamed

pytestmark = pytest.mark.usefixtures("no_figures")

BARS, OTHER = bars(300), bars(300, seed=1, level=40)
CLOSE = BARS["close"]


def write_xlsx(path, **sheets):
    with pd.ExcelWriter(path) as writer:
        for name, frame in sheets.items():
            frame.to_excel(writer, sheet_name=name)


def write_xls(path, frame):
    book = xlwt.Workbook()
    sheet, style = book.add_sheet("prices"), xlwt.easyxf(num_format_str="DD/MM/YYYY hh:mm")
    frame = frame.reset_index()
    for row, values in enumerate([list(frame), *frame.astype(object).to_numpy()]):
        for column, value in enumerate(values):
            sheet.write(row, column, value, *[style] * isinstance(value, pd.Timestamp))
    book.save(path)


def write_zip(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def write_parts(frame, pattern):
    """A file for each value that `pattern` takes on the dates."""
    for name, rows in frame.groupby(frame.index.strftime(pattern)):
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        rows.to_parquet(name) if name.endswith("parquet") else rows.to_csv(name)


def test_the_first_sheet_with_prices_or_the_one_named():
    cover = pd.DataFrame({"exported": [pd.Timestamp("2024-01-05")], "rows": [300]})
    dividends = BARS[:8][["close"]].set_axis(["Dividend"], axis=1)
    write_xlsx("p.xlsx", About=cover, Empty=pd.DataFrame(), Paid=dividends, A=BARS, B=OTHER)
    found = read_path("p.xlsx")
    assert_series(found, CLOSE)
    assert "From the sheet 'A' of 5; market.sheet chooses another." in found.notes
    for sheet in ("b", "5"):
        assert_series(read_path("p.xlsx", sheet=sheet), OTHER["close"])
    with pytest.raises(UserError, match=r"no such sheet.*About"):
        read_path("p.xlsx", sheet="Prices")
    BARS.to_csv("p.csv")
    with pytest.raises(UserError, match=r"Remove market\.sheet"):
        read_path("p.csv", sheet="A")


@pytest.mark.slow
def test_a_sweep_over_sheets(cli):
    write_xlsx("p.xlsx", **{"Données (1)": BARS, "B": OTHER})
    keys = ("market=prices", "market.path=p.xlsx", "market.sheet=Données (1),B", "cost=0.002")
    cli("sweep", *keys, "method=bsdh", "out=run")
    means = metrics("run", "means.csv").query("method == 'bsdh'")
    assert set(means["market.sheet"]) == {"Données (1)", "B"}
    assert means["entropic_loss"].nunique() == 2


def test_a_sheet_with_a_fault_is_not_passed_over():
    faulty = BARS.astype(object)
    faulty.iloc[5, 3] = "about 5"
    write_xlsx("p.xlsx", A=faulty, B=OTHER)
    with pytest.raises(UserError, match=r"p.xlsx\[A\], row 7: 'about 5'"):
        read_path("p.xlsx")


def test_a_table_in_the_middle_of_a_sheet_with_three_decimals():
    close = (CLOSE.round(2) + 0.001).round(3)
    close.to_excel("p.xlsx", startrow=3, startcol=2)
    assert_series(read_path("p.xlsx"), close)


def test_an_old_workbook_with_times():
    hourly = bars(dates=pd.date_range("2021-01-04", periods=200, freq="20min"))
    write_xls("p.xls", hourly)
    assert_series(read_path("p.xls"), hourly["close"])


def test_archives():
    write_zip("one.zip", **{"a/p.csv": BARS.to_csv(), "__MACOSX/._p.csv": "\0", "README.txt": "Hi"})
    assert_series(read_path("one.zip"), CLOSE)
    write_xlsx("b.xlsx", B=OTHER)
    write_zip("two.zip", **{"a.parquet": BARS.to_parquet(), "b.xlsx": Path("b.xlsx").read_bytes()})
    assert_series(read_path("two.zip"), CLOSE, OTHER["close"])


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"a.pdf": "x", "b.pdf": "y"}, "holds no CSV"),
        ({"a.zip": b"PK\x05\x06" + bytes(18)}, "within"),
    ],
)
def test_archives_that_are_refused(members, message):
    write_zip("p.zip", **members)
    with pytest.raises(UserError, match=message):
        read_path("p.zip")


@pytest.mark.parametrize("name", ["p.xlsx", "p.xls", "p.zip"])
def test_a_cut_off_container(name):
    write_xlsx("p.xlsx", A=BARS)
    write_xls("p.xls", BARS)
    write_zip("p.zip", **{"p.csv": BARS.to_csv()})
    Path(name).write_bytes(Path(name).read_bytes()[:3000])
    with pytest.raises(UserError, match="damaged"):
        read_path(name)


def test_the_limits_hold_in_every_container(cli, monkeypatch):
    stray = openpyxl.Workbook()
    stray.active["A1"] = stray.active["XFD1048576"] = 1
    stray.save("stray.xlsx")
    with pytest.raises(UserError, match=r"1,048,576 rows of 16,384 columns.*stray cell"):
        read_path("stray.xlsx")
    write_xlsx("p.xlsx", A=BARS)
    write_xls("p.xls", BARS)
    write_zip("p.zip", **{"p.csv": BARS.to_csv()})
    for module, limit, message in ((table, "MAX_CELLS", "cells"), (packing, "MAX_BYTES", "MB")):
        with monkeypatch.context() as patch:
            patch.setattr(module, limit, 1000 if module is table else 12_000)
            for name in ("p.xlsx", "p.xls", "p.zip"):
                with pytest.raises(UserError, match=message):
                    read_path(name)
    monkeypatch.setattr(packing, "MAX_BYTES", 12_000)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(BARS.to_csv().encode())))
    assert "MB" in cli("train", "market=prices", "market.path=-", status=2).err


@pytest.mark.slow
def test_a_pipe_serves_a_whole_sweep_and_later_commands(cli, monkeypatch):
    BARS.to_csv("p.csv")
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_text, args=[BARS.to_csv()], daemon=True).start()
    command = ("sweep", *TINY, "method=bsdh,leland", "cost=0.002", "market=prices")
    cli(*command, "market.path=pipe", "out=piped")
    cli(*command, "market.path=p.csv", "out=plain")
    assert metrics("piped", "means.csv").equals(metrics("plain", "means.csv"))
    cli("evaluate", "piped/cells/000_bsdh")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(BARS[:5].to_csv().encode())))
    assert "Now: " in cli("hedge", "piped/cells/000_bsdh", "-").out


@pytest.mark.slow
@pytest.mark.parametrize(
    "pattern",
    [
        "{}-1d-%Y-%m.csv",
        "{}_%Y%m.csv",
        "%Y/%m/{}.csv",
        "{}/%Y/%b.csv",
        "{} %B %Y.csv",
        "%m-%Y {}.csv",
        "{} %Y (%m).csv",
        "ticker={}/year=%Y/part-0.parquet",
        "year=%Y/month=%-m/甲={}/part-00000-5e1c.snappy.parquet",
        "year=%Y/{}.parquet",
    ],
)
@pytest.mark.parametrize("names", [("AAA", "BBB"), ("600000", "600001")])
def test_a_file_for_each_period(pattern, names):
    for name, frame in zip(names, (BARS[193:], OTHER[193:]), strict=True):
        write_parts(renamed(frame, "abcde"), "folder/" + pattern.format(name))
    found = read_path("folder")
    assert_series(found, CLOSE[193:], OTHER["close"][193:])
    assert [one.name.removesuffix("-1d") for one in found.series] == list(names)


def test_files_that_only_their_numbers_tell_apart():
    Path("folder").mkdir()
    for name, frame in (
        ("export", BARS[:100]),
        ("export (1)", BARS[99:200]),
        ("export (2)", BARS[200:]),
    ):
        frame.to_csv(f"folder/{name}.csv")
    assert_series(read_path("folder"), CLOSE)
    OTHER[200:].to_csv("folder/export (2).csv")
    assert len(read_path("folder").series) == 3


def test_tickers_that_look_like_years_stay_apart():
    Path("folder").mkdir()
    BARS.to_csv("folder/2021.csv")
    OTHER.to_csv("folder/2022.csv")
    assert_series(read_path("folder"), CLOSE, OTHER["close"])


def test_a_date_that_only_the_partition_has():
    both = pd.concat([BARS[:6].assign(ticker="A"), OTHER[:6].assign(ticker="B")]).reset_index()
    both.astype({"date": str}).to_parquet("folder", partition_cols=["date"], index=False)
    assert_series(read_path("folder"), CLOSE[:6], OTHER["close"][:6])


@pytest.mark.parametrize("heading", ["timestamp", "甲"])
def test_timestamps_within_partitions_by_date(heading):
    hourly = bars(dates=pd.date_range("2021-01-04", periods=200, freq="h")).rename_axis(heading)
    write_parts(hourly, "folder/date=%Y-%m-%d/part-0.parquet")
    assert_series(read_path("folder"), hourly["close"])


def test_a_folder_of_mixed_files_has_each_series_once():
    Path("folder").mkdir()
    BARS.to_csv("folder/a.csv")
    write_xlsx("folder/a.xlsx", A=BARS)
    write_zip("folder/download.zip", **{"a.csv": BARS.to_csv()})
    write_xlsx("folder/b.xlsx", B=OTHER)
    write_xlsx("folder/notes.xlsx", Notes=pd.DataFrame({"to do": ["check the splits"]}))
    found = read_path("folder")
    assert_series(found, CLOSE, OTHER["close"])
    assert found.warnings == [
        "folder/notes.xlsx holds something other than prices, and is passed over."
    ]


def test_partitions_behind_links(book):
    write_parts(BARS, "folder/ticker=A/year=%Y/part.parquet")
    write_parts(OTHER, "elsewhere/year=%Y/part.parquet")
    Path("folder/ticker=B").symlink_to("../elsewhere")
    Path("folder/ticker=A/loop").symlink_to("..")
    assert_series(read_path("folder"), CLOSE, OTHER["close"])
    Path("folder/ticker=C").symlink_to("../gone")
    with pytest.raises(UserError, match="ticker=C is a link that leads nowhere"):
        read_path("folder")
    Path("linked").mkdir()
    for partition in (book / "book_train.parquet").glob("stock_id=*"):
        Path("linked", partition.name).symlink_to(partition)
    assert "2 stocks" in Optiver(path="linked").open(30).notes[0]


WEEKDAYS = pd.bdate_range("2021-01-04", periods=150)
HOURS = pd.date_range("2021-01-04", periods=24 * 12, freq="h")
CALENDARS = [
    (WEEKDAYS, 252),
    (WEEKDAYS - pd.Timedelta(days=1), 252),
    (pd.date_range("1969-11-01", periods=150), 365),
    (HOURS[HOURS.day_of_week < 5] - pd.Timedelta(hours=2), 6048),
    (pd.date_range("2021-01-01", periods=60, freq="W-FRI"), 52),
]
ALPHABETS = [
    "abcdefghijklmnopqrstuvwxyz",
    "ABCDEFGHIJKLMNOPQRSTUVWXYZ",
    "бвгджзклмнп",
    "価格量始終値安高",
]
CONTAINERS = {
    "p.csv": lambda frame: frame.to_csv("p.csv"),
    "p.txt": lambda frame: frame.to_csv("p.txt", sep=";", decimal=",", encoding="utf-16"),
    "p.csv.gz": lambda frame: frame.to_csv("p.csv.gz", date_format="%d %b %Y %H:%M"),
    "p.zip": lambda frame: frame.to_csv("p.zip", date_format="%Y%m%d %H:%M:%S"),
    "p.parquet": lambda frame: frame.to_parquet("p.parquet"),
    "p.xlsx": lambda frame: frame.to_excel("p.xlsx"),
    "p.xls": lambda frame: write_xls("p.xls", frame),
    "months": lambda frame: write_parts(frame, "months/acme-%Y-%m.csv"),
}


def disguised(seed):
    """One history under random headings, columns, calendar and container, and what it holds."""
    random = np.random.default_rng(seed)
    dates, per_year = CALENDARS[random.integers(len(CALENDARS))]
    frame = bars(len(dates), seed, random.choice([2, 100, 40_000]), dates)
    close = frame["close"]
    frame = frame.assign(
        before=close.shift().fillna(close.iloc[0]),
        change=close.pct_change().fillna(0).round(5),
        turnover=(close * frame["volume"]).round(2),
        number=90001,
        currency="EUR",
    )
    kept = [name for name in frame if name == "close" or random.random() < 0.75]
    letters = list(random.choice(ALPHABETS))
    headings = set()
    while len(headings) <= len(kept):
        headings.add("".join(random.choice(letters, random.integers(1, 6))))
    date, *headings = random.permutation(sorted(headings)).tolist()
    frame = renamed(frame[random.permutation(kept)], headings).rename_axis(date)
    path = list(CONTAINERS)[seed % len(CONTAINERS)]
    CONTAINERS[path](frame[:: random.choice([1, -1])])
    return path, close, per_year


@pytest.mark.parametrize("batch", range(4))
@pytest.mark.slow
def test_any_disguise_gives_the_same_series_or_a_question(batch, tmp_path, monkeypatch):
    questions = []
    for seed in range(16 * batch, 16 * batch + 16):
        (tmp_path / str(seed)).mkdir()
        monkeypatch.chdir(tmp_path / str(seed))
        path, close, per_year = disguised(seed)
        try:
            found = read_path(path)
        except UserError as error:
            questions.append(str(error))
            continue
        assert_series(found, close)
        assert step_length(found.series[0].dates).per_year == per_year
    assert all("market.column" in question for question in questions)
    assert len(questions) <= 5
