"""A network for the deltas of a user's payoff on several assets, or with cash flows.

It sees the prices, the time to expiry and to the next date on which anything is paid or ends, the
path's extremes and mean so far, and every state that the payoff reads or gives.
"""

from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.markets.plugin_calls import states_for
from dhlnn_cli.options.cash_flows import CashFlows
from dhlnn_cli.options.greeks import running, steps_left
from dhlnn_cli.plugins.part import PluginPart

WIDTH, DEPTH = 32, 4
CHUNK = 4096  # points, which keeps the hidden layers in the processor's cache
FARTHEST = 6  # deviations of an input


@dataclass(frozen=True, eq=False)
class DeltaNetwork:
    """One long contract's delta network. It has no `weights` if the payoff gives its own delta.

    Attributes:
        on_last_price: whether the path was found not to matter.
        waits: [steps], the steps until the next date.
        moments: [2, inputs], the mean of each input and the inverse of its deviation.
        ranges: [assets, 2], the central range of each delta.
        states: for each that the payoff gives, its range and whether it lies only at those ends.
        value: the premium at no volatility, and its slope in the first volatility.
    """

    on_last_price: bool
    waits: Tensor
    moments: Tensor
    weights: Tensor
    ranges: Tensor
    states: dict[str, tuple[float, float, bool]]
    value: tuple[float, float] = (0.0, 0.0)

    def inputs(self, plugin: PluginPart, paths: Paths, moved: Tensor | float = 0.0) -> Tensor:
        """Return [inputs, steps, n_paths], with each step's own log prices `moved` so far."""
        past = torch.stack([one.prices[:-1] for one in paths.assets]).log_()
        logs, left = past + moved, steps_left(paths.steps, past)
        volatility = torch.stack(torch.broadcast_tensors(*(x.volatility for x in paths.assets)))
        waits = self.waits.to(past)[:, None]
        near = volatility.mean(0) * (waits * paths.dt).sqrt()
        rows = [left.sqrt(), waits.sqrt(), 1 / waits, *logs, volatility.mean(0).log()]
        now, before = list(logs), list(past)
        if len(logs) > 1:
            now, before = ([x.amin(0), x.amax(0), x.mean(0)] for x in (logs, past))
            rows += [*now, *((now[0] - logs) / near).exp_(), *((logs - now[1]) / near).exp_()]
        rows += [(one / near).div_(2).tanh_() for one in now]
        for one in () if self.on_last_price else before:
            mean = running(torch.add, one, 0) / (paths.steps + 1 - left)
            rows += [running(torch.minimum, one, 0), running(torch.maximum, one, 0), mean]
        rows += CashFlows.of(plugin, paths).states.values()
        rows += [one[: paths.steps] for one in states_for(plugin, paths).values() if one.dim() == 2]
        return torch.stack(torch.broadcast_tensors(*rows))

    def standardised(self, inputs: Tensor) -> Tensor:
        mean, factor = self.moments.to(inputs)[..., None, None]
        return inputs.sub_(mean).mul_(factor).clamp_(-FARTHEST, FARTHEST)

    def deltas(self, plugin: PluginPart, paths: Paths, moved: Tensor | float = 0.0) -> Tensor:
        """Return [assets, steps, n_paths]. Only the points that are alive are worked out."""
        points, alive = (
            self.standardised(self.inputs(plugin, paths, moved)),
            CashFlows.of(plugin, paths).alive,
        )
        found = points.new_zeros(len(self.ranges), paths.steps * paths.n_paths)
        chosen = slice(None) if alive is None else alive.flatten().nonzero()[:, 0]
        weights, chunks = self.weights.to(points), points.flatten(1)[:, chosen].split(CHUNK, 1)
        found[:, chosen] = torch.cat([forward(weights, one, len(found))[1:] for one in chunks], 1)
        return found.view(-1, paths.steps, paths.n_paths)


def layer_shapes(inputs: int, assets: int) -> list[tuple[int, int]]:
    """Return the layers' shapes, each with its bias last. The outputs are the value and the
    deltas."""
    return [
        (after, before + 1) for before, after in pairwise([inputs, *[WIDTH] * DEPTH, 1 + assets])
    ]


def layers_of(weights: Tensor, inputs: int, assets: int) -> list[Tensor]:
    shapes = layer_shapes(inputs, assets)
    parts = weights.split([rows * columns for rows, columns in shapes])
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]


def forward(weights: Tensor, points: Tensor, assets: int) -> Tensor:
    """Go from [inputs, points] to [1 + assets, points]."""
    *hidden, last = layers_of(weights, len(points), assets)
    for layer in hidden:
        points = torch.nn.functional.silu(torch.addmm(layer[:, -1:], layer[:, :-1], points))
    return torch.addmm(last[:, -1:], last[:, :-1], points)
