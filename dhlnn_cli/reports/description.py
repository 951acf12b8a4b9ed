"""A cell in one line."""

from collections.abc import Sequence

from dhlnn_cli.policies.shape import BUILTIN
from dhlnn_cli.reports.tables import plain
from dhlnn_cli.training.experiment import Experiment

MOST_LISTED = 3


def describe(experiment: Experiment) -> str:
    option, market, problem = experiment.option, experiment.market, experiment.problem
    terms, assets = [f"{option.steps} steps"], experiment.assets
    terms += [f"dealt at a volatility of {sold:g}"] if (sold := option.premium_volatility) else []
    terms += [] if option.premium is None else [f"premium {option.premium:g}"]
    terms += [] if assets.cost else [f"cost {plain(experiment.cost)}"]
    terms += [x for x in experiment.frictions.describe() if x.split()[0] not in assets.terms]
    terms += [f"{key} {_by_asset(values)}" for key, values in assets.terms.items()]
    terms += [f"trading only {_listed(assets.traded)}"] * bool(assets.traded)
    terms += [f"{key} {value:g}" for key in ("rate", "dividend") if (value := getattr(market, key))]
    terms.append(f"risk aversion {experiment.risk.aversion:g}")
    if experiment.risk.objective != "entropic":
        terms.append(f"objective {experiment.risk.objective}")
    if experiment.policy.network != BUILTIN:
        terms.append(f"network {experiment.policy.network}")
    if features := (*experiment.policy.features, *["its PNL"] * experiment.sees_wealth):
        terms.append(f"seeing {' and '.join(features)}")
    if problem.hedges:
        hedges = " and ".join(hedge.describe(option.steps) for hedge in problem.hedges)
        terms.append(f"also hedged with {hedges}")
    held = problem.liability.describe()
    place = f"{option.asset} of {market.name}" if option.asset else market.name
    return f"{held[0].upper()}{held[1:]} on {place}: {', '.join(terms)}"


def _listed(names: Sequence[object]) -> str:
    return " and ".join(map(str, names)) if len(names) <= MOST_LISTED else f"{len(names)} assets"


def _by_asset(values: Sequence[float | None]) -> str:
    """An asset may have no lot or no limit."""
    given = [value for value in values if value is not None]
    if len(values) > MOST_LISTED:
        values = list(dict.fromkeys((min(given, default=None), max(given, default=None))))
        return " to ".join(map(_shown, values))
    return " and ".join(map(_shown, values))


def _shown(value: float | None) -> str:
    return "none" if value is None else f"{value:g}"
