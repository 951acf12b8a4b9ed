"""The methods that follow a rule, which is at most tuned and never trained."""

from collections.abc import Callable
from itertools import product
from typing import ClassVar

import torch
from torch import Tensor

from dhlnn_cli.liabilities.base import GreekName
from dhlnn_cli.markets.base import Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.optimum.solve import optimal_policy
from dhlnn_cli.policies import rules
from dhlnn_cli.policies.hull_white import HullWhite
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.policies.scales import scales_of
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.schema import NonNegative, settings
from dhlnn_cli.training.methods.base import Context, Method

TUNING_EPOCHS = 3  # whose paths a threshold is tuned on
COARSE = (0.0, *(2.0**power for power in range(-7, 2)))  # times the range of the delta
AVERSIONS = tuple(4.0**power for power in range(-2, 5))  # times the account's
FINE = tuple(2 ** (eighths / 8) for eighths in range(-6, 7))


@settings
class Formula(Method):
    rule: ClassVar[type[Policy]]

    def policy(self, context: Context, weights: Tensor) -> Policy:
        return self.rule(context.problem)


class Unhedged(Formula):
    name, rule = "unhedged", rules.NoHedge


class BSDH(Formula):
    name, rule = "bsdh", rules.DeltaHedge


class Leland(Formula):
    name, rule = "leland", rules.LelandDelta


@settings
class UtilityRule(Method):
    """A formula for the entropic optimum, which also holds shares as a bet on a drift."""

    rule: ClassVar[type[rules.UtilityBand]]
    bet_on_drift: bool = True

    def policy(self, context: Context, weights: Tensor) -> Policy:
        drift = context.law.drift * self.bet_on_drift if context.law else 0.0
        return self.rule(context.problem, drift)


class WhalleyWilmott(UtilityRule):
    name, rule = "whalley_wilmott", rules.WhalleyWilmottBand


class Zakamouline(UtilityRule):
    name, rule = "zakamouline", rules.ZakamoulineBand


@settings
class Neutral(Method):
    """A hedge in which the further hedges cancel one `greek`, and the stock the delta that is
    left."""

    greek: ClassVar[GreekName]
    held_throughout: ClassVar[bool] = False

    def obstacle(self, problem: Problem) -> str | None:
        if not problem.hedges:
            swap = ", or variance_swap on market=heston" * (self.greek == "vega")
            return f"needs a second hedge. Set hedge_with=option or rolling{swap}"
        if any(self.greek not in hedge.greek_names for hedge in problem.hedges):
            return "goes by an option's gamma, which this hedge lacks. Use method=delta_vega"
        return None

    def policy(self, context: Context, weights: Tensor) -> Policy:
        return rules.NeutralHedge(context.problem, self.greek, self.held_throughout)


class DeltaVega(Neutral):
    name, greek = "delta_vega", "vega"


class DeltaGamma(Neutral):
    name, greek = "delta_gamma", "gamma"


class Static(Neutral):
    name, greek, held_throughout = "static", "density", True


@settings
class HullWhiteRule(Method):
    name: ClassVar[str] = "hull_white"

    def obstacle(self, problem: Problem) -> str | None:
        quoted = problem.liability.has_quotes
        return None if quoted else "needs listed options' quotes. Set market=chains"

    def tuned(self, context: Context, source: Source, paths_of: Callable[[int], Paths]) -> Tensor:
        return HullWhite.fitted_to(HullWhite.sample(source, context.problem.liability.steps))

    def policy(self, context: Context, weights: Tensor) -> Policy:
        return HullWhite(context.problem, weights)


def training_loss(context: Context, paths_of: Callable[[int], Paths]) -> Callable[[Policy], float]:
    batches = list(map(paths_of, range(TUNING_EPOCHS if context.problem.one_risk else 1)))
    return lambda policy: sum(
        context.objective(one, policy.positions(one)).loss.item() for one in batches
    )


@settings
class TunedBand(Method):
    """A formula's band for each stock, at the risk aversion that suits the whole account.

    The formula is chosen on the training paths too, and the weights are its place and that factor.
    """

    name: ClassVar[str] = "tuned_band"
    formulas: ClassVar = (rules.WhalleyWilmottBand, rules.ZakamoulineBand)

    def tuned(self, context: Context, source: Source, paths_of: Callable[[int], Paths]) -> Tensor:
        loss_of = training_loss(context, paths_of)

        def loss(choice: tuple[float, float]) -> float:
            return loss_of(self.policy(context, torch.tensor(choice, device="cpu")))

        formula, rough = min(product(range(len(self.formulas)), AVERSIONS), key=loss)
        best = min(((formula, rough * 2 ** (half / 2)) for half in range(-2, 3)), key=loss)
        return torch.tensor(best, dtype=torch.float32, device="cpu")

    def policy(self, context: Context, weights: Tensor) -> Policy:
        formula, factor = weights.tolist()
        return self.formulas[int(formula)](context.problem, aversion_factor=factor)


@settings
class ThresholdRule(Method):
    """A threshold of `width` shares, by default the one with the least training loss."""

    name: ClassVar[str] = "threshold"
    width: NonNegative | None = None

    def tuned(self, context: Context, source: Source, paths_of: Callable[[int], Paths]) -> Tensor:
        if self.width is not None:
            return super().tuned(context, source, paths_of)
        loss_of = training_loss(context, paths_of)

        def loss(width: float) -> float:
            return loss_of(rules.Threshold(context.problem, width))

        places = range(len(context.problem.stocks))
        size = max(scales_of(context.problem, context.regime, at).size for at in places)
        rough = min((size * share for share in COARSE), key=loss)
        best = min(dict.fromkeys(rough * factor for factor in FINE), key=loss)
        return torch.tensor([best], dtype=torch.float32, device="cpu")

    def policy(self, context: Context, weights: Tensor) -> Policy:
        width = weights.item() if self.width is None else self.width
        return rules.Threshold(context.problem, width)


@settings
class Optimal(Method):
    name: ClassVar[str] = "optimal"
    needs_optimum: ClassVar[bool] = True

    def policy(self, context: Context, weights: Tensor) -> Policy:
        assert context.law is not None
        return optimal_policy(context.problem, context.law)
