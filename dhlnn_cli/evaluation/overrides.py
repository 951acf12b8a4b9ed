"""Which changes of config a trained model can serve."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.units import SAME_LIFE, in_time
from dhlnn_cli.markets.base import Market, Source
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.plugins.source_hash import same_source
from dhlnn_cli.recorded.base import WalkedMarket
from dhlnn_cli.training.experiment import Experiment, differences
from dhlnn_cli.training.model import Model

FIXED_BY_TRAINING = (
    "method.",
    "train.",
    "policy.",
    "option.name",
    "option.side",
    "option.exercise",
    "option.legs",
    "option.knock",
    "option.asset",
    "assets.traded",
    "risk.objective",
    "hedge_with.name",
    "hedge_with.legs",
    "hedge_with.state",
)
SHARED_KEYS = {
    "market": ("volatility", "rate", "dividend", "steps_per_year"),
    "option": ("strike", "steps", "side", "quantity", "premium_volatility"),
}
PREMIUM_KEYS = ("option.premium", "option.premium_volatility")
FREE = (
    *PREMIUM_KEYS,
    "policy.lattice",
    "policy.carry",
    "option.continuous_delta",
    "option.approximate_premium",
    "option.rough_delta",
    "hedge_with.replicate",
)
TURNING_POINTS = {
    "option.quantity": (0, "the other side of the trade"),
    "option.barrier": (1, "a barrier on the other side of the price"),
}
NO_IMPLIED = "This checkpoint was trained on implied volatility, and is given the trailing one."
SAME_DATES = (
    "folds clip_deviations exponent_cap keep_spikes second_volatility steps_per_year rate dividend"
).split()
STRETCHES = (
    "option.",
    "hedge_with.",
    "cost",
    "risk.aversion",
    "risk.std_weight",
    "charge_close",
    "frictions.",
    "assets.",
    "limits.",
    "market.rate",
    "market.dividend",
)


def shared_keys(model: Model, group: str, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """Return what the `chosen` kind of market or option keeps, so that only the kind changes.

    Where the model's own market was read from files, they gave its volatility and its step. A
    fitted market keeps all of its own, and GARCH its volatility if omega sets that.
    """
    if chosen.get("fitted_until"):
        return {}
    takes = {key for key in SHARED_KEYS[group] if chosen.get(key) is not None}
    if {"omega", "shocks", "fitted_until"} <= chosen.keys():
        takes = takes - {"volatility"} if chosen["omega"] else takes | {"volatility"}
    trained = model.experiment.to_keys()[group]
    measured = {
        "volatility": model.train_volatility,
        "steps_per_year": round(1 / model.regime.dt, 6),
    }
    found = {key: trained.get(key) for key in SHARED_KEYS[group] if key in takes}
    found |= {key: measured[key] for key in measured.keys() & found if found[key] is None}
    return {key: value for key, value in found.items() if value is not None}


def unlike_market(model: Model, experiment: Experiment, source: Source) -> list[str]:
    """Return the warnings that need the open test market."""
    return _other_step(model, experiment, source) + _seen_by_fit(model, source)


def _seen_by_fit(model: Model, source: Source) -> list[str]:
    until, start = getattr(model.experiment.market, "fitted_until", None), source.test_from
    if not (until and start and start[: len(until)] <= until):
        return []
    return [
        f"The training market was fitted to data until {until}, and this test starts on"
        f" {start[:10]}, so the fit has seen test dates. Fit with an earlier until, or lower"
        " market.test_fraction."
    ]


def _other_step(model: Model, experiment: Experiment, source: Source) -> list[str]:
    """Warn if the same steps now make another life."""
    trained, tested = (experiment.option.steps * one.regime.dt for one in (model, source))
    if math.isclose(trained, tested, rel_tol=SAME_LIFE):
        return []
    daily = min(model.regime.dt, source.regime.dt) > 1 / 367  # or a year may be of trading hours
    now, then = (in_time(one) if daily else f"{one:.3g} years" for one in (tested, trained))
    return [
        f"On this market the option's {experiment.option.steps} steps last {now}, and in training"
        f" they lasted {then}. See market.steps_per_year."
    ]


def check_same_assets(model: Model, experiment: Experiment) -> None:
    """Weights go by an asset's place, so a name that both markets have may not move."""
    trained, asked = model.experiment.asset_names, experiment.asset_names
    moved = any(name in asked and asked.index(name) != at for at, name in enumerate(trained))
    if model.learns and (len(trained) != len(asked) or moved):
        raise UserError(
            f"This checkpoint was trained on the assets {', '.join(trained)}, and cannot serve"
            f" {', '.join(asked)}. Give as many in the same order, or run dhlnn train on these."
        )


def check_servable(model: Model, experiment: Experiment) -> list[str]:
    """Refuse what the weights cannot serve, and return warnings of what they never met."""
    changed = differences(model.experiment, experiment)
    if not experiment.asset_names:  # its data will say, and are checked then
        experiment = experiment.on_assets(model.experiment.asset_names)
    check_same_assets(model, experiment)
    if model.learns and len(experiment.asset_names) > 1 and "policy.lattice" in changed:
        raise UserError(
            "With several assets, policy.lattice changes what the network sees. Train with it."
        )
    if model.learns and isinstance(experiment.option, PluginOption) and "option.steps" in changed:
        raise UserError(
            "This checkpoint's delta was regressed for other option.steps. Train for these."
        )
    if model.learns and model.experiment.market.quotes_options != experiment.market.quotes_options:
        raise UserError(
            f"This checkpoint was trained on market={model.experiment.market.name}, and cannot"
            f" serve market={experiment.market.name}, since a chain's paths bring their own"
            f" contracts. Run dhlnn train market={experiment.market.name} instead."
        )
    fixed = FIXED_BY_TRAINING if model.learns else ("method.", "train.")
    for key, (old, new) in changed.items():
        if key.startswith(fixed) and key not in FREE:
            name = key.removesuffix(".name")
            raise UserError(
                f"This checkpoint was trained with {name}={old} and cannot serve {name}={new}."
                f" Run dhlnn train {name}={new} instead."
            )
    if not model.learns:
        tuned = _stretched(experiment, changed, "The rule was tuned") * bool(len(model.weights))
        return changed_sources(model) + tuned
    if [one.asset for one in experiment.problem.stocks] != [
        one.asset for one in model.experiment.problem.stocks
    ]:
        raise UserError("This checkpoint trades other assets than assets.traded now names. Train.")
    model.frictions_served(experiment)
    for key, (turn, what) in TURNING_POINTS.items():
        if key in changed and math.prod(value - turn for value in changed[key]) <= 0:
            raise UserError(
                f"This checkpoint was trained with {key}={changed[key][0]:g}, and cannot serve"
                f" {what}. Run dhlnn train {key}={changed[key][1]:g} instead."
            )
    kept = sorted({*model.snapshots, model.epoch})
    if missing := [epoch for epoch in experiment.eval.epochs if epoch not in kept]:
        raise UserError(
            f"This checkpoint keeps the weights of epochs {kept}, not of {missing[0]}. Choose among"
            " them with eval.epochs, or train with eval.epochs set."
        )
    old, new = changed.get("market.test_fraction", (None, None))
    if old and new and new > old and not {"market.path", "market.name"} & changed.keys():
        raise UserError(
            f"market.test_fraction={new} would test on training paths. Keep it at {old}."
        )
    warnings = changed_sources(model) + _data_warnings(model, experiment.market, changed)
    trained_on = model.experiment.market
    folds = trained_on.folds if isinstance(trained_on, WalkedMarket) else 1
    if model.epoch < model.experiment.epochs or len(model.folds) < folds:
        stopped = f"Training stopped at epoch {model.epoch} of {model.experiment.epochs}"
        warnings.append(stopped + f", in fold {len(model.folds)} of {folds}" * (folds > 1) + ".")
    return warnings + _stretched(experiment, changed, "The weights were trained")


def _stretched(
    experiment: Experiment, changed: Mapping[str, tuple[Any, Any]], fitted: str
) -> list[str]:
    minds_premium = experiment.sees_wealth or experiment.risk.measure().needs_premium
    free = set(FREE) - set(PREMIUM_KEYS * minds_premium)
    keys = ", ".join(
        f"{key}={old}"
        for key, (old, _) in changed.items()
        if key.startswith((*STRETCHES, f"risk.{experiment.risk.objective}.")) and key not in free
    )
    return [f"{fitted} with {keys}. Training on the new values may do better."] * bool(keys)


def changed_sources(model: Model) -> list[str]:
    return [
        f"The source of the {part} has changed since training, so the figures may differ."
        for part in model.experiment.plugin_parts
        if not same_source(part.source, part.code.source)
    ]


def _data_warnings(model: Model, market: Market, changed: Iterable[str]) -> list[str]:
    warnings, trained_on = [], model.experiment.market
    keys = {key.removeprefix("market.") for key in changed if key.startswith("market.")}
    if market.split_moves and market.name == trained_on.name and keys.difference(SAME_DATES):
        warnings.append(
            "These are not the training data: check that the test dates are later ones."
        )
    if isinstance(market, WalkedMarket) and market.folds > 1 and "folds" in keys:
        warnings.append(
            "Nothing is trained anew: each fold is hedged by the checkpoint's latest model from"
            f" before it. To walk forward, run dhlnn train market.folds={market.folds}."
        )
    if model.regime.implied and getattr(market, "implied_column", "") is None:
        warnings.append(f"{NO_IMPLIED} Set market.implied_column.")
    return warnings
