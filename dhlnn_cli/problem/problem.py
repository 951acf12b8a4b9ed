"""A liability, its hedging instruments and a risk measure."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import torch
from torch import Tensor

from dhlnn_cli.instruments.base import Tradable
from dhlnn_cli.instruments.frictions import Frictions, Limits
from dhlnn_cli.instruments.stock import Stock
from dhlnn_cli.liabilities.base import Liability
from dhlnn_cli.liabilities.kinds import liability_of
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.base import Contract
from dhlnn_cli.problem.risk import Risk

DUST = 1e-6  # of the largest leg's shares
KNOWN_STATES = ("second_volatility", "half_spread", "option_prices")  # of the reserved ones


@dataclass(frozen=True)
class Problem:
    """The `liability`, and the `tradables` that hedge it, with the stocks first.

    Positions are [hedges, steps, n_paths], with a row for each tradable. `exponent_cap` bounds one
    path's say in training; see `capped_entropic_weights`.
    """

    liability: Liability
    tradables: tuple[Tradable, ...]
    risk: Risk = Risk()
    charge_close: bool = False
    exponent_cap: float | None = None

    @staticmethod
    def of(
        option: Contract,
        cost: float | Literal["half_spread"] = 0.002,
        risk: Risk = Risk(),
        limits: Limits = Limits(),
        charge_close: bool = False,
        frictions: Frictions = Frictions(),
        hedges: tuple[Tradable, ...] = (),
    ) -> "Problem":
        """Build it from the keys of a config, which give the stock's terms apart."""
        stock = Stock(
            cost=0 if cost == "half_spread" else cost,
            measured_spread=cost == "half_spread",
            **vars(frictions),
            **vars(limits),
        )
        return Problem(liability_of(option), (stock, *hedges), risk, charge_close)

    @property
    def stock(self) -> Tradable:
        return self.tradables[0]

    @cached_property
    def stocks(self) -> tuple[Stock, ...]:
        return tuple(one for one in self.tradables if isinstance(one, Stock))

    @property
    def hedges(self) -> tuple[Tradable, ...]:
        """The instruments beside the stocks."""
        return self.tradables[len(self.stocks) :]

    @property
    def one_risk(self) -> bool:
        """Whether one stock hedges a liability on that stock alone."""
        return len(self.tradables) == self.liability.n_assets == 1

    @property
    def renews(self) -> bool:
        """Whether new contracts come each day, so that the price does not tell the hedge."""
        return self.liability.arrives or any(one.rolls for one in self.tradables)

    @cached_property
    def by_stock(self) -> tuple["Problem", ...]:
        """One problem for each stock: to hedge its own greeks, with nothing else to trade."""
        return tuple(
            replace(self, liability=self.liability.on(one.asset), tradables=(one,))
            for one in self.stocks
        )

    def by_asset(self, shares: Tensor) -> Tensor:
        """Spread the stocks' rows over all the assets, with zeros for any that is not traded."""
        every = shares.new_zeros(self.liability.n_assets, *shares.shape[1:])
        every[[one.asset for one in self.stocks]] = shares
        return every

    def opening(self, paths: Paths) -> Tensor:
        """Return what is held before the first trade, [hedges, n_paths]."""
        return torch.stack([one.opening(paths) for one in self.tradables])

    def while_alive(self, paths: Paths, values: Tensor) -> Tensor:
        """Return the values, as zero wherever the liability has ended."""
        alive = self.liability.alive(paths)
        return values if alive is None else values * alive

    def states(self, paths: Paths) -> dict[str, Tensor]:
        """Return the market's and the contract's states by name, each [steps, n_paths, ...]."""
        quoted = {name: paths.states[name] for name in KNOWN_STATES if name in paths.states}
        named = self.liability.states(paths) | quoted | paths.shown_states
        if paths.terms.hidden:
            named.pop("variance", None)
        rows = {name: torch.atleast_2d(one)[: paths.steps] for name, one in named.items()}
        return {name: one.expand(*paths.moves.shape, *one.shape[2:]) for name, one in rows.items()}

    @cached_property
    def turns(self) -> list[int]:
        """The order of hedging, as places among the tradables."""
        return sorted(range(len(self.tradables)), key=lambda at: self.tradables[at].turn)

    def with_frictions(self, frictions: Sequence[Frictions]) -> Self:
        pairs = zip(self.tradables, frictions, strict=True)
        return replace(self, tradables=tuple(replace(one, **vars(new)) for one, new in pairs))

    def least_trade(self, tradable: Tradable) -> float:
        """Return the smallest change of position that is a trade under a fee or impact, and not
        rounding."""
        largest = max((abs(part.quantity) for part in self.liability.parts), default=1)
        return DUST * largest * tradable.frictions.charges

    def closes(self, tradable: Tradable) -> bool:
        """Whether its last position pays to be closed."""
        return tradable.pays_to_close(self.liability.steps, self.charge_close)

    def stacked(self, positions: Tensor) -> Tensor:
        """Return [hedges, steps, n_paths] from the first tradables' rows, or the stock's alone."""
        rows = positions.reshape(-1, *positions.shape[-2:])
        unused = len(self.tradables) - len(rows)
        return torch.cat([rows, rows.new_zeros(unused, *rows.shape[1:])]) if unused else rows

    # Users' own rules were released with these names, which all speak of the stock.

    @property
    def option(self) -> Contract:
        return self.liability.contract

    @property
    def portfolio(self) -> Liability:
        return self.liability

    @property
    def cost(self) -> float:
        return self.stock.cost

    @property
    def limits(self) -> Limits:
        return self.stock.limits

    @property
    def frictions(self) -> Frictions:
        return self.stock.frictions

    def cost_rate(self, paths: Paths) -> Tensor:
        return self.stock.cost_rate(paths)
