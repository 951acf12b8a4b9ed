"""All that is known or assumed of a contract today, in the user's units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

from dhlnn_cli.data.symbols import root_key
from dhlnn_cli.desk.contract import reconciling
from dhlnn_cli.desk.contract.beta import Beta, beta_of
from dhlnn_cli.desk.contract.earnings import earnings_hints, with_earnings
from dhlnn_cli.desk.contract.expiring import delivered, pin_warnings, settled
from dhlnn_cli.desk.contract.holding import Holding, account_of, holding_of, known_of
from dhlnn_cli.desk.contract.instrument import Instrument, instrument_of
from dhlnn_cli.desk.contract.pricing import Pricing, pricing_of
from dhlnn_cli.desk.contract.quotes import greeks_of
from dhlnn_cli.desk.contract.schedule import Schedule, schedule_of
from dhlnn_cli.desk.contract.slope import Slope, slope_of, vega_of
from dhlnn_cli.desk.contract.terms import DayCount, HedgeKeys
from dhlnn_cli.desk.contract.today import Today, is_ordinary, today_of
from dhlnn_cli.desk.history import PriceFile
from dhlnn_cli.desk.legs.futures import is_stock_index
from dhlnn_cli.desk.legs.positions import Position, Statement
from dhlnn_cli.desk.legs.sections import BookFile
from dhlnn_cli.desk.legs.timing import date_in_name
from dhlnn_cli.desk.price_set import PriceSet
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.timetable import Timetable
from dhlnn_cli.options.grid import Vanilla

AVERSIONS = (0.01, 1e5)
DEAREST = 0.5
MATERIAL = 0.02  # of the shares under the largest leg


def rounded(value: float, digits: int = 9) -> float:
    """So that another unit of money gives the very same experiment."""
    return float(f"{value:.{digits}g}")


def figure(value: float, scale: float, digits: int) -> str:
    """Write the value with the decimals that give `scale` that many digits."""
    return f"{value:z,.{max(digits - 1 - math.floor(math.log10(scale)), 0)}f}"


@dataclass(frozen=True)
class Situation:
    """`options` are the legs, each as one long option from a price of 1.

    Shares count the underlying's own units, whatever the `instrument`. One that is not `traded`
    only counts in an account's totals.
    """

    terms: HedgeKeys
    today: Today
    holding: Holding
    schedule: Schedule
    timetable: Timetable
    options: list[Vanilla]
    pricing: Pricing
    slope: Slope
    instrument: Instrument
    beta: Beta | None
    traded: bool

    @property
    def legs(self) -> list[Position]:
        return self.holding.legs

    @property
    def shares(self) -> float:
        return self.holding.shares

    @property
    def volatility(self) -> float:
        return self.pricing.volatility

    @cached_property
    def deltas(self) -> list[float]:
        """Return the delta of one long option on one share, for each leg."""
        pairs = zip(self.options, self.pricing.by_leg, strict=True)
        return [greeks_of(option, rounded(volatility, 6))[0] for option, volatility in pairs]

    @property
    def hedges(self) -> list[float]:
        """Return the shares that offset each leg's delta."""
        return [-leg.shares * delta for leg, delta in zip(self.legs, self.deltas, strict=True)]

    @cached_property
    def added_deltas(self) -> list[float]:
        """Return what the slope adds to each of `deltas`: vega times slope, over the price of 1."""
        pairs, slope = zip(self.options, self.pricing.by_leg, strict=True), self.slope.value
        return [slope and slope * vega_of(option, rounded(sigma, 6)) for option, sigma in pairs]

    @property
    def sloped_hedges(self) -> list[float]:
        """Return `hedges`, with the slope."""
        columns = zip(self.hedges, self.legs, self.added_deltas, strict=True)
        return [hedge - leg.shares * added for hedge, leg, added in columns]

    @property
    def unit(self) -> float:
        """Return the shares under the largest leg, which a model counts as one."""
        sizes = [abs(leg.shares) for leg in self.legs or self.holding.expired]
        return max(sizes or [abs(self.shares), 100 * self.lot])

    @property
    def lot(self) -> float:
        return self.terms.lot * self.instrument.size

    @property
    def keep(self) -> float:
        return -math.inf if self.terms.keep is None else self.terms.keep * self.instrument.size

    @property
    def target(self) -> float:
        """A model hedges as if these shares were not held."""
        return self.terms.target * self.instrument.size

    @property
    def cost(self) -> float:
        """A fee for each share is counted as a part of the last price."""
        per_share = self.terms.fee_per_share / (self.instrument.size * self.instrument.contract)
        return self.terms.cost + rounded(per_share / self.today.price)

    @property
    def notional(self) -> float:
        return self.unit * self.today.price

    @property
    def daily_deviation(self) -> float:
        """It is that of a trading day with no earnings, on either clock."""
        schedule = self.schedule
        variance = sum(self.timetable.variance) - schedule.jump * len(schedule.news)
        days = variance / sum(step.trading for step in schedule.ahead) if self.legs else 1
        return self.volatility * math.sqrt(days / schedule.per_year)

    @property
    def earnings_move(self) -> float:
        return (
            self.volatility * math.sqrt(self.schedule.jump / self.schedule.per_year)
            if self.legs
            else 0.0
        )

    @property
    def risk_tolerance(self) -> float:
        return self.terms.risk_tolerance or rounded(self.daily_deviation, 6) * self.notional

    @property
    def position_notes(self) -> list[str]:
        """How the position was read and valued."""
        is_stock = self.instrument.kind == "stock" and not is_stock_index(self.instrument.symbol)
        hints = earnings_hints(self.pricing, self.options, self.schedule) if is_stock else []
        parts = (self.holding, self.instrument, self.schedule, self.pricing, self.slope)
        return [note for part in parts for note in part.notes] + hints

    @property
    def warnings(self) -> list[str]:
        parts = (self.today, self.holding, self.schedule, self.pricing, self.slope, self.beta)
        return [one for part in (*parts, self.instrument) if part for one in part.warnings]

    def in_shares(self, shares: float) -> str:
        """Write them as a number of the instrument."""
        size = self.instrument.size
        return figure(shares / size, self.unit / size, 4 if self.terms.lot < 1 else 3)


@dataclass(frozen=True)
class Sources:
    """The files of a command.

    In a whole account, `priced` has the keys of its names, and `read` some of their statements.
    """

    prices: PriceSet
    book: BookFile | None
    index: PriceFile | None = None
    priced: frozenset[str] = frozenset()
    read: Mapping[str, Statement] = field(default_factory=dict)

    def statement(self, terms: HedgeKeys, today: Today) -> Statement:
        known = self.read.get(terms.underlying or "")
        found = known or account_of(terms, today, self.book, self.priced)
        return reconciling.beside_close(today, found)


def assess(
    file: PriceFile, terms: HedgeKeys, sources: Sources, today: Today | None = None
) -> Situation:
    book, today = sources.book, today or today_of(file, terms)
    account = sources.statement(terms, today)
    if terms.price and account.as_of is not None and account.as_of != today.day:
        today = today_of(file, terms, account.as_of)
        account = sources.statement(terms, today)
    in_name = date_in_name(book.path, known_of(terms, today.day, today.price)) if book else None
    if not sources.priced:
        reconciling.check_series(file, terms, account)
    instrument = instrument_of(terms, today, account, sources.prices)
    drifted = reconciling.fill_warnings(terms, today, account)
    whole = holding_of(terms, today, account, instrument.size)
    whole.warnings.extend(drifted)
    if not (whole.legs or sources.priced):
        raise UserError(
            "The options are closed, have expired or net to zero, so there is no option to hedge."
            " Check them."
        )
    holding = settled(terms, today, whole, instrument)
    reconciling.check_marks(terms, today, holding)
    expiry_day = any(leg.expiry == today.day for leg in whole.legs)
    schedule = schedule_of(terms, today, holding.legs, expiry_day)
    timetable, options = options_of(terms, today, holding, schedule, terms.day_count)
    pricing = pricing_of(terms, today, holding, options)
    if (schedule := with_earnings(terms, today, holding, schedule, options, pricing)).jump:
        timetable, options = options_of(terms, today, holding, schedule, terms.day_count)
        pricing = pricing_of(terms, today, holding, options)
    situation = Situation(
        *(terms, today, holding, schedule, timetable, options, pricing),
        slope=slope_of(terms, today, holding),
        instrument=instrument,
        beta=beta_of(today.file, sources.index) if sources.index else None,
        traded=bool(whole.legs) and root_key(account.underlying) not in map(root_key, terms.skip),
    )
    dated, deltas = reconciling.date_of_book(today, account, in_name), _two_deltas(situation)
    deviation = situation.daily_deviation if situation.volatility > 0 else None
    holding.warnings.extend(reconciling.moment_warnings(terms, today, holding, dated, deltas))
    holding.warnings.extend(pin_warnings(holding, today.price, deviation))
    if situation.traded and holding.legs:
        _check_sizes(situation)
    return situation


def _two_deltas(situation: Situation) -> str:
    """Return a sentence on the deltas at the book's price and at the last row's, if the trades
    differ."""
    ratio = situation.holding.marked_at / situation.today.price
    if ratio == 1:
        return ""
    pairs = zip(situation.legs, situation.options, situation.pricing.by_leg, strict=True)
    there = -sum(leg.shares * greeks_of(option, sigma, ratio)[0] for leg, option, sigma in pairs)
    here, price = sum(situation.hedges), situation.today.price
    for leg in situation.holding.expired:
        here, there = here - delivered(leg, price), there - delivered(leg, price * ratio)
    apart = abs(there - here) > max(MATERIAL * situation.unit, situation.lot / 2)
    if not apart and is_ordinary(price * ratio, situation.today.closes_until(situation.today.day)):
        return ""
    return f"The delta is {situation.in_shares(there)} shares or {situation.in_shares(here)}."


def options_of(
    terms: HedgeKeys, today: Today, holding: Holding, schedule: Schedule, day_count: DayCount
) -> tuple[Timetable, list[Vanilla]]:
    timetable = schedule.timetable(day_count, terms.quoted, today.price)
    return timetable, [
        Vanilla(
            sign=1 if leg.side == "call" else -1,
            strike=rounded(leg.strike / today.price),
            early=terms.exercise == "american",
            timetable=timetable.first(steps),
            dt=1 / schedule.per_year,
            rate=terms.rate,
            dividend=holding.dividend,
        )
        for leg, steps in zip(holding.legs, schedule.steps, strict=True)
    ]


def _check_sizes(situation: Situation) -> None:
    shares, notional = situation.shares, situation.notional
    if not AVERSIONS[0] <= notional / situation.risk_tolerance <= AVERSIONS[1]:
        raise UserError(
            f"risk_tolerance={situation.risk_tolerance:g} is out of scale with the notional of"
            f" {notional:,.2f}. It is a sum of money,"
            f" {situation.daily_deviation * notional:,.2f} by default."
        )
    for key in ("fee", "minimum_fee"):
        if (fee := getattr(situation.terms, key)) > notional:
            raise UserError(
                f"{key}={fee:g} is more than the notional of {notional:,.2f}. It is what one order"
                " pays, in the prices' money."
            )
    if situation.terms.fee_per_share and situation.cost > DEAREST:
        raise UserError(
            f"fee_per_share={situation.terms.fee_per_share:g} makes a trade cost"
            f" {situation.cost:.0%} of its value. It is money for one share, such as 0.005."
        )
    covered = sum(abs(leg.shares) for leg in situation.legs)
    if abs(shares - situation.target) > 100 * covered:
        raise UserError(
            f"shares={shares:g}{' less the target' * bool(situation.target)} is over 100 times the"
            f" {covered:,.10g} shares under the options. Check quantity and multiplier, or give as"
            " target those that are no hedge."
        )
    if situation.keep - situation.target > 100 * covered:
        raise UserError(
            f"keep={situation.terms.keep:g} is over 100 times the {covered:,.10g} shares under the"
            " options. Check it, or give as target those that are no hedge."
        )
    if abs(shares - situation.target) > 2 * covered and abs(shares - situation.keep) > 2 * covered:
        situation.holding.warnings.append(
            f"You hold {shares:,.10g} shares, but the options are on {covered:,.10g}. All of them"
            " are taken as a hedge; check quantity and multiplier, or give keep or target."
        )
