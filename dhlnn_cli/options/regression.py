"""Hedged Monte Carlo (Potters et al., 2001), for the delta of a payoff with no formula.

From expiry back, what is left of the payoff after the later hedges is regressed on a step's move.
The slope may bend in each of the `clues`, and keeps to the first as far as paths are few.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from dhlnn_cli.errors import PluginError, UserError
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.options.greeks import PricingInputs, running

Pays = Callable[[Tensor], Tensor]
KNOTS = (0.0, 0.02, 0.15, 0.38, 0.62, 0.85, 0.98, 1.0)  # quantiles of a clue
PRIOR_PATHS = 2  # what the pull is worth, in independent paths
LAST_PRICE_PROBES, PATH_PROBES = 16, 4
PROBED_STEPS = 260  # a path's probes cost the square of its steps


@dataclass(frozen=True, eq=False)
class Regression:
    """One long contract's regressed delta and value.

    Attributes:
        on_last_price: whether the path was found not to matter.
        knots: [steps, clues, knots].
        slopes: [steps, 2, terms], for the delta and for the gamma.
        bounds: [steps, 2], the least and the largest delta.
        value: the premium at no volatility, and its slope in the first volatility.
    """

    on_last_price: bool
    knots: Tensor
    slopes: Tensor
    bounds: Tensor
    value: tuple[float, float] = (0.0, 0.0)

    @classmethod
    def fitted(cls, pays: Pays, paths: Paths, independent: float) -> "Regression":
        """Fit it to paths that are worth so many `independent` ones."""
        steps, prices = paths.steps, paths.prices
        left = pays(prices)
        on_last_price = _ignores_the_path(pays, prices)
        clues = _clues(pays, PricingInputs.of(paths, steps), steps, on_last_price)
        places = (torch.tensor(KNOTS, device="cpu") * (paths.n_paths - 1)).round().long()
        knots = clues.sort().values[..., places]
        left, pull = (
            left.double() * (-paths.rate * paths.years[-1]).exp(),
            PRIOR_PATHS / independent,
        )
        slopes, bounds, later = [], [], None
        for step in reversed(range(steps)):
            terms, move = _terms(clues[step], knots[step]).double(), paths.moves[step].double()
            guess, traded = clues[step, 0].double(), terms * move
            fitted_slopes = _slopes(terms, traded, left - guess * move, pull)
            delta = guess + fitted_slopes @ terms
            # The last step has no later delta, so there the gamma is the payoff's own bend.
            if later is None:
                bend = _slopes(terms, traded * move / 2, left - delta * move, pull)
            else:
                bend = _slopes(terms[:1], traded, later - delta, pull)
            slopes.append(torch.stack([fitted_slopes, bend]))
            bounds.append(delta.quantile(delta.new_tensor([0.001, 0.999])))
            left, later = left - delta * move, delta
        by_step = [torch.stack(one[::-1]).float() for one in (slopes, bounds)]
        return cls(on_last_price, knots, by_step[0], by_step[1])

    def greeks(self, pays: Pays, inputs: PricingInputs) -> tuple[Tensor, Tensor]:
        """Return the delta and P times the gamma, on the rows of `inputs`."""
        clues = _clues(pays, inputs, len(self.knots), self.on_last_price)
        knots, slopes, bounds = (
            one[: len(clues)].to(clues) for one in (self.knots, self.slopes, self.bounds)
        )
        by_step = zip(slopes, clues, knots, strict=True)
        delta, gamma = torch.stack([one @ _terms(*at) for one, *at in by_step], 1)
        return (delta + clues[:, 0]).clamp_(bounds[:, :1], bounds[:, 1:]), gamma * inputs.history


def mean_value(samples: Iterable[tuple[Tensor, Tensor]]) -> tuple[float, float]:
    """Fit a line through pairs of what was paid and the first volatility, each [n_paths]."""
    paid, volatility = (torch.cat(one).double() for one in zip(*samples, strict=True))
    apart = volatility - volatility.mean()
    slope = (apart @ paid / (apart @ apart)).item() if apart.std() > 1e-4 else 0.0
    return paid.mean().item() - slope * volatility.mean().item(), slope


def _clues(pays: Pays, inputs: PricingInputs, steps: int, on_last_price: bool) -> Tensor:
    """Return what the delta is regressed on, [rows, clues, n_paths]. The first is a rough delta.

    That comes from probes: what is paid if the price leaps to a quantile of its law and stays.
    """
    prices, logs = inputs.history, inputs.history.log()
    count = LAST_PRICE_PROBES if on_last_price else PATH_PROBES
    normal = torch.special.ndtri((torch.arange(count, device="cpu").to(prices) + 0.5) / count)
    normal = (normal / normal.square().mean().sqrt())[:, None, None]
    ends = inputs.forward * (inputs.deviation * (normal - inputs.deviation / 2)).exp()
    if on_last_price:
        first = prices[0].expand_as(prices)
        paid = torch.stack([pays(torch.stack([first, end]).flatten(1)) for end in ends]).view_as(
            ends
        )
    else:
        paid = _after_leaps(pays, prices, ends, steps) if steps <= PROBED_STEPS else 0 * ends
    guess = (normal * paid).mean(0) / (normal * ends).mean(0).clamp_min(1e-12)
    clues = [guess, logs / inputs.volatility]
    if not on_last_price:
        counts = torch.arange(1, len(logs) + 1, device="cpu").to(logs)[:, None]
        pasts = [running(one, logs, 0) for one in (torch.maximum, torch.minimum, torch.add)]
        clues += (paid.diff(dim=0) / ends.diff(dim=0).clamp_min(1e-12)).unbind()
        clues += [(past - logs) / inputs.volatility for past in (*pasts[:2], pasts[2] / counts)]
    return torch.stack(clues, 1)


def _ignores_the_path(pays: Pays, prices: Tensor) -> bool:
    try:
        return pays(prices).equal(pays(prices[[0, -1]]))
    except (PluginError, UserError):  # it wants more rows
        return False


def _after_leaps(pays: Pays, prices: Tensor, ends: Tensor, steps: int) -> Tensor:
    paid, whole = torch.empty_like(ends), prices.new_empty(steps + 1, prices.shape[1])
    whole[: len(prices)] = prices
    for step in reversed(range(len(prices))):
        for end, payment in zip(ends, paid, strict=True):
            whole[step + 1 :] = end[step]
            payment[step] = pays(whole)
    return paid


def _terms(clues: Tensor, knots: Tensor) -> Tensor:
    """Return a constant, and a ramp from 0 to 1 between each two knots of each clue."""
    widths = knots.diff()[..., None]
    # Knots that differ only by rounding would make a step out of noise.
    apart = widths > 1e-4 * knots.abs().amax(1).clamp_min(0.1)[:, None, None]
    ramps = (clues[:, None] - knots[:, :-1, None]).mul_(apart / widths.clamp_min(1e-12))
    return torch.cat([torch.ones_like(clues[:1]), ramps.clamp_(0, 1).flatten(0, 1)])


def _slopes(level: Tensor, traded: Tensor, target: Tensor, pull: float) -> Tensor:
    """Return the slopes of `traded`, less what chance alone would fit (James and Stein)."""
    terms = torch.cat([level, traded])
    gram, products = terms @ terms.T, terms @ target
    ridged = gram + torch.diag(pull * gram.diagonal() + 1e-30)
    found, on_moves = torch.linalg.solve(ridged, products), slice(len(level), None)
    noise = (target - found @ terms).square().mean()
    freedom = torch.linalg.solve(ridged, gram).diagonal()[on_moves].sum()
    explained = found[on_moves] @ gram[on_moves, on_moves] @ found[on_moves]
    return found[on_moves] * (1 - freedom * noise / explained.clamp_min(1e-300)).clamp_min(0)
