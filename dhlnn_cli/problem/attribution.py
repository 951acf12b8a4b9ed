"""PNL attribution by the net greeks held over each step. The `rest` makes it add up."""

from dataclasses import replace

import torch
from torch import Tensor

from dhlnn_cli.instruments.base import Tradable
from dhlnn_cli.liabilities.base import GreekName
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem.account import settle
from dhlnn_cli.problem.problem import Problem

PARTS = ("delta", "gamma", "theta", "vega", "carry", "cost", "rest")
"""The parts of a PNL. The cost is what was paid, so it alone is subtracted."""
GREEKS: tuple[GreekName, ...] = ("delta", "gamma", "vega")


def _held(problem: Problem, hedge: Tradable, paths: Paths, held: Tensor) -> dict[str, Tensor]:
    """Return the greeks of a further hedge's positions."""
    found: dict[str, Tensor] = {}
    for name in (one for one in GREEKS[1:] if one in hedge.greek_names):
        response = hedge.response(problem.liability, paths, name, {})
        found |= {one: response.held(one, held) for one in response.greeks.keys() & {*GREEKS}}
    return found


def attribute(problem: Problem, paths: Paths, positions: Tensor) -> Tensor:
    """Return each of `PARTS` and then the PNL, [parts + 1, n_paths].

    The liability is valued as it was sold. The theta is the one that pays for the gamma at that
    volatility, so any interest on the options is in the carry.
    """
    account, sold = settle(problem, paths, positions), problem.liability.as_sold(paths)
    parts = torch.zeros_like(account.pnl).repeat(5, 1)
    for stock, shares in zip(problem.stocks, positions, strict=False):
        along, liability = sold.asset(stock.asset), problem.liability.on(stock.asset)
        owed = {name: -liability.exposure(along, name) for name in GREEKS}
        parts += _by_greeks(problem, along, owed | {"delta": owed["delta"] + shares})
    for hedge, held in zip(problem.hedges, positions[len(problem.stocks) :], strict=True):
        parts += _by_greeks(problem, paths, _held(problem, hedge, paths, held))
    rest = account.pnl - parts.sum(0) + account.costs
    return torch.cat([parts, torch.stack([account.costs, rest, account.pnl])])


def _by_greeks(problem: Problem, paths: Paths, greeks: dict[str, Tensor]) -> Tensor:
    nothing = torch.zeros_like(paths.moves)
    delta, gamma, vega = (greeks.get(name, nothing) for name in GREEKS)
    discount, prices = paths.discount[:-1], paths.prices[:-1]
    move, half = discount * paths.prices.diff(dim=0), discount * prices * gamma / 2
    # No volatility is known after the last step.
    changes = problem.liability.vega_moves(replace(paths, volatility=paths.volatility + nothing))
    terms = (
        delta * move,
        half * (move / (discount * prices)).square(),
        -half * paths.volatility.square() * paths.dt,
        (discount * vega)[:-1] * changes,
        delta * (paths.moves - move),
    )
    return torch.stack([one.sum(0) for one in terms])
