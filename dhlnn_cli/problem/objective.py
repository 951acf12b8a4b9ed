"""The training loss, a blend of a final and a stepwise one, with its derivatives.

The final loss is risk(PNL) plus the mean of the control variate. That mean is zero on a simulated
market, where it cancels most of the gradient's noise. On recorded prices it keeps the hedger from
betting on the sample's drift.

The stepwise loss is the mean of the costs plus lambda / 2 times the sum of e_t², where e_t is what
the positions gain over a step beyond the liability. That is the risk to second order, with no drift
and no dependence between steps. So every day counts once, and no window's accidents can be fitted.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem.account import daily_gains, settle
from dhlnn_cli.problem.exposure import Exposures
from dhlnn_cli.problem.measures.entropic import Entropic, shared_out
from dhlnn_cli.problem.problem import Problem

PNL_CELLS = 24


def training_loss(
    problem: Problem, paths: Paths, positions: Tensor, final_share: float = 1.0, trust: float = 1.0
) -> Tensor:
    """Return the loss for autograd. `Objective` is the same, with derivatives by hand."""
    measure, account = problem.risk.measure(problem.exponent_cap), settle(problem, paths, positions)
    known = account.pnl.detach()
    cash_slope = measure.cash_slope(known)
    final = measure.loss(account.pnl) + cash_slope * account.control_variate.mean()
    if final_share == 1:
        return final
    _, weights = measure.descent(known)
    weights = weights.to(known) / measure.cash_share(weights).clamp_min(1e-30)
    _, squares, _ = _daily_errors(problem, paths, positions, trust, weights)
    stepwise = (measure.aversion(known) / 2 * squares + cash_slope * account.costs).mean()
    return stepwise.to(final).lerp(final, final_share)


class Objective:
    """The loss at some positions, with `final_share` of it on the final PNL.

    Its gradient in a position is `on_moves` times the move, plus `on_innovations` times the
    innovation, plus `on_costs` times the charges' gradient. For the final loss `on_costs` is
    -d risk / d PNL, the paper's frozen rho'. The curvature is modelled as `masses` times
    (`aversion` move² + the charge's).
    """

    def __init__(
        self,
        problem: Problem,
        paths: Paths,
        positions: Tensor,
        final_share: float = 1.0,
        trust: float = 1.0,
    ) -> None:
        self.problem, self.paths, positions = problem, paths, problem.while_alive(paths, positions)
        measure, account = (
            problem.risk.measure(problem.exponent_cap),
            settle(problem, paths, positions),
        )
        self.trades, self.signs, pnl = account.trades, account.trades.sign(), account.pnl
        for tradable, held in zip(problem.tradables, positions, strict=True):
            if tradable.lot:  # positions that are yet to be rounded owe the risk that this will add
                errors = (tradable.allowed(held) - held).mul_(tradable.moves(paths))
                errors *= tradable.net_risk
                pnl = pnl - errors.square_().sum(0) * (measure.aversion(pnl) / 2)
        value, weights = measure.descent(pnl)
        if isinstance(measure, Entropic) and any(x.frictions.per_order for x in problem.tradables):
            weights = shared_out(weights)
        cash_share, weights = measure.cash_share(weights), weights.to(positions.dtype)
        self.loss = value + cash_share * account.control_variate.mean()
        self.on_moves = -weights
        self.on_innovations = (cash_share / len(pnl) * final_share).to(weights)
        self.on_costs, (self.masses, self.aversion) = weights, measure.curvature(pnl, weights)
        if final_share == 1:
            return

        aversion, even = measure.aversion(pnl), torch.full_like(weights, 1 / len(pnl))
        felt, squares, stress = _daily_errors(
            problem, paths, positions, trust, weights / cash_share.clamp_min(1e-30)
        )
        stepwise = (aversion / 2 * squares + cash_share * account.costs).mean()
        self.loss = stepwise.to(self.loss).lerp(self.loss, final_share)
        self.on_moves = felt.mul_(aversion / len(pnl)).lerp_(self.on_moves, final_share)
        self.on_costs = (cash_share * even).lerp_(weights, final_share)
        self.masses = even.lerp_(self.masses, final_share)
        self.aversion = (aversion * stress).lerp(self.aversion, final_share)

    def given(self, wealth: Tensor) -> None:
        """Sharpen the control variate by the PNL so far, in (-1, 1) on each step.

        That foretells much of a path's weight. So each innovation counts with the mean weight of
        the other paths that have about the same, which leaves the gradient's mean as it is.
        """
        cell = (wealth + 1).mul_(PNL_CELLS / 2).nan_to_num_().long().clamp_(0, PNL_CELLS - 1)
        weights, empty = self.on_costs.expand_as(wealth), wealth.new_zeros(len(wealth), PNL_CELLS)
        sums, counts = (
            empty.scatter_add(1, cell, one).gather(1, cell)
            for one in (weights, torch.ones_like(wealth))
        )
        self.on_innovations = (sums - weights + self.on_innovations) / counts

    def gradient(self) -> Tensor:
        """Return d loss / d positions, [hedges, steps, n_paths]."""
        return torch.cat([LocalLoss(self, at).derivatives() for at in range(len(self.trades))])

    def local(self, at: int, indirect: Tensor | None, offset: Tensor | None) -> "LocalLoss":
        return LocalLoss(self, at, indirect, offset)


class SeparateObjectives:
    """One objective for each stock, on its share of the liability."""

    def __init__(self, objectives: list[Objective]) -> None:
        self.objectives = objectives
        self.loss = torch.stack([one.loss for one in objectives]).sum()

    def local(self, at: int, indirect: Tensor | None, offset: Tensor | None) -> "LocalLoss":
        return LocalLoss(self.objectives[at], 0)


def _daily_errors(
    problem: Problem, paths: Paths, positions: Tensor, trust: float, weights: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return each step's weighted hedging error, each path's sum of squares, and the stress.

    The stock alone can offset the liability's own moves only through their skew, which a few wild
    days decide. So those count as far as the data are trusted, and the rest holds the band around
    the delta. Nearby days count together where noise in a mark is soon undone.
    """
    liability, exposures = problem.liability, Exposures.of(problem, paths)
    neutral = exposures.neutral()
    beyond = daily_gains(problem, paths, positions - torch.stack(neutral))
    if (marks := liability.marks(paths)) is not None:
        errors = daily_gains(problem, paths, positions).sub_(marks.diff(dim=0))
    else:  # beyond the neutral hedge, it gains half of the change in the delta that this leaves
        errors, changes = beyond.clone(), [one.delta.diff(dim=0) for one in exposures.greeks]
        for at in range(len(changes), len(neutral)):
            changes[0] -= exposures.responses[at].delta_changes(neutral[at])
        for stock, change in zip(problem.stocks, changes, strict=True):
            errors[:-1].addcmul_(change, stock.moves(paths)[:-1], value=-0.5)
    felt = errors
    if liability.noisy_days > 1:
        days = torch.arange(paths.steps, dtype=errors.dtype, device=errors.device)
        felt = (1 - (days[:, None] - days).abs() / liability.noisy_days).clamp_min(0) @ errors
    if problem.hedges:  # they are there for the liability's own moves
        return felt.clone(), (felt * errors).sum(0), errors.new_ones(())
    # Losses come with large moves, so the measure sees more variance than the paths have.
    squares = paths.moves.square().sum(0)
    stress = (weights @ squares / squares.mean()).nan_to_num(1).clamp(1, liability.most_stress)
    held_near = (stress - trust) * beyond
    return trust * felt + held_near, (trust * felt * errors + held_near * beyond).sum(0), stress


@dataclass(frozen=True)
class LocalLoss:
    """The loss as a function of one tradable's positions, the one `at` that place.

    Later hedges respond to those. That adds `indirect` to the gradient, and takes `offset` off the
    moves whose risk is borne.
    """

    objective: Objective
    at: int
    indirect: Tensor | None = None
    offset: Tensor | None = None

    @cached_property
    def net_moves(self) -> Tensor:
        moves = self.objective.problem.tradables[self.at].moves(self.objective.paths)
        return moves if self.offset is None else moves - self.offset

    @cached_property
    def risk_gradient(self) -> Tensor:
        """The gradient without the tradable's own charges, which `risk_curvature` leaves out
        too."""
        objective = self.objective
        tradable = objective.problem.tradables[self.at]
        moves, innovations = tradable.moves(objective.paths), tradable.innovations(objective.paths)
        weights = objective.on_moves + objective.on_innovations * (innovations is moves)
        gradient = tradable.gains_gradient(objective.paths, weights)
        if innovations is not None and innovations is not moves:
            gradient.addcmul_(innovations, objective.on_innovations)
        return self._alive(gradient if self.indirect is None else gradient.add_(self.indirect))

    def _alive(self, values: Tensor) -> Tensor:
        return self.objective.problem.while_alive(self.objective.paths, values)

    @property
    def signs(self) -> Tensor:
        return self.objective.signs[self.at]

    @cached_property
    def risk_curvature(self) -> Tensor:
        weights = self.objective.aversion * self.objective.masses
        return self._alive(self.net_moves.square().mul_(weights))

    def derivatives(self, size: float | None = None, cost_signs: Tensor | None = None) -> Tensor:
        """Return the gradient, and with the usual `size` of a position the curvature below it.

        `cost_signs` may stand in for the trades' signs as the derivative of their sizes.
        """
        objective = self.objective
        tradable, paths = objective.problem.tradables[self.at], objective.paths
        trades, signs = objective.trades[self.at], self.signs
        out = signs.new_empty(1 if size is None else 2, *self.risk_gradient.shape)
        of_charges = tradable.charge(paths).gradient(
            trades, signs if cost_signs is None else cost_signs
        )
        torch.addcmul(self.risk_gradient, of_charges, objective.on_costs, out=out[0])
        if size is not None:
            per_trade = tradable.charge_curvature(paths, size) * objective.masses
            torch.addcmul(self.risk_curvature, signs[:-1].abs(), per_trade, out=out[1])
        return self._alive(out)
