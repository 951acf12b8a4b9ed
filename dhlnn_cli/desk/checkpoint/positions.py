"""A model's hedge along one real path, in the user's own units."""

from dataclasses import replace

import numpy as np
import torch

from dhlnn_cli.desk.checkpoint.life import Life, Request
from dhlnn_cli.desk.table import HedgeRows
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.backtest import Contender
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.listed import Listed
from dhlnn_cli.policies.scales import scales_of
from dhlnn_cli.serving.paths import as_paths
from dhlnn_cli.training.experiment import Experiment

VOLATILITY_TOLERANCE = 1.25
STRIKE_TOLERANCE = 1.0  # in deviations of the option's life
STRAY_DEVIATIONS = 5
SEVERAL_ASSETS = (
    "This checkpoint hedges several assets, and dhlnn hedge reads the prices of one. Give them all"
    " to Hedger.positions in Python."
)


def as_requested(life: Life, request: Request) -> Experiment:
    experiment, first_price = life.model.experiment, life.prices[0]
    if experiment.problem.hedges:
        raise UserError(
            "This checkpoint also trades a second hedge, which dhlnn hedge cannot advise on. Use"
            " Hedger.hedge_positions in Python, or train with hedge_with=none."
        )
    option = experiment.option.rescaled(life.written_price / first_price)
    if request.strike is not None:
        if not 0.2 <= request.strike / first_price <= 5:
            raise UserError(
                f"strike={request.strike:g} is far from the first price, {first_price:.6g}. Give it"
                " in the prices' own unit."
            )
        option = option.with_strike(request.strike / first_price)
    experiment = replace(experiment, option=option)
    if request.cost is not None:
        experiment = replace(experiment, cost=request.cost)
    if experiment.cost == "half_spread":
        raise UserError("This checkpoint paid a measured spread. Give yours, such as cost=0.0003.")
    return experiment


def advise(life: Life, experiment: Experiment, held: float | None) -> tuple[HedgeRows, list[str]]:
    """Return the table's rows, with any warnings. Any `held` replaces the policy's own position
    going into the last row."""
    rows = life.steps
    # A step with no row repeats the one before, and nothing is traded on it.
    filled = np.searchsorted(rows, np.arange(rows[-1] + 1), "right") - 1
    second = None if life.second_volatility is None else life.second_volatility[filled]
    paths = as_paths(
        life.model, life.prices[None, filled], life.volatility[filled], life.dt, second
    )
    policy = life.model.policy(experiment)

    def column(values: torch.Tensor) -> np.ndarray:
        return np.append(values[:, 0].numpy(), np.nan)[rows]

    def respond(row: int, shares: float) -> float:
        if rows[row] == paths.steps:
            return 0
        return policy.respond(paths, int(rows[row]), paths.prices.new_full((1,), shares)).item()

    position = np.nan_to_num(column(Contender(policy).positions(paths)[0]))  # closed at expiry
    for row in np.flatnonzero(rows != np.arange(len(rows))).tolist():
        position[row] = respond(row, position[row - 1])
    before = np.append(0.0, position[:-1])
    if held is not None:
        before[-1], position[-1] = held, respond(-1, held)
    band = [experiment.problem.while_alive(paths, edge) for edge in policy.band(paths) or ()]
    lower, upper = map(column, band) if band else np.full((2, len(rows)), np.nan)
    delta = column(experiment.problem.liability.greeks(paths).delta)
    given = (life.dates, life.prices, paths.steps - rows, life.volatility)
    warnings = _outside_training(life, experiment, held) + _exercised(life, experiment, paths)
    inner = map(column, policy.targets(paths) or ())
    return HedgeRows(*given, delta, lower, upper, position, position - before, *inner), warnings


def _exercised(life: Life, experiment: Experiment, paths: Paths) -> list[str]:
    warnings = []
    for part in experiment.problem.liability.parts:
        step = int(part.along(paths).last_row) if isinstance(part, Listed) else part.steps
        if step < part.steps and (row := int(np.searchsorted(life.steps, step))) < len(life.dates):
            warnings.append(
                f"The {part.side} at {part.strike * life.prices[0]:.6g} was best exercised on"
                f" {life.dates[row]}, and is taken to have ended there. If it is still open,"
                " ask dhlnn hedge without a checkpoint."
            )
    return warnings


def _outside_training(life: Life, experiment: Experiment, held: float | None) -> list[str]:
    model, volatility, dt = life.model, life.volatility, life.dt
    if not model.learns:
        return []
    found, regime, option = [], model.regime, experiment.option
    per_step = volatility * np.sqrt(dt / regime.dt)
    if (
        per_step.min() * VOLATILITY_TOLERANCE < regime.low
        or per_step.max() > regime.high * VOLATILITY_TOLERANCE
    ):
        asked, trained = _span(per_step.min(), per_step.max()), _span(regime.low, regime.high)
        found.append(
            f"The volatility ({asked}) is outside what this checkpoint was trained for ({trained})."
            " Train with a market.volatility_range that covers it."
        )
    deviation = volatility[0] * np.sqrt(dt)
    strike, trained_strike = (
        getattr(one, "strike", 1) for one in (option, model.experiment.option)
    )
    if abs(np.log(strike / trained_strike)) > STRIKE_TOLERANCE * deviation * option.steps**0.5:
        found.append(
            f"The strike is {strike:.4g} of the first price, outside what this checkpoint"
            f" was trained for ({trained_strike:g}). Train with option.strike={strike:.4g}."
        )
    expected = volatility[:-1] * np.sqrt(dt * np.diff(life.steps))
    if (np.abs(np.diff(np.log(life.prices))) > STRAY_DEVIATIONS * expected).any():
        found.append(
            f"A price moves by over {STRAY_DEVIATIONS} standard deviations in a step, outside what"
            " this checkpoint was trained for. Check the prices and the volatility."
        )
    scales = scales_of(experiment.problem, regime)
    if held is not None and abs(held - scales.middle) > scales.size:
        found.append(
            f"position={held:g} is outside what this checkpoint was trained for. It is in shares,"
            " for options on one share each."
        )
    return found


def _span(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (low, high)))
