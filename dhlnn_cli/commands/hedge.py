"""`dhlnn hedge`."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from dhlnn_cli.commands import terminal
from dhlnn_cli.commands.keywords import parse_keywords
from dhlnn_cli.data.dates import show_date
from dhlnn_cli.data.implied import CARRIED_ROWS
from dhlnn_cli.data.price_checks import (
    gaps_in_seconds,
    log_returns,
    split_warnings,
    step_length,
    when,
)
from dhlnn_cli.data.price_files import Histories, PriceFormat, Series, read_histories
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.advice import advise
from dhlnn_cli.evaluation.overrides import NO_IMPLIED, check_servable
from dhlnn_cli.markets.guards import Guards
from dhlnn_cli.markets.volatility import LONG_DECAY, trailing_volatility
from dhlnn_cli.reports.hedge_table import hedge_table, instruction, text_table, write_hedge_table
from dhlnn_cli.runs.checkpoint import load_checkpoint
from dhlnn_cli.runs.folder import new_folder
from dhlnn_cli.schema import NonNegative, Number, Positive, Volatility, settings
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.loop import Model

SEED_RETURNS = 10
REMEMBERED_ROWS = 100  # by the volatility estimate, in effect


@settings
class Request(PriceFormat):
    strike: Positive | None = None
    volatility: Volatility | None = None
    position: Number | None = None
    start: str | None = None
    cost: Annotated[NonNegative, Field(lt=1)] | None = None
    steps_per_year: Positive | None = None
    out: str | None = None


def run(arguments: list[str]) -> int:
    if len(arguments) < 2:
        raise UserError("dhlnn hedge needs a checkpoint and a price file; see dhlnn hedge --help.")
    request = parse_keywords(Request, arguments[2:])
    model = load_checkpoint(arguments[0])
    histories = _read(Path(arguments[1]).expanduser(), request, model)
    series, *others = histories.series
    if others:
        raise UserError(f"{arguments[1]} holds several series. Choose one: tickers={series.name}.")
    start = _start(series, request, model.experiment.option.steps)
    prices = series.prices[start:]
    experiment = _experiment(model, request, prices[0])
    fold = model.for_dates_from(None if series.dates is None else str(series.dates[start]))
    dt = 1 / request.steps_per_year if request.steps_per_year else model.regime.dt
    volatility, second, basis = _volatilities(series, start, request, fold, dt)
    advice = advise(fold, experiment, prices, volatility, dt, request.position, second)

    dates = [when(series, index) for index in range(start, len(series.prices))]
    option = experiment.option
    table = hedge_table(dates, prices, volatility, option.steps, advice)
    file = write_hedge_table(Path(request.out or new_folder("hedge")).expanduser(), table)

    terminal.say(
        *histories.notes,
        f"Short a {option.name} {option.side} written on {dates[0]} at {prices[0]:.10g}, with"
        f" strike {option.strike * prices[0]:.6g} and cost {experiment.cost:g}.",
        f"Each row is one step of 1/{1 / dt:,.0f} year. {basis}",
    )
    if model.earlier and model.learns:
        before = show_date(np.datetime64(str(fold.test_from)))
        terminal.say(f"This is the model that was trained on the dates before {before}.")
    terminal.show(text_table(table, experiment.method.name))
    # The strike is judged in `advise`, by how far it is from the trained one.
    terminal.warn(check_servable(model, replace(experiment, option=model.experiment.option)))
    if model.learns and model.regime.implied and series.implied is None and not request.volatility:
        terminal.warn([f"{NO_IMPLIED} Set implied_column or volatility."])
    terminal.warn(
        [*histories.warnings, *advice.warnings, *_clock_warnings(series, start, request, dt)]
    )
    terminal.warn(split_warnings(series, since=start - REMEMBERED_ROWS))
    terminal.say("", f"The table is in {file}")
    terminal.say(instruction(table.iloc[-1]), style="bold")
    return 0


def _read(path: Path, request: Request, model: Model) -> Histories:
    """With the checkpoint's column of implied volatility, if the file has one of that name."""
    if request.implied_column is not None and request.volatility is not None:
        raise UserError("Both volatility and implied_column set the volatility. Give one of them.")
    market = model.experiment.market
    trained = market.implied_column if isinstance(market, PriceFormat) else None
    if trained and not (trained.isdecimal() or request.implied_column or request.volatility):
        with suppress(UserError):
            return read_histories(path, replace(request, implied_column=trained), "", False)
    return read_histories(path, request, "", need_dates=False)


def _start(series: Series, request: Request, steps: int) -> int:
    """The row on which the option was written."""
    start = 0
    if request.start is not None:
        start = _row_of(series, request.start)
    if (count := len(series.prices) - start) > steps + 1:
        example = when(series, len(series.prices) - steps).removeprefix("row ").replace(" ", "T")
        raise UserError(
            f"There are {count:,} prices since {when(series, start)}, but this checkpoint's option"
            f" expires after {steps + 1}. Say when it was written, such as start={example}."
        )
    if (bad := np.flatnonzero(series.prices[start:] <= 0)).size:
        raise UserError(f"The price on {when(series, start + bad[0])} is not positive. Correct it.")
    return start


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


def _experiment(model: Model, request: Request, first_price: float) -> Experiment:
    experiment = model.experiment
    if request.strike is not None:
        if not 0.2 <= (ratio := request.strike / first_price) <= 5:
            raise UserError(
                f"strike={request.strike:g} is far from the first price, {first_price:.6g}. Give it"
                " in the prices' own unit."
            )
        experiment = replace(experiment, option=replace(experiment.option, strike=ratio))
    if request.cost is not None:
        experiment = replace(experiment, cost=request.cost)
    if experiment.cost == "half_spread":
        raise UserError("This checkpoint paid a measured spread. Give yours, such as cost=0.0003.")
    return experiment


def _volatilities(
    series: Series, start: int, request: Request, model: Model, dt: float
) -> tuple[np.ndarray, np.ndarray | None, str]:
    """Both volatilities of `Paths` on each row from `start`, and a sentence on the first one."""
    rows, regime = len(series.prices) - start, model.regime
    returns = log_returns(series.prices)
    if isinstance(market := model.experiment.market, Guards):
        # As in the backtest. A spike since `start` stays: it was not yet known to be one.
        returns[:start] = market.spikes(returns[:start]).blanked(returns[:start])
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


def _clock_warnings(series: Series, start: int, request: Request, dt: float) -> list[str]:
    if series.dates is None or len(series.dates) < 3:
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
    if (gaps_in_seconds(series.dates[start:]) > step.longest_gap).any():
        found.append("Rows are missing since the option was written, so steps_left is too high.")
    return found
