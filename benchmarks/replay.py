"""`dhlnn replay` beside one `dhlnn hedge`, and an exported decision beside `Hedger.positions`.

With a price file and a folder of exports as its arguments, it also replays those.
"""

import subprocess
import sys
import time
import timeit
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnxruntime
import pandas as pd
import torch

from benchmarks.support import publish, twenty_stocks
from dhlnn_cli import api
from dhlnn_cli.reports.tables import TextTable
from dhlnn_cli.serving.export import export

START, END, EXPIRY = "2021-10-28", "2022-04-28", "2022-10-28"
YEAR = f"strike=150 expiry={EXPIRY} quantity=-10 cost=5bp"
ACCOUNT = "volatility=marks exercise=american rate=3.5% cost=1bp minimum_fee=1"
YEARS = {
    "a year of one call, at a given volatility": "volatility=30%",
    "at the trailing one": "",
    "an American put at a rate of 3%": "volatility=30% side=put exercise=american rate=3%",
}
POLICIES = {
    "a call": {},
    "with a fee": {"frictions": {"fee": 1e-4}},
    "a straddle on Heston": {"market": "heston", "option": "straddle"},
    "a barrier option": {"option": "barrier"},
    "a call of 252 steps": {"option": {"steps": 252}},
}


def seconds(folder, *words):
    started = time.perf_counter()
    command = [sys.executable, "-m", "dhlnn_cli", *map(str, words)]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - started


def history(closes, folder):
    """One call, and four trades in the shares on each day."""
    random, rows = np.random.default_rng(0), ["Date,Action,Symbol,Quantity,Price,Fees & Comm"]
    rows.append(f"{START},Sell to Open,AAPL 10/28/2022 150.00 C,10,18.5,6.6")
    for day, close in closes[START:END].repeat(4).items():
        price = close * (1 + random.normal(0, 0.005))
        rows.append(f"{day},{random.choice(['Buy', 'Sell'])},AAPL,25,{price:.2f},1")
    (folder / "trades.csv").write_text("\n".join(rows))
    (folder / "first_trades.csv").write_text("\n".join(rows[:6]))
    return {"book": ["book=trades.csv"], "first_book": ["book=first_trades.csv"]}


def replay_table(prices=None, exports=None):
    closes, rows = pd.read_csv(twenty_stocks(), index_col=0), []
    with TemporaryDirectory() as folder:

        def row(name, every, first, *keys, book=(), first_book=()):
            every.to_csv(Path(folder, "every.csv"))
            every.loc[:first].to_csv(Path(folder, "first.csv"))
            whole = seconds(folder, "replay", "every.csv", f"start={first}", *keys, *book)
            one = seconds(folder, "hedge", "first.csv", *keys, *first_book)
            rows.append([name, f"{whole:.1f}", f"{whole / one:.1f}×"])

        for name, keys in YEARS.items():
            row(name, closes["AAPL"], START, *YEAR.split(), *keys.split())
        books = history(closes["AAPL"], Path(folder))
        row("half a year of a history", closes["AAPL"][:END], START, "volatility=30%", **books)
        if exports:
            first = min(Path(exports).resolve().iterdir())
            books = {"book": [f"book={first.parent}"], "first_book": [f"book={first}"]}
            row(
                "those exports",
                pd.read_csv(prices, index_col=0),
                first.stem,
                *ACCOUNT.split(),
                **books,
            )
    return TextTable("A whole replay", ["", "seconds", "over its first day's hedge"], rows)


def milliseconds(call):
    return 1000 * np.median(timeit.repeat(call, number=1, repeat=300))


def decision_row(name, keys, folder):
    hedger = api.train(**keys, train={"epochs": 2})
    for suffix in (".pt2", ".onnx"):
        _, step, _ = export(hedger.model, Path(folder, f"step{suffix}"), print)
    values = dict(zip(step.names, np.float32([[1.01], [10], [0.3], [0.1], [0]]), strict=False))
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(Path(folder, "step.onnx"), options)
    module = torch.export.load(Path(folder, "step.pt2")).module()
    tensors, path = list(map(torch.tensor, values.values())), np.linspace(1, 1.01, step.steps - 9)
    *times, whole = map(
        milliseconds,
        (
            lambda: session.run(None, values),
            lambda: module(*tensors),
            lambda: hedger.decide(**values),
            lambda: hedger.positions(path),
        ),
    )
    return [name, *(f"{one:.2f} ({one / whole:.2f}×)" for one in times), f"{whole:.2f}"]


def main(*files):
    torch.set_num_threads(1)
    replays = replay_table(*files)
    with TemporaryDirectory() as folder:
        rows = [decision_row(name, keys, folder) for name, keys in POLICIES.items()]
    headings = ["", ".onnx", ".pt2", "Hedger.decide", "Hedger.positions"]
    publish("replay", replays, TextTable("One decision, in milliseconds", headings, rows))


if __name__ == "__main__":
    main(*sys.argv[1:])
