"""The interface of a policy: the positions in every tradable, mostly by a trade rule for each."""

import copy
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from dhlnn_cli.instruments.response import Responder
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.trade_rules import Band, Clamp, TradeRule, step_by_step
from dhlnn_cli.problem.problem import Problem


class Policy(ABC):
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @abstractmethod
    def responder(self, paths: Paths) -> Responder:
        """Return one step of it, on what is held of each tradable, [hedges, n_paths]."""

    def positions(self, paths: Paths) -> Tensor:
        """Return the positions, [hedges, steps, n_paths]."""
        return step_by_step(self.responder(paths), self.opening(paths), paths.steps)

    def opening(self, paths: Paths) -> Tensor:
        return self.problem.opening(paths)

    def through_halts(self, paths: Paths) -> Tensor:
        """Return the positions where nothing can be traded in the state `halted`."""
        respond, halted = self.responder(paths), paths.states["halted"]

        def unless_halted(step: int, held: Tensor) -> Tensor:
            return torch.where(halted[step], held, respond(step, held))

        return step_by_step(unless_halted, self.opening(paths), paths.steps)

    def step_from(self, paths: Paths, step: int, held: Tensor) -> Tensor:
        """Return what to hold of each tradable at `step`, from any that is `held` before it."""
        return self.responder(paths)(step, held)

    def respond(self, paths: Paths, step: int, held: Tensor) -> Tensor:
        """Return the shares [n_paths] to hold at `step`, when only `held` shares are held."""
        shares = self.responder(paths)(step, torch.cat([held[None], self.opening(paths)[1:]]))[0]
        return self.problem.while_alive(paths, shares.expand(paths.steps, -1))[step]

    def rules(self, paths: Paths) -> list[TradeRule]:
        """Return the rule of each tradable that it has one for, in the problem's order."""
        return []

    def band(self, paths: Paths) -> Band | None:
        """Return the stock's band, if it has one."""
        return next((rule.band() for rule in self.rules(paths)), None)

    def targets(self, paths: Paths) -> Band | None:
        return next((rule.targets() for rule in self.rules(paths)), None)


class RulePolicy(Policy):
    """A policy of trade rules. It holds nothing of the tradables that have none."""

    @abstractmethod
    def rules(self, paths: Paths) -> list[TradeRule]: ...

    def positions(self, paths: Paths) -> Tensor:
        return self.problem.stacked(torch.stack([rule.positions for rule in self.rules(paths)]))

    def responder(self, paths: Paths) -> Responder:
        rules = self.rules(paths)
        return lambda step, held: torch.stack(
            [*(rule.respond(step, held[at]) for at, rule in enumerate(rules)), *held[len(rules) :]]
        )


class BandPolicy(RulePolicy):
    """A no-trade band for each stock, which ignores the other stocks."""

    @abstractmethod
    def bounds(self, paths: Paths) -> Band:
        """Return one stock's band before lots and position limits, with lower <= upper."""

    def rules(self, paths: Paths) -> list[TradeRule]:
        rules: list[TradeRule] = []
        for at, stock in enumerate(self.problem.stocks):
            band = self._of_stock(at).bounds(paths.asset(stock.asset))
            rules.append(Clamp(self.problem, stock, paths, *map(stock.allowed, band)))
        return rules

    def _of_stock(self, at: int) -> "BandPolicy":
        if not at:
            return self
        alone = copy.copy(self)
        alone.problem = self.problem.by_stock[at]
        return alone
