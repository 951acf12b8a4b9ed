"""A decision in words."""

from dhlnn_cli.desk.contract.band import Trigger
from dhlnn_cli.desk.contract.cautions import FEW_LOTS
from dhlnn_cli.desk.contract.decision import Decision
from dhlnn_cli.desk.contract.expected_results import ExpectedResults
from dhlnn_cli.desk.contract.shocks import PRICE_MOVES, VOLATILITY_MOVES, Sensitivity
from dhlnn_cli.desk.contract.situation import Situation, figure
from dhlnn_cli.desk.legs.positions import Position
from dhlnn_cli.desk.table import order
from dhlnn_cli.errors import plural
from dhlnn_cli.reports.tables import TextTable, percent

EXERCISE = {
    "european": "Early exercise is not modelled. For listed stock options, set exercise=american.",
    "american": "The options are American: each delivers shares where its holder should exercise.",
}
NEGLIGIBLE = 0.02  # of the deviation of delta hedging's PNL
ENTROPIC = (
    "The entropic loss is cost and risk in one figure: the sure loss that is as bad, at your risk"
    " tolerance."
)
GREEKS = {
    "delta": "delta",
    "gamma": "gamma, 1%",
    "vega": "vega, point",
    "theta": "theta, day",
    "beta_delta": "beta delta",
}


def price_text(decision: Decision, price: float) -> str:
    return figure(price, decision.situation.today.price, 5)


def money(value: float, notional: float) -> str:
    return figure(value, notional, 6)


def describe_leg(leg: Position) -> str:
    count = abs(leg.quantity)
    return (
        f"{'short' if leg.quantity < 0 else 'long'} {count:,.10g} {leg.side}{'s' * (count != 1)}"
        f" at {leg.strike:.10g} to {leg.expiry}"
    )


def rates_and_costs(situation: Situation) -> str:
    terms = situation.terms
    each = "contract" if situation.instrument.kind == "future" else situation.instrument.noun
    return (
        f"Rate {100 * terms.rate:.4g}%, dividend {100 * situation.holding.dividend:.4g}%, cost"
        f" {100 * terms.cost:.4g}% of each trade"
        + f" and {terms.fee_per_share:,.10g} a {each}" * bool(terms.fee_per_share)
        + f" but at least {terms.minimum_fee:,.10g}" * bool(terms.minimum_fee)
        + f", plus {terms.fee:,.10g} an order" * bool(terms.fee)
    )


def assumptions(decision: Decision) -> list[str]:
    situation = decision.situation
    terms, schedule = situation.terms, situation.schedule
    if not situation.legs:
        return [*situation.today.notes, *situation.position_notes, *decision.notes]
    left = plural(max(schedule.steps), "trading day")
    tolerance = f", risk tolerance {money(situation.risk_tolerance, situation.notional)}"
    return [
        *situation.today.notes,
        *situation.position_notes,
        f"Calendar: {schedule.calendar.name}; {schedule.per_year:.0f} days a year; {left} left."
        + " Quotes and rates count actual days over 365." * (terms.day_count == "act365"),
        f"Volatility {100 * situation.volatility:.4g}%, {situation.pricing.basis}.",
        rates_and_costs(situation)
        + f"{tolerance}, market {decision.market}" * bool(decision.expected.by_method)
        + ".",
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
    title = f"The position{of}, with {_count(situation, situation.shares)} held"
    headings = ["leg", "size", "days", "mark", "volatility", "delta", "with slope", "hedge"]
    return TextTable(title, headings, rows).without_empty_columns()


def _count(situation: Situation, shares: float) -> str:
    return situation.instrument.count(shares / situation.instrument.size)


def results_table(expected: ExpectedResults, notional: float, counted: bool) -> TextTable:
    """The trades are `counted` where each one pays a fee."""
    rows = [
        [
            "delta hedging" if name == "bsdh" else name.replace("without_", "without the "),
            f"{expected.trades[name]:.1f}" if counted else "",
            *(money(value, notional) for value in vars(result).values()),
            "",
        ]
        for name, result in expected.by_method.items()
    ]
    if expected.gap is not None:
        rows[-1][-1] = "100%"
        rows[0][-1] = percent(expected.gap, expected.gap_se or 0)
    tail = f"mean loss, worst {1 - expected.es_level:.0%}"
    headings = ["hedge", "trades", "trading cost", "PNL deviation", tail, "entropic loss", "gap"]
    title = "Expected until expiry, in the prices' money"
    return TextTable(title, headings, rows).without_empty_columns()


def pays_fees(situation: Situation) -> bool:
    return bool(situation.terms.fee or situation.terms.minimum_fee)


def worth(results: list[ExpectedResults], notional: float) -> list[str]:
    """Say what the hedges with these results are worth in all, against delta hedging."""
    pairs = [list(one.by_method.values()) for one in results if len(one.by_method) > 1]
    if not pairs:
        return []
    saved, gained = (
        sum(getattr(delta, name) - getattr(own, name) for own, *_, delta in pairs)
        for name in ("trading_cost", "entropic_loss")
    )
    slight = abs(gained) < NEGLIGIBLE * sum(delta.pnl_std**2 for *_, delta in pairs) ** 0.5
    return [
        f"Against daily delta hedging, this is expected to {'save' if saved >= 0 else 'add'}"
        f" {money(abs(saved), notional)} in trading costs until expiry. With the risk counted, it"
        f" is worth {money(abs(gained), notional)} {'more' if gained >= 0 else 'less'}."
        + " That is next to nothing, so the plain delta would do as well."
        * slight
    ]


def greeks_table(rows: dict[str, Sensitivity], notional: float) -> TextTable:
    names = list(next(iter(rows.values())).greeks)
    cells = [
        [label, *(money(one.greeks[name], notional) for name in names)]
        for label, one in rows.items()
    ]
    title = "Greeks before the orders, in money"
    title += ", and the beta delta in shares of the index" * ("beta_delta" in names)
    return TextTable(title, ["", *map(GREEKS.__getitem__, names)], cells)


def shock_table(sensitivity: Sensitivity, notional: float, *moments: str) -> TextTable:
    """Each of the `moments`, before or after the orders, has a column for each volatility."""
    moved = "index" if "beta_delta" in sensitivity.greeks else "prices"
    columns = [(when, at) for when in moments for at in range(len(VOLATILITY_MOVES))]
    headings = [
        f"{when}: " * (len(moments) > 1 and not at)
        + (f"vol {100 * VOLATILITY_MOVES[at]:+.0f}" if VOLATILITY_MOVES[at] else "same vol")
        for when, at in columns
    ]
    rows = [
        [
            f"{move:+.0%}" if move else "0%",
            *(money(getattr(sensitivity, when)[row, at], notional) for when, at in columns),
        ]
        for row, move in enumerate(PRICE_MOVES)
    ]
    title = f"Gain in a sudden move, {' and '.join(moments)} the orders"
    return TextTable(title, [moved, *headings], rows)


def guidance(decision: Decision) -> list[str]:
    """Return the band, and when to trade again."""
    situation, noun = decision.situation, f"{decision.situation.instrument.noun}s"
    if not situation.traded:
        return ["It is counted, and is not traded."]
    if decision.method is None:
        aim = "what you keep" if situation.keep > situation.target else "the target"
        aim = aim if situation.target or situation.keep > 0 else "nothing"
        return [f"No option is left to hedge, so the position goes to {aim}."]
    price = f"At {situation.today.price:.7g}"
    delta = f"the delta is {situation.in_shares(decision.delta)}"
    if situation.slope.value:
        delta += f" ({situation.in_shares(sum(situation.hedges))} with no slope)"
    if situation.target:
        delta += f", or {situation.in_shares(decision.delta + situation.target)} with the target"
    if decision.band is None:
        return [f"{price} {delta} {noun}. This method has no band: ask it again each day."]
    lower, upper = map(situation.in_shares, decision.band)
    ends = decision.curves.prices[[0, -1]]

    def clause(trigger: Trigger | None, where: str, end: float) -> str:
        if trigger is None:
            return f"no trade {'down' if where == 'below' else 'up'} to {price_text(decision, end)}"
        return f"{trigger.action} {where} {price_text(decision, trigger.price)}"

    below, above = map(clause, decision.triggers, ("below", "above"), ends)
    if decision.inner is None:
        band = [f"{price} the band is {lower} to {upper} {noun}, and {delta}."]
    else:
        lot = situation.terms.lot
        in_lots = f", to the nearest lot of {lot:,.10g}" * (lot > 1)
        buy_to, sell_to = map(situation.in_shares, decision.inner)
        band = [
            f"{price} {delta}. Do nothing between {lower} and {upper} {noun}.",
            f"With fewer, buy up to {buy_to}; with more, sell down to {sell_to}{in_lots}.",
        ]
    return [*band, *why_outside(decision), f"Next: {below}; {above}."]


def why_outside(decision: Decision) -> list[str]:
    """Say why the band does not hold the delta, if it does not."""
    situation = decision.situation
    if decision.band is None or not situation.legs:
        return []
    (lower, upper), aim = decision.band, decision.delta + situation.target
    slack = max(situation.lot / 2, 1e-3 * situation.unit)
    if lower - slack <= aim <= upper + slack:
        return []
    if decision.is_kept:
        cause = f"you keep {_count(situation, situation.keep)}"
    elif decision.together:
        cause = "this hedge also offsets some of what the other underlyings leave"
    elif decision.method in ("unhedged", "leland", "zakamouline"):
        cause = f"that is the rule of {decision.method}"
    else:
        cause = (
            "the delta suits only a tiny move. Over whole days' moves, the band leans towards the"
            " side with the larger losses, and away from shares that would soon be traded back"
        )
    return [f"The delta lies outside the band, because {cause}."]


def instruction(decision: Decision) -> str:
    situation = decision.situation
    instrument, lot = situation.instrument, situation.terms.lot
    size = instrument.count(abs(decision.trade))
    size += f" of {instrument.symbol}" * bool(situation.terms.instrument)
    size += f" ({plural(abs(decision.lots), 'lot')})" * (lot > 1)
    text = order(decision.trade, size, *_count(situation, decision.shares_after).split())
    if situation.unit < FEW_LOTS * situation.lot and decision.shares_traded:
        text += f" Unrounded, the trade is {decision.shares_traded / instrument.size:+.4g}."
    if instrument.contract != 1 and decision.trade:
        contracts = plural(abs(int(decision.ordered)), "contract")
        text += f" The order is for {contracts} of {instrument.contract:,.10g}."
    return text
