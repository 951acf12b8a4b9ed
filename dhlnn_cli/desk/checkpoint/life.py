"""A user's prices since an option was written: one row a step, with the volatility known on it."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from dhlnn_cli.data.prices.calendar import Counted, Gaps
from dhlnn_cli.data.prices.checks import when
from dhlnn_cli.data.prices.series import PriceFormat, Series
from dhlnn_cli.data.prices.step_length import step_length
from dhlnn_cli.dates import show_date
from dhlnn_cli.desk.calendar import steps_behind
from dhlnn_cli.desk.history import History, PriceFile, lacking_returns, trailing, volatility_of
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.overrides import NO_IMPLIED
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.recorded.guards import Guards
from dhlnn_cli.recorded.volatility import LONG_DECAY
from dhlnn_cli.schema import NonNegative, Number, Positive, Volatility, settings
from dhlnn_cli.training.model import Model


@settings
class Request(PriceFormat):
    strike: Positive | None = None
    volatility: Volatility | None = None
    position: Number | None = None
    start: str | None = None
    cost: Annotated[NonNegative, Field(lt=1)] | None = None
    gaps: Gaps | None = None
    calendar: str | None = None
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
    file = _read(path, request, model)
    whole, market = file.whole, model.experiment.market
    dt = 1 / request.steps_per_year if request.steps_per_year else model.regime.dt
    written = 0 if request.start is None else _row_of(whole, request.start)
    counted = (
        Counted(np.arange(len(whole.prices)), [])
        if whole.dates is None
        else steps_behind(whole.dates, written, 1 / dt, request.gaps, request.calendar)
    )
    _check_alive(whole, counted, written, model.experiment.option.steps)
    keep_spikes = not isinstance(market, Guards) or market.keep_spikes
    keep_spikes = keep_spikes if request.keep_spikes is None else request.keep_spikes
    history = file.on_steps(counted.steps, written, dt, keep_spikes, bool(request.volatility))
    series, start = history.series, history.start

    fold = model.for_dates_from(None if whole.dates is None else str(whole.dates[written]))
    volatility, second, basis = _volatilities(history, request, fold.regime)
    warnings = [*history.warnings, *counted.warnings, *_clock_warnings(whole, request, dt)]
    if model.learns and model.regime.implied and series.implied is None and not request.volatility:
        warnings.append(f"{NO_IMPLIED} Set implied_column or volatility.")
    return Life(
        model=fold,
        written_on=when(whole, written),
        written_price=whole.prices[written],
        dates=[when(series, index) for index in range(start, len(series.prices))],
        steps=history.steps[start:],
        prices=series.prices[start:],
        volatility=volatility,
        second_volatility=second,
        dt=dt,
        notes=[*file.histories.notes, f"A step is 1/{1 / dt:,.0f} year. {basis}"],
        warnings=warnings,
    )


def _read(path: Path, request: Request, model: Model) -> PriceFile:
    """Read the file with the checkpoint's column of implied volatility, if the file has one of that
    name."""
    if request.implied_column is not None and request.volatility is not None:
        raise UserError("Both volatility and implied_column set the volatility. Give one of them.")
    market = model.experiment.market
    trained = market.implied_column if isinstance(market, PriceFormat) else None
    if trained and not (trained.isdecimal() or request.implied_column or request.volatility):
        with suppress(UserError):
            return replace(
                PriceFile.read(path, replace(request, implied_column=trained)), keys=request
            )
    return PriceFile.read(path, request)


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
    history: History, request: Request, regime: Regime
) -> tuple[np.ndarray, np.ndarray | None, str]:
    """Return both volatilities of `Paths` on each row from the start, and a sentence on the first
    one."""
    usual, lacking = regime.typical * np.sqrt(regime.dt), lacking_returns(history)
    first = volatility_of(history, request.volatility, usual)
    given = f"{request.volatility:g}, " if request.volatility else ""
    basis = f"The volatility is {given}{first.basis}"
    if not first.estimated:
        second = trailing(history) if regime.implied and not lacking else None
        return first.values, second, f"{basis}."
    if lacking:
        basis += f", starting from the training one ({regime.typical:.3g}) for want of history"
    slow = None if regime.implied else trailing(history, usual, LONG_DECAY)
    return first.values, slow, f"{basis}."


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
