"""The loss's derivatives where a trade is all or nothing, as at an outer band's edge.

Moving an edge changes the decision only on the paths that are at it. So at each point near an edge
the other decision is taken too, and followed until the two hedges meet again. The gradient is their
difference in loss, times the density of such points. Later hedges are taken to respond linearly.
"""

import torch
from torch import Tensor

from dhlnn_cli.policies.trade_rules import Orders
from dhlnn_cli.problem.objective import LocalLoss

MOST_POINTS = 30_000
MET = 0.02  # of the first difference in position: impact shrinks it, but never to nothing


def edge_derivatives(
    orders: Orders, loss: LocalLoss, held: Tensor, reach: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the gradient and the curvature in the nearer edge [2, steps, n_paths], and its side.

    `held` is the position before each step, and points within `reach` of an edge count as at it.
    """
    positions = orders.positions
    inside_lower, inside_upper = held - orders.thresholds.lower, orders.thresholds.upper - held
    sides = (inside_upper - inside_lower).sign_()
    inside = inside_lower.minimum(inside_upper)
    density = orders.problem.while_alive(orders.paths, (1 - (inside / reach).abs_()).div_(reach))
    points, stride = _some_of(density > 0)

    side, before, stayed = sides.take(points), held.take(points), inside.take(points).sign()
    other = orders.after(points, before, side * (stayed >= 0))
    jump = (other - positions.take(points)).abs_()
    change, second_order = _loss_changes(orders, loss, points, before, other)
    weight, rise = density.take(points) * stride, second_order / jump.clamp_min(1e-12)
    # What trading loses against staying, carried along its slope from the point to the edge.
    loses, away = torch.where(stayed >= 0, change, -change), rise * inside.take(points)
    # Points inside outnumber those outside, so a plain mean would be that of somewhere inside.
    centred = inside.take(points) - weight @ inside.take(points) / weight.sum().clamp_min(1e-30)
    steepness = (weight * centred) @ loses / ((weight * centred) @ away).clamp_min(1e-30)
    at_edge = loses - away * steepness.clamp(0, 1.5)
    stack = positions.new_zeros(2, positions.numel())
    stack.index_add_(1, points, torch.stack([weight * at_edge * side, weight * rise]))
    return stack.view(2, *positions.shape), sides


def size_gradient(orders: Orders, loss: LocalLoss, held: Tensor) -> Tensor:
    """Return the gradient [steps, n_paths] in where a trade would end if it were not rounded.

    It is the slope from one lot to the next, carried from their middle to that place.
    """
    tradable, positions = orders.tradable, orders.positions
    lot = tradable.lot
    assert lot
    points, stride = _some_of(orders.problem.while_alive(orders.paths, positions != held))
    here, before, after = orders.thresholds.at(points), held.take(points), positions.take(points)
    side, traded = (after - before).sign_(), (after - before).abs_()
    beyond = here.size(before, side) - traded
    smaller = (beyond < 0) & (traded > here.fewest(before, lot) + lot / 2)
    other = tradable.allowed(after + side * (lot - 2 * lot * smaller))
    change, second_order = _loss_changes(orders, loss, points, before, other)
    jump, weights = other - after, loss.objective.on_costs * tradable.prices(orders.paths)[0]
    curvature = second_order / lot**2 + 2 * tradable.impact * weights[points % positions.shape[1]]
    slope = change * jump / lot**2 + curvature * (side * beyond - jump / 2) * (jump != 0)
    gradient = positions.new_zeros(positions.numel()).index_add_(0, points, slope * stride)
    return gradient.view(positions.shape)


def _some_of(chosen: Tensor) -> tuple[Tensor, Tensor | int]:
    """Return points in the order of time, and how many each stands for.

    A GPU would stall to count them, so there the list is filled up with points that stand for none.
    """
    if chosen.is_cpu:
        points = chosen.flatten().nonzero()[:, 0]
        stride = len(points) // MOST_POINTS + 1
        return points[::stride], stride
    so_far = chosen.flatten().bool().cumsum(0)
    strides = so_far[-1] // MOST_POINTS + 1
    ranks = strides * torch.arange(min(MOST_POINTS, len(so_far)), device=chosen.device)
    points = torch.searchsorted(so_far, ranks, right=True).clamp_max_(len(so_far) - 1)
    return points, strides * (ranks < so_far[-1])


def _loss_changes(
    orders: Orders, loss: LocalLoss, points: Tensor, before: Tensor, other: Tensor
) -> tuple[Tensor, Tensor]:
    """Return what taking the `other` position at these points adds, and its second-order part."""
    positions, charge = orders.positions, orders.tradable.charge(orders.paths)
    count, last, trades = positions.shape[1], positions.numel(), loss.objective.trades[loss.at]
    prices, discounts = charge.prices.contiguous(), charge.discount[:, 0]

    def dearer(at: Tensor, trade: Tensor) -> Tensor:
        terms = (prices.take(at), charge.spread.take(at), discounts[at // count])
        paid = charge.frictions.charge(torch.stack([trade, trades.take(at)]), *terms)
        return (paid[0] - paid[1]).mul_(loss.objective.on_costs[at % count])

    sums = positions.new_zeros(2, len(points))
    alive = torch.arange(len(points), device=points.device)
    near = MET * (other - positions.take(points)).abs_()
    going = torch.ones_like(near, dtype=torch.bool)
    for _ in range(len(positions)):
        apart = other - positions.take(points)
        second = apart.square().mul_(loss.risk_curvature.take(points))
        first = dearer(points, other - before).addcmul_(apart, loss.risk_gradient.take(points))
        expired = points + count >= last
        if orders.problem.closes(orders.tradable):
            ends = expired.nonzero()[:, 0] if expired.is_cpu else slice(None)
            first[ends] += dearer(points[ends] + count, -other[ends]).mul_(expired[ends])
        changes = torch.stack([first.add_(second, alpha=0.5), second])
        going_on, before = going & ~expired & (apart.abs_() > near), other
        if going.is_cpu:  # which drops the points that have ended, where a GPU masks them
            sums.index_add_(1, alive, changes)
            if not len(kept := going_on.nonzero()[:, 0]):
                break
            points, alive, near, before, going_on = (
                one[kept] for one in (points, alive, near, before, going_on)
            )
        else:
            sums += torch.where(going, changes, 0)
        going, points = going_on, points + count * going_on
        other = orders.after(points, before)
    return sums[0], sums[1]
