"""Marks that are no prices, adjusted contracts, futures, holes and screens of quotes."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli import api
from dhlnn_cli.data.chains.episodes import MARK_FIELDS
from dhlnn_cli.errors import UserError
from tests.data.chains.test_files import CHAIN, assert_same, clean, closes, recorded, saved
from tests.support.chains import _occ, deribit, flat_chain, walk

__all__ = ["clean"]
DAYS = CHAIN["date"].unique()
MIDS = CHAIN.drop(columns=["bid", "ask"]).assign(close=(CHAIN["bid"] + CHAIN["ask"]) / 2)
CONTRACT = ["expiry", "strike", "side"]
EVENT = DAYS[36]  # among the test dates
LATER = CHAIN["date"] >= EVENT


def said(recording):
    return "\n".join([*recording.notes, *recording.warnings])


def hedged(table, cost=0, **keys):
    """Delta hedging's row, on episodes of five days."""
    pd.DataFrame(table).to_csv("chain.csv", index=False)
    market = {"name": "chains", "path": "chain.csv", "test_fraction": 0.4, **keys}
    return (
        api.train(method="bsdh", cost=cost, option={"steps": 5}, market=market).evaluate().iloc[0]
    )


def assert_hedged_alike(found, expected, within=0.05):
    assert found["pnl_std"] == pytest.approx(expected["pnl_std"], rel=within)
    assert found["entropic_loss"] == pytest.approx(expected["entropic_loss"], abs=1e-4)


def untraded(table):
    """Every other strike keeps its first close."""
    first = table.groupby(CONTRACT)["close"].transform("first")
    return table["close"].where(table["strike"] % 5 == 0, first)


@pytest.mark.parametrize("heading", ["SttlmPric", "SETTLE_PR", "结算价"])
@pytest.mark.slow
def test_a_settlement_price_comes_before_an_old_close(heading):
    expected = saved(MIDS)
    assert_same(saved(MIDS.assign(close=untraded(MIDS), **{heading: MIDS["close"]})), expected)
    for lacking in (MIDS["close"].mask(MIDS.index % 3 == 0, 0), 0):
        assert_same(saved(MIDS.assign(**{heading: lacking})), expected)


@pytest.mark.slow
def test_a_mark_that_stays_while_the_underlying_moves_is_a_flaw():
    table = MIDS.assign(close=untraded(MIDS))
    assert hedged(table)["pnl_std"] < 1.5 * hedged(MIDS)["pnl_std"]
    found = saved(table)
    assert "a mark that stays while the underlying moves" in found.flaws[:, 0]
    assert (found.strikes[found.starts > 15] % 5 == 0).mean() > 0.9
    by_chance = [row for row in saved(MIDS.round({"close": 2})).flaws if "stays" in row[0]]
    assert sum(int(row[2]) for row in by_chance) < len(MIDS) / 1000


@pytest.mark.parametrize(("bid", "ask"), [(0.6, 1.9), (0, 3), (0.99, 2.6)])
def test_a_wide_quote_starts_and_marks_nothing(bid, ask, clean):
    rows = (CHAIN["date"] == EVENT) & (CHAIN["bid"] > 2) & (CHAIN["strike"] % 7.5 == 0)
    table = CHAIN.copy()
    table.loc[rows, ["bid", "ask"]] *= [bid, ask]
    found = saved(table)
    assert ["a quote too wide to be a price", str(EVENT.date()), str(rows.sum())] in found.flaws[
        :, :3
    ].tolist()
    assert_same(found, saved(CHAIN[~rows]))
    before = [np.count_nonzero(one.starts < 36) for one in (found, clean)]
    assert before[0] == before[1]


@pytest.mark.parametrize("factor", [0.4, 2.5])
def test_a_price_far_from_its_neighbours_starts_and_marks_nothing(factor):
    rows = MIDS[(MIDS["date"] == DAYS[30]) & (MIDS["expiry"] == "2021-04-16")]
    rows = rows[(rows["side"] == "call") & (rows["strike"] > rows["underlying_price"] + 2)]
    table = MIDS.copy()
    table.loc[rows.index[0], "close"] *= factor
    found = saved(table)
    assert "1 row with a price far from those of the strikes around it" in said(found)
    assert found.marks[MARK_FIELDS.index("volatility")].max() < 0.27
    assert len(found.starts) == len(saved(MIDS).starts) - 1


@pytest.mark.parametrize("rate", [0, 0.05])
@pytest.mark.slow
def test_each_option_goes_with_its_own_future(rate):
    """Each expiry's future is a constant multiple of the next, so its episodes are the same."""
    plain = flat_chain(45, rate=rate, dividend=rate)
    multiple = 1.04 ** plain["expiry"].dt.month
    money = ["strike", "underlying_price", "bid", "ask"]
    table = plain.assign(**plain[money].mul(multiple, axis=0))
    assert_hedged_alike(hedged(table, rate=rate), hedged(plain, rate=rate, dividend=rate), 1e-4)
    assert "its own future" in said(found := saved(table, rate=rate))
    assert "forwards part" not in said(found)


def test_prices_that_differ_only_by_their_timing_are_no_futures():
    jitter = np.random.default_rng(0).normal(0, 0.05, 1000)
    own = jitter[CHAIN.groupby(["date", "expiry"]).ngroup()]
    assert not saved(CHAIN.assign(underlying_price=CHAIN["underlying_price"] + own)).futures


@pytest.mark.parametrize(("cash", "given"), [(4, True), (4, False), (2.5, True), (0.85, False)])
@pytest.mark.slow
def test_strikes_that_fall_by_a_special_dividend_are_followed(cash, given):
    """Each option is worth what it was, so the hedge does as well as with no dividend."""
    table = CHAIN.copy()
    table.loc[LATER, ["strike", "underlying_price"]] -= cash
    keys = {"dividends": [f"{EVENT.date()}:{cash}"] * given}
    assert_hedged_alike(hedged(table, **keys), hedged(CHAIN))
    found = saved(table, **keys)
    assert f"the strikes fell by {cash}" in said(found)
    assert "forwards part" not in said(found)
    assert found.marks[MARK_FIELDS.index("quoted")].all()


def test_a_foreseen_dividend_as_large_as_the_strikes_spacing_renames_nothing():
    table = CHAIN.assign(underlying_price=CHAIN["underlying_price"] + 2.5 * ~LATER)
    assert "strikes fell" not in said(saved(table, dividends=[f"{EVENT.date()}:2.5"]))


@pytest.mark.slow
def test_strikes_that_are_adjusted_by_a_ratio():
    table = CHAIN.copy()
    table.loc[LATER, ["strike", "underlying_price", "bid", "ask"]] /= 1.0437
    for keys in ({}, {"dividends": [f"{EVENT.date()}:4.2"]}):
        assert_hedged_alike(hedged(table.round({"strike": 2}), **keys), hedged(CHAIN), 0.02)


@pytest.mark.parametrize("marked_by", ["symbol", "root", "ss_flag", None])
@pytest.mark.parametrize("ratio", [0.25, 1.5])
@pytest.mark.slow
def test_contracts_that_keep_their_strikes_through_a_split(marked_by, ratio):
    old = CHAIN.assign(root=np.where(LATER, "ACME1", "ACME"))
    old.loc[LATER, "underlying_price"] /= ratio
    new = CHAIN[LATER].assign(root="ACME")
    new[["strike", "underlying_price", "bid", "ask"]] /= ratio
    table = pd.concat([old, new.round({"strike": 3})], ignore_index=True)
    table = table.assign(symbol=_occ(table, table["root"] + " "), ss_flag=table["root"] == "ACME1")
    found = hedged(table.astype({"ss_flag": int})[[*CHAIN, *filter(None, [marked_by])]])
    assert found["pnl_std"] < 1.2 * hedged(CHAIN)["pnl_std"]
    recording = saved(table.astype({"ss_flag": int})[[*CHAIN, *filter(None, [marked_by])]])
    assert "duplicate" not in said(recording)
    assert recording.marks[MARK_FIELDS.index("quoted")].all()
    np.testing.assert_allclose(ratio * recording.prices, walk(45))


def test_adjusted_contracts_of_unknown_deliverable_are_left_out(clean):
    other = CHAIN.assign(root="ACME1", bid=CHAIN["bid"] / 2, ask=CHAIN["ask"] / 2)
    table = pd.concat([other, CHAIN.assign(root="ACME")], ignore_index=True)
    found = saved(table.assign(symbol=_occ(table, table["root"] + " ")).drop(columns="root"))
    assert_same(found, clean)
    assert "an adjusted contract" in found.flaws[:, 0]


@pytest.mark.parametrize("name", ["SOL_USDC-{}", "SOL-{}-USDT"])
@pytest.mark.slow
def test_options_in_a_stablecoin_are_another_underlying(name, clean):
    inverse = pd.DataFrame(deribit(CHAIN))
    names = inverse["instrument_name"].str.removeprefix("SOL-").map(name.format)
    linear = inverse.assign(instrument_name=names, bid_price=CHAIN["bid"], ask_price=CHAIN["ask"])
    both = pd.concat([linear, inverse])
    for table in (both, both.assign(base_currency="SOL")):
        with pytest.raises(UserError, match="2 underlyings: 'SOL', 'SOL_USD"):
            saved(table)
        for ticker in ("SOL", "SOL_USDC"):
            assert_same(saved(table, tickers=[ticker]), clean)


def test_no_episode_spans_a_hole():
    table = flat_chain(140, expiries=8)
    days = table["date"].unique()
    found = saved(table[~table["date"].isin(days[40:100])])
    assert (found.settled - found.dates[found.starts]).max() <= np.timedelta64(14, "D")
    assert f"a hole in the chain ({days[39].date()} until {days[100].date()})" in said(found)
    assert "with no rows" not in said(found)


@pytest.mark.slow
@pytest.mark.parametrize(("sides", "named"), [(["call", "put"], True), (["put", "call"], False)])
def test_a_screen_with_the_sides_around_the_strike_and_the_price_in_its_title(sides, named, clean):
    Path("days").mkdir()
    for number, (day, rows) in enumerate(CHAIN.groupby("date")):
        left, right = (rows[rows["side"] == side].reset_index() for side in sides)
        columns = [left["expiry"].dt.strftime("%a %b %d %Y"), left[["bid", "ask", "strike"]]]
        table = pd.concat([*columns, right[["bid", "ask"]]], axis=1)
        title = f"\nAcme,Last: {rows['underlying_price'].iloc[0]},Change: 1\n"
        title += f'"Date: {day:%B %d, %Y} at 4:15 PM EST",Bid: 1,Ask: 2\n'
        name = f"{day:%Y%m%d}" if named else f"quotedata ({number})"
        Path(f"days/{name}.csv").write_text(title + table.to_csv(index=False))
    assert_same(recorded("days"), clean)


@pytest.mark.parametrize("style", ["%-m/%-d/%y", "%-d/%-m/%y"])
def test_the_expiries_show_the_order_of_short_dates(style):
    table = CHAIN[CHAIN["date"] <= "2021-01-12"]
    table.assign(**{name: table[name].dt.strftime(style) for name in ("date", "expiry")}).to_csv(
        "chain.csv", index=False
    )
    market = {"name": "chains", "path": "chain.csv"}
    source = api.train(method="bsdh", option={"steps": 1}, market=market).model.experiment.open()
    np.testing.assert_array_equal(source.recording.dates, DAYS[:7].to_numpy())


def test_the_chains_ticker_chooses_among_the_closes(clean):
    own = pd.read_csv(closes())
    pd.concat(
        [own.assign(ticker="ACME"), own.assign(ticker="ABLE", Close=own["Close"] / 3)]
    ).to_csv("long.csv", index=False)
    bare = CHAIN.drop(columns="underlying_price")
    assert_same(saved(bare.assign(ticker="ACME"), underlying="long.csv"), clean)
    with pytest.raises(UserError, match=r"such as market\.underlying_column=ABLE"):
        saved(bare, underlying="long.csv")
    assert_same(recorded(underlying="long.csv", underlying_column="ACME"), clean)


@pytest.mark.parametrize(("rate", "dividend"), [(0.05, 0), (0.05, 0.05), (0.03, 0.01)])
@pytest.mark.slow
def test_parity_shows_the_rate(rate, dividend):
    table = flat_chain(45, rate=rate, dividend=dividend).round({"bid": 2, "ask": 2})
    assert f"Set market.rate={rate:.3f}" in said(saved(table))
    assert "parity shows" not in said(recorded(rate=rate))
    assert "Set market.rate=0.000" in said(saved(CHAIN, rate=rate))
