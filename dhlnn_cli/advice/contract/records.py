"""This module has a decision for scripts and spreadsheets, and the files that keep it."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from dhlnn_cli.advice.contract.decision import Decision
from dhlnn_cli.advice.contract.situation import Situation
from dhlnn_cli.advice.contract.statement import assumptions, describe_leg, instruction, price_text
from dhlnn_cli.advice.table import HedgeRows, hedge_file, write_hedge_table
from dhlnn_cli.errors import UserError
from dhlnn_cli.reports.style import colour, panels, set_title

SHARE_COLUMNS = ["shares_lower", "shares_upper", "shares", "shares_traded"]
INNER_COLUMNS = ["shares_buy_to", "shares_sell_to"]
ASSUMED = "rate dividend cost fee minimum_fee exercise day_count lot".split()
LEGS_NAMED = 2


def record(decision: Decision) -> dict[str, Any]:
    """Return plain values, as JSON holds them."""
    situation, expected, schedule = (
        decision.situation,
        decision.expected,
        decision.situation.schedule,
    )
    terms, (lower, upper) = situation.terms, decision.band or (None, None)
    buy_to, sell_to = decision.inner or (lower, upper)
    slope = situation.slope.value
    below, above = (trigger and asdict(trigger) for trigger in decision.triggers)
    return {
        "date": situation.today.moment,
        "price": situation.today.price,
        "trade": decision.trade,
        "shares_held": situation.shares,
        "shares_traded": decision.shares_traded,
        "shares": decision.shares,
        "shares_lower": lower,
        "shares_upper": upper,
        "shares_buy_to": buy_to,
        "shares_sell_to": sell_to,
        "shares_delta": decision.delta,
        "shares_delta_without_slope": sum(situation.hedges) if slope else decision.delta,
        "next_below": below,
        "next_above": above,
        "underlying": situation.holding.underlying or None,
        "legs": _legs(situation),
        "steps_left": max(schedule.steps),
        "calendar": schedule.calendar.name,
        "steps_per_year": schedule.per_year,
        "volatility": situation.volatility,
        "volatility_slope": slope,
        **{key: getattr(terms, key) for key in ASSUMED},
        "dividend": situation.holding.dividend,
        "dividends": {
            str(day): float(cash)
            for day, cash in zip(schedule.days, schedule.cash, strict=True)
            if cash
        },
        "risk_tolerance": situation.risk_tolerance,
        "method": decision.experiment.method.name,
        "market": decision.experiment.market.name,
        "expected": {name: asdict(one) for name, one in expected.by_method.items()},
        "expected_trades": expected.trades,
        "gap": expected.gap,
        "gap_se": expected.gap_se,
        "notes": assumptions(decision),
        "warnings": decision.warnings,
    }


def _legs(situation: Situation) -> list[dict[str, Any]]:
    columns = (situation.schedule.steps, situation.pricing.by_leg, situation.sloped_hedges)
    return [
        {
            **{
                key: getattr(leg, key)
                for key in ("side", "strike", "quantity", "multiplier", "mark")
            },
            "expiry": str(leg.expiry),
            "settles": leg.settles,
            "steps_left": steps,
            "volatility": volatility,
            "delta": hedge,
        }
        for leg, steps, volatility, hedge in zip(situation.legs, *columns, strict=True)
    ]


def hedge_row(decision: Decision) -> pd.DataFrame:
    """The usual columns count shares for each share under the largest leg."""
    row, unit = record(decision), decision.situation.unit
    shares = {key: math.nan if row[key] is None else row[key] for key in SHARE_COLUMNS}
    given = (row[key] for key in ("date", "price", "steps_left", "volatility"))
    found = (one / unit for one in (decision.delta, *shares.values()))
    inner = {key: row[key] for key in INNER_COLUMNS if decision.inner}
    return HedgeRows(*([one] for one in (*given, *found))).frame().assign(**shares, **inner)


def output_files(out: Path) -> tuple[Path, Path]:
    """Return the table and the figure. Only earlier ones of these are ever replaced."""
    table = hedge_file(out)
    figure = table.with_suffix(".png")
    if figure.exists() and not table.exists():
        raise UserError(f"{figure} exists and is not an earlier hedge figure. Choose another out.")
    return table, figure


def write_decision(decision: Decision, table: Path, figure: Path) -> None:
    write_hedge_table(table, hedge_row(decision))
    draw_decision(figure, decision)


def draw_decision(path: Path, decision: Decision) -> None:
    situation, curves, method = decision.situation, decision.curves, decision.experiment.method.name
    legs, price, held = situation.legs, situation.today.price, situation.shares
    book = " and ".join(map(describe_leg, legs)) if len(legs) <= LEGS_NAMED else f"{len(legs)} legs"
    with panels(path, 1, 1, f"{book.capitalize()}, as of {situation.today.moment}") as (axes,):
        prices, shade = curves.prices, colour(method)
        if (edges := decision.edges) is None:
            axes.plot(prices, curves.target, color=shade, label=f"what {method} would hold")
        else:
            axes.plot(prices, edges.T, color=shade)
            label = f"{method} band: no trade"
            axes.fill_between(prices, *edges, color=shade, alpha=0.15, label=label)
        if curves.inner is not None:
            edge, _ = axes.plot(prices, curves.inner.T, "-.", color=shade, linewidth=1)
            edge.set_label("from outside it, trade to here")
        if decision.optimal and decision.optimal.band is not None and method != "optimal":
            edge, _ = axes.plot(prices, decision.optimal.band.T, "k--", linewidth=0.9)
            edge.set_label("optimal band")
        label = "delta" + ", with the volatility slope" * bool(decision.situation.slope.value)
        axes.plot(prices, curves.delta, color=colour("bsdh"), linewidth=1, label=label)

        after = decision.shares_after
        axes.plot(price, held, "ko", markerfacecolor="white", zorder=4, label="held now")
        if decision.trade:
            axes.plot([price, price], [held, after], "k-", linewidth=1)
            axes.plot(price, after, "ko", markersize=4, zorder=5, label="after the trade")
        for trigger, side in zip(decision.triggers, (-1, 1), strict=True):
            if trigger:
                axes.plot([price, trigger.price], [after, after], "k:", linewidth=1)
                axes.plot(trigger.price, after, "k|", markersize=9)
                axes.annotate(
                    f"{trigger.action} {'<' if side < 0 else '>'}"
                    f" {price_text(decision, trigger.price)}",
                    (trigger.price, after),
                    xytext=(8 * side, 0),
                    textcoords="offset points",
                    horizontalalignment="right" if side < 0 else "left",
                    verticalalignment="center",
                    bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
                )
        axes.set(xlabel="price", ylabel="shares")
        set_title(axes, instruction(decision))
