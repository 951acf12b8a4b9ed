"""A decision in words."""

import math

from dhlnn_cli.advice.contract.band import Trigger
from dhlnn_cli.advice.contract.decision import Decision
from dhlnn_cli.advice.contract.holding import HeldLeg
from dhlnn_cli.errors import plural
from dhlnn_cli.reports.tables import TextTable, percent

FEW_SHARES = 50  # under the options: with fewer, whole shares are too coarse to say it all
LEGS_LISTED = 12
EUROPEAN = "Early exercise is not modelled: every option is taken as European."


def _figure(value: float, scale: float, digits: int) -> str:
    """With the decimals that give `scale` that many digits."""
    return f"{value:z,.{max(digits - 1 - math.floor(math.log10(scale)), 0)}f}"


def price_text(decision: Decision, price: float) -> str:
    return _figure(price, decision.situation.today.price, 5)


def _shares(decision: Decision, shares: float) -> str:
    return _figure(shares, decision.situation.unit, 3)


def _money(decision: Decision, money: float) -> str:
    return _figure(money, decision.situation.notional, 6)


def describe_leg(leg: HeldLeg) -> str:
    count = abs(leg.quantity)
    return (
        f"{'short' if leg.quantity < 0 else 'long'} {count:,.10g} {leg.side}{'s' * (count != 1)}"
        f" at {leg.strike:.10g} to {leg.expiry}"
    )


def assumptions(decision: Decision) -> list[str]:
    situation, experiment = decision.situation, decision.experiment
    terms, today = situation.terms, situation.today
    legs = [
        f"{describe_leg(leg).capitalize()}, on {leg.multiplier:,.10g}"
        f" share{'s' * (leg.multiplier != 1)} each: {plural(steps, 'trading day')} left."
        for leg, steps in zip(situation.legs, situation.steps, strict=True)
    ]
    if len(legs) > LEGS_LISTED:
        legs[LEGS_LISTED - 1 :] = [f"And {len(legs) - LEGS_LISTED + 1} more legs."]
    return [
        *today.notes,
        *situation.notes,
        *legs,
        f"Calendar: {situation.calendar.name}; {situation.per_year:.0f} days a year. Volatility"
        f" {100 * situation.volatility:.4g}%, {situation.basis}.",
        f"Rate {100 * terms.rate:.4g}%, dividend {100 * terms.dividend:.4g}%, cost"
        f" {100 * terms.cost:.4g}% of each trade, risk tolerance"
        f" {_money(decision, situation.risk_tolerance)}, market {experiment.market.name}.",
        *decision.history,
        EUROPEAN,
    ]


def prospects_table(decision: Decision) -> TextTable:
    prospects, level = decision.prospects, decision.experiment.risk.es_level
    rows = [
        [
            "delta hedging" if name == "bsdh" else name,
            *(_money(decision, value) for value in vars(prospect).values()),
            "",
        ]
        for name, prospect in prospects.by_method.items()
    ]
    if prospects.gap is not None:
        rows[-1][-1] = "100%"
        rows[0][-1] = percent(prospects.gap, prospects.gap_se or 0)
    headings = ["hedge", "trading cost", "PNL deviation", f"mean loss, worst {1 - level:.0%}"]
    title = "Expected until expiry, in the prices' money"
    return TextTable(title, [*headings, "entropic loss", "gap"], rows).without_empty_columns()


def guidance(decision: Decision) -> list[str]:
    """The band, and when to trade again."""
    price = f"At {decision.situation.today.price:.7g}"
    delta = f"the delta is {_shares(decision, decision.delta)}"
    if decision.band is None:
        return [f"{price} {delta} shares. This method has no band: ask it again each day."]
    lower, upper = (_shares(decision, edge) for edge in decision.band)
    ends = decision.curves.prices[[0, -1]]

    def clause(trigger: Trigger | None, where: str, end: float) -> str:
        if trigger is None:
            return f"no trade {'down' if where == 'below' else 'up'} to {price_text(decision, end)}"
        return f"{trigger.action} {where} {price_text(decision, trigger.price)}"

    below, above = map(clause, decision.triggers, ("below", "above"), ends)
    return [
        f"{price} the band is {lower} to {upper} shares, and {delta}.",
        f"Next: {below}; {above}.",
    ]


def instruction(decision: Decision) -> str:
    trade, after = decision.trade, f"{decision.shares_after:z,.10g}"
    text = f"Now: do not trade; hold {after} shares."
    if trade:
        text = (
            f"Now: {'buy' if trade > 0 else 'sell'} {plural(abs(trade), 'share')}, to hold {after}."
        )
    if decision.situation.unit < FEW_SHARES and decision.shares_traded:
        text += f" Unrounded, the trade is {decision.shares_traded:+.4g}."
    return text
