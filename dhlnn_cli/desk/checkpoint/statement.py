"""A checkpoint's hedge in words."""

from typing import TypeGuard

import numpy as np
import pandas as pd

from dhlnn_cli.desk.checkpoint.life import Life
from dhlnn_cli.desk.table import order
from dhlnn_cli.options.base import Contract, Payoff
from dhlnn_cli.reports.tables import TextTable
from dhlnn_cli.training.experiment import Experiment

SHOWN = ("delta", "lower", "upper", "buy_to", "sell_to", "position")


def _is_one_short(option: Contract) -> TypeGuard[Payoff]:
    return isinstance(option, Payoff) and option.quantity == -1 and option.levels == 1


def _scope(option: Contract) -> str:
    return "for each option" if _is_one_short(option) else "in all"


def introduction(life: Life, experiment: Experiment) -> str:
    option, costs = experiment.option, [f"cost {experiment.cost:g}"]
    cost = ", ".join(costs + experiment.frictions.describe())
    written = f"written on {life.written_on} at {life.written_price:.10g}"
    if _is_one_short(option):
        strike = option.strike * life.prices[0]
        terms = f"with strike {strike:.6g} and {cost}"
        american = getattr(option, "exercise", None) == "american"
        kind = "an american" if american else f"a {option.name}"
        return f"Short {kind} {option.side} {written}, {terms}."
    return (
        f"Hedging a {option.describe()}, in units of {life.prices[0]:.10g} and on one share an"
        f" option, {written}, with {cost}."
    )


def text_table(table: pd.DataFrame, experiment: Experiment) -> TextTable:
    def cell(value: float, style: str) -> str:
        return "" if np.isnan(value) else format(value, style)

    shown = [name for name in SHOWN if name in table]
    rows = [
        [
            row["date"],
            f"{row['price']:.7g}",
            str(row["steps_left"]),
            f"{row['volatility']:.3f}",
            *(cell(row[name], "z.4f") for name in shown),
            cell(row["trade"], "+z.4f") if row["trade"] else "0",
        ]
        for row in table.to_dict("records")
    ]
    headings = [
        "date",
        "price",
        "left",
        "vol",
        *(name.replace("_", " ") for name in shown),
        "trade",
    ]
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
    unit = f"shares {_scope(option)}"
    return order(last["trade"] * (size >= 5e-5), f"{size:.4f} {unit}", f"{position:z.4f}", unit)
