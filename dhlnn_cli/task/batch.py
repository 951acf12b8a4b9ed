"""A batch of paths, as a user's method sees them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.paths import Paths


@dataclass(frozen=True, eq=False, repr=False)
class Batch:
    """Paths from `task.epochs` or `task.sample`, for `task.pnl` and `task.loss`.

    Example:
        >>> from dhlnn_cli import api
        >>> api.task().sample(100)
        <100 paths of 30 steps>
    """

    _drawn: Paths
    _repriced: Callable[[Paths, Tensor], Paths]
    _moved: Tensor | None = None

    def __repr__(self) -> str:
        return f"<{self.n_paths} paths of {self._drawn.steps} steps>"

    @property
    def n_paths(self) -> int:
        """The number of paths."""
        return self._drawn.n_paths

    @property
    def prices(self) -> Tensor:
        """A copy of the prices from 1, [steps + 1, n_paths]. Several assets have a last axis."""
        return (self._drawn.shown_prices if self._moved is None else self._moved).clone()

    def batches(self, size: int) -> Iterator["Batch"]:
        """Split them in their order, which is random.

        Args:
            size: the paths in each batch but perhaps the last.

        Example:
            >>> from dhlnn_cli import api
            >>> [one.n_paths for one in api.task().sample(100).batches(40)]
            [40, 40, 20]
        """
        if not isinstance(size, int) or size < 1:
            raise UserError(f"A batch cannot have {size} paths. Give a whole number from 1.")
        for start in range(0, self.n_paths, size):
            which = slice(start, start + size)
            moved = None if self._moved is None else self._moved[:, which]
            yield replace(self, _drawn=self._drawn.select(which), _moved=moved)

    def with_prices(self, prices: Tensor) -> "Batch":
        """Return the same paths at other prices, with their greeks and hedges' prices anew.

        The premium, the volatility, the market's own states and a chain's quotes stay as they were.

        Args:
            prices: positive, and in the shape of `prices`. They may require a gradient. In
                float64, they make all that follows from them float64 too.

        Example:
            >>> from dhlnn_cli import api
            >>> task = api.task()
            >>> paths = task.sample(100)
            >>> prices = paths.prices.requires_grad_()
            >>> task.loss(lambda obs: obs.delta, paths.with_prices(prices)).backward()
            >>> prices.grad.shape
            torch.Size([31, 100])
        """
        like = self._drawn.shown_prices
        prices = torch.as_tensor(prices, device=like.device)
        if prices.shape != like.shape or not prices.is_floating_point():
            raise UserError(
                f"with_prices got {prices.dtype} of the shape {list(prices.shape)}. Give floats in"
                f" the shape of paths.prices, which is {list(like.shape)}."
            )
        if not (prices.isfinite() & (prices > 0)).all():
            raise UserError("with_prices got a price that is not positive. Move them by less.")
        return replace(self, _moved=prices)

    def along(self) -> Paths:
        """Return the core's own paths.

        Those keep their greeks, so they are made anew if autograd could not use such a copy again.
        """
        if self._moved is not None:
            return self._repriced(self._drawn, self._moved)
        return replace(self._drawn) if torch.is_inference_mode_enabled() else self._drawn
