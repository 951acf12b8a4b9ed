"""Files that once stopped a command for good, and that each key which an error names settles it."""

import io
import re
import shlex
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH

from dhlnn_cli import api
from dhlnn_cli.commands.main import main
from dhlnn_cli.errors import UserError
from tests.support import daily_prices
from tests.support.price_tables import assert_series, bars, read_path

pytestmark = pytest.mark.usefixtures("no_figures")

DATES = pd.bdate_range(end="2024-03-08", periods=200, name="date")
CLOSE = bars(dates=DATES)["close"]
CONTRACT = {"strike": 100, "expiry": "2024-03-15", "method": "bsdh", "eval.paths": 50}


def on_venues(heading="exchange", factor=1.0002, tickers=("XYZ", "ABC")):
    rows = [
        pd.DataFrame({"symbol": ticker, heading: venue, "close": scale * CLOSE, "volume": volume})
        for ticker in tickers
        for venue, scale, volume in (("ARCA", factor, 900), ("New York", 1, 40_000))
    ]
    table = pd.concat(rows).sort_index(kind="stable")
    return table.assign(volume=table["volume"] + np.arange(len(table)) * 37 % 101)


@pytest.mark.parametrize("tickers", [("XYZ", "ABC"), ("XYZ",)])
@pytest.mark.parametrize("heading", ["exchange", "publisher_id", "Börsenplatz"])
def test_the_busiest_venue_is_taken_and_named(heading, tickers):
    on_venues(heading, tickers=tickers).to_csv("p.csv")
    found = read_path("p.csv", tickers=("XYZ",))
    assert_series(found, CLOSE)
    assert "Those of New York are taken" in " ".join(found.notes)
    assert_series(read_path("p.csv", tickers=("XYZ",), venue="arca"), 1.0002 * CLOSE)
    with pytest.raises(UserError, match="no such venue"):
        read_path("p.csv", tickers=("XYZ",), venue="LSE")


def test_venues_in_files_of_their_own_and_a_day_that_the_busiest_lacks():
    for venue, rows in on_venues().groupby("exchange"):
        Path(f"p/venue={venue}").mkdir(parents=True)
        kept = rows if venue == "ARCA" else rows[rows.index < DATES[-1]]
        kept.drop(columns="exchange").to_csv(f"p/venue={venue}/rows.csv")
    found = read_path("p", tickers=("XYZ",))
    assert_series(found, CLOSE * np.append(np.ones(199), 1.0002))
    assert "the last price is ARCA's" in " ".join(found.notes)


def test_a_market_cap_is_no_venue_and_a_repeated_row_needs_none():
    table = on_venues("distribution", factor=1)
    table.assign(**{"Market Cap": np.arange(len(table)) + 10**9}).to_csv("p.csv")
    found = read_path("p.csv")
    assert_series(found, CLOSE, CLOSE)
    assert "venue" not in " ".join(found.notes)


@pytest.mark.parametrize("ticker", ["BAS.DE", "CAP.PA", "LOW"])
def test_one_stock_under_a_ticker_that_is_also_a_word(ticker):
    CLOSE.rename(ticker).to_csv("p.csv")
    assert_series(read_path("p.csv"), CLOSE)


def test_a_stock_that_changes_its_exchange_is_one_series():
    table = on_venues()
    table[(table["exchange"] == "ARCA") == (table.index < DATES[99])].to_csv("p.csv")
    assert len(read_path("p.csv", tickers=("XYZ",)).series[0].prices) == 200


@pytest.mark.parametrize(
    ("row", "keys", "used"),
    [
        (5, {}, False),
        (150, {}, True),
        (198, {"volatility": 0.2}, False),
        (199, {"premium": 30}, True),
    ],
)
def test_a_date_with_two_prices_stops_hedge_only_if_the_answer_uses_it(row, keys, used):
    pd.concat([CLOSE, CLOSE.iloc[[row]] + 1]).to_csv("p.csv")
    said = f"duplicate date {DATES[row].date()}"
    if used:
        with pytest.raises(UserError, match=f"{said}.*Remove the row"):
            api.hedge("p.csv", **CONTRACT, **keys)
    else:
        answer, clean = (api.hedge(one, **CONTRACT, **keys) for one in ("p.csv", CLOSE))
        assert answer["shares"] == pytest.approx(clean["shares"])
        assert said in " ".join(answer["warnings"])


def test_so_with_a_checkpoint(cli):
    pd.concat([CLOSE, CLOSE.iloc[[190]] + 1]).to_csv("p.csv")
    api.train(method="bsdh").save("rule.pt")
    command = ("hedge", "rule.pt", "p.csv", "volatility=0.2")
    assert "does not use it" in cli(*command, f"start={DATES[191].date()}").err
    assert "Remove the row" in cli(*command, f"start={DATES[190].date()}", status=2).err


@pytest.mark.parametrize("packing", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_no_damage_to_an_archive_gives_a_traceback_or_other_prices(packing):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", packing) as archive:
        archive.writestr("p.csv", CLOSE[:20].to_csv())
    whole, refused = buffer.getvalue(), 0
    for at in range(4, len(whole), 7):
        Path("p.zip").write_bytes(whole[:at] + bytes([whole[at] ^ 0x55]) + whole[at + 1 :])
        try:
            assert_series(read_path("p.zip"), CLOSE[:20])
        except UserError:
            refused += 1
    assert refused > 20


def workbook(suffix, from_1904, rows):
    """Dates go in as bare counts of days."""
    zero = pd.Timestamp("1904-01-01" if from_1904 else "1899-12-30")
    rows = [[(x - zero).days if isinstance(x, pd.Timestamp) else x for x in row] for row in rows]
    if suffix == "xlsx":
        book = openpyxl.Workbook()
        book.epoch = MAC_EPOCH if from_1904 else WINDOWS_EPOCH
        for row in rows:
            book.active.append(row)
    else:
        book = xlwt.Workbook()
        book.dates_1904, sheet = from_1904, book.add_sheet("one")
        for (row, column), value in np.ndenumerate(np.array(rows, object)):
            sheet.write(row, column, value)
    book.save(name := f"{len(rows)}.{suffix}")
    return name


@pytest.mark.parametrize("from_1904", [False, True])
@pytest.mark.parametrize("suffix", ["xlsx", "xls"])
def test_bare_day_counts_follow_their_workbooks_system(suffix, from_1904):
    prices = workbook(suffix, from_1904, [["Date", "Close"], *CLOSE.items()])
    assert_series(read_path(prices), CLOSE)
    legs = [["side", "strike", "expiry", "qty"], ["put", 100, pd.Timestamp("2024-03-15"), 1]]
    answer = api.hedge(prices, book=workbook(suffix, from_1904, legs), method="bsdh")
    assert answer["legs"][0]["expiry"] == "2024-03-15"


def stacked():
    return bars(dates=DATES).drop(columns="volume").rename_axis(columns="part").stack()


FAULTY = {
    "venues in two currencies": on_venues(factor=1.3, tickers=("XYZ", "ABC")).to_csv(),
    "sessions": on_venues("session").to_csv(),
    "a name with a space": pd.DataFrame(
        {"Acme, Inc": CLOSE, "B & B": daily_prices(200).to_numpy()}
    ).to_csv(),
    "two columns of one name": pd.concat(
        [CLOSE, bars(seed=1, dates=DATES)["close"]], axis=1
    ).to_csv(),
    "the parts of bars": stacked().rename("price").to_csv(),
    "day or month": "Date,Close\n01/02/2024,100\n01/03/2024,101\n",
    "point or comma": "Date;Close\n2024-03-07;101.250\n2024-03-08;100.125\n",
}
RECOMMENDED = r"(?:such as|Set|Choose one:) ([\w.]+=(?:'[^']*'|\S+?))(?: or [\w.]+=\S+?)?\.$"


def settled(capsys, command):
    """Takes each error's advice as a shell would, and counts the errors."""
    for count in range(3):
        if main(command) == 0:
            return count
        error = capsys.readouterr().err.strip()
        advice = re.search(RECOMMENDED, error)
        assert advice, error
        command = [*command, *shlex.split(advice[1])]
    raise AssertionError(f"No key settles it: {command}")


@pytest.mark.parametrize("name", FAULTY)
def test_the_key_that_hedge_recommends_settles_the_file(capsys, name):
    Path("p.csv").write_text(FAULTY[name])
    keys = [f"{key}={value}" for key, value in CONTRACT.items()]
    assert settled(capsys, ["hedge", "p.csv", *keys, "volatility=0.2"]) >= 1


@pytest.mark.parametrize("name", [name for name in list(FAULTY)[:5] if "a name" not in name])
@pytest.mark.slow
def test_the_key_that_train_recommends_settles_the_file(capsys, name):
    Path("p.csv").write_text(FAULTY[name])
    assert settled(capsys, ["train", "market=prices", "market.path=p.csv", "method=bsdh"]) >= 1


def long_form(**columns):
    return pd.concat(pd.DataFrame({"ticker": name, **columns}) for name in ("AAA", "BBB"))


WEEKLY = pd.Series(CLOSE.to_numpy(), pd.date_range(end=DATES[-1], periods=200, freq="W-FRI"))
OTHER = bars(seed=1, dates=DATES)["close"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "given", "remedy"),
    [
        (long_form(a=CLOSE, b=OTHER), "", "market.column=a"),
        (pd.DataFrame({"AAA": CLOSE, "BBB": OTHER - 95}), "", "market.tickers=AAA"),
        (pd.DataFrame({"AAA": CLOSE, "BBB": WEEKLY}), "", "market.tickers=AAA"),
        (CLOSE[:100], "", "option.steps=5"),
        (CLOSE, "market.folds=50", "market.test_fraction=0.7"),
        (CLOSE.mask(np.arange(200) % 25 == 10, 0), "", "option.steps=5"),
        (CLOSE, "market.sheet=2", "market.sheet=null"),
        (
            pd.DataFrame({"AAA": CLOSE, "BBB": OTHER, "IV": 20.5}),
            "market.implied_column=IV",
            "market.column=AAA",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_key_that_is_named_without_a_value_can_settle_the_file(cli, table, given, remedy):
    table.to_csv("p.csv")
    command = ("train", "market=prices", "market.path=p.csv", "method=bsdh", *given.split())
    assert remedy.partition("=")[0] in cli(*command, status=2).err
    cli(*command, remedy)


def test_hedge_passes_on_a_recorded_markets_advice_in_keys_that_it_takes():
    history = CLOSE.copy()
    history.iloc[60] *= 100
    warned = " ".join(api.hedge(history, **CONTRACT, market="prices")["warnings"])
    assert "; keep_spikes=true keeps" in warned
    kept = api.hedge(history, **CONTRACT, market="prices", keep_spikes=True)
    assert "false price" not in " ".join(kept["warnings"])
