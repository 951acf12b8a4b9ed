"""This module describes a cell in one line."""

from dhlnn_cli.policies.shape import BUILTIN
from dhlnn_cli.reports.tables import plain
from dhlnn_cli.training.experiment import Experiment


def describe(experiment: Experiment) -> str:
    option, market, problem = experiment.option, experiment.market, experiment.problem
    terms = [f"{option.steps} steps", f"cost {plain(experiment.cost)}"]
    terms += experiment.frictions.describe()
    terms += [f"{key} {value:g}" for key in ("rate", "dividend") if (value := getattr(market, key))]
    terms.append(f"risk aversion {experiment.risk.aversion:g}")
    if experiment.risk.objective != "entropic":
        terms.append(f"objective {experiment.risk.objective}")
    if experiment.policy.network != BUILTIN:
        terms.append(f"network {experiment.policy.network}")
    if features := experiment.policy.features:
        terms.append(f"seeing {' and '.join(features)}")
    if problem.hedges:
        hedges = " and ".join(hedge.describe(option.steps) for hedge in problem.hedges)
        terms.append(f"also hedged with {hedges}")
    held = problem.liability.describe()
    return f"{held[0].upper()}{held[1:]} on {market.name}: {', '.join(terms)}"
