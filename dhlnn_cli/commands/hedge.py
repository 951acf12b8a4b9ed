"""`dhlnn hedge`."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from dhlnn_cli.commands import terminal
from dhlnn_cli.commands.keywords import parse_keywords
from dhlnn_cli.data.dates import show_date
from dhlnn_cli.data.price_checks import (
    gaps_in_seconds,
    log_returns,
    split_warnings,
    step_length,
    when,
)
from dhlnn_cli.data.price_files import PriceFormat, Series, read_histories
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.advice import advise
from dhlnn_cli.evaluation.overrides import check_servable
from dhlnn_cli.markets.volatility import trailing_volatility
from dhlnn_cli.reports.tables import TextTable, write_csv
from dhlnn_cli.runs.checkpoint import load_checkpoint
from dhlnn_cli.runs.folder import new_folder
from dhlnn_cli.schema import NonNegative, Number, Positive, Volatility, settings
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.loop import Model

COLUMNS = "date price steps_left volatility delta lower upper position trade".split()
SEED_RETURNS = 10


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
    histories = read_histories(Path(arguments[1]).expanduser(), request, "", need_dates=False)
    series, *others = histories.series
    if others:
        raise UserError(f"{arguments[1]} holds several series. Choose one: tickers={series.name}.")
    start = _start(series, request, model.experiment.option.steps)
    prices = series.prices[start:]
    experiment = _experiment(model, request, prices[0])
    dt = 1 / request.steps_per_year if request.steps_per_year else model.regime.dt
    volatility, basis = _volatility(series, start, request, model, dt)
    advice = advise(model, experiment, prices, volatility, dt, request.position)

    dates = [when(series, index) for index in range(start, len(series.prices))]
    steps_left = experiment.option.steps - np.arange(len(prices))
    numbers = (advice.delta, advice.lower, advice.upper, advice.position, advice.trade)
    table = pd.DataFrame(
        dict(zip(COLUMNS, (dates, prices, steps_left, volatility, *numbers), strict=True))
    )
    file = _output_file(request)
    write_csv(file, table)

    option = experiment.option
    terminal.say(
        *histories.notes,
        f"Short a {option.name} {option.side} written on {dates[0]} at {prices[0]:.10g}, with strike"
        f" {option.strike * prices[0]:.6g} and cost {experiment.cost:g}.",
        f"Each row is one step of 1/{1 / dt:,.0f} year. {basis}",
    )
    terminal.show(_text_table(table, experiment.method.name))
    # The strike is judged in `advise`, by how far it is from the trained one.
    stretched = check_servable(model, replace(experiment, option=model.experiment.option))
    recent = replace(
        series,
        prices=series.prices[-100:],
        dates=None if series.dates is None else series.dates[-100:],
    )
    terminal.warn(
        [
            *stretched,
            *advice.warnings,
            *_clock_warnings(series, start, request, dt),
            *split_warnings(recent),
        ]
    )
    terminal.say("", f"The table is in {file}")
    terminal.say(_instruction(table.iloc[-1]), style="bold")
    return 0


def _start(series: Series, request: Request, steps: int) -> int:
    """The row on which the option was written."""
    start = 0
    if request.start is not None:
        start = _row_of(series, request.start)
    if (count := len(series.prices) - start) > steps + 1:
        raise UserError(
            f"There are {count:,} prices since {when(series, start)}, but this checkpoint's option"
            f" expires after {steps + 1}. Say when it was written, such as"
            f" start={when(series, len(series.prices) - steps).removeprefix('row ').replace(' ', 'T')}."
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


def _volatility(
    series: Series, start: int, request: Request, model: Model, dt: float
) -> tuple[np.ndarray, str]:
    """The volatility on each row from `start`, and a sentence on where it came from."""
    rows = len(series.prices) - start
    if request.volatility is not None:
        return np.full(
            rows, request.volatility
        ), f"The volatility is {request.volatility:g}, as given."
    returns = log_returns(series.prices)
    lacking = max(SEED_RETURNS - int(np.isfinite(returns[:start]).sum()), 0)
    prior = np.full(lacking, model.regime.typical * np.sqrt(model.regime.dt))
    basis = "The volatility is estimated on each row from the earlier rows"
    if lacking:
        basis += (
            f", starting from the training one ({model.regime.typical:.3g}) for want of history"
        )
    return trailing_volatility(np.concatenate([prior, returns]), dt)[-rows:], f"{basis}."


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


def _output_file(request: Request) -> Path:
    out = Path(request.out).expanduser() if request.out else new_folder("hedge")
    file = out if out.suffix.lower() == ".csv" else out / "hedge.csv"
    if file.exists() and not file.read_bytes().startswith(",".join(COLUMNS).encode()):
        raise UserError(f"{file} exists and is not an earlier hedge table. Choose another out.")
    file.parent.mkdir(parents=True, exist_ok=True)
    return file


def _text_table(table: pd.DataFrame, method: str) -> TextTable:
    def cell(value: float, style: str) -> str:
        return "" if np.isnan(value) else format(value, style)

    rows = [
        [
            row["date"],
            f"{row['price']:.7g}",
            str(row["steps_left"]),
            f"{row['volatility']:.3f}",
            *(cell(row[name], "z.4f") for name in ("delta", "lower", "upper", "position")),
            cell(row["trade"], "+z.4f") if row["trade"] else "0",
        ]
        for row in table.to_dict("records")
    ]
    headings = ["date", "price", "left", "vol", *COLUMNS[4:]]
    return TextTable(
        f"The {method} hedge, in shares for each option", headings, rows
    ).without_empty_columns()


def _instruction(last: pd.Series) -> str:
    size, position = abs(last["trade"]), last["position"]
    verb = "buy" if last["trade"] > 0 else "sell"
    if last["steps_left"] == 0:
        closing = (
            f"{verb} {size:.4f} shares to close the hedge" if size else "there is nothing to close"
        )
        return f"Now: the option has expired; {closing}."
    if size < 5e-5:
        return f"Now: do not trade; hold {position:z.4f} shares for each option."
    return f"Now: {verb} {size:.4f} shares for each option, to hold {position:z.4f}."
