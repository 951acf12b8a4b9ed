"""From a broker's export to today's trade: marks, exercise, dividends, clocks and lots."""

import datetime
import json
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

from dhlnn_cli import api
from tests.support.book_tables import ACCOUNT, EXPORTS
from tests.support.quantlib import finite_differences

FRIDAY = datetime.date(2024, 3, 8)
PRICES = pd.Series([176.0, 175.5, 174.2], pd.bdate_range(end=FRIDAY, periods=3))
HOURS = pd.to_datetime(["2024-03-07 10:00", "2024-03-07 16:00", "2024-03-08 11:00"])
CALLS = {"strike": 175, "expiry": "2024-04-19", "quantity": -10, "volatility": 0.25}
QUICK = {"train.epochs": 3, "train.paths": 300}
WEEKDAYS = 365 * 5 / 7


def ask(prices=PRICES, **keys):
    return api.hedge(prices, **{"method": "bsdh", "eval.paths": 200, **keys})


def day(ahead):
    return str(FRIDAY + datetime.timedelta(ahead))


def book(*legs, columns=("side", "strike", "expiry", "quantity", "mark")):
    return pd.DataFrame(legs, columns=columns[: len(legs[0])])


def call_delta(strike, volatility, years):
    deviation = volatility * math.sqrt(years)
    return norm.cdf(math.log(174.2 / strike) / deviation + deviation / 2)


@pytest.mark.rendered
def test_one_command_from_an_export(cli):
    PRICES.rename("Close").rename_axis("Date").to_csv("prices.csv")
    Path(f"{ACCOUNT}.csv").write_text(EXPORTS["fidelity"].text)
    keys = f"book={ACCOUNT}.csv volatility=marks exercise=american rate=5% train.epochs=3 out=now"
    said = cli("hedge", "prices.csv", *keys.split(), "eval.paths=300")
    as_json = cli("hedge", "prices.csv", *keys.split(), "eval.paths=300", "format=json")
    answer = json.loads(as_json.out)
    assert (answer["underlying"], answer["shares_held"], answer["gap"]) == ("ACME", 250, None)
    assert answer["shares_delta"] == pytest.approx(
        sum(leg["delta"] for leg in answer["legs"]), abs=0.01
    )
    before_the_trade = said.out[: said.out.index("Now: ")].splitlines()
    for leg, start in zip(
        answer["legs"], ("short 7 calls at 180", "long 3 puts at 162.5"), strict=True
    ):
        (line,) = (line for line in before_the_trade if line.startswith(start))
        delta = -leg["delta"] / (100 * leg["quantity"])
        assert line.split()[-3:] == [
            f"{leg['volatility']:.1%}",
            f"{delta:.3f}",
            f"{leg['delta']:.0f}",
        ]
    written = [file.read_bytes().decode("latin-1") for file in Path("now").iterdir()]
    assert ACCOUNT not in "".join([said.out, said.err, as_json.out, as_json.err, *written])


@pytest.mark.parametrize("exercise", ["european", "american"])
@pytest.mark.parametrize("cash", [{}, {3: 1.5, 94: 1.5}])
def test_marks_give_back_their_volatilities_and_quantlibs_deltas(exercise, cash):
    legs = [
        ("call", 168, 7, 0.3),
        ("put", 150, 42, 0.41),
        ("put", 185, 42, 0.22),
        ("call", 190, 105, 0.18),
    ]
    market = {"rate": 0.05, "early": exercise == "american"}
    exact = [
        finite_differences(
            side,
            174.2,
            strike,
            days,
            own,
            cash={at: x for at, x in cash.items() if at <= days},
            **market,
        )
        for side, strike, days, own in legs
    ]
    rows = [(*leg[:2], day(leg[2]), -2, one.NPV()) for leg, one in zip(legs, exact, strict=True)]
    # QuantLib lets the holder exercise on its dividend's day, which is thus the ex-date's eve.
    keys = {"exercise": exercise, "dividends": {day(at + 1): one for at, one in cash.items()}}
    answer = ask(book=book(*rows), volatility="marks", rate=0.05, day_count="act365", **keys)
    assert [leg["volatility"] for leg in answer["legs"]] == pytest.approx(
        [leg[3] for leg in legs], abs=3e-4
    )
    deltas = [leg["delta"] / 200 for leg in answer["legs"]]
    assert deltas == pytest.approx([one.delta() for one in exact], abs=0.002)
    assert answer["shares"] == pytest.approx(200 * sum(deltas), abs=0.01)
    gammas = [one.gamma() for one in exact]
    weighted = np.average([leg[3] ** 2 for leg in legs], weights=gammas) ** 0.5
    assert answer["volatility"] == pytest.approx(weighted, abs=0.002)


def test_the_band_follows_each_legs_own_delta():
    """At the simulated volatility, the far put's delta would be next to nothing."""
    marks = [
        finite_differences(*terms, 42, own, 0.0, early=False).NPV()
        for *terms, own in (("call", 174.2, 175, 0.15), ("put", 174.2, 150, 0.6))
    ]
    legs = book(("call", 175, day(42), -10, marks[0]), ("put", 150, day(42), -10, marks[1]))
    answer = ask(
        book=legs,
        volatility="marks",
        method="dhlnn",
        cost=0.0002,
        **{"train.epochs": 25, "train.paths": 3000},
    )
    shared = ask(book=legs, volatility=answer["volatility"])["shares_delta"]
    assert shared - answer["shares_delta"] > 100
    middle = (answer["shares_lower"] + answer["shares_upper"]) / 2
    assert middle == pytest.approx(answer["shares_delta"], abs=25)


def test_marks_that_give_no_volatility():
    legs = [
        ("call", 175, day(42), -1, 5.6),
        ("call", 150, day(42), 1, 20.0),
        ("put", 170, day(70), 1, None),
    ]
    answer = ask(book=book(*legs), volatility="marks")
    assert len({leg["volatility"] for leg in answer["legs"]}) == 1
    assert "below the call's intrinsic value, 24.2" in answer["warnings"][-2]
    assert "170 put to 2024-05-17 is missing" in answer["warnings"][-1]
    with pytest.raises(api.UserError, match="no other leg has a volatility"):
        ask(book=book(*legs[1:]), volatility="marks")
    with pytest.raises(api.UserError, match=r"book_columns=\[Price:mark\]"):
        ask(book=book(legs[0][:4]), volatility="marks")
    long = pd.Series(174.2 + np.arange(30) % 2, pd.bdate_range(end=FRIDAY, periods=30))
    assert "volatility=marks would" in " ".join(ask(long, book=book(legs[0]))["notes"])


def test_marks_are_taken_at_the_books_own_price():
    Path("book.csv").write_text(EXPORTS["fidelity"].text)
    risen = pd.Series([174.2, 181.0, 188.0], PRICES.index)
    then, later = (ask(prices, book="book.csv", volatility="marks") for prices in (PRICES, risen))
    assert [leg["volatility"] for leg in later["legs"]] == pytest.approx(
        [leg["volatility"] for leg in then["legs"]], abs=2e-5
    )
    assert "prices its underlying at 174.2" in " ".join(later["warnings"])
    assert ask(book="book.csv", volatility=0.2, shares=0)["shares_held"] == 0


def test_the_brokers_clock_over_a_weekend():
    monday = {**CALLS, "strike": 177, "expiry": day(3)}
    trading, actual = (ask(**monday, day_count=count) for count in ("trading", "act365"))
    assert trading["shares"] == pytest.approx(1000 * call_delta(177, 0.25, 1 / WEEKDAYS), 1e-5)
    assert actual["shares"] == pytest.approx(1000 * call_delta(177, 0.25, 3 / 365), 1e-5)
    assert f"the delta would be {actual['shares']:.0f} shares" in " ".join(trading["notes"])
    assert "day_count" not in " ".join(ask(**CALLS)["notes"])
    same = {**monday, "volatility": 0.25 * math.sqrt(3 / 365 * WEEKDAYS), "method": "optimal"}
    best = ask(**monday, day_count="act365", method="optimal")  # one expiry keeps its optimum
    assert best["shares"] == pytest.approx(ask(**same)["shares"], abs=0.01)


def test_an_estimate_keeps_its_own_clock():
    prices = pd.Series(174.2 + np.arange(31) % 2, pd.bdate_range(end=FRIDAY, periods=31))
    keys = {"strike": 175, "expiry": day(3)}
    assert ask(prices, **keys, day_count="act365")["shares"] == ask(prices, **keys)["shares"]


def test_the_day_of_expiry():
    prices, legs = (
        PRICES.set_axis(HOURS),
        book(("call", 173, day(0), -10), ("call", 175, day(7), 10)),
    )
    answer = ask(prices, book=legs, volatility=0.25, method="dhlnn", **QUICK)
    left = 5 / 6.5
    expected = (
        call_delta(173, 0.25, left / WEEKDAYS),
        -call_delta(175, 0.25, (5 + left) / WEEKDAYS),
    )
    assert [leg["delta"] / 1000 for leg in answer["legs"]] == pytest.approx(expected, 1e-5)
    assert [leg["steps_left"] for leg in answer["legs"]] == [1, 6]

    alone = {**CALLS, "strike": 173, "expiry": day(0)}
    early = ask(prices, **alone, close="13:00", day_count="act365")
    assert early["shares"] == pytest.approx(1000 * call_delta(173, 0.25, 2 / 24 / 365), 1e-4)
    live = PRICES.set_axis([*PRICES.index[:-1], HOURS[-1]])
    assert "taken as 16:00" in " ".join(ask(live, **alone)["warnings"])
    closed = ask(prices, book=legs, volatility=0.25, close="11:00")
    assert (len(closed["legs"]), closed["shares_held"]) == (1, -1000)
    assert len(ask(book=legs, volatility=0.25, skip_rows=2)["legs"]) == 1


def test_warnings_of_exercise():
    def warned(**keys):
        answer = ask(**{**CALLS, "exercise": "american", "rate": 0.05, **keys})
        return " ".join(one for one in answer["warnings"] if "exercise" in one), answer["shares"]

    said, shares = warned(side="put", strike=215)
    assert said.endswith("may be assigned: its holder should exercise now.")
    assert shares == pytest.approx(-1000, abs=0.1)
    assert "which you hold" in warned(side="put", strike=215, quantity=1)[0]
    assert (
        "eve of the dividend of 2024-04-15" in warned(strike=160, dividends=["2024-04-15:0.9"])[0]
    )
    assert (
        "eve of the dividend of 2024-04-19" in warned(strike=160, dividends=["2024-04-19:0.1"])[0]
    )
    for keys in ({"strike": 140}, {"side": "put"}, {"dividends": ["2024-03-15:0.9"]}):
        assert not warned(**keys)[0]


def test_dividends_outside_the_life_change_nothing():
    outside = {FRIDAY: 2.0, "2024-04-22": 2.0}
    assert ask(**CALLS, dividends=outside)["shares"] == ask(**CALLS)["shares"]
    assert ask(**CALLS, dividends=[("2024-03-16", 2)])["dividends"] == {"2024-03-18": 2}


def test_lots():
    rule = {"method": "whalley_wilmott", "risk_tolerance": 1742}
    coarse, fine = (ask(**CALLS, **rule, lot=lot, shares=30) for lot in (50, 1))
    assert coarse["trade"] == 50 * round(fine["shares_traded"] / 50) > 0
    assert isinstance(coarse["trade"], int)
    held = {"shares": 30 + coarse["trade"], "lot": 50, **rule}
    for move, lots in ((-0.05, 0), (0.05, 1)):
        moved = PRICES * (coarse["next_above"]["price"] + move) / 174.2
        assert ask(moved, **CALLS, **held)["trade"] == 50 * lots


def test_half_a_coin():
    prices = pd.Series([65_000.0, 66_000], pd.to_datetime(["2024-03-07", "2024-03-08"]))
    coin = {"strike": 70_000, "expiry": "2024-04-26", "quantity": -0.5, "multiplier": 1}
    answer = ask(prices, **coin, volatility=0.6, lot=0.001)
    assert answer["trade"] == round(answer["shares_traded"], 3) > 0.2
    assert "lot=0.001" in " ".join(ask(prices, **coin, volatility=0.6)["warnings"])
    for more in (
        {},
        {"strike": 100_000, "premium": 0.0105},
        {"strike": 60_000},
        {"multiplier": 100},
    ):
        with pytest.raises(api.UserError, match="quote in coin"):
            ask(prices, **{**coin, "premium": 0.072, **more})
    index = {"strike": 5800, "expiry": "2024-04-19", "premium": 0.35}
    assert 0.1 < ask(prices * 5100 / 66_000, **index)["volatility"] < 0.2


@pytest.mark.parametrize("market", ["heston", "merton"])
def test_american_legs_with_marks_on_other_markets(market):
    legs = book(("call", 175, day(14), -10, 3.6), ("put", 170, day(7), 5, 1.2))
    keys = {
        "book": legs,
        "volatility": "marks",
        "exercise": "american",
        "rate": 0.05,
        "dividends": {day(5): 0.5},
    }
    answer = ask(**keys, market=market, method="dhlnn", **QUICK)
    assert answer["shares_delta"] == pytest.approx(ask(**keys)["shares_delta"], abs=1)
    assert answer["shares"] == pytest.approx(answer["shares_delta"], abs=200)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("dividends=0.24", "takes pairs"),
        ("dividends=[2024-03-15:-1]", "greater than or equal to 0"),
        ("dividends=[March:1]", "not a whole date"),
        ("dividends=[2024-03-15:240]", "for one share"),
        ("dividends=[2024-03-15:1] market=prices", "no cash dividend"),
        ("exercise=bermudan", "'european' or 'american'"),
        ("exercise=american side=put rate=5% method=optimal", "only for European"),
        ("option.exercise=american", "Use exercise"),
        ("day_count=360", "'trading' or 'act365'"),
        ("lot=0", "lot=0 is not valid"),
        ("close=4pm", "close=16:00"),
        ("volatility=marks", "needs a book"),
        ("skip_rows=3", "give book=FILE"),
        ("book=prices.csv book_columns=[Close:quantiy]", "Did you mean quantity?"),
        ("book=prices.csv book_columns=[Clos:quantity]", "Did you mean close?"),
    ],
)
def test_mistakes(cli, keys, message):
    PRICES.rename("Close").rename_axis("Date").to_csv("prices.csv")
    words = [f"{key}={value}" for key, value in CALLS.items()]
    assert message in cli("hedge", "prices.csv", *words, *keys.split(), status=2).err


def test_a_checkpoint_counts_its_steps_by_a_calendar_too(cli):
    option = {"side": "put", "exercise": "american", "steps": 10}
    api.train(method="bsdh", option=option, market={"rate": 0.1}).save("put.pt")
    Path("p.csv").write_text("Date,Close\n2024-03-26,100\n2024-03-28,99\n2024-04-01,90\n")
    for calendar, left in (("XNYS", [10, 8, 7]), ("every_day", [10, 8, 4])):
        said = cli(
            "hedge", "put.pt", "p.csv", f"calendar={calendar}", "volatility=0.1", "out=h.csv"
        )
        assert pd.read_csv("h.csv")["steps_left"].tolist() == left
        assert "best exercised on 2024-04-01" in said.err
