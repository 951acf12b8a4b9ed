"""The exact optimum: where it applies, its value, and its band as a policy."""

import math
from dataclasses import replace
from functools import lru_cache

from torch import Tensor

from dhlnn_cli.liabilities.base import Liability
from dhlnn_cli.liabilities.joint import Joint
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.law import Law
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.optimum import legs, orders, single, two_assets, wealth
from dhlnn_cli.optimum.induction import Detail, Solution
from dhlnn_cli.optimum.orders import OptimalOrders
from dhlnn_cli.optimum.stored import stored
from dhlnn_cli.optimum.wealth_policy import OptimalWithWealth
from dhlnn_cli.options.listed import Listed
from dhlnn_cli.policies.lattice import locate
from dhlnn_cli.policies.policy import BandPolicy, Policy
from dhlnn_cli.problem.problem import Problem

MAX_STEPS = 1000
LARGEST_TILT = 1.5  # deviations of the life
RARE = "at this risk aversion and volatility, moves too rare to simulate would set it"
LONG_LIFE = 120  # steps
MAX_WORK = 3e10  # products in the finer lattice's expectations: a few seconds
MAX_READS = 2.5e9  # values that the induction over the PNL reads: about half a minute


def _is_single(problem: Problem, law: Law) -> bool:
    """Whether the solver that puts the payoff's kink on a node serves."""
    option = problem.liability.plain
    if not (option and option.has_optimum) or law.rate or law.dividend or law.jumps:
        return False
    return option.quantity == -1 or not option.on_last_price


@lru_cache(maxsize=32)
def _solution(
    problem: Problem, law: Law, resolution: int, hedged: bool, detail: Detail
) -> Solution:
    # A long life allows fewer prices, but its narrow band needs as many positions as ever.
    if problem.option.steps > LONG_LIFE:
        detail = detail._replace(finer=2 * detail.finer)
    solver = single if _is_single(problem, law) else legs
    return solver.induct(problem, law, resolution, hedged, detail)


@lru_cache(maxsize=4)  # they are large
def _orders(
    problem: Problem, law: Law, resolution: int, hedged: bool, detail: Detail
) -> orders.OrderSolution:
    return orders.induct(problem, law, resolution, hedged, detail, problem.option.steps > LONG_LIFE)


@lru_cache(maxsize=8)
def _with_wealth(problem: Problem, law: Law) -> wealth.Solution:
    risk = problem.risk.measure().as_expectation()
    assert risk is not None
    arrays = stored(problem, law, lambda: wealth.induct(problem, law, risk).arrays())
    return wealth.Solution.of(arrays)


def needs_wealth(problem: Problem) -> bool:
    """Whether the best hedge depends on the PNL so far, as for all but the entropic loss."""
    return problem.risk.objective != "entropic"


def _resolution(problem: Problem) -> int:
    """Return the finer of two lattices. A long life smooths the kink, and makes each node
    dearer."""
    steps = problem.option.steps
    return 8 if steps <= 10 else 4 if steps <= LONG_LIFE else 2


def why_no_optimum(problem: Problem, law: Law | None) -> str | None:
    if law is None:
        return "the exact optimum is known only on market=gbm, merton and correlated"
    if problem.hedges:
        return "the exact optimum is known only for hedge_with=none"
    if problem.liability.arrives:
        return "the exact optimum is known only for a book to which no options arrive"
    parts = problem.liability.parts
    if needs_wealth(problem):
        return _obstacle_with_wealth(problem, law)
    if law.others:
        return _obstacle_for_several(problem, law)
    if any(isinstance(part, Listed) for part in parts):
        return (
            "the exact optimum is known only for European options at one volatility, on even steps"
            " and with no cash dividend"
        )
    if problem.frictions.active and not all(one.on_last_price and one.continuous for one in parts):
        return "with frictions, the exact optimum is known only for European calls and puts"
    if not (_is_single(problem, law) or all(part.on_last_price for part in parts)):
        where = " with rates or jumps" * getattr(parts[0], "has_optimum", False)
        return f"the exact optimum is not known for option={problem.option.name}{where}"
    return _obstacle(problem, law, _largest_delta(problem.liability))


def _obstacle_with_wealth(problem: Problem, law: Law) -> str | None:
    liability, objective = problem.liability, f"risk.objective={problem.risk.objective}"
    known = f"with {objective} the exact optimum is known only for"
    if problem.risk.measure().as_expectation() is None:
        return "the exact optimum is not known for a risk measure of your own"
    if law.others or problem.frictions.active:
        return f"{known} one asset at a proportional cost"
    at_the_end = (one.on_last_price and one.steps == liability.steps for one in liability.parts)
    if not all(at_the_end) or any(isinstance(one, Listed) for one in liability.parts):
        return f"{known} a payoff on the last price"
    if liability.steps > MAX_STEPS or (grid := wealth.Grid(problem, law)).work > MAX_READS:
        smaller = "option.steps" + " or the jumps' size" * bool(law.jumps)
        return f"with {objective} the optimum's grid would be too large. Lower {smaller}"
    if not grid.holds_the_bet:
        return (
            f"with {objective} the best hedge would bet too much on this drift. Lower"
            " market.drift, or set limits.min and limits.max"
        )
    return None


def _obstacle_for_several(problem: Problem, law: Law) -> str | None:
    liability = problem.liability
    assert isinstance(liability, Joint)
    if len(law.others) > 1:
        return "the exact optimum is known for at most two assets"
    if any(one.frictions.active for one in problem.stocks):
        return "for two assets, the exact optimum is known only under proportional costs"
    if not all(one.on_last_price and one.continuous for one in liability.parts):
        return "for two assets, the exact optimum is known only for calls and puts on last prices"
    if liability.steps > two_assets.MAX_STEPS:
        return f"for two assets it is solved for at most {two_assets.MAX_STEPS} steps"
    volatilities, ((_, correlation),) = (law.volatility, law.others[0][0]), law.others
    for at, holding in liability.holdings.items():
        alone = replace(law, volatility=volatilities[at])
        size = holding.scales(Regime.constant(alone.volatility, law.dt), measured=True).size
        # What is never hedged tilts the measure over the whole life, and off the lattice.
        unhedged = math.sqrt((1 - correlation**2) * liability.steps) * (at not in liability.traded)
        if problem.risk.aversion * size * alone.step_deviation * unhedged > LARGEST_TILT:
            return RARE
        if reason := _obstacle(problem, alone, size):
            return reason
    return None


def _largest_delta(liability: Liability) -> float:
    """Return the range of the payoff's slope, as the strikes are passed from below."""
    parts = sorted((one for one in liability.parts if one.continuous), key=lambda one: one.strike)
    slopes = [0.0]
    for strike in dict.fromkeys(part.strike for part in parts):
        slopes.append(slopes[-1] + sum(part.quantity for part in parts if part.strike == strike))
    return max(slopes) - min(slopes)


def _obstacle(problem: Problem, law: Law, size: float) -> str | None:
    """Say why the induction cannot be trusted on this cell, if it cannot."""
    aversion, steps = problem.risk.aversion, problem.option.steps
    if steps > MAX_STEPS:
        return f"it is solved for at most {MAX_STEPS} steps"
    tilt = aversion * size
    if tilt * law.step_deviation * math.exp(3 * law.step_deviation * math.sqrt(steps)) > 10:
        return RARE
    if jumps := law.jumps:
        # How often the measure that the entropic loss tilts to would jump, at half of the delta.
        exponent = tilt * abs(jumps.mean) / 2 + (tilt * jumps.deviation) ** 2 / 8
        if exponent > max(-math.log(jumps.rate * law.dt), 1):
            return RARE
        _, margin, blocks = legs.lattice_size(law, steps, _resolution(problem))
        if 600 * steps * blocks * margin**2 > MAX_WORK:
            return "the jumps are too large beside market.volatility for its lattice"
    if abs(law.drift) > 50 * aversion * law.volatility**2:
        return "at this drift and risk aversion it would hold over 50 shares as a bet"
    return None


def optimal_risk(problem: Problem, law: Law, hedged: bool = True) -> float:
    """Return the least entropic loss without the premium, or any other objective with it.

    With one asset the former is extrapolated from two lattices (Richardson).
    """
    if hedged and needs_wealth(problem):
        return _with_wealth(problem, law).value
    if law.others:
        return float(two_assets.solution(problem, law)["value"])
    resolution = _resolution(problem)
    solve = _orders if problem.frictions.active else _solution
    fine, coarse = (
        solve(problem, law, r, hedged, Detail()).value for r in (resolution, resolution // 2)
    )
    return fine + (fine - coarse) / 3


def risk_without_option(problem: Problem, law: Law) -> float:
    """Return the term that an indifference price subtracts. Zero unless there is a reason to
    trade."""
    if law.drift == 0 and problem.limits.low <= 0 <= problem.limits.high:
        return 0.0
    unknown = law.others or _obstacle(problem, law, 1)
    return math.nan if unknown else optimal_risk(problem, law, hedged=False)


def optimal_policy(problem: Problem, law: Law, detail: Detail = Detail()) -> Policy:
    if needs_wealth(problem):
        return OptimalWithWealth(problem, lambda paths: _with_wealth(problem, _of(paths, law)))
    if law.others:
        return two_assets.OptimalPair(problem, law)
    if not problem.frictions.active:
        return OptimalBand(problem, law, detail)
    return OptimalOrders(
        problem, lambda paths: _orders(problem, _of(paths, law), _resolution(problem), True, detail)
    )


def _of(paths: Paths, law: Law) -> Law:
    # Rounding undoes float32, so that a policy shares its cached solution with the price.
    return replace(law, volatility=float(f"{paths.volatility[0, 0].item():.6g}"), dt=paths.dt)


class OptimalBand(BandPolicy):
    """The induction's band, for paths of one volatility, which replaces that of `law`.

    A finer grid of positions hardly changes the risk, but places each edge more exactly.
    """

    def __init__(self, problem: Problem, law: Law, detail: Detail = Detail()) -> None:
        super().__init__(problem)
        self.law, self.detail = law, detail

    def bounds(self, paths: Paths) -> tuple[Tensor, Tensor]:
        law = _of(paths, self.law)
        solution = _solution(self.problem, law, _resolution(self.problem), True, self.detail)
        prices, climb = paths.prices[:-1], None
        if (option := self.problem.liability.plain) and _is_single(self.problem, law):
            reference = option.reference(prices)
            x = option.sign * (prices / reference).log()
            if isinstance(reference, Tensor):
                climb = option.sign * (reference / solution.level_origin).log()
        else:
            x = prices.log() - (law.rate - law.dividend) * paths.years[:-1]
        _, _, n_levels, n_nodes = solution.band.shape
        node, fraction = locate((x - solution.origin) / solution.spacing, n_nodes)
        tables = solution.band.flatten(2).to(prices)

        def read(index: Tensor) -> Tensor:
            index = index.expand(2, -1, -1)
            return tables.gather(2, index).lerp_(tables[..., 1:].gather(2, index), fraction)

        if climb is None:
            lower, upper = read(node)
        else:
            level, rise = locate(climb / solution.level_spacing, n_levels)
            node += level * n_nodes
            lower, upper = read(node).lerp_(read(node + n_nodes), rise)
        return lower, upper
