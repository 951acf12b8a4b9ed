"""`hedge_with=state`: any price that the market gives as a state.

Such a hedge has no formula for its greeks, so they are regressed on training paths, step by step.
"""

from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.instruments.base import (
    AFTER_STOCK,
    BEFORE_STOCK,
    ByGreek,
    HedgeWith,
    Response,
    Tradable,
)
from dhlnn_cli.liabilities.base import GreekName, Liability, Scales
from dhlnn_cli.markets.base import Market, Regime, Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.markets.soundness import has_drift, price_fault
from dhlnn_cli.schema import settings

PILOT_PATHS = 5000
RIDGE = 1e-3
CHANCE = 2.0  # since the noise is largest where the regressors are
LEAST_SCALE = 0.25  # of the mean price
TYPICAL_TRADE = 0.1  # of the delta's range


class Summary(NamedTuple):
    """The first row of the `fit`. Each further row is one step's.

    Those have the price's mean and deviation, and then the coefficients of four regressions.
    """

    usual_amount: float = 0.0
    is_proxy: float = False
    """Whether it carries the stock's risk more cheaply than the stock, and so is traded after
    it."""
    drifts: float = False


@settings
class StatePrice(Tradable, HedgeWith):
    name: ClassVar[str] = "state"
    needs_fit: ClassVar[bool] = True
    factor: ClassVar[float] = 1.0

    state: str | None = None

    @property
    def _summary(self) -> Summary:
        return Summary(*self.fit[0]) if self.fit else Summary()

    def label(self, steps: int) -> str:
        return f"the state {self.state}"

    def obstacle(self, market: Market, steps: int) -> str | None:
        if not market.may_drift:
            return (
                f"market={market.name} gives no price as a state. Use market=rough_bergomi,"
                " market=scenarios or a market of your own"
            )
        if not self.state:
            return "it needs the name of a price among the market's states. Set hedge_with.state"
        return None

    def attached(self, market: Market, source: Source) -> Source:
        paths = source.train_paths(PILOT_PATHS, seeds.generator(0, seeds.Stream.PILOT))
        if fault := price_fault(self.prices(paths), paths):
            raise self._fault(fault)
        if has_drift(self.moves(paths)):
            source.warnings = (
                *source.warnings,
                f"The price {self.state} has a drift, so a hedge may gain by betting on it. That"
                " is no better hedge: see mean_gains in metrics.csv.",
            )
        return source

    def _fault(self, what: str) -> UserError:
        return UserError(f"hedge_with.state={self.state} {what}")

    def prices(self, paths: Paths) -> Tensor:
        """Return the prices. A simulator's are as if there were no interest, and a file's are in
        its own money."""
        if self.state == "volatility":
            raise self._fault("is no price, since nobody can buy it. Give a traded price.")
        if (prices := paths.states.get(str(self.state))) is None:
            names = [name for name in paths.shown_states if name != "volatility"]
            hint = suggestion(str(self.state), names) if names else "They have none."
            raise self._fault(f"is no state of these prices. {hint}")
        if len(prices) != paths.steps + 1:
            raise self._fault(
                f"has {len(prices)} rows, and a price needs one more than the {paths.steps} steps."
                " Give it the shape [steps + 1, n_paths], with its value at expiry."
            )
        if (first := paths.states.get("first price")) is None:
            return prices
        exported = self.state == "hedge_prices"  # a run has discounted those already
        return prices / first * (1 if exported else paths.discount)

    def innovations(self, paths: Paths) -> Tensor | None:
        unknown = paths.expected_return is None or self._summary.drifts
        return None if unknown else self.moves(paths)

    @property
    def turn(self) -> tuple[int, float]:
        return AFTER_STOCK if self._summary.is_proxy else BEFORE_STOCK, 0

    @property
    def net_risk(self) -> float:
        return 1.0 if self._summary.is_proxy else 0.3

    def usual_amount(self, liability: Liability, regime: Regime, scales: Scales) -> float:
        return self._summary.usual_amount

    def _basis(
        self, liability: Liability, paths: Paths, mean: Tensor, deviation: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return what each coefficient may vary with [5, steps, n_paths], and the moves' scale.

        Moves grow with the price, but an option's do not vanish with it.
        """
        delta, density = (liability.exposure(paths, name) for name in ("delta", "density"))
        prices = self.prices(paths)[:-1]
        level = ((prices - mean) / (2 * deviation)).tanh_()
        scale = (prices / mean.clamp_min(1e-30)).add_(LEAST_SCALE).div_(1 + LEAST_SCALE)
        return torch.stack([torch.ones_like(delta), delta, density, level, density * level]), scale

    def response(
        self, liability: Liability, paths: Paths, rule: GreekName | None, later: ByGreek
    ) -> Response:
        # A checkpoint may be tested on another life, whose steps take the nearest in time.
        rows = [self.fit[1 + at * (len(self.fit) - 1) // paths.steps] for at in range(paths.steps)]
        table = paths.prices.new_tensor(rows)
        basis, scale = self._basis(liability, paths, table[:, :1], table[:, 1:2])
        coefficients = table[:, 2:].view(paths.steps, 4, len(basis))
        delta, per_share, shares, target = (coefficients @ basis.transpose(0, 1)).unbind(1)
        ratio: ByGreek = {"delta": per_share / scale} if self._summary.is_proxy else {}
        ratios = (ratio, {}) if rule else ({}, ratio)
        return Response(
            {"delta": delta * scale}, *ratios, target / scale, {"delta": -shares}, scale
        )

    def fitted(self, market: Market, liability: Liability, stock: Tradable, paths: Paths) -> Self:
        """Regress it and the stock on each other, and the delta hedge's loss on both."""
        prices, moves = self.prices(paths)[:-1], self.moves(paths)
        mean = prices.mean(1, keepdim=True)
        deviation = prices.std(1, keepdim=True).clamp_min(1e-3 * mean.mean())
        basis, scale = self._basis(liability, paths, mean, deviation)
        both = torch.stack([paths.moves, moves / scale])
        both -= both.mean(2, keepdim=True)
        loss = liability.delta_hedged_loss(paths)
        regressors = (both[:, None] * basis).flatten(0, 1)
        on_stock, on_hedge = regressors.chunk(2)
        per_share = _least_squares(on_hedge, both[0])
        jointly = _least_squares(regressors, (loss - loss.mean()).expand_as(moves), CHANCE)
        table = torch.cat(
            [mean, deviation, _least_squares(on_stock, both[1]), per_share, jointly], 1
        )

        greeks = liability.greeks(paths, with_gamma=True)
        size = (greeks.delta.max().clamp_min(0) - greeks.delta.min().clamp_max(0)).item()
        risks = both.std(2).median(1).values.clamp_min(1e-30)
        shares, alike = TYPICAL_TRADE * size, (risks[0] / risks[1]).item()
        is_proxy = _charge(self, paths, shares * alike) < _charge(stock, paths, shares)
        target = (jointly[:, None, len(basis) :] @ basis.transpose(0, 1)).square().mean((1, 2))
        as_proxy = is_proxy * size * per_share[:, 0].abs().median().item()
        usual = max(2 * target.median().sqrt().item(), as_proxy)
        summary = Summary(usual, is_proxy, has_drift(moves))
        return replace(self, fit=(tuple(map(float, summary)), *map(tuple, table.tolist())))


def _least_squares(regressors: Tensor, target: Tensor, chance: float = 0.0) -> Tensor:
    """Fit each step alone, from [k, steps, n_paths] and [steps, n_paths] to [steps, k].

    The fit shrinks by `chance` times the share of it that noise would give, or a rule would trade
    that noise.
    """
    by_step = regressors.transpose(0, 1)
    gram, moments = (by_step @ by_step.mT).double(), (by_step @ target[..., None]).double()
    squares = gram.diagonal(dim1=1, dim2=2)
    # The floor leaves a step on which the price stands still a coefficient of zero.
    ridge = RIDGE * (squares + 1e-2 * squares.mean(0)) + 1e-300
    found = torch.linalg.solve(gram + ridge.diag_embed(), moments)[..., 0]
    explained = (found * moments[..., 0]).sum().clamp_min(1e-300)
    by_noise = len(regressors) * target.var(1).sum()
    return (found * (1 - chance * by_noise / explained).clamp_min(0)).to(target.dtype)


def _charge(tradable: Tradable, paths: Paths, amount: float) -> float:
    trade = torch.zeros_like(paths.prices)
    trade[0] = amount
    return tradable.charge(paths).paid(trade).mean().item()
