"""A leg that has no time left is settled: in cash, or by the shares that it delivers."""

import math
from dataclasses import replace

from dhlnn_cli.desk.calendar import calendar_for
from dhlnn_cli.desk.contract.holding import Holding
from dhlnn_cli.desk.contract.instrument import Instrument
from dhlnn_cli.desk.contract.schedule import session_of
from dhlnn_cli.desk.contract.terms import HedgeKeys
from dhlnn_cli.desk.contract.today import Today
from dhlnn_cli.desk.legs.futures import is_bare_index
from dhlnn_cli.desk.legs.positions import Position
from dhlnn_cli.errors import first_few

WIDE_DAY = 0.03  # a day's deviation, where none is known


def delivered(leg: Position, price: float) -> float:
    """Return the shares that a leg brings when it expires at this price."""
    sign = 1 if leg.side == "call" else -1
    return sign * leg.shares * (sign * (price - leg.strike) > 0)


def settles_in_cash(terms: HedgeKeys, holding: Holding, instrument: Instrument) -> bool:
    usually = instrument.kind in ("index", "coin") or is_bare_index(holding.underlying)
    usually |= instrument.size != 1 and not holding.underlying
    return usually if terms.cash_settled is None else terms.cash_settled


def settled(terms: HedgeKeys, today: Today, holding: Holding, instrument: Instrument) -> Holding:
    """Return what is held once the legs that have ended by the last row are settled."""
    if not (due := [leg for leg in holding.legs if leg.expiry == today.day]):
        return holding
    calendar = calendar_for(terms.calendar, today.days, today.day)
    session = session_of(terms, today, calendar, any(one.settles == "08:00 UTC" for one in due))
    now = math.inf if session.now is None else session.now
    morning = [leg for leg in due if leg.settles == "open" and now >= session.open]
    ended = [leg for leg in due if leg.settles != "open" and now >= session.close]

    otherwise = "If it settles at the close, give settlement=close."
    said = [f"The {leg.name} settled at the open, and is left out. {otherwise}" for leg in morning]
    in_cash = settles_in_cash(terms, holding, instrument)
    said += [_describe(leg, today.price, None if in_cash else instrument) for leg in ended]
    warnings = first_few(said)
    if ended and session.now is None:
        warnings.append(
            "The last row is taken for the close. If the market is still open, give that row its"
            " time of day."
        )
    expired = () if in_cash else tuple(ended)
    return replace(
        holding,
        legs=[leg for leg in holding.legs if leg not in morning + ended],
        shares=holding.shares + sum(delivered(leg, today.price) for leg in expired),
        warnings=holding.warnings + warnings,
        expired=expired,
    )


def _describe(leg: Position, price: float, instrument: Instrument | None) -> str:
    if not (shares := delivered(leg, price)):
        return f"The {leg.name} expires worthless."
    if instrument is None:
        return f"The {leg.name} expires in the money, and is settled in cash."
    return (
        f"The {leg.name} expires in the money, and will be"
        f" {'assigned' if leg.quantity < 0 else 'exercised'}: you"
        f" {'get' if shares > 0 else 'deliver'} {instrument.count(abs(shares) / instrument.size)}."
        " The position counts that as done."
    )


def pin_warnings(holding: Holding, price: float, daily_deviation: float | None) -> list[str]:
    """A holder has some time after the close to decide, so near the strike either may happen."""
    return [
        f"The {leg.name} ends within a day's deviation of its strike, so it may yet"
        f" {'lapse' if delivered(leg, price) else 'be exercised'}. That would change the position"
        f" by {abs(leg.shares):,.10g} shares: check it before you trade."
        for leg in holding.expired
        if abs(math.log(price / leg.strike)) < (daily_deviation or WIDE_DAY)
    ]
