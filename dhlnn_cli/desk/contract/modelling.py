"""A situation becomes an experiment, in which the last price and the largest leg's shares are 1."""

import dataclasses
import math
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dhlnn_cli.data.prices.calendar import trading_days
from dhlnn_cli.data.prices.histories import read_histories
from dhlnn_cli.data.prices.series import PriceFormat, Reading, Series
from dhlnn_cli.data.prices.step_length import step_length
from dhlnn_cli.desk.calendar import Calendar, week_of
from dhlnn_cli.desk.contract.situation import Situation, rounded
from dhlnn_cli.desk.contract.slope import vega_share
from dhlnn_cli.desk.contract.terms import HedgeKeys
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.base import Market, SimulatedMarket, Source
from dhlnn_cli.markets.merton import Merton
from dhlnn_cli.markets.timetable import Timetable
from dhlnn_cli.options.listed import Listed, ListedBook
from dhlnn_cli.recorded.base import Replay
from dhlnn_cli.recorded.flaws import IN_FLAWS_CSV
from dhlnn_cli.recorded.prices import Prices
from dhlnn_cli.schema import build, build_named, shared_fields
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.methods.base import Method
from dhlnn_cli.training.methods.rules import HullWhiteRule, Neutral
from dhlnn_cli.training.plugin_parts import PluginParts

TRAINING_POINTS = 300_000  # steps times paths in an epoch, as on the default cell
TRAINING_PATHS = (500, 20_000)
TEST_POINTS = 1_000_000
TEST_PATHS = (4000, 50_000)
MANY_LEGS = 5
ONE_UNDERLYING = "A contract is on one underlying, and this market has several. Use market=gbm."
WIDEST = 1  # times the shares under the options, which is as far as the delta can ever move
COARSE = {"moneyness_nodes": 6, "time_nodes": 6}
"""The lattice grows with the legs. From `MANY_LEGS` on, that costs time and gains nothing."""


@dataclasses.dataclass(frozen=True)
class Dynamics:
    """The market's rates and volatility, on even steps. With a `timetable`, its paths are then put
    on that."""

    volatility: float
    rate: float
    dividend: float
    plain: bool
    """Whether the legs are European options at its volatility, which have an exact optimum."""
    timetable: Timetable | None = None


def dynamics_of(situation: Situation) -> Dynamics:
    terms, timetable, steps = situation.terms, situation.timetable, situation.schedule.steps
    given = (situation.volatility, terms.rate, situation.holding.dividend)
    plain = all(one.has_formula for one in situation.options)
    plain &= len(set(situation.pricing.by_leg)) == 1 and not situation.slope.value
    plain &= not situation.schedule.jump
    if timetable == Timetable.even(max(steps)):
        return Dynamics(*given, plain)
    # Up to one expiry only the sums matter, so the steps may be made even.
    variance, interest = (float(np.mean(one)) for one in (timetable.variance, timetable.interest))
    volatility, rate, dividend = (
        given[0] * math.sqrt(variance),
        given[1] * interest,
        given[2] * interest,
    )
    if plain and len(set(steps)) == 1 and max(volatility / 5, abs(rate), abs(dividend)) <= 1:
        return Dynamics(volatility, rate, dividend, plain)
    return Dynamics(*given, plain=False, timetable=timetable)


def model_config(
    steps: int, legs: int, plain: bool, keys: dict[str, Any], fewest: float = 0.5
) -> dict[str, Any]:
    """`keys` are dotted, and come before what is chosen here.

    Each listed leg is followed along every path, so a large book of them gets fewer paths, down to
    the share `fewest`.
    """
    share = 1 if plain else max(min(MANY_LEGS / legs, 1) ** 0.5, fewest)
    config: dict[str, Any] = {
        "method": {"name": "dhlnn"},
        "market": {"name": "gbm"},
        "policy": dict(COARSE) if legs >= MANY_LEGS else {},
        "train": {"paths": _within(int(share * TRAINING_POINTS) // steps, TRAINING_PATHS)},
        "eval": {"paths": _within(int(share * TEST_POINTS) // steps, TEST_PATHS)},
    }
    for key, value in keys.items():
        group, _, inner = key.partition(".")
        if group in config:
            config[group][inner or "name"] = value
        else:
            config[key] = value
    kind = Method.kinds().get(str(config["method"]["name"]), Method)
    if issubclass(kind, Neutral | HullWhiteRule):
        raise UserError(
            "A contract is hedged with the stock alone, and with no history of its quotes. Choose"
            " another method."
        )
    if config["policy"].keys() & {"network", "features"}:
        raise UserError(
            "Today's band is asked for at prices that have no past, so it takes no network or"
            " feature of your own. Remove those keys, or train a checkpoint and hedge with that."
        )
    if "wealth" in config["policy"]:
        raise UserError(
            "Today's trade minimises the entropic loss, under which the PNL so far does not matter."
            " Remove policy.wealth."
        )
    return config


def stock_terms(situation: Situation, notional: float) -> dict[str, float | None]:
    """Return how its stock is traded, in a model that counts this `notional` as 1."""
    least = (situation.keep - situation.target) * situation.today.price / notional
    return {
        "cost": situation.cost,
        "fee": rounded(situation.terms.fee / notional),
        "minimum": rounded(situation.terms.minimum_fee / notional),
        "min": rounded(least) if math.isfinite(least) else None,
    }


def experiment_for(
    situation: Situation, dynamics: Dynamics, path: Path, keys: dict[str, Any]
) -> Experiment:
    steps = max(situation.schedule.steps)
    config = model_config(steps, len(situation.legs), dynamics.plain, keys)
    _set_threshold(situation, config["method"], named="method" in keys or "method.name" in keys)
    stock = stock_terms(situation, situation.notional)
    config |= {
        "market": _market(situation, dynamics, path, config["market"]),
        "option": _european(situation),
        "cost": stock["cost"],
        "frictions": {key: stock[key] for key in ("fee", "minimum")},
        "limits": {"min": stock["min"]},
        "risk": {"aversion": rounded(situation.notional / situation.risk_tolerance)},
    }
    experiment = Experiment.from_config(config)
    if dynamics.plain:
        return experiment
    book = ListedBook(legs=listed_legs(situation, situation.unit), steps=steps)
    return build(Experiment, shared_fields(experiment, Experiment) | {"option": book})


def _set_threshold(situation: Situation, method: dict[str, Any], named: bool) -> None:
    """`threshold` counts shares, and `method.width` shares for each one under the largest leg."""
    shares, width, size = situation.terms.threshold, method.get("width"), situation.instrument.size
    if shares is not None:
        if width is not None or (named and method["name"] != "threshold"):
            raise UserError(
                "threshold sets method=threshold and its width. Remove method and method.width."
            )
        method |= {"name": "threshold", "width": rounded(shares * size / situation.unit)}
    if method["name"] != "threshold":
        return
    width = build_named(Method, method, "method").width or 0
    covered = sum(abs(leg.shares) for leg in situation.legs)
    if width * situation.unit > WIDEST * covered:
        cause = f"threshold={shares:g} is" if shares else f"method.width={width:g} would be"
        remedy = "Give fewer" if shares else f"For {width:g} shares, give threshold={width:g}"
        raise UserError(
            f"{cause} a band of {width * situation.unit:,.10g} shares either way, and the options"
            f" are on {covered:,.10g}. {remedy}."
        )


def _within(count: int, bounds: tuple[int, int]) -> int:
    return min(max(count, bounds[0]), bounds[1])


def _legs(situation: Situation, unit: float) -> list[dict[str, Any]]:
    return [
        {
            "side": leg.side,
            "strike": option.strike,
            "quantity": rounded(leg.shares / unit),
            "steps": len(option.timetable.cash),
        }
        for leg, option in zip(situation.legs, situation.options, strict=True)
    ]


def _european(situation: Situation) -> dict[str, Any]:
    legs = [{"name": "european", **leg} for leg in _legs(situation, situation.unit)]
    book = {"name": "book", "legs": legs, "steps": max(situation.schedule.steps)}
    return book if len(legs) > 1 else legs[0]


def listed_legs(situation: Situation, unit: float, asset: int = 0) -> tuple[Listed, ...]:
    """Return its legs on that asset, of which the model counts `unit` shares as 1."""
    slope = situation.slope.value
    return tuple(
        Listed(
            **leg,
            asset=asset,
            early=one.early,
            delivers=True,
            timetable=one.timetable,
            skew=volatility / situation.volatility,
            slope=slope,
            vega_share=vega_share(one, rounded(volatility, 6)) if slope else 1.0,
        )
        for leg, one, volatility in zip(
            _legs(situation, unit), situation.options, situation.pricing.by_leg, strict=True
        )
    )


def _market(
    situation: Situation, dynamics: Dynamics, path: Path, given: dict[str, Any]
) -> dict[str, Any]:
    terms = situation.terms
    if "path" in given or given["name"] in ("optiver", "scenarios", "chains"):
        raise UserError(
            "A contract is hedged on a simulated market or on its own file's history. Choose from"
            " market=gbm, heston, merton and prices, with no market.path."
        )
    config = {**given, "rate": dynamics.rate, "dividend": dynamics.dividend}
    market = PluginParts({}).of_group("market", config) or build_named(Market, config, "market")
    if len(market.asset_names) > 1 or getattr(market, "joint", False):
        raise UserError(ONE_UNDERLYING)
    if market.simulated and not market.takes_volatility:
        raise UserError(f"market={market.name} needs a key named volatility, to hedge a contract.")
    config["steps_per_year"] = situation.schedule.per_year
    if not isinstance(market, SimulatedMarket):
        if dynamics.timetable:
            raise UserError(
                "market=prices replays whole days as they were, with no cash dividend, no earnings"
                " and no step of another length. Use market=gbm."
            )
        chosen = situation.today.file.keys
        reading = {key.name: getattr(chosen, key.name) for key in dataclasses.fields(PriceFormat)}
        return {**reading, **config, "path": str(path), "keep_spikes": terms.keep_spikes}
    variance = rounded(dynamics.volatility, 6) ** 2
    if isinstance(market, Merton) and (variance := variance - market.jumps.variance) < 1e-4:
        raise UserError(
            f"The jumps of market=merton alone move the price by {market.jumps.variance**0.5:.1%} a"
            f" year, of {dynamics.volatility:.1%} in all. Lower market.jump_rate or their size."
        )
    return {**config, "volatility": rounded(math.sqrt(variance), 6)}


def open_market(experiment: Experiment, situation: Situation) -> Source:
    """The file's history is not cached, since it has a new row each day."""
    market, steps = experiment.market, experiment.option.steps
    if not isinstance(market, Prices):
        if len((source := experiment.open()).asset_names) > 1:
            raise UserError(ONE_UNDERLYING)
        return source
    try:
        histories = read_histories(Path(str(market.path)), Reading(market, ""))
        known = (one.until(situation.today.times[-1]) for one in histories.series)
        series = [_on_days_of(situation.schedule.calendar, one) for one in known]
        _check_pace(series[0], situation)
        recording = market.windows_of(replace(histories, series=series), steps)
    except UserError as error:
        raise UserError(_in_hedge_keys(str(error))) from None
    recording = replace(recording, warnings=list(map(_in_hedge_keys, recording.warnings)))
    return Replay(recording, steps, "", market.terms)


def _on_days_of(calendar: Calendar, series: Series) -> Series:
    """So that a step of a window is a step of the hedge, and a weekend's move falls on Monday."""
    assert series.dates is not None
    days = trading_days(series.dates)
    shut = np.array(week_of(np.unique(days))) & ~np.array(calendar.is_open)
    return series.select(~np.is_busday(days, list(shut))) if shut.any() else series


def _check_pace(series: Series, situation: Situation) -> None:
    if series.dates is None or len(series.dates) < 3:
        return
    per_year = step_length(series.dates).per_year
    if not 0.5 < per_year / situation.schedule.per_year < 2:
        raise UserError(
            f"market=prices needs a row for each trading day, and this file has {per_year:,.0f} a"
            " year. Give daily prices, or use market=gbm."
        )
    if sum(week_of(situation.today.days)) < sum(situation.schedule.calendar.is_open):
        raise UserError(
            "market=prices needs a row for each trading day, and this calendar has days of the week"
            " that the file lacks. Remove calendar, or use market=gbm."
        )


def _in_hedge_keys(message: str) -> str:
    """Reword a recorded market's advice, in the keys that `hedge` takes."""
    names = "|".join(field.name for field in dataclasses.fields(HedgeKeys))
    message = re.sub(rf"\bmarket\.({names})\b", r"\1", message)
    return message.replace("lower option.steps", "use market=gbm").replace(IN_FLAWS_CSV, "")
