"""Optiver's "Trading at the Close", and books that cannot make true paths."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli.errors import UserError
from dhlnn_cli.recorded.optiver import Optiver
from tests.support import TINY, metrics
from tests.support.order_books import at_the_close

pytestmark = pytest.mark.usefixtures("no_figures")
NUMBERED = {name: f"{name}1" for name in ("bid_price", "ask_price", "bid_size", "ask_size")}


def opened(quotes, steps=30, **settings):
    quotes.to_csv("book.csv", index=False)
    return Optiver(path="book.csv", **settings).open(steps)


def by_time_id(quotes):
    """As one would recast it for the other competition's layout."""
    return quotes.drop(columns="time_id").rename(columns={"date_id": "time_id", **NUMBERED})


@pytest.mark.parametrize(("interval", "steps", "first"), [(None, 30, 240), (20, 20, 140)])
def test_a_path_is_a_stocks_day_of_the_files_own_wap(interval, steps, first):
    quotes = at_the_close(6, 10)
    recording = opened(quotes, steps, wap="optiver", interval=interval).recording
    wap = quotes.pivot(index=["stock_id", "date_id"], columns="seconds_in_bucket", values="wap")
    expected = wap[list(range(first, 541, interval or 10))].div(wap[first], axis=0)
    np.testing.assert_allclose(recording.prices.reshape(60, -1), expected, atol=2e-6)
    assert recording.dt == pytest.approx((interval or 10) / (252 * 6.5 * 3600))
    assert list(recording.held_out) == [day >= 8 for _, day in wap.index]


def test_the_rows_of_all_the_pieces_count_towards_the_limit(monkeypatch):
    monkeypatch.setattr("dhlnn_cli.data.tables.pieces.PIECE_BYTES", 2**15)
    monkeypatch.setattr("dhlnn_cli.data.order_books.quotes.MAX_ROWS", 2000)
    with pytest.raises(UserError, match="over 2,000 rows"):
        opened(at_the_close())


def test_every_form_gives_the_same_paths(monkeypatch):
    quotes = at_the_close()
    expected = opened(quotes).recording
    for folder in ("kaggle/example_test_files", "by_day", "by_stock"):
        Path(folder).mkdir(parents=True)
    quotes.to_csv("kaggle/train.csv", index=False)
    at_the_close(days=3, first_day=7).to_csv("kaggle/example_test_files/test.csv", index=False)
    for name in ("revealed_targets", "sample_submission"):
        Path(f"kaggle/example_test_files/{name}.csv").write_text("time_id,row_id,target\n1,a,1\n")
    for stock, rows in quotes.groupby("stock_id"):
        rows.drop(columns="stock_id").to_csv(f"by_stock/stock_{stock}.csv")
    quotes.to_parquet("book.parquet")
    quotes.sample(frac=1, random_state=0).to_csv("shuffled.csv.gz", sep=";", decimal=",")
    quotes.drop(columns="time_id").rename(columns=NUMBERED).to_csv("numbered.csv")
    for path in ("kaggle", "by_stock", "book.parquet", "shuffled.csv.gz", "numbered.csv"):
        found = Optiver(path=path).open(30).recording
        np.testing.assert_array_equal(found.prices, expected.prices, err_msg=path)
        np.testing.assert_array_equal(found.held_out, expected.held_out, err_msg=path)
    assert len(Optiver(path="kaggle/example_test_files").open(30).recording.starts) == 12

    for day, rows in quotes.groupby("date_id"):
        rows.to_csv(f"by_day/{day}.csv")
    daily = Optiver(path="by_day").open(30).recording
    assert set(daily.time_ids[daily.held_out]) == {8, 9}
    np.testing.assert_array_equal(opened(by_time_id(quotes)).recording.prices, expected.prices)

    monkeypatch.setattr("dhlnn_cli.data.tables.packing.MAX_BYTES", 50_000)
    monkeypatch.setattr("dhlnn_cli.data.tables.pieces.PIECE_BYTES", 40_000)
    long = Optiver(path="kaggle/train.csv", keep_spikes=True).open(30).recording
    np.testing.assert_array_equal(long.prices, expected.prices)


def test_days_with_no_quotes_or_cut_off_are_counted_and_left_out():
    quotes = at_the_close()
    quotes.loc[(quotes["stock_id"] == 1) & (quotes["date_id"] == 2), list(NUMBERED)] = np.nan
    source = opened(quotes[:-40])
    assert len(source.recording.starts) == 35
    assert "1 with no quote before the path starts, 4 with none in its last step" in source.notes[1]


def test_the_public_samples_three_days_give_a_report_with_no_interval(cli):
    at_the_close(200, 3, first_day=478).to_csv("test.csv", index=False)
    keys = ("market=optiver", "market.path=test.csv", "cost=0.0001", "method=dhlnn", *TINY)
    said = cli("sweep", *keys, "out=s")
    assert "400 to train on and 200 held out" in said.out
    assert "No error or interval is given" in said.err
    assert metrics("s", "means.csv")["entropic_loss_margin"].isna().all()
    assert "a life of 5 minutes" in Path("s/report.html").read_text()
    assert set(metrics("s/cells/000_dhlnn", "worst.csv")["date_id"]) == {480}


def test_a_life_within_the_day_is_in_trading_time(cli, book):
    keys = ("method=bsdh", "eval.paths=50")
    said = cli("train", "market=optiver", f"market.path={book}", *keys, "out=a").out
    assert "a life of 7.5 minutes" in said
    assert metrics("a")["life"][0] == pytest.approx(450 / (252 * 6.5 * 3600))
    minutes = pd.date_range("2024-03-04", periods=5 * 1440, freq="min", name="Date")
    minutes = minutes[(minutes.hour >= 10) & (minutes.hour < 16)]
    walk = np.random.default_rng(0).normal(0, 5e-4, len(minutes)).cumsum()
    pd.Series(100 * np.exp(walk), minutes, name="Close").to_csv("minutes.csv")
    said = cli("train", "market=prices", "market.path=minutes.csv", *keys).out
    assert "a life of 30 minutes" in said


@pytest.mark.parametrize(
    ("change", "settings", "message"),
    [
        (lambda x: x, {"interval": 15}, "a row every 10 seconds.*multiple of 10"),
        (lambda x: x, {"interval": 20}, "do not fit in a bucket that ends at second 540"),
        (lambda x: x.drop(columns="date_id"), {}, "Each bucket of .* has one row"),
        (lambda x: x.drop(columns="stock_id"), {}, "add a stock_id column"),
        (lambda x: x[x["date_id"] == 0], {}, "too few to split by date_id"),
        (lambda x: x.drop(columns=list(NUMBERED)), {}, "Give the file with its bids and asks"),
        (
            lambda x: by_time_id(x).eval("seconds_in_bucket = seconds_in_bucket // 10"),
            {},
            "no quote after second 149, so their paths would be flat",
        ),
    ],
)
def test_what_would_be_misread_is_refused(change, settings, message):
    with pytest.raises(UserError, match=message):
        opened(change(at_the_close()), **settings)


def test_steps_with_no_new_quote_are_warned_of():
    quotes = by_time_id(at_the_close())
    assert not any("new quote" in one for one in opened(quotes).warnings)
    sparse = quotes[quotes["seconds_in_bucket"] % 30 == 0]
    assert "Only 47% of the steps of 15 seconds" in opened(sparse).warnings[0]
    assert "new quote" in opened(quotes, interval=15).warnings[0]
