"""A decision for scripts and spreadsheets, and the files that keep it."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from dhlnn_cli.advice.contract.decision import Decision
from dhlnn_cli.advice.contract.figure import draw_decision
from dhlnn_cli.advice.contract.statement import assumptions
from dhlnn_cli.advice.table import COLUMNS, hedge_file, write_hedge_table
from dhlnn_cli.errors import UserError

SHARE_COLUMNS = ["shares_lower", "shares_upper", "shares", "shares_traded"]


def record(decision: Decision) -> dict[str, Any]:
    """Plain values, as JSON holds them."""
    situation, prospects = decision.situation, decision.prospects
    terms, (lower, upper) = situation.terms, decision.band or (None, None)
    below, above = (trigger and asdict(trigger) for trigger in decision.triggers)
    return {
        "date": situation.today.moment,
        "price": situation.today.price,
        "trade": decision.trade,
        "shares_held": terms.shares,
        "shares_traded": decision.shares_traded,
        "shares": decision.shares,
        "shares_lower": lower,
        "shares_upper": upper,
        "shares_delta": decision.delta,
        "next_below": below,
        "next_above": above,
        "legs": [
            {**asdict(leg), "expiry": str(leg.expiry), "steps_left": steps}
            for leg, steps in zip(situation.legs, situation.steps, strict=True)
        ],
        "steps_left": max(situation.steps),
        "calendar": situation.calendar.name,
        "steps_per_year": situation.per_year,
        "volatility": situation.volatility,
        **{key: getattr(terms, key) for key in ("rate", "dividend", "cost")},
        "risk_tolerance": situation.risk_tolerance,
        "method": decision.experiment.method.name,
        "market": decision.experiment.market.name,
        "expected": {name: asdict(one) for name, one in prospects.by_method.items()},
        "gap": prospects.gap,
        "gap_se": prospects.gap_se,
        "notes": assumptions(decision),
        "warnings": decision.warnings,
    }


def hedge_row(decision: Decision) -> pd.DataFrame:
    """The columns of a checkpoint's table count shares for each share under the largest leg."""
    row, unit = record(decision), decision.situation.unit
    in_shares = ("shares_delta", *SHARE_COLUMNS)
    for name, source in zip(COLUMNS[-len(in_shares) :], in_shares, strict=True):
        row[name] = None if row[source] is None else row[source] / unit
    return pd.DataFrame([row])[[*COLUMNS, *SHARE_COLUMNS]]


def output_files(out: Path) -> tuple[Path, Path]:
    """The table and the figure. Only earlier ones of these are ever replaced."""
    table = hedge_file(out)
    figure = table.with_suffix(".png")
    if figure.exists() and not table.exists():
        raise UserError(f"{figure} exists and is not an earlier hedge figure. Choose another out.")
    return table, figure


def write_decision(decision: Decision, table: Path, figure: Path) -> None:
    write_hedge_table(table, hedge_row(decision))
    draw_decision(figure, decision)
