"""The rules that every run is tested beside, and which of them its tables show."""

from collections.abc import Mapping
from functools import partial

from dhlnn_cli.markets.base import Source
from dhlnn_cli.policies.policy import Policy
from dhlnn_cli.training.draws import epoch_paths
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.methods import rules
from dhlnn_cli.training.methods.base import Method
from dhlnn_cli.training.methods.partial import FractionRule, GammaBand

BASELINES = ("bsdh", "unhedged")
FORMULAS = (rules.WhalleyWilmott, rules.Zakamouline, rules.Leland)
ON_SIMULATED = (rules.DeltaVega, rules.BSDH, rules.Unhedged)
ON_RECORDED = (rules.DeltaVega, rules.DeltaGamma, rules.Static, *ON_SIMULATED[1:], *FORMULAS)
"""There are more of these, since a recorded market has no optimum to measure against."""
ALWAYS_SHOWN = ("hull_white", "gamma_band", "fraction", "delta_vega", "delta_gamma", "static")
CLASSICAL = tuple(one.name for one in FORMULAS)
RIVALS = (*CLASSICAL, *ALWAYS_SHOWN)


def best_rule(losses: Mapping[str, float]) -> str | None:
    """It is chosen on the test itself, which can only favour the rules."""
    return min((name for name in RIVALS if name in losses), key=losses.__getitem__, default=None)


def rules_for(experiment: Experiment, fold: Source, away: bool = False) -> dict[str, Policy]:
    """The formulas join a test `away` from the training market or volatility, and may win it."""
    on_simulated = (*ON_SIMULATED, *FORMULAS * away)
    kinds = on_simulated if experiment.market.simulated else (*ON_RECORDED, rules.HullWhiteRule)
    methods: list[Method] = [kind() for kind in kinds]
    if any(one.rolls for one in experiment.problem.hedges):
        methods[:0] = [GammaBand(), FractionRule(), rules.DeltaGamma()]
        if not experiment.market.terms.variance_moves:  # then the vega is no risk
            methods.remove(rules.DeltaVega())
    context, paths_of = experiment.context(fold.regime), partial(epoch_paths, experiment, fold)
    return {
        method.name: method.policy(context, method.tuned(context, fold, paths_of))
        for method in methods
        if not method.obstacle(context.problem)
    }


def shown_methods(method: str, losses: Mapping[str, float]) -> list[str]:
    names = [method, best_rule(losses), *filter(losses.__contains__, ALWAYS_SHOWN), *BASELINES]
    return [name for name in dict.fromkeys(names) if name]
