"""Fitting a `DeltaNetwork` by hedged temporal differences.

A step's error is what it pays, plus the next value, less this value and what the deltas gain. The
value follows a decaying sum of the later errors, and each delta is regressed on its own move. So
the noise is that of a hedged position, and a payoff may have jumps.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.markets.base import central_range
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.cash_flows import CashFlows
from dhlnn_cli.options.delta_network import DeltaNetwork, forward, layer_shapes, layers_of
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.training.adam import Adam

UPDATES, BATCH_POINTS, FEWEST_PATHS = 3000, 1500, 16
RATE, MOMENTUM = 0.012, 0.9
DECAY = 0.9
SAME_DATE = 0.01  # of the paths that pay or end on the busiest step


def fitted_network(plugin: PluginPart, paths: Paths) -> DeltaNetwork:
    given, nothing = CashFlows.of(plugin, paths), paths.prices.new_zeros(0)
    ends = {name: _ends(values) for name, values in given.states.items()}
    ranges = nothing.new_zeros(len(paths.assets), 2)
    on_last_price = _ignores_the_path(plugin, paths)
    network = DeltaNetwork(on_last_price, _waits(given), nothing, nothing, ranges, ends)
    alive = given.while_alive(torch.ones_like(paths.moves))
    if (deltas := given.delta) is None:
        inputs = network.inputs(plugin, paths)
        deviation, mean = torch.std_mean(inputs.flatten(1)[:, :: 1 + paths.n_paths // 997], 1)
        factor = torch.where(deviation > 1e-5 * mean.abs(), 1 / deviation.clamp_min(1e-12), 0)
        network = replace(network, moments=torch.stack([mean, factor]))
        weights = _trained(network.standardised(inputs), given.flows, alive, paths)
        network = replace(network, weights=weights)
        deltas, alive = network.deltas(plugin, paths.select(slice(5000))), alive[:, :5000]
    found = [central_range(torch.cat([one[alive > 0], nothing.new_zeros(1)])) for one in deltas]
    return replace(network, ranges=nothing.new_tensor([(min(a, 0), max(b, 0)) for a, b in found]))


def _ends(values: Tensor) -> tuple[float, float, bool]:
    least, most = values.min().item(), values.max().item()
    if ((values == least) | (values == most)).all():
        return least, most, True
    low, high = central_range(values)
    return (low, high, False) if low < high else (least, most, False)


def _waits(given: CashFlows) -> Tensor:
    """Count the steps until the next one on which paths pay or end, unless most steps are such."""
    busy = (given.flows[1:] != 0).sum(1)
    if given.alive is not None:
        busy[:-1] += (given.alive[:-1] > given.alive[1:]).sum(1)
    dated = busy > SAME_DATE * busy.max()
    dated &= dated.sum() <= len(dated) / 2
    dated[-1] = True
    dates, steps = dated.nonzero()[:, 0], torch.arange(len(dated), device="cpu")
    return (dates[torch.searchsorted(dates, steps)] + 1 - steps).float()


def _ignores_the_path(plugin: PluginPart, paths: Paths) -> bool:
    def reversed_within(one: Paths) -> Paths:
        within = one.prices[1:-1].flip(1)
        return replace(one, prices=torch.cat([one.prices[:1], within, one.prices[-1:]]))

    few = paths.select(slice(2000))
    return torch.equal(
        *(CashFlows.of(plugin, x).flows for x in (few, few.with_each(reversed_within)))
    )


def _trained(inputs: Tensor, flows: Tensor, alive: Tensor, paths: Paths) -> Tensor:
    (count, steps, n_paths), assets = inputs.shape, len(paths.assets)
    moves = torch.stack([one.innovations for one in paths.assets])
    # The errors count in the payoff's deviation, around the mean of what is still to be paid.
    to_come = flows[1:].flip(0).cumsum(0).flip(0)
    unit, pace = to_come[0].std().item(), moves.square().mean().sqrt().item()
    usual = (to_come * alive).sum(1, keepdim=True) / alive.sum(1, keepdim=True).clamp_min(1)
    value = torch.cat([usual.expand_as(alive).where(alive > 0, to_come), 0 * flows[:1]])
    surprises = (flows[1:] + value.diff(dim=0)) / (unit or 1)
    moves /= pace * math.sqrt(steps)
    by_path = [one.movedim(-1, 0).contiguous() for one in (inputs, surprises, moves, alive)]
    lags = torch.arange(steps, device="cpu")
    later = (DECAY ** (lags[:, None] - lags).abs()).tril()

    generator = seeds.generator(0, seeds.Stream.WEIGHTS)
    weights = seeds.normal(generator, sum(map(math.prod, layer_shapes(count, assets))))
    *hidden, last = layers_of(weights, count, assets)
    for layer in hidden:
        layer *= math.sqrt(2 / layer.shape[1])
    last.zero_()
    adam, size = Adam.start(weights), max(BATCH_POINTS // steps, FEWEST_PATHS)
    with torch.inference_mode(False), torch.enable_grad():
        for update in range(UPDATES):
            chosen = torch.randint(n_paths, (size,), generator=generator, device="cpu")
            points, surprise, move, living = (one[chosen] for one in by_path)
            now = weights.clone().requires_grad_()
            outputs = forward(now, points.transpose(0, 1).flatten(1), assets).view(-1, size, steps)
            found, move = outputs.detach() * living, move.transpose(0, 1)
            errors = surprise + found[0].diff(dim=1, append=living.new_zeros(size, 1))
            errors = (errors - (found[1:] * move).sum(0)) @ later * living
            outputs.backward(-torch.cat([errors[None], errors * move * math.sqrt(steps)]))
            assert now.grad is not None
            rate = RATE * min((update + 1) / 30, (1 + math.cos(math.pi * update / UPDATES)) / 2)
            weights += adam.step(now.grad, rate, MOMENTUM)
    last[1:] *= unit / (pace * math.sqrt(steps))
    return weights
