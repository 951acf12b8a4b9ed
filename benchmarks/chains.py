"""Reading a large option chain, beside Arrow's parser. Given a real chain and its underlying's
closes instead, it trains and tests on each year of that alone.
"""

import os
import sys
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import torch

from benchmarks.support import in_fresh_process, peak_megabytes, processes, publish
from dhlnn_cli import api
from dhlnn_cli.recorded.chains import Chains
from dhlnn_cli.reports.tables import TextTable
from tests.support.chains import black_scholes

STRIKES, EXPIRIES = 200, 10  # with both sides, 4,000 rows a date
YEAR = 250
LEARNED = ("dhlnn", "dhntb", "dhmlp")


def write_chain(folder, days, daily):
    """An index that reverts to 3,000, with a skew, and with quotes on a tick of 0.05."""
    dates, random, level = pd.bdate_range("2010-01-04", periods=days), np.random.default_rng(0), 0
    fridays = pd.date_range(dates[0], periods=days // 18 + EXPIRIES + 2, freq="WOM-3FRI").to_numpy()
    for index, date in enumerate(dates.to_numpy()):
        with open(folder / f"{index * daily:04}.csv", "ab") as output:
            level = 0.995 * level + random.normal(0, 0.01)
            spot, first = round(3000 * np.exp(level), 2), fridays.searchsorted(date, "right")
            grid = np.meshgrid(
                fridays[first : first + EXPIRIES], 2000 + 10 * np.arange(STRIKES), [1, -1]
            )
            expiry, strike, sign = (one.ravel() for one in grid)
            years = (expiry - date) / np.timedelta64(365, "D")
            value = black_scholes(spot, strike, years, 0.17 * (spot / strike) ** 0.7, sign)[0]
            columns = {
                "quote_date": np.full(len(sign), date).astype("datetime64[D]"),
                "expiration": expiry.astype("datetime64[D]"),
                "strike": strike,
                "option_type": np.where(sign > 0, "C", "P"),
                "bid": np.floor(19.9 * value) / 20,
                "ask": np.ceil(20.1 * value + 0.01) / 20,
                "volume": random.integers(0, 500, len(sign)),
                "underlying_last": np.full(len(sign), spot),
            }
            options = pyarrow.csv.WriteOptions(
                include_header=daily or not index, quoting_style="none"
            )
            pyarrow.csv.write_csv(pa.table(columns), output, options)


def timed(folder, parse_only):
    before, started = peak_megabytes(), time.perf_counter()
    if parse_only:
        list(map(pyarrow.csv.read_csv, folder.iterdir()))
    else:
        os.environ["DHLNN_CACHE"] = str(folder / ".cache")
        Chains(path=str(folder)).open(20)
    return time.perf_counter() - started, peak_megabytes(), peak_megabytes() - before


def reading_table():
    rows = []
    for days, daily in ((250, False), (2500, False), (2500, True)):
        with TemporaryDirectory() as name:
            write_chain(folder := Path(name), days, daily)
            sizes = [file.stat().st_size for file in folder.iterdir()]
            arrow, _, _ = in_fresh_process(timed, folder, True)
            seconds, peak, added = in_fresh_process(timed, folder, False)
        counts = (days * 2 * STRIKES * EXPIRIES, len(sizes), sum(sizes) / 1e6)
        times = (f"{seconds:.1f}", f"{seconds / arrow:.0f}×")
        rows.append([*(f"{one:,.0f}" for one in counts), *times, f"{peak:,.0f}", f"{added:,.0f}"])
    headings = ["rows", "files", "MB", "seconds", "of Arrow's time", "peak MB", "added MB"]
    return TextTable("From CSV to episodes", headings, rows)


def one_year(chain, job):
    """Each method's PNL deviation over delta hedging's."""
    torch.set_num_threads(1)
    closes, hedge_with, method, loss = job
    market = {"name": "chains", "path": chain, "underlying": closes, "test_fraction": 0.5}
    config = {"hedge_with": hedge_with, "method": method, "train": {"loss": loss, "paths": 4000}}
    rows = api.train(market=market, **config).evaluate().set_index("method")
    excess = 1e4 * (rows["entropic_loss"][method] - rows["entropic_loss"]["bsdh"])
    return excess, rows["pnl_std"][method] / rows["pnl_std"]["bsdh"]


def years_table(chain, underlying):
    whole = Chains(path=chain, underlying=underlying).open(20).recording
    closes, cells = pd.DataFrame({"Date": whole.dates, "Close": whole.spots}), []
    contenders = [*((method, "auto") for method in LEARNED), ("dhlnn", "final")]
    with TemporaryDirectory() as folder, processes(os.cpu_count()) as pool:
        starts = range(0, len(closes) - YEAR * 4 // 5, YEAR)
        files = [f"{folder}/{start}.csv" for start in starts]
        for start, file in zip(starts, files, strict=True):
            closes[start : start + YEAR].to_csv(file, index=False)
        for hedge_with in ("none", "option"):
            for method, loss in contenders:
                jobs = [(file, hedge_with, method, loss) for file in files]
                excess, ratio = np.array(list(pool.map(partial(one_year, chain), jobs))).T
                figures = [f"{one(excess):+.1f}" for one in (np.median, np.max)]
                figures += [f"{one(ratio):.2f}" for one in (np.median, np.max)]
                cells.append([hedge_with, method, loss, *figures])
    headings = ["hedge_with", "method", "train.loss", "loss less bsdh's, bp", "worst year"]
    return TextTable(
        f"{len(files)} years, each alone", [*headings, "deviation over bsdh's", "worst year"], cells
    )


if __name__ == "__main__":
    publish("chains", years_table(*sys.argv[1:]) if sys.argv[1:] else reading_table())
