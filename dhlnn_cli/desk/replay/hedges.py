"""The hedges that were trained on one day serve the next ones, while the legs stay the same."""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch

from dhlnn_cli.desk.contract.decision import hedge_for
from dhlnn_cli.desk.contract.situation import Situation
from dhlnn_cli.desk.contract.trained import Trained, train_for
from dhlnn_cli.desk.replay.ledger import key_of
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.rules import DeltaHedge, NoHedge, Threshold
from dhlnn_cli.problem.account import trades_of
from dhlnn_cli.training.draws import epoch_paths
from dhlnn_cli.training.hardware import cpu_threads
from dhlnn_cli.training.methods.rules import ThresholdRule

VOLATILITY_RANGE = 1.5  # times the trained one, either way: the best width moves by about 15%
SIMULATED, FEWEST_PATHS, LIGHT_EPOCHS = 2000, 300, 25
LIGHT = 0.25  # of the usual paths, which serves to tune a rule or to follow the volatility


def _legs(situation: Situation) -> list[tuple[object, float]]:
    return [(key_of(leg), leg.quantity) for leg in situation.legs]


class Hedges:
    """They are the `method`'s and the threshold rule's, from the shares that each has at first.

    A policy gives only how far to stay from the delta. The delta itself is always that of the day,
    by its own marks and calendar.
    """

    trained: Trained
    width: float
    keys: dict[str, Any]
    """The keys that train again for the same legs."""

    def __init__(
        self,
        situation: Situation,
        keys: dict[str, Any],
        method: str,
        shares: dict[str, float],
        earlier: "Hedges | None",
    ) -> None:
        self.method, self.first_shares = method, dict(shares)
        self.decision, self.prices, self.stirs = None, [1.0], [1.0]
        if earlier and _legs(situation) == _legs(earlier.trained.situation):
            self.keys, self.width = earlier.keys, earlier.width
            self.trained = train_for(situation, self.keys, with_optimum=False)
        else:
            self.decision, self.trained = hedge_for(situation, keys, with_optimum=False)
            chosen = self.trained.experiment
            if chosen.method.name != method:  # the learned band would have saved nothing
                keys = {key: one for key, one in keys.items() if not key.startswith("method")}
                keys["method"] = chosen.method.name
            light = max(int(LIGHT * chosen.train.paths), FEWEST_PATHS)
            self.keys, self.width = (
                {"train.paths": light, "train.epochs": LIGHT_EPOCHS} | keys,
                0.0 if method == "threshold" else self._tuned_width(light),
            )
        problem = self.trained.experiment.problem
        self.policies: dict[str, Policy] = {
            "bsdh": DeltaHedge(problem),
            "threshold": Threshold(problem, self.width),
            "unhedged": NoHedge(problem),
            method: self.trained.policy,
        }

    def _tuned_width(self, paths: int) -> float:
        experiment, source = self.trained.experiment, self.trained.source
        light = replace(experiment, train=replace(experiment.train, paths=paths))
        with torch.inference_mode(), self._computing():
            paths_of = partial(epoch_paths, light, source)
            return ThresholdRule().tuned(light.context(source.regime), source, paths_of).item()

    def _computing(self) -> AbstractContextManager[None]:
        return cpu_threads(self.trained.experiment.train.threads)

    def serves(self, now: Situation) -> bool:
        first = self.trained.situation
        ratio = now.volatility / first.volatility
        in_range = 1 / VOLATILITY_RANGE <= ratio <= VOLATILITY_RANGE
        return (
            in_range and _legs(now) == _legs(first) and self._step(now) < len(first.schedule.ahead)
        )

    def _step(self, now: Situation) -> int:
        first = self.trained.situation
        later = now.today.day > first.today.day
        return int(np.searchsorted(first.schedule.days, now.today.day, "right")) * bool(later)

    def advance(self, now: Situation, split: float) -> None:
        """Note a day's price and volatility. A step with no row keeps those before."""
        first = self.trained.situation
        step, ratio = self._step(now), split * now.today.price / first.today.price
        stir = now.volatility / first.volatility if now.legs else 1.0
        for values, value in ((self.prices, ratio), (self.stirs, stir)):
            values += values[-1:] * (step + 1 - len(values))
            values[step] = value

    def wanted(self, name: str, now: Situation, held: float, delta: float) -> float:
        """Return the shares that a method would hold on the last day that it was advanced to."""
        trained, step = self.trained, len(self.prices) - 1
        if name == self.method and self.decision and not step:
            return self.decision.shares
        if name in ("bsdh", "unhedged"):
            return max(delta * (name == "bsdh") + now.target, now.keep)
        prices = torch.tensor(self.prices, dtype=torch.float64, device="cpu")[:, None]
        paths = trained.flat_paths(prices[-1])
        paths = replace(paths, prices=torch.cat([prices, paths.prices[step + 1 :]]))
        unit, policy = trained.situation.unit, self.policies[name]
        with self._computing():
            shift = delta - unit * policy.problem.liability.greeks(paths).delta[step].item()
            seen = paths.prices.new_full((1, 1), trained.in_units(held - shift))
            position = policy.step_from(paths, step, seen).item()
        if position == seen.item():
            return max(held, now.keep)
        at_limit = position <= policy.problem.limits.low
        return now.keep if at_limit else max(unit * position + now.target + shift, now.keep)

    def simulated(self, generator: np.random.Generator) -> dict[str, np.ndarray]:
        """Return what each one's shares gain after costs on simulated paths, over the days served.

        The options gain the same whatever the method, so only differences between these count. Each
        move is scaled to the volatility that its day had.
        """
        trained, steps, found = self.trained, len(self.prices) - 1, {}
        source, stock = trained.source, trained.experiment.problem.stock
        seed = int(generator.integers(2**62))
        with torch.inference_mode(), self._computing():
            drawn = next(source.test_paths(SIMULATED, seed, source.test_volatility))
            # A history may have fewer windows than that.
            which = generator.permutation(SIMULATED) % drawn.n_paths
            for name, policy in self.policies.items():
                held = torch.full_like(drawn.prices[0], trained.in_units(self.first_shares[name]))
                paths = replace(drawn, held=held)
                positions = policy.positions(paths)
                (trades,) = trades_of(policy.problem, paths, positions)
                trades[steps:] = 0
                moves = paths.moves[:steps] * paths.prices.new_tensor(self.stirs[:steps])[:, None]
                gains = (positions[0, :steps] * moves).sum(0) - stock.charge(paths).paid(trades)
                found[name] = trained.situation.notional * gains.double().numpy()[which]
        return found
