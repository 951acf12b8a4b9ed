import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli.data.order_books.optiver import sample_books
from dhlnn_cli.data.order_books.quotes import read_quotes
from dhlnn_cli.errors import UserError
from dhlnn_cli.recorded.optiver import Optiver

COLUMNS = "time_id seconds_in_bucket bid_price1 ask_price1 bid_size1 ask_size1".split()
LEVEL_2 = "bid_price2 ask_price2 bid_size2 ask_size2".split()


def sample(rows, seconds, wap="paper"):
    pd.DataFrame(rows, columns=(COLUMNS + LEVEL_2)[: len(rows[0])]).to_csv("book.csv", index=False)
    book = next(sample_books(read_quotes([Path("book.csv")], None), 1, wap, ()))
    return replace(book, wap=book.wap[:, seconds], half_spread=book.half_spread[:, seconds])


def recording(path, **settings):
    return Optiver(path=str(path), **settings).open(30).recording


@pytest.fixture
def stock(book):
    return pd.read_parquet(book / "book_train.parquet/stock_id=0/part-0.parquet")


def test_both_waps_by_hand():
    rows = [[5, 0, 99, 101, 10, 30, 98, 104, 30, 10], [5, 1, 99, 101, 10, 30, None, 0, 0, 0]]
    assert list(sample(rows, [0, 1]).wap[0]) == [(98.25 + 101.75) / 2, 100]
    assert sample(rows, [0], "optiver").wap[0, 0] == (99 * 30 + 101 * 10) / 40
    assert sample(rows, [0]).half_spread[0, 0] == 0.01


def test_fills_forward_within_a_bucket_only():
    rows = [[32000, 0, 1, 1, 1, 1], [32000, 14.5, 2, 2, 1, 1], [32001, 15, 3, 3, 1, 1]]
    np.testing.assert_equal(sample(rows, [14, 15, 599]).wap, [[1, 2, 2], [np.nan, 3, 3]])


def test_unusable_rows_are_counted_and_passed_over():
    quotes = [[1, 1, 1, 1], [2, 2, 0, 1], [3, 2, 1, 1], [-1, 2, 1, 1], [None, 2, 1, 1]]
    book = sample([[1, second, *quote] for second, quote in enumerate(quotes)], [9])
    assert book.wap[0, 0] == 1
    assert book.left_out == {
        "with no size": 1,
        "with a crossed book": 1,
        "with a price that is not positive": 2,
    }


def test_a_path_is_seconds_149_to_599_and_knows_only_its_past(stock, book):
    own = recording(book, stocks=0, wap="optiver")
    rows = (
        stock[stock["time_id"] == stock["time_id"][0]].astype(float).set_index("seconds_in_bucket")
    )
    rows = rows.reindex(np.arange(600.0)).ffill().iloc[14::15]
    wap = rows.eval("(bid_price1 * ask_size1 + ask_price1 * bid_size1) / (bid_size1 + ask_size1)")
    np.testing.assert_allclose(own.prices[:31], wap.loc[149:] / wap[149], rtol=1e-7)
    expected = ((np.log(wap).diff() ** 2).ewm(alpha=0.06).mean() / own.dt) ** 0.5
    np.testing.assert_allclose(own.volatility[:31], expected.loc[149:], rtol=1e-6)
    assert own.half_spread[0] == pytest.approx(
        rows.eval("(ask_price1 - bid_price1) / (ask_price1 + bid_price1)")[149]
    )


def test_a_time_id_is_on_one_side_for_every_stock(book):
    both, one = recording(book), recording(book, stocks=[1])
    assert list(both.held_out[:60]) == list(both.held_out[60:]) == list(one.held_out)
    assert list(both.periods[:60]) == list(both.periods[60:])
    assert 0.1 < both.held_out.mean() < 0.3
    assert "synthetic" in both.warnings[0]


@pytest.mark.slow
def test_every_form_gives_the_same_paths(stock, book):
    expected = recording(book, stocks=0).prices
    shutil.copytree(book / "book_train.parquet/stock_id=0", "kaggle/book_train.parquet/stock_id=0")
    stock[:3].to_parquet("kaggle/book_test.parquet")
    Path("copies").mkdir()
    Path("copies/train.csv").write_text("stock_id,time_id,target\n0,5,0.004\n")
    exact = stock.astype(float)
    exact.to_csv("copies/stock_0.csv")
    exact.to_csv("german.csv.gz", sep=";", decimal=",", encoding="utf-16", index=False)
    exact.assign(seconds_in_bucket=exact["seconds_in_bucket"] + 1).to_csv("from_one.csv")
    exact.sample(frac=1, random_state=0).assign(note="x").to_csv("shuffled.csv")
    Path("parts/stock_id=7").mkdir(parents=True)
    stock[:1000].to_parquet("parts/stock_id=7/a.parquet")
    stock[1000:].to_parquet("parts/stock_id=7/b.parquet")
    partition = "kaggle/book_train.parquet/stock_id=0"
    for path in (
        *("kaggle", "kaggle/book_train.parquet", partition, f"{partition}/part-0.parquet"),
        *("copies", "german.csv.gz", "from_one.csv", "shuffled.csv", "parts"),
    ):
        np.testing.assert_array_equal(recording(path).prices, expected, err_msg=path)
    with pytest.raises(UserError, match="only a stub"):
        recording("kaggle/book_test.parquet")


def test_several_stocks_in_one_file_need_their_ids(stock):
    both = pd.concat([stock.assign(stock_id=3), stock.assign(stock_id=4, bid_size1=7)])
    both.to_parquet("both.parquet")
    assert len(recording("both.parquet").starts) == 120
    both.drop(columns="stock_id").to_parquet("both.parquet")
    with pytest.raises(UserError, match="add a stock_id column"):
        recording("both.parquet")


def test_clear_errors(stock, book, price_file):
    stock.assign(seconds_in_bucket=stock["seconds_in_bucket"] * 50).to_csv("ticks.csv")
    stock.assign(bid_size1=0).to_parquet("no_size.parquet")
    stock[:0].to_parquet("empty.parquet")
    for settings, message in [
        ({}, "kaggle.com"),
        ({"path": "nowhere"}, "does not exist"),
        ({"path": str(price_file)}, "market=prices"),
        ({"path": str(book), "stocks": 9}, "no stock 9"),
        ({"path": str(book), "interval": 30}, "do not fit"),
        ({"path": "ticks.csv"}, r"row \d+: seconds_in_bucket"),
        ({"path": "no_size.parquet"}, f"{len(stock):,} with no size"),
        ({"path": "empty.parquet"}, "0 paths"),
    ]:
        with pytest.raises(UserError, match=message):
            Optiver(**settings).open(30)


def test_a_changed_file_is_never_served_stale(stock):
    stock.to_csv("book.csv", index=False)
    before, stat = recording("book.csv").prices, os.stat("book.csv")
    swapped = (
        Path("book.csv")
        .read_text()
        .replace("bid_size1,ask_size1,bid_size2", "bid_size2,ask_size1,bid_size1")
    )
    Path("book.csv").write_text(swapped)
    os.utime("book.csv", ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert os.stat("book.csv").st_size == stat.st_size
    assert not np.array_equal(recording("book.csv").prices, before)
    assert not np.array_equal(
        recording("book.csv", wap="optiver").prices, recording("book.csv").prices
    )
