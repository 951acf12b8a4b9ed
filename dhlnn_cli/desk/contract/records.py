"""A decision as JSON and CSV."""

import math
from dataclasses import asdict
from typing import Any

import pandas as pd

from dhlnn_cli.desk.contract.decision import Decision
from dhlnn_cli.desk.contract.expiring import delivered
from dhlnn_cli.desk.contract.orders import orders_of
from dhlnn_cli.desk.contract.situation import Situation
from dhlnn_cli.desk.contract.statement import assumptions, why_outside, worth
from dhlnn_cli.desk.table import HedgeRows

SHARE_COLUMNS = ["shares_lower", "shares_upper", "shares", "shares_traded"]
INNER_COLUMNS = ["shares_buy_to", "shares_sell_to"]
ASSUMED = (
    "rate dividend cost fee fee_per_share minimum_fee exercise day_count lot keep target".split()
)


def record(decision: Decision) -> dict[str, Any]:
    """Return plain values, as JSON holds them. Shares count the instrument."""
    situation, expected = decision.situation, decision.expected
    terms, schedule, slope = situation.terms, situation.schedule, situation.slope.value
    lower, upper = decision.band or (None, None)
    buy_to, sell_to = decision.inner or (lower, upper)
    below, above = (trigger and asdict(trigger) for trigger in decision.triggers)
    shares = {
        "shares_held": situation.shares,
        "shares_traded": decision.shares_traded,
        "shares": decision.shares,
        "shares_lower": lower,
        "shares_upper": upper,
        "shares_buy_to": buy_to,
        "shares_sell_to": sell_to,
        "shares_delta": decision.delta,
        "shares_delta_without_slope": sum(situation.hedges) if slope else decision.delta,
        "shares_delivered": sum(
            delivered(leg, situation.today.price) for leg in situation.holding.expired
        ),
    }
    return {
        "date": situation.today.moment,
        "price": situation.today.price,
        "trade": decision.trade,
        **{key: one and one / situation.instrument.size for key, one in shares.items()},
        "next_below": below,
        "next_above": above,
        "underlying": situation.holding.underlying or None,
        "legs": _legs(situation),
        "instrument": situation.instrument.symbol or None,
        "instrument_size": situation.instrument.size,
        "orders": orders_of(decision),
        **decision.sensitivity.record(),
        "beta": situation.beta and situation.beta.value,
        "steps_left": max(schedule.steps, default=0),
        "calendar": schedule.calendar.name,
        "steps_per_year": schedule.per_year,
        "volatility": situation.volatility if situation.volatility > 0 else None,
        "earnings_move": situation.earnings_move or None,
        "volatility_slope": slope,
        **{key: getattr(terms, key) for key in ASSUMED},
        "dividend": situation.holding.dividend,
        "dividends": {
            str(day): float(cash)
            for day, cash in zip(schedule.days, schedule.cash, strict=True)
            if cash
        },
        "risk_tolerance": situation.risk_tolerance if expected.by_method else None,
        "method": decision.method,
        "market": decision.market,
        "expected": {name: asdict(one) for name, one in expected.by_method.items()},
        "expected_trades": expected.trades,
        "gap": expected.gap,
        "gap_se": expected.gap_se,
        "notes": [
            *assumptions(decision),
            *worth([expected], situation.notional),
            *why_outside(decision),
        ],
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
            "delta": hedge / situation.instrument.size,
        }
        for leg, steps, volatility, hedge in zip(situation.legs, *columns, strict=True)
    ]


def hedge_row(decision: Decision) -> pd.DataFrame:
    """The usual columns count shares for each share under the largest leg."""
    row, size = record(decision), decision.situation.instrument.size
    unit = decision.situation.unit / size
    shares = {key: math.nan if row[key] is None else row[key] for key in SHARE_COLUMNS}
    given = (row[key] for key in ("date", "price", "steps_left", "volatility"))
    found = (one / unit for one in (row["shares_delta"], *shares.values()))
    inner = {key: row[key] for key in INNER_COLUMNS if decision.inner}
    return HedgeRows(*([one] for one in (*given, *found))).frame().assign(**shares, **inner)
