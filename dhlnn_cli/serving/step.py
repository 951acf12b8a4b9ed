"""One step of a trained hedge, asked at any points and with no path behind them.

Each point gets a made-up past that has its state, and then meets the very code that ran the test.
"""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.liabilities.portfolio import AssetClaims
from dhlnn_cli.markets.paths import PNL_SO_FAR, Paths
from dhlnn_cli.options.base import Claim
from dhlnn_cli.options.listed import Listed
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.options.valuation import VOLATILITY_SPACING
from dhlnn_cli.policies.trade_rules import TradeRule
from dhlnn_cli.training.model import Model

INPUTS, OUTPUTS = ("price", "steps_left", "held", "volatility"), ("lower", "upper", "position")
POINTS = 1_000_000  # steps times points, at a time
FURTHER_GRIDS = 7  # to either side of the trained volatilities, which is a factor of 2


def why_no_step(model: Model) -> str | None:
    """Say what a step would need to know beyond its inputs."""
    experiment = model.experiment
    problem, shape = experiment.problem, experiment.policy
    reasons = {
        "hedges several assets": len(experiment.asset_names) > 1,
        f"also trades hedge_with={experiment.hedge_with.name}": bool(problem.hedges),
        "hedges option=flow, whose book no price tells": problem.liability.arrives,
        "hedges the quotes of market=chains": problem.liability.has_quotes,
        f"hedges option={experiment.option.name}, a function that may read the whole path": (
            isinstance(experiment.option, PluginOption)
        ),
        "has a method of your own, which may remember the whole path": experiment.method.remembers,
        "has a network or a feature of your own, which may read the whole path": bool(
            shape.plugins
        ),
        "has a feature named pnl beside its own PNL": (
            experiment.sees_wealth and "pnl" in shape.features
        ),
        "has several American legs, each with a past of its own": len(_with_state(model)) > 1,
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _with_state(model: Model) -> list[Claim]:
    experiment = model.experiment
    if isinstance(experiment.option, PluginOption):
        return []
    terms = experiment.market.terms
    return [part for part in experiment.problem.liability.parts if part.state_name(terms)]


class Step:
    """Its inputs have the `names`: `INPUTS`, the contract's and the market's states, and any
    `pnl`."""

    def __init__(self, model: Model) -> None:
        if reason := why_no_step(model):
            raise UserError(
                f"This checkpoint {reason}, so it has no step that one price decides. Give whole"
                " paths to Hedger.positions in Python."
            )
        experiment, regime = model.experiment, model.regime
        self.model, self.steps, self.policy = model, experiment.option.steps, model.policy()
        self.terms = replace(experiment.market.terms, implied=regime.implied)
        self.claim = next(iter(_with_state(model)), None)
        own = [self.claim.state_name(self.terms)] if self.claim else []
        self.states = [
            *["second_volatility"] * bool(regime.contrast),
            *["half_spread"] * (experiment.cost == "half_spread"),
            *(name for name in experiment.policy.features if name != "volatility"),
        ]
        self.sees_wealth = experiment.sees_wealth
        self.names = (*INPUTS, *own, *self.states, *["pnl"] * self.sees_wealth)
        liability = self.policy.problem.liability
        if any(isinstance(part, Listed) for part in liability.parts):
            claims = AssetClaims(liability.contract, tuple(map(self._on_grids, liability.parts)))
            self.policy.problem = replace(self.policy.problem, liability=claims)

    def _on_grids(self, part: Claim) -> Claim:
        """An American option's grids are chosen here, so that no point depends on the others."""
        regime, market = self.model.regime, self.model.experiment.market
        # As on the test paths, where they are centred on a first volatility that all paths share.
        anchor = float(f"{regime.typical:.6g}") if market.simulated else 1.0
        low, high = (
            math.log(one / anchor) / VOLATILITY_SPACING for one in (regime.low, regime.high)
        )
        nodes = range(math.floor(low) - FURTHER_GRIDS, math.ceil(high) + FURTHER_GRIDS + 1)
        grids = tuple(anchor * math.exp(VOLATILITY_SPACING * node) for node in nodes)
        return replace(part, grids=grids) if isinstance(part, Listed) else part

    def paths(self, given: Mapping[str, Tensor]) -> tuple[Paths, Tensor]:
        """Return a path for each point, and the step on which it is asked."""
        price, rows = given["price"], self.steps + 1
        step = (self.steps - given["steps_left"].round()).clamp(0, self.steps - 1)
        row, past = torch.arange(rows, dtype=price.dtype, device=price.device)[:, None], price
        if self.claim:
            past = self.claim.past(given[self.claim.state_name(self.terms)], price, step)
        prices = torch.where(row < step, torch.where(row > 0, past, 1.0), price)
        states = {name: given[name].expand(rows, -1) for name in self.states}
        states |= {name: given[name][None] for name in states.keys() & {"second_volatility"}}
        states |= {name: given[name] for name in states.keys() & {"half_spread"}}
        states |= {PNL_SO_FAR: given["pnl"][None]} if self.sees_wealth else {}
        volatility, dt = given["volatility"][None], self.model.regime.dt
        return Paths(prices, volatility, dt, terms=self.terms, states=states), step.long()

    def by_rule(self, rule: TradeRule, step: Tensor, held: Tensor) -> tuple[Tensor, ...]:
        """Return the `OUTPUTS`."""
        points = step * held.shape[0] + torch.arange(held.shape[0], device=held.device)
        lower, upper = (edge.take(points) for edge in rule.band())
        return lower, upper, rule.after(points, held)

    def _at(self, given: Mapping[str, Tensor]) -> tuple[Tensor, ...]:
        (paths, step), held = self.paths(given), given["held"]
        if rules := self.policy.rules(paths):
            return self.by_rule(rules[0], step, held)
        position, no_band = torch.empty_like(held), torch.full_like(held, math.nan)
        for one in step.unique().tolist():
            which = (step == one).nonzero()[:, 0]
            position[which] = self.policy.respond(paths.select(which), one, held[which])
        return no_band, no_band, position

    def decide(self, given: Mapping[str, ArrayLike]) -> list[np.ndarray]:
        """Return the `OUTPUTS` for arrays that broadcast, after checking those."""
        arrays = self._checked(given)
        shape, count = arrays[0].shape, max(POINTS // self.steps, 1)
        columns = (torch.tensor(one.ravel(), device="cpu").split(count) for one in arrays)
        found = [
            self._at(dict(zip(self.names, one, strict=True))) for one in zip(*columns, strict=True)
        ]
        return [torch.cat(one).numpy().reshape(shape) for one in zip(*found, strict=True)]

    def _checked(self, given: Mapping[str, ArrayLike]) -> list[np.ndarray]:
        if odd := sorted(given.keys() ^ {*self.names}):
            takes = ", ".join(self.names[len(INPUTS) :]) or "none"
            fault = "needs the" if odd[0] in self.names else "has no"
            raise UserError(f"This hedge {fault} state {odd[0]}. Its states are: {takes}.")
        try:
            arrays = np.broadcast_arrays(*(np.asarray(given[x], np.float64) for x in self.names))
        except (TypeError, ValueError):
            raise UserError("Give numbers, or arrays of them that broadcast together.") from None
        price, left, _, volatility, *_ = arrays
        if not arrays[0].size or not all(np.isfinite(one).all() for one in arrays):
            raise UserError("Every input must be a finite number. Give at least one point.")
        if not ((price >= 0.01) & (price <= 20)).all():
            raise UserError("A price is a share of the first one, such as 1.02. Divide it by that.")
        if not ((volatility > 0) & (volatility <= 5)).all():
            raise UserError("The volatility is yearly and positive, such as 0.2. Check it.")
        if self.sees_wealth and (np.abs(arrays[-1]) > 20).any():
            raise UserError("pnl is a share of the first price, such as -0.002. Divide it by that.")
        if not np.isin(left, np.arange(1, self.steps + 1)).all():
            raise UserError(f"steps_left must be a whole number from 1 to {self.steps}. Check it.")
        return list(arrays)
