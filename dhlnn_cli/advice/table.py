"""The table of `dhlnn hedge`, and the sentence that ends it."""

from pathlib import Path
from typing import TypeGuard

import numpy as np
import pandas as pd

from dhlnn_cli.advice.option_life import Life
from dhlnn_cli.advice.positions import Advice
from dhlnn_cli.atomic import make_folder
from dhlnn_cli.errors import UserError
from dhlnn_cli.experiment import Experiment
from dhlnn_cli.options.base import Contract, Payoff
from dhlnn_cli.reports.tables import TextTable, write_csv

COLUMNS = "date price steps_left volatility delta lower upper position trade".split()


def hedge_table(life: Life, steps: int, advice: Advice) -> pd.DataFrame:
    given = (life.dates, life.prices, steps - life.steps, life.volatility)
    found = (advice.delta, advice.lower, advice.upper, advice.position, advice.trade)
    return pd.DataFrame(dict(zip(COLUMNS, (*given, *found), strict=True)))


def hedge_file(out: Path) -> Path:
    """`out`, or the table in that folder. Only an earlier table of this kind is ever replaced."""
    file = out if out.suffix.lower() == ".csv" else out / "hedge.csv"
    if file.exists() and not file.read_bytes().startswith(",".join(COLUMNS).encode()):
        raise UserError(f"{file} exists and is not an earlier hedge table. Choose another out.")
    return file


def write_hedge_table(file: Path, table: pd.DataFrame) -> None:
    make_folder(file.parent)
    write_csv(file, table)


def _is_one_short(option: Contract) -> TypeGuard[Payoff]:
    return isinstance(option, Payoff) and option.quantity == -1 and option.levels == 1


def _scope(option: Contract) -> str:
    return "for each option" if _is_one_short(option) else "in all"


def introduction(life: Life, experiment: Experiment) -> str:
    option, cost = experiment.option, experiment.cost
    written = f"written on {life.written_on} at {life.written_price:.10g}"
    if _is_one_short(option):
        strike = option.strike * life.prices[0]
        terms = f"with strike {strike:.6g} and cost {cost:g}"
        return f"Short a {option.name} {option.side} {written}, {terms}."
    return (
        f"Hedging a {option.describe()}, in units of {life.prices[0]:.10g} and on one share an"
        f" option, {written}, with cost {cost:g}."
    )


def text_table(table: pd.DataFrame, experiment: Experiment) -> TextTable:
    def cell(value: float, style: str) -> str:
        return "" if np.isnan(value) else format(value, style)

    rows = [
        [
            row["date"],
            f"{row['price']:.7g}",
            str(row["steps_left"]),
            f"{row['volatility']:.3f}",
            *(cell(row[name], "z.4f") for name in ("delta", "lower", "upper", "position")),
            cell(row["trade"], "+z.4f") if row["trade"] else "0",
        ]
        for row in table.to_dict("records")
    ]
    headings = ["date", "price", "left", "vol", *COLUMNS[4:]]
    return TextTable(
        f"The {experiment.method.name} hedge, in shares {_scope(experiment.option)}", headings, rows
    ).without_empty_columns()


def instruction(last: pd.Series, option: Contract) -> str:
    size, position = abs(last["trade"]), last["position"]
    verb = "buy" if last["trade"] > 0 else "sell"
    if last["steps_left"] == 0:
        closing = (
            f"{verb} {size:.4f} shares to close the hedge" if size else "there is nothing to close"
        )
        return f"Now: the option has expired; {closing}."
    if size < 5e-5:
        return f"Now: do not trade; hold {position:z.4f} shares {_scope(option)}."
    return f"Now: {verb} {size:.4f} shares {_scope(option)}, to hold {position:z.4f}."
