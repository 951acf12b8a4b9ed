"""Warnings for the cells whose figures could mislead."""

import math
from collections.abc import Mapping

import numpy as np

from dhlnn_cli.evaluation.beliefs import Beliefs
from dhlnn_cli.evaluation.intervals import fewest_blocks
from dhlnn_cli.evaluation.scores import MEASURES, NEGLIGIBLE, Score
from dhlnn_cli.evaluation.units import bp, in_bp
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.options.basket import Basket
from dhlnn_cli.options.lookback import Lookback
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.options.regression import PROBED_STEPS, Regression
from dhlnn_cli.policies.scales import scales_of, usual_amounts
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.methods.base import BandMethod
from dhlnn_cli.training.methods.own import OwnMethod

MIN_PAYING_SHARE = 0.01
MIN_EFFECTIVE_PATHS = 50
WILD_TAIL = 0.5  # of the mean excess of lambda times the loss: past it, a weight has no variance
STEEPEST = 20  # of the aversion times a jump in the payoff
FAR_WORSE = 0.5  # deviations of the delta hedge's PNL
SLIGHT_BENEFIT = 0.002  # of the unhedged PNL's deviation
STEADY_SHARE = 0.025  # of the paths, which carry the entropic loss
COARSEST_LOT = 0.3  # of the delta's range
OUTSIZE_HEDGE = 3  # times its usual amount
OUTSIZE_FEE = 0.02  # of the largest position


def weak_formulas(experiment: Experiment) -> list[str]:
    """Warn of the formulas of the paper's presets, and of checkpoints in an older format."""
    option = experiment.option
    if not isinstance(option, Lookback):
        return []
    delta = (
        "The rules hold the delta of a lookback that is watched continuously, which weakens bsdh"
        " and flatters the rest. option.continuous_delta=false corrects that."
    )
    premium = (
        "The lookback's premium is approximate: 13% low at 1 step, and 0.3% at 30."
        " option.approximate_premium=false corrects that."
    )
    return [delta] * option.continuous_delta + [premium] * option.approximate_premium


def scaled_weights(experiment: Experiment) -> list[str]:
    if not (isinstance(option := experiment.option, Basket) and option.weights):
        return []
    given, shares = option.weights, option.shares(len(option.weights))
    if np.allclose(given, shares, rtol=1e-6):
        return []
    return [
        f"option.weights sum to {sum(given):g}, and are scaled to sum to 1: the basket holds"
        f" [{','.join(f'{one:.4g}' for one in shares)}]. Set option.scale_weights=false to keep"
        " them as they are."
    ]


def steep_payoff(experiment: Experiment) -> list[str]:
    """A binary pays a whole first price, which is vast at an aversion that suits a call."""
    risk, parts = experiment.risk, experiment.option.parts()
    step = max((abs(part.quantity) for part in parts if not part.continuous), default=0)
    if risk.objective != "entropic" or risk.aversion * step <= STEEPEST:
        return []
    return [
        f"The payoff jumps by {step:g}, so at this risk aversion paths too rare to train on set the"
        f" best hedge. Lower risk.aversion to {STEEPEST / 2 / step:g}, or the quantity."
    ]


def outsize_frictions(problem: Problem, regime: Regime) -> list[str]:
    """Such frictions were most likely given in a user's own shares and money."""
    active = [at for at, one in enumerate(problem.tradables) if one.frictions.active]
    found = []
    for at in active:
        if not (scales := scales_of(problem, regime, at)).size:
            continue
        tradable, shares = (
            problem.tradables[at],
            max(abs(scales.middle) + scales.size / 2, *scales.peaks),
        )
        keys, amount = tradable.key_prefixes[0], abs(usual_amounts(problem, regime)[at])
        largest = OUTSIZE_HEDGE * amount if tradable.optional else shares
        if tradable.lot and tradable.lot > largest * (1 + 1e-6):
            found.append(
                f"{keys}.lot={tradable.lot:g} is larger than any position that this book needs,"
                f" {largest:.3g} at most, so it can hardly be hedged. A lot counts shares for"
                " options on one share each: for lots of 50 against 1,000 shares, write"
                f" {keys}.lot=0.05."
            )
        if (fee := tradable.frictions.per_order) > OUTSIZE_FEE * shares:
            found.append(
                f"Each order pays {fee:g} times the first price, so hardly any is worth it."
                f" {keys}.fee and {keys}.minimum count in that price: for a fee of 1 against 100"
                " shares at 100, write 0.0001."
            )
    return list(dict.fromkeys(found))


def unsteady_under_a_fee(problem: Problem, regime: Regime, score: Score, remedy: str) -> list[str]:
    """Warn where the benchmarks find that a learned band's gap depends much on the seed."""
    pays = any(one.frictions.per_order for one in problem.tradables)
    if not pays or problem.risk.objective != "entropic":
        return []
    share = score.figures["effective_paths"] / score.figures["test_paths"]
    if share < STEADY_SHARE:
        cause = f"the entropic loss rests on {share:.1%} of the paths"
    elif (problem.frictions.lot or 0) > COARSEST_LOT * scales_of(problem, regime).size:
        cause, remedy = (
            "a lot is so large that there are only a few positions to hold",
            "use finer lots",
        )
    else:
        return []
    return [
        f"Training under a fee is unsteady here, since {cause}: the gap can pass 5%, and varies"
        f" with the seed. Compare several seeds, raise train.paths, or {remedy}."
    ]


def worse_than_delta(
    scores: Mapping[str, Score], method: str, measure: Measure, simulated: bool
) -> list[str]:
    excess = scores[method].paired[measure.column] - scores["bsdh"].paired[measure.column]
    significant = excess.value > max(excess.margin, NEGLIGIBLE)
    # One disastrous window inflates the margin too, so a bootstrap's own percentile also counts.
    nearly_always = not simulated and np.quantile(excess.replicates, 0.025) > NEGLIGIBLE
    # A wild hedge widens its own interval, and must not hide behind that.
    far = excess.value > max(
        FAR_WORSE * scores["bsdh"].figures["pnl_std"] ** measure.degree, NEGLIGIBLE
    )
    if not (significant or far or nearly_always):
        return []
    how = (
        "significantly"
        if significant
        else f"{'far' if far else 'mostly'}, though not significantly,"
    )
    remedy = (
        "Raise train.epochs, or train on the market that you test on."
        if simulated
        else "Look for bad rows in worst.csv, add data, or use a rule."
    )
    return [
        f"{method} is {how} worse than bsdh on the {measure.title}, which it"
        f" was trained for: by {in_bp(excess.value, degree=measure.degree)} {bp(measure.degree)}."
        f" {remedy}"
    ]


def cautions(
    scores: Mapping[str, Score], shown: list[str], paying_share: float, simulated: bool = True
) -> list[str]:
    """`scores` is by method, with the optimum where known. Only those `shown` are in the table."""
    found = []
    if paying_share < MIN_PAYING_SHARE:
        found.append(
            f"The payoff is zero on {1 - paying_share:.2%} of paths, so this cell is degenerate:"
            " there is next to nothing to hedge. Move a strike nearer to 1."
        )
    losses = {name: score.paired["entropic_loss"] for name, score in scores.items()}
    unhedged = losses.pop("unhedged")
    benefit = unhedged - min(losses.values(), key=lambda loss: loss.value)
    # An error inflated by a few disastrous unhedged paths is no sign that hedging is useless.
    margin = benefit.margin if simulated and not rests_on_few_paths(scores["unhedged"]) else 0
    slight = SLIGHT_BENEFIT * scores["unhedged"].figures["pnl_std"]
    if benefit.value <= max(margin, slight, NEGLIGIBLE):
        found.append(
            "Not hedging is as good as the best method here, within the error of the entropic loss."
            " Hedging pays at a lower cost or a higher risk.aversion."
        )
    few = [
        f"{name} (about {scores[name].figures['effective_paths']:.0f})"
        for name in shown
        if rests_on_few_paths(scores[name])
    ]
    if few:
        found.append(
            f"A few paths carry the entropic loss of {', '.join(few)}, so that figure and its error"
            " are unreliable. Lower risk.aversion"
            + (", or read the shortfall." if simulated else ". worst.csv lists those paths.")
        )
    return found


def few_dates(scores: Mapping[str, Score], shown: list[str], risk: Risk, block: int) -> list[str]:
    """Say why a figure on recorded prices has no interval, or one that cannot be relied on."""
    entropic, shortfall = (scores["bsdh"].paired[name] for name in MEASURES)
    if math.isnan(entropic.margin):
        return [
            f"No error or interval is given, and no lead is significant: the test has under"
            f" {fewest_blocks()} independent stretches, so a 95% interval would often miss. It"
            f" needs {fewest_blocks() * block:,} test dates. Add data, or raise"
            " market.test_fraction."
        ]
    found = []
    if math.isnan(shortfall.margin):
        found.append(
            f"The shortfall has no error or interval, since its tail needs"
            f" {fewest_blocks(1 - risk.es_level) * block:,} test dates. Lower risk.es_level."
        )
    if any(_tail_index(scores[name], risk) > WILD_TAIL for name in shown if name != "unhedged"):
        found.append(
            "At this risk.aversion the entropic loss is set by rare events, and a worse one than"
            " any in these dates would move it far outside its interval. Lower risk.aversion."
        )
    return found


def _tail_index(score: Score, risk: Risk) -> float:
    """Return Hill's index of the weights exp(-lambda PNL) on the worst tenth of the paths."""
    worst = score.sample[: len(score.sample) // 10 + 1]
    return risk.aversion * float(worst[-1] - worst.mean())


def rests_on_few_paths(score: Score) -> bool:
    figures = score.figures
    return figures["effective_paths"] < min(MIN_EFFECTIVE_PATHS, figures["test_paths"] / 2)


def regressed_delta(experiment: Experiment) -> list[str]:
    if not isinstance(option := experiment.option, PluginOption):
        return []
    if option.has_own_delta:
        return [
            f"The {option.plugin} gives its own delta, which bsdh holds. Its premium is the mean"
            " payoff."
        ]
    probed = isinstance(fit := option.regression, Regression) and not fit.on_last_price
    blind = probed and option.steps > PROBED_STEPS
    rough = (
        f" Past {PROBED_STEPS} steps, that delta is rough for a payoff on the whole path." * blind
    )
    return [
        f"The {option.plugin} has no formula, so bsdh and the other rules hold a delta that is"
        f" regressed on training paths, and the premium is the mean payoff.{rough}"
    ]


def misjudged_correlation(method: str, beliefs: Beliefs, market: Regime) -> list[str]:
    if not beliefs.correlation:
        return []
    apart = np.abs(np.subtract(beliefs.correlation, market.correlation))
    first, second = np.unravel_index(apart.argmax(), apart.shape)
    believed, true = (one[first][second] for one in (beliefs.correlation, market.correlation))
    return [
        f"{method} keeps the correlation that it was trained with: {believed:.2f} between assets"
        f" {first} and {second}, where the market now has {true:.2f}. The other rows, the premium"
        " and any optimum know the true one."
    ] * bool(apart.max() >= 0.005)


def unused_keys(experiment: Experiment) -> list[str]:
    shape, method = experiment.policy, experiment.method
    if not (plugin := shape.part("network", shape.network)) or not method.learns:
        return []
    if isinstance(method, OwnMethod):
        return [f"{method.name} has a network of its own, so policy.network has no effect on it."]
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
