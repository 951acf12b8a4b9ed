"""A trained band's step is written to a file that runs without this package, once it is checked."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli import __version__, seeds
from dhlnn_cli.atomic import atomic_file, make_folder
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.base import SimulatedMarket
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.listed import Listed
from dhlnn_cli.policies.network_band import NetworkBand
from dhlnn_cli.policies.scales import scales_of
from dhlnn_cli.problem.ledger import Ledger
from dhlnn_cli.reports.description import describe
from dhlnn_cli.serving.step import OUTPUTS, Step, why_no_step
from dhlnn_cli.serving.tracing import OPSET, as_onnx, as_pt2
from dhlnn_cli.training.model import Model

FORMATS = {".pt2": as_pt2, ".onnx": as_onnx}
MARK = "dhlnn export"
TOLERANCE = 1e-4  # of the usual position
AT_A_THRESHOLD = 0.002  # of the decisions: an order or a lot may there turn on the last bit
CHECKED_POINTS, CHECKED_PATHS = 2_000_000, 200  # the first counts decisions times steps
MEANINGS = {
    "price": "a share of the price at which the contract was written",
    "steps_left": "until the last expiry, a whole number from 1",
    "held": "shares before this step's trade",
    "volatility": "yearly",
    "extreme": "the highest price so far for a call, and the lowest for a put",
    "mean": "of the prices after the first, up to and with this one",
    "touched": "1 if an earlier price has touched the barrier, and else 0",
    "exercised": "1 if the option was exercised on an earlier step, and else 0",
    "second_volatility": "yearly, of the kind that was trained on",
    "half_spread": "the cost of a trade, as a share of its value",
    "pnl": "the premium and the hedge's gains so far, less its costs and the contract's model"
    " value, as a share of the first price and discounted to that day",
    "lower": "the fewest shares that call for no trade",
    "upper": "the most shares that call for no trade",
    "position": "shares to hold after this step's trade",
}


@dataclass(frozen=True)
class Check:
    """Of the `decisions`, those `at_a_threshold` differ by more than `largest_difference`."""

    decisions: int
    largest_difference: float
    at_a_threshold: int


def _fresh_paths(step: Step) -> Paths:
    """A recording may be gone, so paths of its volatilities stand in for it."""
    model = step.model
    market, regime = model.experiment.market, model.regime
    generator = seeds.generator(model.experiment.seed, seeds.Stream.VALIDATION, 1)
    count = min(max(CHECKED_POINTS // step.steps**2, 2), CHECKED_PATHS)
    if isinstance(market, SimulatedMarket):
        return market.draw(count, step.steps, generator)
    usual = GBM(volatility=regime.typical, steps_per_year=1 / regime.dt)
    prices = usual.draw(count, step.steps, generator).prices

    def between(low: float, high: float) -> Tensor:
        return low + (high - low) * seeds.uniform(generator, step.steps, count)

    ranges = dict(zip(model.experiment.policy.features, regime.ranges, strict=False))
    ranges |= {"second_volatility": (regime.low, regime.high), "half_spread": (1e-4, 1e-3)}
    states = {name: between(*ranges[name]) for name in step.states}
    states |= {name: states[name][0] for name in states.keys() & {"half_spread"}}
    volatility = between(regime.low, regime.high)
    return Paths(prices, volatility, regime.dt, terms=step.terms, states=states)


def _decisions(step: Step) -> tuple[list[Tensor], Tensor]:
    """Return the inputs of every step of fresh paths, and the checkpoint's position after each."""
    paths = _fresh_paths(step)
    (positions,) = step.model.policy().positions(paths)
    given = {
        "price": paths.prices,
        "steps_left": torch.arange(step.steps, 0, -1, device="cpu")[:, None],
        "held": torch.cat([torch.zeros_like(positions[:1]), positions]),
        "volatility": paths.volatility,
        **{name: torch.atleast_2d(paths.states[name]) for name in step.states},
    }
    if step.sees_wealth:
        given["pnl"] = Ledger(step.policy.problem, paths).along(positions[None])
    if step.claim:
        given[step.claim.state_name(step.terms)] = step.claim.state_along(paths)
    columns = [given[name][: step.steps].expand_as(positions).float() for name in step.names]
    return [one.flatten().clone() for one in columns], positions.flatten()


def _check(step: Step, found: np.ndarray, expected: np.ndarray) -> Check:
    problem = step.policy.problem
    differences = np.nan_to_num(np.abs(found - expected), nan=np.inf)
    apart = differences > TOLERANCE * max(scales_of(problem, step.model.regime).size, 1)
    leaps = bool(
        problem.frictions.per_order or problem.frictions.lot or isinstance(step.claim, Listed)
    )
    if apart.mean() > AT_A_THRESHOLD * leaps:
        raise UserError(
            f"The exported step differs from the checkpoint by {differences.max():.2g} shares,"
            " so nothing was written. Use Hedger.decide in Python."
        )
    return Check(len(found), float(differences[~apart].max()), int(apart.sum()))


def _record(step: Step, file: Path, check: Check) -> dict[str, Any]:
    experiment, regime = step.model.experiment, step.model.regime
    keys, reach = experiment.to_keys(), 2.5 * regime.typical * (step.steps * regime.dt) ** 0.5
    return {
        "written_by": f"{MARK} {__version__}",
        "file": file.name,
        "opset": OPSET if file.suffix.lower() == ".onnx" else None,
        "description": describe(experiment),
        "inputs": list(step.names),
        "outputs": list(OUTPUTS),
        "meanings": {x: MEANINGS.get(x, "the market's state") for x in (*step.names, *OUTPUTS)},
        "method": experiment.method.name,
        "contract": keys["option"],
        "costs": {name: keys[name] for name in ("cost", "frictions", "charge_close", "limits")},
        "risk": keys["risk"],
        "steps_per_year": round(1 / regime.dt, 6),
        "rate": step.terms.rate,
        "dividend": step.terms.dividend,
        "trained": {
            "price": np.exp([-reach, reach]).round(4).tolist(),
            "steps_left": [1, step.steps],
            "volatility": [regime.low, regime.high],
            **dict(zip(experiment.policy.features, regime.ranges, strict=False)),
        },
        "check": vars(check),
    }


def export(model: Model, file: Path, say: Callable[[str], None]) -> tuple[Path, Step, Check]:
    """Write the file and the JSON that describes it, and return the path of the latter."""
    if (write := FORMATS.get(file.suffix.lower())) is None:
        raise UserError(f"{file.name} must end in .pt2 or .onnx, which chooses the format.")
    if reason := why_no_step(model):
        raise UserError(
            f"This checkpoint cannot be exported: it {reason}. Use Hedger.positions in Python."
        )
    if not isinstance((step := Step(model)).policy, NetworkBand):
        raise UserError(
            f"This checkpoint cannot be exported: method={model.experiment.method.name} is no"
            " learned band. Train dhlnn or dhntb, or use Hedger.decide in Python."
        )
    beside = file.with_suffix(".json")
    if (
        file.is_dir()
        or beside.is_dir()
        or (beside.exists() and MARK.encode() not in beside.read_bytes())
    ):
        taken = file if file.is_dir() else beside
        raise UserError(f"{taken} exists and is not from an earlier export. Choose another name.")
    make_folder(file.parent)
    say(f"Tracing the step for {file.name}, which can take a minute.")
    inputs, expected = _decisions(step)
    contents, run = write(step, [one[:5].clone() for one in inputs])
    check = _check(step, run([one.numpy() for one in inputs])[-1], expected.numpy())
    with atomic_file(beside) as description, atomic_file(file) as graph:
        description.write(json.dumps(_record(step, file, check), indent=1).encode())
        graph.write(contents)
    return beside, step, check
