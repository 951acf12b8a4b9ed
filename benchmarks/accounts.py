"""`dhlnn hedge` on 20 American legs beside one European leg, and the grid beside QuantLib's."""

import math
import statistics
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.support import publish
from dhlnn_cli.desk.contract.quotes import greeks_of, value_of
from dhlnn_cli.markets.timetable import Timetable
from dhlnn_cli.options.grid import Vanilla
from dhlnn_cli.reports.tables import TextTable
from tests.support.quantlib import finite_differences

PRICES = Path(__file__).parents[1] / "examples" / "prices.csv"
TODAY, PRICE = np.datetime64("2024-03-08"), 174.2
CASH = {7: 0.6, 98: 0.6}
TURNS, OPTIONS = 5, 300
BOOK = "book=book.csv exercise=american rate=5%"
CASES = {
    "one European leg": "strike=175 expiry=2024-04-19 quantity=-10 shares=400 volatility=0.25",
    "20 American legs at one volatility": f"{BOOK} volatility=0.25",
    "each at its mark": f"{BOOK} volatility=marks",
    "with two dividends and act365 too": f"{BOOK} volatility=marks day_count=act365"
    f" dividends=[{','.join(f'{TODAY + day + 1}:{cash}' for day, cash in CASH.items())}]",
}


def twenty_legs():
    """On four expiries, and marked by QuantLib on a skew."""
    pick, rows = np.random.default_rng(0), []
    for strike in np.arange(150, 200, 2.5):
        side, days = pick.choice(["call", "put"]), int(pick.choice([14, 42, 70, 105]))
        cash = {day: one for day, one in CASH.items() if day < days}
        volatility = 0.25 - 0.4 * math.log(strike / PRICE)
        mark = finite_differences(side, PRICE, strike, days, volatility, 0.05, cash=cash).NPV()
        rows.append(
            (side, strike, TODAY + days, pick.choice([-10, -5, -3, 2, 5, 8]), f"{mark:.2f}")
        )
    return pd.DataFrame(rows, columns=["side", "strike", "expiry", "quantity", "mark"])


def commands():
    seconds = {name: [] for name in CASES}
    with TemporaryDirectory() as folder:
        twenty_legs().to_csv(Path(folder, "book.csv"), index=False)
        for _ in range(TURNS):
            for name, keys in CASES.items():
                words, started = ["hedge", str(PRICES), *keys.split()], time.perf_counter()
                command = [sys.executable, "-m", "dhlnn_cli", *words]
                subprocess.run(command, cwd=folder, check=True, capture_output=True)
                seconds[name].append(time.perf_counter() - started)
    medians = {name: statistics.median(own) for name, own in seconds.items()}
    first = next(iter(medians.values()))
    rows = [[name, f"{own:.1f}", f"{own / first:.2f}"] for name, own in medians.items()]
    return TextTable("Whole commands", ["book", "seconds", "times the first"], rows)


def grid():
    pick, errors = np.random.default_rng(0), []
    for _ in range(OPTIONS):
        days, volatility = (
            int(pick.choice([1, 2, 5, 30, 90, 365, 730])),
            pick.choice([0.1, 0.25, 0.6]),
        )
        rate, dividend = pick.choice([-0.01, 0, 0.05, 0.1]), pick.choice([0, 0, 0.03])
        strike = math.exp(volatility * math.sqrt(days / 365) * pick.uniform(-2, 2))
        first, amount = (
            int(pick.integers(1, min(days, 91) + 1)),
            pick.choice([0, 0, 0.002, 0.01, 0.03]),
        )
        cash, sign = dict.fromkeys(range(first, days, 91), amount), pick.choice([1, -1])
        side = "call" if sign > 0 else "put"
        market = (volatility, rate, dividend)
        exact = finite_differences(side, 1.0, strike, days, *market, cash=cash, nodes=(4000, 2000))
        even = (1.0,) * days
        timetable = Timetable(even, even, tuple(cash.get(day, 0.0) for day in range(days)))
        option = Vanilla(int(sign), strike, True, timetable, 1 / 365, float(rate), float(dividend))
        delta, value = greeks_of(option, volatility)[0], value_of(option, volatility, 1.0)
        errors.append((abs(delta - exact.delta()), 1e4 * abs(value - exact.NPV())))
    rows = [
        [name, *(f"{one:.2g}" for one in summary(errors, axis=0))]
        for name, summary in (("median", np.median), ("largest", np.max))
    ]
    return TextTable(
        f"{OPTIONS} American options against QuantLib", ["", "delta", "value, bp"], rows
    )


if __name__ == "__main__":
    publish("accounts", commands(), grid())
