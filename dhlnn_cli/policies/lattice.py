"""Where the band's network is evaluated, and how its outputs reach the paths."""

from functools import lru_cache
from typing import Protocol

import torch
from torch import Tensor

from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies import features
from dhlnn_cli.policies.shape import PolicySettings


class Nodes(Protocol):
    """A linear map from two outputs at each node to two at each step of each path."""

    inputs: Tensor
    """The network's inputs, [inputs, n_nodes]."""

    def spread(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """From [2, n_nodes] to a pair of new [steps, n_paths] arrays."""

    def collect(self, values: Tensor, signs: Tensor) -> Tensor:
        """The transpose, from [k, steps, n_paths] to [k, 2, n_nodes].

        Each value belongs to one output: the second where its trade's sign is negative.
        """


class EveryPoint:
    """The reference: each step of each path is a node."""

    def __init__(self, observation: features.Observation, paths: Paths, regime: Regime) -> None:
        self.inputs = features.network_inputs(observation, paths, regime).flatten(1)
        self.shape = observation.moneyness.shape

    def spread(self, values: Tensor) -> tuple[Tensor, Tensor]:
        return values[0].view(self.shape).clone(), values[1].view(self.shape).clone()

    def collect(self, values: Tensor, signs: Tensor) -> Tensor:
        return torch.stack([values * (signs >= 0), values * (signs < 0)], 1).flatten(2)


def locate(coordinate: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The cell of a coordinate on nodes 0 .. count - 1, and how far into that cell it lies."""
    cell = coordinate.nan_to_num().clamp_(0, max(count - 2, 0)).floor_()
    return cell.long(), (coordinate - cell).clamp_(0, 1)


@lru_cache(maxsize=8)
def _grid(
    steps: int, counts: tuple[int, int, int, int], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The nodes' inputs [4, n_nodes], and the weights [steps, time nodes] of each step."""
    n_times, *others = counts
    step_times = features.time_input(steps, torch.empty(0, dtype=dtype, device=device))[:, 0]

    def axis(low: float, count: int) -> Tensor:
        return torch.linspace(low, 1, count, dtype=dtype, device=device)

    if steps <= n_times:
        times, weights = step_times, torch.eye(steps, dtype=dtype, device=device)
    else:
        times = axis(step_times[-1].item(), n_times)
        weights = (1 - (step_times[:, None] - times).abs() / (times[1] - times[0])).clamp_min(0)
    axes = (axis(-1, count) if count > 1 else times.new_zeros(1) for count in others)
    time, contrast, volatility, moneyness = torch.meshgrid(times, *axes, indexing="ij")
    return torch.stack([moneyness, time, volatility, contrast]).flatten(1), weights


class Lattice:
    """The fast path: a regular grid over the inputs, interpolated linearly.

    Its size depends on neither the paths nor the steps.
    """

    def __init__(
        self, observation: features.Observation, paths: Paths, regime: Regime, shape: PolicySettings
    ) -> None:
        n_moneyness = shape.moneyness_nodes
        n_volatilities = shape.volatility_nodes if features.volatility_varies(regime) else 1
        n_contrasts = shape.contrast_nodes if regime.contrast else 1
        counts = (shape.time_nodes, n_contrasts, n_volatilities, n_moneyness)
        like = paths.prices
        inputs, self.time_weights = _grid(paths.steps, counts, like.dtype, like.device)
        self.inputs = inputs[: features.input_count(regime)]
        self.plane = n_contrasts * n_volatilities * n_moneyness
        # Moneyness is clamped, so this lies strictly inside the lattice.
        coordinate = features.moneyness_share(observation.moneyness).mul_(n_moneyness - 1)
        self.cell, self.fraction = coordinate.long(), coordinate.frac_()
        # For each row of nodes that a point touches: its offset in the plane, and its weight.
        self.rows: list[tuple[int, Tensor | None]] = [(0, None)]
        if n_volatilities > 1:
            unit = features.volatility_input(paths.volatility, regime)
            self._add_axis(unit, n_volatilities, n_moneyness)
        if n_contrasts > 1:
            unit = features.contrast_input(paths, regime)
            self._add_axis(unit, n_contrasts, n_volatilities * n_moneyness)

    def _add_axis(self, unit: Tensor, count: int, stride: int) -> None:
        """Interpolate along one more input, which lies in [-1, 1] and is overwritten."""
        row, above = locate(unit.add_(1).mul_((count - 1) / 2), count)
        self.cell.add_(row, alpha=stride)
        self.rows = [
            (offset + step, share if weight is None else share * weight)
            for step, share in ((0, 1 - above), (stride, above))
            for offset, weight in self.rows
        ]

    def spread(self, values: Tensor) -> tuple[Tensor, Tensor]:
        lower, upper = self.time_weights @ values.view(2, -1, self.plane)
        return self._interpolate(lower), self._interpolate(upper)

    def _interpolate(self, table: Tensor) -> Tensor:
        total = None
        for offset, weight in self.rows:
            left = table[:, offset:].gather(1, self.cell)
            row = left.lerp_(table[:, offset + 1 :].gather(1, self.cell), self.fraction)
            row = row if weight is None else row.mul_(weight)
            total = row if total is None else total.add_(row)
        assert total is not None
        return total

    def collect(self, values: Tensor, signs: Tensor) -> Tensor:
        count, steps, _ = values.shape
        cell = torch.add(self.cell, signs.clamp_max(0).long(), alpha=-self.plane).expand_as(values)
        table = values.new_zeros(count, steps, 2 * self.plane)
        for offset, weight in self.rows:
            whole = values if weight is None else values * weight
            right = whole * self.fraction
            table[..., offset + 1 :].scatter_add_(2, cell, right)
            table[..., offset:].scatter_add_(2, cell, torch.sub(whole, right, out=right))
        by_output = table.view(count, steps, 2, self.plane).transpose(1, 2)
        return (self.time_weights.T @ by_output).flatten(2)
