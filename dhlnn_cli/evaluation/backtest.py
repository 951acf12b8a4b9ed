"""Policies run along the test paths, a chunk at a time."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.errors import TrainingDivergedError
from dhlnn_cli.evaluation.beliefs import Beliefs
from dhlnn_cli.evaluation.model_value import driftless_payoff
from dhlnn_cli.evaluation.scores import Outcome, Score
from dhlnn_cli.instruments.base import Tradable
from dhlnn_cli.markets.paths import ARRIVALS, Paths
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.problem.account import settle, squared_errors, trades_of
from dhlnn_cli.problem.problem import Problem

NOT_STATES = ("file", "allow_pickle")  # NumPy takes these names for its own arguments
OF_HEDGES = re.compile(r"hedge_\d+_(prices|drift)")  # which hedge_prices has side by side
MAX_BYTES = 100 * 10**6  # 25 outcomes at the default size


@dataclass(frozen=True)
class Contender:
    """A policy may believe other volatilities and correlations than the market's, and may pay on
    other terms than it is told. `tradables` then has the true ones.
    """

    policy: Policy
    beliefs: Beliefs = field(default_factory=Beliefs)
    tradables: tuple[Tradable, ...] = ()

    @cached_property
    def problem(self) -> Problem:
        told = self.policy.problem
        return replace(told, tradables=self.tradables or told.tradables)

    def positions(self, paths: Paths) -> Tensor:
        told = self.beliefs.applied(paths)
        positions = self.problem.stacked(self.policy.positions(told))
        if "halted" in paths.states:
            which = paths.states["halted"].any(0).nonzero()[:, 0]
            halting = self.policy.through_halts(told.select(which))
            positions = positions.index_copy(2, which, halting)
        return self.problem.while_alive(paths, positions)


@dataclass(frozen=True)
class Backtest:
    outcomes: dict[Hashable, Outcome]
    paying_share: float
    driftless_payoff: Tensor
    first_volatility: Tensor
    periods: Tensor | None
    windows: Tensor | None
    export: dict[str, np.ndarray] | None
    drift_unknown: bool


@torch.inference_mode()
def backtest(
    contenders: Mapping[Hashable, Sequence[Contender]],
    chunks: Iterable[Paths],
    device: torch.device,
    export: Hashable | None = None,
) -> Backtest:
    """Each key has a contender for each fold.

    Positions are taken in the paths' precision and settled in float64.
    """
    columns: dict[Hashable, list[Tensor]] = defaultdict(list)
    shared: dict[str, list[Tensor]] = defaultdict(list)
    arrays: dict[str, list[Tensor]] = defaultdict(list)
    sums: dict[Hashable, Tensor] = {}
    for chunk in chunks:
        paths = chunk.to(device)
        exact = paths.double()
        for key, by_fold in contenders.items():
            contender = by_fold[int(chunk.labels.get("fold", [0])[0])]
            positions = contender.positions(paths).double()
            account = settle(contender.problem, exact, positions)
            if not account.pnl.isfinite().all():
                raise TrainingDivergedError("PNL is not finite. Lower method.learning_rate.")
            stocks = len(contender.problem.stocks)
            sizes = account.trades[:stocks].abs_()
            by_stock = torch.stack([sizes.sum(1), sizes.sign_().sum(1), account.charges[:stocks]])
            sums[key] = sums.get(key, 0) + by_stock.sum(2).cpu()
            traded = by_stock[:2].sum(1)
            errors = squared_errors(contender.problem, exact, positions)
            figures = [
                account.pnl,
                account.control_variate,
                *traded,
                account.costs,
                account.gains,
                errors,
            ]
            hedge_orders = account.trades[stocks:].sign().abs_().sum((0, 1))
            columns[key].append(torch.stack([*figures, hedge_orders]).cpu())
            if key == export:
                for name, array in _exported(contender.problem, exact, positions).items():
                    arrays[name].append(array.cpu())
        shared["premium"].append(account.premium.cpu())
        shared["pays"].append((account.payoff != 0).cpu())
        shared["payoff"].append(driftless_payoff(contender.problem.liability, exact).cpu())
        shared["volatility"].append(chunk.volatility[0].expand(chunk.n_paths).clone())
        for name, values in chunk.labels.items():
            shared[name].append(values)

    whole = {name: torch.cat(shared.pop(name)) for name in list(shared)}
    outcomes = {}
    for key in contenders:
        pnl, *others = torch.cat(columns.pop(key), 1)
        outcomes[key] = Outcome(pnl, whole["premium"], *[*others, sums[key] / len(pnl)])
    exported = None
    if export is not None:
        exported = {name: torch.cat(arrays.pop(name)).numpy() for name in list(arrays)}
        exported |= {"premium": whole["premium"].numpy(), "pnl": outcomes[export].pnl.numpy()}
    paying_share = whole["pays"].double().mean().item()
    periods, windows = whole.get("period"), whole.get("window")
    return Backtest(
        outcomes,
        paying_share,
        whole["payoff"],
        whole["volatility"],
        periods,
        windows,
        exported,
        any(one.innovations(paths) is None for one in contender.problem.tradables),
    )


def _exported(problem: Problem, paths: Paths, positions: Tensor) -> dict[str, Tensor]:
    """The paths come first, and several assets or further hedges have a last axis."""
    shares, others = positions.tensor_split([len(problem.stocks)])
    arrays = {
        "prices": paths.shown_prices,
        "positions": problem.by_asset(shares).permute(1, 2, 0).squeeze(2),
    }
    for name, state in problem.states(paths).items():
        # A market's own state keeps any row at expiry, which makes it a price that can be traded.
        given = paths.states.get(name, state)
        whole = given if given.shape == paths.prices.shape else state
        if name not in (*arrays, *NOT_STATES) and not OF_HEDGES.fullmatch(name):
            arrays[name] = whole
    arrays = {name: values.transpose(0, 1) for name, values in arrays.items()}
    for name, owed in (("option_prices", True), (ARRIVALS, problem.liability.arrives)):
        if owed and name in paths.states:
            arrays[name] = paths.states[name].T
    if problem.hedges:
        prices = torch.stack([hedge.prices(paths) for hedge in problem.hedges])
        named = {"hedge_prices": prices, "hedge_positions": others}
        if problem.renews:
            named["hedge_trades"] = trades_of(problem, paths, positions)[len(shares) :, :-1]
        for name, values in named.items():
            arrays[name] = values.transpose(0, 2).squeeze(2)
    return arrays


class KnownOutcomes:
    """It keeps the latest that were used, by their test and their name."""

    def __init__(self) -> None:
        self._outcomes: dict[tuple[Hashable, Hashable], Outcome] = {}
        self._scores: dict[Outcome, Score] = {}

    def score(self, outcome: Outcome, work_out: Callable[[], Score]) -> Score:
        """An outcome belongs to one test, and so has one score."""
        found = self._scores.get(outcome) or work_out()
        if outcome in self._outcomes.values():
            self._scores[outcome] = found
        return found

    def of(self, test: Hashable) -> dict[Hashable, Outcome]:
        return {name: one for (its_test, name), one in self._outcomes.items() if its_test == test}

    def keep(self, test: Hashable, outcomes: dict[Hashable, Outcome]) -> None:
        for name, outcome in outcomes.items():
            self._outcomes.pop((test, name), None)
            self._outcomes[test, name] = outcome
        while sum(one.nbytes for one in self._outcomes.values()) > MAX_BYTES:
            self._scores.pop(self._outcomes.pop(next(iter(self._outcomes))), None)
