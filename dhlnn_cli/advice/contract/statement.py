"""This module puts a decision in words."""

from dhlnn_cli.advice.contract.band import Trigger
from dhlnn_cli.advice.contract.cautions import FEW_LOTS
from dhlnn_cli.advice.contract.decision import Decision
from dhlnn_cli.advice.contract.situation import figure
from dhlnn_cli.advice.table import order
from dhlnn_cli.data.legs.positions import Position
from dhlnn_cli.errors import plural
from dhlnn_cli.reports.tables import TextTable, percent

EXERCISE = {
    "european": "Early exercise is not modelled. For listed stock options, set exercise=american.",
    "american": "The options are American: each delivers shares where its holder should exercise.",
}


def price_text(decision: Decision, price: float) -> str:
    return figure(price, decision.situation.today.price, 5)


def _money(decision: Decision, money: float) -> str:
    return figure(money, decision.situation.notional, 6)


def describe_leg(leg: Position) -> str:
    count = abs(leg.quantity)
    return (
        f"{'short' if leg.quantity < 0 else 'long'} {count:,.10g} {leg.side}{'s' * (count != 1)}"
        f" at {leg.strike:.10g} to {leg.expiry}"
    )


def _fees(decision: Decision) -> str:
    fee, least = decision.situation.terms.fee, decision.situation.terms.minimum_fee
    return f" but at least {least:,.10g}" * bool(least) + f", plus {fee:,.10g} an order" * bool(fee)


def assumptions(decision: Decision) -> list[str]:
    situation, experiment = decision.situation, decision.experiment
    terms, schedule = situation.terms, situation.schedule
    left = plural(max(schedule.steps), "trading day")
    return [
        *situation.notes,
        f"Calendar: {schedule.calendar.name}; {schedule.per_year:.0f} days a year; {left} left."
        + " Quotes and rates count actual days over 365." * (terms.day_count == "act365"),
        f"Volatility {100 * situation.volatility:.4g}%, {situation.pricing.basis}.",
        f"Rate {100 * terms.rate:.4g}%, dividend {100 * situation.holding.dividend:.4g}%, cost"
        f" {100 * terms.cost:.4g}% of each trade{_fees(decision)}, risk tolerance"
        f" {_money(decision, situation.risk_tolerance)}, market {experiment.market.name}.",
        *decision.notes,
        EXERCISE[terms.exercise],
    ]


def position_table(decision: Decision) -> TextTable:
    """`delta` is one long option's, as a broker shows it, and `hedge` is in shares."""
    situation = decision.situation
    columns = (
        situation.schedule.steps,
        situation.pricing.by_leg,
        situation.deltas,
        situation.added_deltas,
        situation.sloped_hedges,
    )
    rows = [
        [
            describe_leg(leg),
            f"{leg.multiplier:,.10g}",
            str(steps),
            f"{leg.mark:,.6g}" if leg.mark else "",
            f"{volatility:.1%}",
            f"{delta:z.3f}",
            f"{delta + added:z.3f}" if situation.slope.value else "",
            situation.in_shares(hedge),
        ]
        for leg, steps, volatility, delta, added, hedge in zip(
            situation.legs, *columns, strict=True
        )
    ]
    of = f" in {situation.holding.underlying}" * bool(situation.holding.underlying)
    title = f"The position{of}, with {_count(situation.shares)} held"
    headings = ["leg", "size", "days", "mark", "volatility", "delta", "with slope", "hedge"]
    return TextTable(title, headings, rows).without_empty_columns()


def _count(shares: float) -> str:
    return f"{shares:z,.10g} share{'s' * (shares != 1)}"


def results_table(decision: Decision) -> TextTable:
    expected, level = decision.expected, decision.experiment.risk.es_level
    counted = decision.experiment.frictions.active
    rows = [
        [
            "delta hedging" if name == "bsdh" else name,
            f"{expected.trades[name]:.1f}" if counted else "",
            *(_money(decision, value) for value in vars(prospect).values()),
            "",
        ]
        for name, prospect in expected.by_method.items()
    ]
    if expected.gap is not None:
        rows[-1][-1] = "100%"
        rows[0][-1] = percent(expected.gap, expected.gap_se or 0)
    headings = [
        "hedge",
        "trades",
        "trading cost",
        "PNL deviation",
        f"mean loss, worst {1 - level:.0%}",
    ]
    title = "Expected until expiry, in the prices' money"
    return TextTable(title, [*headings, "entropic loss", "gap"], rows).without_empty_columns()


def guidance(decision: Decision) -> list[str]:
    """Return the band, and when to trade again."""
    price = f"At {decision.situation.today.price:.7g}"
    delta = f"the delta is {decision.situation.in_shares(decision.delta)}"
    if decision.situation.slope.value:
        delta += f" ({decision.situation.in_shares(sum(decision.situation.hedges))} with no slope)"
    if decision.band is None:
        return [f"{price} {delta} shares. This method has no band: ask it again each day."]
    lower, upper = (decision.situation.in_shares(edge) for edge in decision.band)
    ends = decision.curves.prices[[0, -1]]

    def clause(trigger: Trigger | None, where: str, end: float) -> str:
        if trigger is None:
            return f"no trade {'down' if where == 'below' else 'up'} to {price_text(decision, end)}"
        return f"{trigger.action} {where} {price_text(decision, trigger.price)}"

    below, above = map(clause, decision.triggers, ("below", "above"), ends)
    if decision.inner is None:
        band = [f"{price} the band is {lower} to {upper} shares, and {delta}."]
    else:
        lot = decision.situation.terms.lot
        in_lots = f", to the nearest lot of {lot:,.10g}" * (lot > 1)
        buy_to, sell_to = map(decision.situation.in_shares, decision.inner)
        band = [
            f"{price} {delta}. Do nothing between {lower} and {upper} shares.",
            f"With fewer, buy up to {buy_to}; with more, sell down to {sell_to}{in_lots}.",
        ]
    return [*band, f"Next: {below}; {above}."]


def instruction(decision: Decision) -> str:
    lot, size = decision.situation.terms.lot, _count(abs(decision.trade))
    size += f" ({plural(abs(decision.lots), 'lot')})" * (lot > 1)
    text = order(decision.trade, size, *_count(decision.shares_after).split())
    if decision.situation.unit < FEW_LOTS * lot and decision.shares_traded:
        text += f" Unrounded, the trade is {decision.shares_traded:+.4g}."
    return text
