"""This module says what a reader must know of a cell that has a user's own parts."""

from collections.abc import Mapping

from dhlnn_cli.evaluation.scores import NEGLIGIBLE, Score
from dhlnn_cli.evaluation.units import bp, in_bp
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.options.regression import PROBED_STEPS
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.methods.base import BandMethod, LearnedMethod


def regressed_delta(experiment: Experiment) -> list[str]:
    if not isinstance(option := experiment.option, PluginOption):
        return []
    blind = option.steps > PROBED_STEPS and not getattr(option.regression, "on_last_price", False)
    rough = (
        f" Past {PROBED_STEPS} steps, that delta is rough for a payoff on the whole path." * blind
    )
    return [
        f"The {option.plugin} has no formula, so bsdh and the other rules hold a delta that is"
        f" regressed on training paths, and the premium is the mean payoff.{rough}"
    ]


def unused_keys(experiment: Experiment) -> list[str]:
    shape, method = experiment.policy, experiment.method
    if not (plugin := shape.part("network", shape.network)) or not isinstance(
        method, LearnedMethod
    ):
        return []
    if not isinstance(method, BandMethod):
        return [f"{method.name} feeds on its own position, so it keeps the built-in network."]
    return [
        f"policy.{key} sizes the built-in network, and has no effect on the {plugin}."
        for key in ("width", "depth")
        if getattr(shape, key) not in (getattr(PolicySettings(), key), plugin.get(key))
    ]


def owed_to_gains(scores: Mapping[str, Score], method: str, measure: Measure) -> list[str]:
    """On a market that may have a drift, a lead can be a bet on it and no better hedge."""
    hedged, delta = scores[method], scores["bsdh"]
    assert hedged.gains is not None
    assert delta.gains is not None
    lead, gains = (
        delta.paired[measure.column] - hedged.paired[measure.column],
        hedged.gains - delta.gains,
    )
    if gains.value <= max(gains.margin, NEGLIGIBLE):
        return []
    return [
        f"{method} leads bsdh by {in_bp(lead.value, degree=measure.degree)} {bp(measure.degree)} in"
        f" {measure.title}, and its mean gains are {in_bp(gains.value, gains.margin)}"
        " bp higher. Those are a bet on this market's drift, and not a better hedge."
    ]
