"""Reading option chains: vendors' layouts, files saved again, and dirt."""

import gzip
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli.black import implied_deviation
from dhlnn_cli.data.chains.episodes import MARK_FIELDS
from dhlnn_cli.data.tables import pieces
from dhlnn_cli.errors import UserError
from dhlnn_cli.recorded.chains import Chains
from tests.support.chains import LAYOUTS, black_scholes, flat_chain, german, optionmetrics, walk

STEPS = 10
CHAIN = flat_chain(45)
PRICE, VOLATILITY = (MARK_FIELDS.index(name) for name in ("price", "volatility"))


def recorded(path="chain.csv", **keys):
    market = Chains(path=str(path), **keys)
    return market.record(market.files(), STEPS, None)


def saved(table, **keys):
    pd.DataFrame(table).to_csv("chain.csv", index=False)
    return recorded(**keys)


def closes(table=CHAIN, name="closes.csv"):
    table.groupby("date")["underlying_price"].first().rename("Close").to_csv(name)
    return name


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    file = tmp_path_factory.mktemp("chain") / "chain.csv"
    CHAIN.to_csv(file, index=False)
    return recorded(file)


def assert_same(found, expected):
    assert len(expected.starts) > 300
    for name in ("dates", "expiries", "starts", "option_marks", "hedge_marks"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))
    for name in ("prices", "strikes", "marks"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), 1e-4, 1e-5)


def test_implied_deviations_come_back():
    random = np.random.default_rng(0)
    deviation = np.exp(random.uniform(np.log(0.003), np.log(3), 5000))
    moneyness = deviation * random.uniform(0, 5, 5000)
    value = black_scholes(1, np.exp(moneyness), 1, deviation, 1)[0] / np.exp(moneyness / 2)
    found = implied_deviation(moneyness, value)
    np.testing.assert_allclose(found[value > 1e-10], deviation[value > 1e-10], rtol=1e-5)
    assert np.isnan(implied_deviation(np.zeros(3), np.array([0, -0.1, 1.0]))).all()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_vendors_layout_gives_the_same_episodes(layout, clean):
    keys = {"underlying": closes()} if layout is optionmetrics else {}
    assert_same(saved(layout(CHAIN), **keys), clean)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_chain_saved_again_reads_the_same(seed, clean):
    random = np.random.default_rng(seed)
    table = CHAIN.sample(frac=1, random_state=seed) if seed % 2 else CHAIN.copy()
    style = ["%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y", "%d-%b-%y", "%Y%m%d", "serial"][seed // 2]
    for name in ("date", "expiry"):
        serial = (table[name] - pd.Timestamp("1899-12-30")).dt.days
        table[name] = serial if style == "serial" else table[name].dt.strftime(style)
    table = table[random.permutation(table.columns)]
    separator, decimal = [(",", "."), (";", ","), ("\t", ","), (",", ",")][seed % 4]
    encoding = random.choice(["utf-8", "utf-8-sig", "utf-16"])
    table.to_csv("chain.csv", index=False, sep=separator, decimal=decimal, encoding=encoding)
    assert_same(recorded(), clean)


def test_thousands_are_not_taken_for_decimals():
    large = flat_chain(spots=30 * walk(45), spacing=75)
    expected = saved(large)
    text = {name: large[name].map("{:,.4f}".format) for name in ("bid", "ask", "underlying_price")}
    table = large.assign(strike=large["strike"].map("{:,.0f}".format), **text)
    np.testing.assert_array_equal(saved(table).strikes, expected.strikes)
    swapped = table[[*text, "strike"]].map(lambda cell: cell.translate(str.maketrans(",.", ".,")))
    np.testing.assert_array_equal(saved(table.assign(**swapped)).strikes, expected.strikes)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["days", "zip", "parquet", "xlsx", "gzip", "pieces", "undated"])
def test_each_container(form, clean, monkeypatch):
    Path("days").mkdir()
    for day, rows in CHAIN.groupby("date"):
        rows = rows.assign(date=f"{day:%m/%d/%Y}").drop(columns=["date"] * (form == "undated"))
        rows.to_csv(f"days/acme_{day:%Y%m%d}.csv", index=False)
    path = {"days": "days", "undated": "days", "gzip": "chain.gz"}.get(form, f"chain.{form}")
    if form == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            for file in Path("days").iterdir():
                archive.write(file)
    elif form in ("parquet", "xlsx"):
        (CHAIN.to_parquet if form == "parquet" else CHAIN.to_excel)(path, index=False)
    elif form in ("gzip", "pieces"):
        monkeypatch.setattr(pieces, "PIECE_BYTES", 30_000)
        data = b"Made-up quotes\n\n" + CHAIN.to_csv(index=False).encode()
        Path(path).write_bytes(gzip.compress(data) if form == "gzip" else data)
    assert_same(recorded(path), clean)


def test_a_fault_in_a_later_piece_names_its_row(monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_BYTES", 30_000)
    table = CHAIN.assign(date=CHAIN["date"].astype(str))
    table.loc[3000, "date"] = "2021-02-31"
    with pytest.raises(UserError, match="row 3002: '2021-02-31'"):
        saved(table)


def test_a_fault_among_daily_files_names_its_file_and_row():
    Path("days").mkdir()
    for day, rows in CHAIN.astype({"date": str, "expiry": str}).groupby("date"):
        if day == "2021-01-20":
            rows.loc[rows.index[0], "expiry"] = "2021-02-31"
        rows.to_csv(f"days/{day}.csv", index=False)
    with pytest.raises(UserError, match=r"days/2021-01-20\.csv, row 2: '2021-02-31'"):
        recorded("days")


def test_keys_name_the_columns(clean):
    table = CHAIN.set_axis(list("abcdefg"), axis=1)
    with pytest.raises(UserError, match=r"market\.expiry_column"):
        saved(table)
    roles = "date expiry strike side underlying bid ask".split()
    keys = {f"{role}_column": name for role, name in zip(roles, "abcdef7", strict=True)}
    assert_same(saved(table, **keys), clean)
    with pytest.raises(UserError, match=r"several columns that may be the bid.*bid_column"):
        saved(CHAIN.assign(best_bid=CHAIN["bid"] / 2))


def test_the_days_last_quote_of_one_underlying(clean):
    early = CHAIN.assign(date=CHAIN["date"] + pd.Timedelta(hours=10), bid=0.01, underlying_price=90)
    late = CHAIN.assign(date=CHAIN["date"] + pd.Timedelta(hours=16))
    assert_same(saved(pd.concat([late, early])), clean)
    both = pd.concat([CHAIN.assign(ticker="ACME"), flat_chain(45, seed=1).assign(ticker="BOLT")])
    with pytest.raises(UserError, match="2 underlyings: 'ACME', 'BOLT'"):
        saved(both)
    assert_same(saved(both, tickers=["acme"]), clean)
    with pytest.raises(UserError, match="two prices on a date"):
        saved(both.drop(columns="ticker"))


def test_dirt_is_counted_and_named():
    days, table = CHAIN["date"].unique(), CHAIN[CHAIN["bid"] > 0].astype({"bid": object})
    table = table.reset_index(drop=True)
    near = table.index[(table["strike"] == 100) & (table["expiry"] == "2021-03-19")]
    table.loc[near[:3], "bid"] = 0
    cheap = table.index[table["ask"].between(0.05, 0.2) & (table["date"] == days[0])][:2]
    table.loc[cheap, "bid"] = 0
    table.loc[near[3:5], "bid"] = 99
    table.loc[near[5], ["bid", "ask"]] = 500, 501
    table.loc[near[6], "ask"], table.loc[near[7], "bid"] = np.nan, "#VALUE!"
    table.loc[near[8], "side"] = "total"
    holiday = table[table["date"] == days[20]].assign(date=days[21])
    table = pd.concat([table[~table["date"].isin(days[[21, 30]])], holiday, table.loc[near[10:14]]])
    found = saved(table)
    said = "\n".join(found.warnings)
    for text in (
        "3 rows with a quote too wide to be a price, such as the 100 put to 2021-03-19",
        "2 rows with no bid",
        "2 rows with crossed quotes",
        "1 row with a price outside the bounds of no arbitrage",
        "2 rows with no price",
        f"1 row with no date, expiry, strike or side, such as chain.csv, row {near[8] + 2}",
        "4 rows with a duplicate",
        f"1 date whose rows repeat the day before ({days[21].date()})",
        f"1 date with no rows ({days[30].date()})",
        "too short to trust",
    ):
        assert text in said
    assert len(found.dates) == 43
    assert sum(int(row[2]) for row in found.flaws if row[0] == "no bid") == 2
    assert np.isfinite(found.marks).all()
    assert found.marks[VOLATILITY].max() < 0.27


def test_a_contract_that_loses_its_quotes_stays_in_its_episodes(clean):
    lost = (CHAIN["date"] > "2021-02-23") & (CHAIN["strike"] % 5 == 0)
    found = saved(CHAIN[~lost])
    assert "marked at its last volatility. That hides" in "".join(found.warnings)
    begun = [one.dates[one.starts] <= np.datetime64("2021-02-23") for one in (found, clean)]
    np.testing.assert_array_equal(found.strikes[begun[0]], clean.strikes[begun[1]])
    last = [
        one.marks[PRICE, one.option_marks[own] + STEPS]
        for one, own in zip((found, clean), begun, strict=True)
    ]
    np.testing.assert_allclose(*last, atol=1e-4)


@pytest.mark.parametrize("ratio", [2, 7, 0.1])
def test_episodes_go_on_across_a_split(ratio, clean):
    later, table = CHAIN["date"] > "2021-02-10", CHAIN.copy()
    table.loc[later, ["bid", "ask", "underlying_price", "strike"]] /= ratio
    found = saved(table.round({"strike": 2}))
    assert f"On 2021-02-11 each share became {ratio}." in "".join(found.notes)
    np.testing.assert_allclose(ratio * found.prices, clean.prices)
    assert found.marks[MARK_FIELDS.index("quoted")].all()
    assert len(found.starts) == pytest.approx(len(clean.starts), rel=0.02)


def test_a_crash_stays_and_a_false_close_goes():
    spots = walk(45)
    spots["2021-02-11":] /= 2
    found = saved(flat_chain(spots=spots.round(2), strikes=61))
    np.testing.assert_allclose(found.prices, spots, atol=0.01)
    for factor in (10, 0.7):
        false = np.where(CHAIN["date"] == "2021-02-11", factor, 1) * CHAIN["underlying_price"]
        found = saved(CHAIN.assign(underlying_price=false))
        assert "many prices are impossible (2021-02-11)" in "".join(found.warnings)
        np.testing.assert_allclose(found.prices, walk(45).drop(pd.Timestamp("2021-02-11")))


def test_a_dividend_is_named_and_may_be_received():
    spots, day = walk(45), "2021-02-03"
    table = flat_chain(spots=spots)
    table["underlying_price"] += 2 * (table["date"] < day)  # the options foresee the fall
    found = saved(table)
    assert f"the stock and its forwards part ({day} by +" in "".join(found.warnings)
    step, expected = spots.index.get_loc(day), spots.pct_change()[day]
    moves = [one[step] / one[step - 1] - 1 for one in (found.prices, found.training_prices)]
    assert moves == pytest.approx([expected - 0.02, expected], abs=0.002)
    paid = saved(table, dividends=[f"{day}:2"])
    assert "forwards part" not in "".join(paid.warnings)
    assert paid.prices[step] / paid.prices[step - 1] == pytest.approx(
        (spots.iloc[step] + 2) / (spots.iloc[step - 1] + 2)
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x[x["date"] < "2021-01-30"], "too few dates: 20"),
        (lambda x: x.assign(strike=100 * x["strike"]), r"market\.strike_scale=100 "),
        (lambda x: x.assign(underlying_price=x["underlying_price"] / 10), "another underlying"),
        (lambda x: x.assign(underlying_price=1.2 * x["underlying_price"]), "does not match"),
        (lambda x: x.assign(bid=100 * x["bid"], ask=100 * x["ask"]), "does not match"),
        (lambda x: x.drop(columns="underlying_price"), r"market\.underlying=FILE"),
        (lambda x: x.drop(columns=["bid", "ask"]), r"market\.bid_column"),
        (lambda x: x[x["expiry"] - x["date"] < "15D"], "too few"),
        (lambda x: x.rename(columns={"date": "expiry", "expiry": "date"}), "date_column"),
    ],
)
def test_what_cannot_be_a_chain_is_refused(change, message):
    with pytest.raises(UserError, match=message):
        saved(change(CHAIN))


@pytest.mark.parametrize("sides", [["call", "put"], ["call"]])
def test_closes_of_the_wrong_days_or_stock_are_refused(sides):
    table = CHAIN[CHAIN["side"].isin(sides)].drop(columns="underlying_price")
    assert len(saved(table, underlying=closes()).starts) > 100
    for wrong in (walk(45).shift(1).bfill(), walk(45, seed=5, volatility=0.05) + 1):
        wrong.rename("Close").rename_axis("Date").to_csv("wrong.csv")
        with pytest.raises(UserError, match="does not match the chain"):
            recorded(underlying="wrong.csv")


def test_an_expiry_years_ahead_in_two_digits():
    table = pd.DataFrame(german(CHAIN))
    far = table[:2].assign(Verfall="21.12.45")
    assert "before their date" not in "".join(saved(pd.concat([table, far])).warnings)
