"""A user's prices since an option was written: one row a step, with the volatility known on it."""

import shlex
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from dhlnn_cli.advice.estimate import REMEMBERED_ROWS, usable_returns
from dhlnn_cli.data.prices.calendar import Counted, Gaps, count_steps
from dhlnn_cli.data.prices.checks import (
    describe_stale,
    log_returns,
    split_warnings,
    stale_rows,
    when,
)
from dhlnn_cli.data.prices.histories import read_histories
from dhlnn_cli.data.prices.implied import CARRIED_ROWS
from dhlnn_cli.data.prices.series import Histories, PriceFormat, Reading, Series
from dhlnn_cli.data.prices.step_length import step_length
from dhlnn_cli.data.tables.dates import show_date
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.overrides import NO_IMPLIED
from dhlnn_cli.markets.guards import Guards
from dhlnn_cli.markets.volatility import LONG_DECAY, trailing_volatility
from dhlnn_cli.schema import NonNegative, Number, Positive, Volatility, settings
from dhlnn_cli.training.loop import Model

SEED_RETURNS = 10


@settings
class Request(PriceFormat):
    strike: Positive | None = None
    volatility: Volatility | None = None
    position: Number | None = None
    start: str | None = None
    cost: Annotated[NonNegative, Field(lt=1)] | None = None
    gaps: Gaps | None = None
    keep_spikes: bool | None = None
    out: str | None = None


@dataclass(frozen=True)
class Life:
    """The lists and arrays have an entry for each step that has a price; `steps` says which.

    `model` is the fold that was trained before the option was written, at `written_price`.
    """

    model: Model
    written_on: str
    written_price: float
    dates: list[str]
    steps: np.ndarray
    prices: np.ndarray
    volatility: np.ndarray
    second_volatility: np.ndarray | None
    dt: float
    notes: list[str]
    warnings: list[str]


def read_life(path: Path, request: Request, model: Model) -> Life:
    histories = _read(path, request, model)
    whole = only_series(path, histories)
    dt = 1 / request.steps_per_year if request.steps_per_year else model.regime.dt
    written = 0 if request.start is None else _row_of(whole, request.start)
    counted = (
        Counted(np.arange(len(whole.prices)), [])
        if whole.dates is None
        else count_steps(whole.dates, written, 1 / dt, request.gaps)
    )
    _check_alive(whole, counted, written, model.experiment.option.steps)
    latest = np.diff(counted.steps, append=np.inf) > 0
    series, steps = whole.select(latest), counted.steps[latest] - counted.steps[written]
    start = int(np.searchsorted(steps, 0))

    fold = model.for_dates_from(None if whole.dates is None else str(whole.dates[written]))
    adjusted = (whole.prices if request.volatility else adjusted_prices(path, request, whole))[
        latest
    ]
    before, market = replace(series, prices=adjusted).select(steps <= 0), model.experiment.market
    keep_spikes = not isinstance(market, Guards) or market.keep_spikes
    keep_spikes = keep_spikes if request.keep_spikes is None else request.keep_spikes
    # As in the backtest. What happens since `start` stays: it was not yet known for a fault.
    earlier = usable_returns(before, steps[: start + 1], dt, keep_spikes)
    later = log_returns(adjusted[start:]) / np.sqrt(np.diff(steps[start:]))
    returns, stale = np.append(earlier.values, later), stale_rows(series.prices)
    volatility, second, basis = _volatilities(series, returns, start, request, fold, dt)

    warnings = [*histories.warnings, *counted.warnings, *_clock_warnings(whole, request, dt)]
    if model.learns and model.regime.implied and series.implied is None and not request.volatility:
        warnings.append(f"{NO_IMPLIED} Set implied_column or volatility.")
    if stale[start:].any():
        stale[: max(start, 1)] = False
        warnings.append(f"{describe_stale(series, stale)}. Check that it still trades.")
    warnings += split_warnings(series, since=start)
    warnings += split_warnings(before, start - REMEMBERED_ROWS, earlier.spikes.pairs)
    estimated = request.volatility is None and series.implied is None
    warnings += earlier.warnings * estimated
    first_used = written - REMEMBERED_ROWS * estimated
    warnings += unused_clashes(histories, whole, first_used)
    return Life(
        model=fold,
        written_on=when(whole, written),
        written_price=whole.prices[written],
        dates=[when(series, index) for index in range(start, len(steps))],
        steps=steps[start:],
        prices=series.prices[start:],
        volatility=volatility,
        second_volatility=second,
        dt=dt,
        notes=[*histories.notes, f"A step is 1/{1 / dt:,.0f} year. {basis}"],
        warnings=warnings,
    )


def _read(path: Path, request: Request, model: Model) -> Histories:
    """With the checkpoint's column of implied volatility, if the file has one of that name."""
    if request.implied_column is not None and request.volatility is not None:
        raise UserError("Both volatility and implied_column set the volatility. Give one of them.")

    def read(given: Request) -> Histories:
        return read_histories(path, for_advice(given, traded=True))

    market = model.experiment.market
    trained = market.implied_column if isinstance(market, PriceFormat) else None
    if trained and not (trained.isdecimal() or request.implied_column or request.volatility):
        with suppress(UserError):
            return read(replace(request, implied_column=trained))
    return read(request)


def for_advice(given: PriceFormat, traded: bool) -> Reading:
    return Reading(given, "", need_dates=False, traded=traded, clashes=[])


def unused_clashes(histories: Histories, series: Series, first_used: int) -> list[str]:
    """Refuse a date with two prices from the row `first_used` on, and warn of earlier ones."""
    if not histories.clashes:
        return []
    assert series.dates is not None
    date, text = max(histories.clashes)
    if date >= series.dates[max(first_used, 0)]:
        raise UserError(f"{text} Remove the row that is wrong.")
    others = len(histories.clashes) - 1
    return [f"{text} The answer does not use it" + f", nor {others:,} more" * bool(others) + "."]


def only_series(path: Path, histories: Histories) -> Series:
    first, *others = histories.series
    if others:
        raise UserError(
            f"{path} holds several series. Choose one: tickers={shlex.quote(first.name)}."
        )
    return first


def adjusted_prices(path: Path, request: PriceFormat, traded: Series) -> np.ndarray:
    """For the volatility, to which a dividend or a split is no move. Else the traded prices."""
    if request.column or traded.dates is None:
        return traded.prices
    with suppress(UserError):
        found, *_ = read_histories(path, for_advice(request, traded=False)).series
        if np.array_equal(np.asarray(found.dates), traded.dates):
            return found.prices
    return traded.prices


def _check_alive(series: Series, counted: Counted, written: int, steps: int) -> None:
    if (passed := counted.steps[-1] - counted.steps[written]) > steps:
        row = min(
            np.searchsorted(counted.steps, counted.steps[-1] - steps + 1), len(series.prices) - 1
        )
        example = when(series, int(row)).removeprefix("row ").replace(" ", "T")
        by_dates = len(series.prices) - written <= steps + 1
        raise UserError(
            f"{passed:,} steps have passed since {when(series, written)}, but this checkpoint's"
            f" option expires after {steps}. Say when it was written, such as start={example}."
            + "".join(f" {warning}" for warning in counted.warnings[:1] * by_dates)
        )
    if (bad := np.flatnonzero(series.prices[written:] <= 0)).size:
        raise UserError(
            f"The price on {when(series, written + bad[0])} is not positive. Correct it."
        )


def _row_of(series: Series, start: str) -> int:
    if series.dates is None:
        if not (start.isdecimal() and 1 <= int(start) <= len(series.prices)):
            raise UserError(
                f"These prices have no dates: give start from 1 to {len(series.prices)}."
            )
        return int(start) - 1
    try:
        moment = np.datetime64(start)
    except ValueError:
        raise UserError(f"start={start} is not a date. Write it as 2024-03-01.") from None
    matches = np.flatnonzero(series.dates.astype(moment.dtype) == moment)
    if not matches.size:
        nearest = series.dates[np.abs(series.dates - moment).argmin()]
        raise UserError(f"There is no price on start={start}. The nearest is {show_date(nearest)}.")
    return int(matches[0])


def _volatilities(
    series: Series, returns: np.ndarray, start: int, request: Request, model: Model, dt: float
) -> tuple[np.ndarray, np.ndarray | None, str]:
    """Both volatilities of `Paths` on each row from `start`, and a sentence on the first one."""
    rows, regime = len(series.prices) - start, model.regime
    lacking = max(SEED_RETURNS - int(np.isfinite(returns[:start]).sum()), 0)
    returns = np.concatenate([np.full(lacking, regime.typical * np.sqrt(regime.dt)), returns])
    realised = trailing_volatility(returns, dt)[-rows:]
    second = realised if regime.implied and not lacking else None
    if request.volatility is not None:
        basis = f"The volatility is {request.volatility:g}, as given."
        return np.full(rows, request.volatility), second, basis
    if series.implied is not None:
        if (unquoted := np.flatnonzero(np.isnan(series.implied[start:]))).size:
            raise UserError(
                f"There is no implied volatility on {when(series, start + unquoted[0])} or in the"
                f" {CARRIED_ROWS} rows before. Fill it in, or give volatility."
            )
        return series.implied[start:], second, "The volatility is the implied one on each row."
    basis = "The volatility is estimated on each row from the earlier rows"
    if lacking:
        basis += f", starting from the training one ({regime.typical:.3g}) for want of history"
    slow = None if regime.implied else trailing_volatility(returns, dt, LONG_DECAY)[-rows:]
    return realised, slow, f"{basis}."


def _clock_warnings(series: Series, request: Request, dt: float) -> list[str]:
    if series.dates is None or len(series.dates) < 4:
        return []
    step, found = step_length(series.dates), []
    if not 0.5 < step.per_year * dt < 2:
        found.append(
            f"The file has {step}, outside what this checkpoint was trained for ({1 / dt:,.0f} a"
            " year). Resample the prices, or set steps_per_year."
        )
    elif request.volatility and len(series.dates) > 7 and abs(step.per_year * dt - 1) > 0.1:
        found.append(
            f"The file has {step}. If your volatility is annualised on that basis, set"
            f" steps_per_year={step.per_year:.0f}."
        )
    return found
