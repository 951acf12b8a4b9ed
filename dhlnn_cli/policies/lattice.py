"""The nodes at which a network is evaluated, and the interpolation from those to the paths."""

import copy
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Protocol, Self

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths, on_rows
from dhlnn_cli.options.greeks import Greeks
from dhlnn_cli.policies.features import Inputs, time_input

MAX_FURTHER_LEVELS, MAX_FURTHER_EXPIRIES = 7, 6


class Nodes(Protocol):
    """A linear map from an output at each node to its value at each step of each path."""

    inputs: Tensor
    """The network's inputs, [inputs, n_nodes]."""

    def spread(self, values: Tensor) -> list[Tensor]:
        """Go from [outputs, n_nodes] to a new [steps, n_paths] array for each output."""

    def collect(self, values: Tensor, signs: Tensor | None) -> Tensor:
        """Apply the transpose, from [k, steps, n_paths] to [k, 1, n_nodes], or with `signs` [k, 2,
        ...].

        Then each value belongs to one of two outputs: the second where its trade is a sale.
        """

    def on_steps(self, rows: slice) -> Self:
        """Return the map to these steps alone."""

    def seeing(self, wealth: Tensor) -> Self:
        """Return the map with its last input, the PNL so far, at each of its points."""


class EveryPoint:
    """The reference: a node at each step of each path."""

    def __init__(self, inputs: Inputs, paths: Paths, greeks: Sequence[Greeks]) -> None:
        self.inputs, self.shape = inputs.along(paths, greeks).flatten(1), greeks[0].moneyness.shape

    def spread(self, values: Tensor) -> list[Tensor]:
        return [output.view(self.shape).clone() for output in values]

    def collect(self, values: Tensor, signs: Tensor | None) -> Tensor:
        if signs is None:
            return values.flatten(1)[:, None].clone()
        return torch.stack([values * (signs >= 0), values * (signs < 0)], 1).flatten(2)

    def on_steps(self, rows: slice) -> Self:
        part, inputs = copy.copy(self), self.inputs.view(-1, *self.shape)[:, rows]
        part.inputs, part.shape = inputs.flatten(1), inputs.shape[1:]
        return part

    def seeing(self, wealth: Tensor) -> Self:
        whole = copy.copy(self)
        whole.inputs = torch.cat([self.inputs, wealth.expand(self.shape).reshape(1, -1)])
        return whole


def locate(coordinate: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the cell of a coordinate on nodes 0 .. count - 1, and how far into that cell it
    lies."""
    cell = coordinate.nan_to_num().clamp_(0, max(count - 2, 0)).floor_()
    return cell.long(), (coordinate - cell).clamp_(0, 1)


@lru_cache(maxsize=8)
def _grid(
    expiries: tuple[int, ...], counts: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Return the nodes' inputs [inputs, n_nodes], and the weights [steps, time nodes] of each step.

    `counts` are for the time, the features from the last to the first, and the price.
    """
    steps, (n_times, *others) = max(expiries), counts
    step_times = time_input(expiries, torch.empty(0, dtype=dtype, device=device))[:, 0]

    def axis(low: float, count: int) -> Tensor:
        return torch.linspace(low, 1, count, dtype=dtype, device=device)

    if steps <= n_times:
        times, weights = step_times, torch.eye(steps, dtype=dtype, device=device)
    else:
        times = axis(step_times[-1].item(), n_times)
        weights = (1 - (step_times[:, None] - times).abs() / (times[1] - times[0])).clamp_min(0)
    axes = (axis(-1, count) if count > 1 else times.new_zeros(1) for count in others)
    time, *further, price = torch.meshgrid(times, *axes, indexing="ij")
    return torch.stack([price, time, *further[::-1]]).flatten(1), weights


class Lattice:
    """The fast path: a regular grid over the inputs, interpolated linearly.

    Its size depends on neither the paths nor the steps. It serves the stock `at` that place.
    """

    def __init__(self, inputs: Inputs, paths: Paths, greeks: Greeks, at: int = 0) -> None:
        paths = paths.asset(inputs.assets[at])
        liability, shape, like = inputs.liability, inputs.shape, paths.prices
        # Each further strike or expiry gets half as many nodes again, and a flow has no strike.
        levels, expiries = liability.levels - 1, len(liability.expiries) - 1
        n_prices = max(shape.moneyness_nodes * (2 + min(levels, MAX_FURTHER_LEVELS)) // 2, 2)
        n_times = shape.time_nodes * (2 + min(expiries, MAX_FURTHER_EXPIRIES)) // 2
        self.wealth_nodes = inputs.wealth_nodes
        further = (self.wealth_nodes, *(feature.nodes for feature in inputs.features[::-1]))
        counts = (n_times, *filter(None, further), n_prices)
        self.inputs, self.time_weights = _grid(liability.expiries, counts, like.dtype, like.device)
        # Moneyness is clamped, so this lies strictly inside the lattice.
        coordinate = greeks.moneyness * (n_prices - 1)
        self.cell, self.fraction = coordinate.long(), coordinate.frac_()
        self.axes = [(1, self.fraction)]  # each one's stride, and how far along a cell points lie
        self.plane = n_prices
        for feature in inputs.features_of(at):
            if not feature.smooth:
                self.cell.add_(feature.values(paths, greeks) > 0, alpha=self.plane)
            elif feature.nodes > 1:
                self._add_axis(feature.values(paths, greeks), feature.nodes)
            self.plane *= feature.nodes

    def _add_axis(self, unit: Tensor, count: int) -> None:
        """Add an axis for an input in [-1, 1], which is overwritten."""
        (row, above), stride = locate(unit.add_(1).mul_((count - 1) / 2), count), self.plane
        self.cell.add_(row, alpha=stride)
        self.axes.append((stride, above))

    def on_steps(self, rows: slice) -> Self:
        part = copy.copy(self)
        part.cell, part.fraction = self.cell[rows], self.fraction[rows]
        part.axes = [(stride, on_rows(share, rows)) for stride, share in self.axes]
        part.time_weights = self.time_weights[rows]
        return part

    def seeing(self, wealth: Tensor) -> Self:
        whole = copy.copy(self)
        whole.cell, whole.axes = self.cell.clone(), self.axes.copy()
        whole._add_axis(wealth.clone(), self.wealth_nodes)
        whole.plane *= self.wealth_nodes
        return whole

    @cached_property
    def rows(self) -> list[tuple[int, Tensor | None]]:
        """For each row of nodes that a point touches: its offset in the plane, and its weight."""
        rows: list[tuple[int, Tensor | None]] = [(0, None)]
        for stride, above in self.axes[1:]:
            rows = [
                (offset + step, share if weight is None else share * weight)
                for step, share in ((0, 1 - above), (stride, above))
                for offset, weight in rows
            ]
        return rows

    def corners(self) -> list[tuple[int, Tensor]]:
        """Return each node around a point, as its offset from `cell` and its weight [steps,
        n_paths]."""
        sides = ((0, 1 - self.fraction), (1, self.fraction))
        return [
            (offset + side, share if weight is None else share * weight)
            for offset, weight in self.rows
            for side, share in sides
        ]

    def spread(self, values: Tensor) -> list[Tensor]:
        by_time = values.view(len(values), self.time_weights.shape[1], self.plane)
        return [self._interpolate(table, self.axes) for table in self.time_weights @ by_time]

    def _interpolate(self, table: Tensor, axes: list[tuple[int, Tensor]]) -> Tensor:
        if not axes:
            return table.gather(1, self.cell)
        *inner, (stride, share) = axes
        below = self._interpolate(table, inner)
        return below.lerp_(self._interpolate(table[:, stride:], inner), share)

    def collect(self, values: Tensor, signs: Tensor | None) -> Tensor:
        (count, steps, _), cell, outputs = values.shape, self.cell, 1
        if signs is not None:
            cell, outputs = torch.add(cell, signs.clamp_max(0).long(), alpha=-self.plane), 2
        cell, table = cell.expand_as(values), values.new_zeros(count, steps, outputs * self.plane)
        for offset, weight in self.rows:
            whole = values if weight is None else values * weight
            right = whole * self.fraction
            table[..., offset + 1 :].scatter_add_(2, cell, right)
            table[..., offset:].scatter_add_(2, cell, torch.sub(whole, right, out=right))
        by_output = table.view(count, steps, outputs, self.plane).transpose(1, 2)
        return (self.time_weights.T @ by_output).flatten(2)
