"""One policy's figures on one set of test paths."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.evaluation.intervals import USUAL_TAIL, Estimate
from dhlnn_cli.evaluation.resampling import BatchMeans, Resampler, standard_error
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.problem.measures.entropic import effective_sample_size, entropic_loss
from dhlnn_cli.problem.measures.shortfall import expected_shortfall
from dhlnn_cli.problem.risk import Risk

HISTOGRAM_SAMPLE = 10_000
FAR_TAIL = 0.99
NEGLIGIBLE = 1e-9  # of the first price: a smaller difference is rounding
MEASURES = ("entropic_loss", "expected_shortfall")
TRAINED_FOR = "objective_with_premium"
"""The column by which methods are shown and ranked. The column `objective` has no premium, unless
the measure `needs_premium`."""
WITH_MARGIN = (*MEASURES, TRAINED_FOR, "mean_gains", "gap")


@dataclass(frozen=True, eq=False)
class Outcome:
    """Each has a float64 entry for each test path, as in `Account`.

    `errors` is the sum of the squared daily errors against an option's quotes, or zero. `by_stock`
    has instead the means over the paths of each stock's turnover, trades and costs, [3, stocks].
    """

    pnl: Tensor
    premium: Tensor
    control_variate: Tensor
    turnover: Tensor
    trades: Tensor
    costs: Tensor
    gains: Tensor
    errors: Tensor
    hedge_orders: Tensor
    by_stock: Tensor | None = None

    @property
    def nbytes(self) -> int:
        return sum(values.nbytes for values in self._by_path)

    @property
    def _by_path(self) -> list[Tensor]:
        return [values for name, values in vars(self).items() if name != "by_stock"]

    def select(self, which: Tensor) -> "Outcome":
        return Outcome(*(values[which] for values in self._by_path))


@dataclass(frozen=True)
class Score:
    """`figures` are the table's numbers, and `sample` evenly spaced order statistics of PNL.

    `paired` has each of `MEASURES`, and any other `objective`, as used to compare methods. On a
    simulated market the entropic loss there has that variate's mean added: zero in expectation, it
    cancels most sampling noise.
    """

    figures: dict[str, float]
    paired: dict[str, Estimate]
    sample: np.ndarray
    gains: Estimate | None = None


def score(outcome: Outcome, measure: Risk, resampler: Resampler, without_option: float) -> Score:
    pnl, aversion, count = outcome.pnl, measure.aversion, resampler.independent_samples
    entropic = entropic_loss(pnl, aversion).item()
    entropic_replicates = resampler.entropic(pnl, aversion)
    shortfall = Estimate(
        expected_shortfall(pnl, measure.es_level).item(),
        resampler.shortfall(pnl, measure.es_level).numpy(),
        count,
    )
    steadied = Estimate(entropic, entropic_replicates.numpy(), count)
    if isinstance(resampler, BatchMeans):
        replicates = entropic_replicates + resampler.mean(outcome.control_variate)
        steadied = Estimate(
            entropic + outcome.control_variate.mean().item(), replicates.numpy(), count
        )
    bare = pnl - outcome.premium
    gains = Estimate(outcome.gains.mean().item(), resampler.mean(outcome.gains).numpy(), count)
    figures = {
        "entropic_loss": entropic,
        "entropic_loss_se": standard_error(entropic_replicates.numpy()),
        "expected_shortfall": shortfall.value,
        "expected_shortfall_se": shortfall.error,
        "shortfall_99": expected_shortfall(pnl, FAR_TAIL).item(),
        "worst_loss": -pnl.min().item(),
        "pnl_mean": pnl.mean().item(),
        "pnl_std": pnl.std().item(),
        "price": entropic_loss(bare, aversion).item() - without_option,
        "price_se": standard_error(resampler.entropic(bare, aversion).numpy()),
        "turnover": outcome.turnover.mean().item(),
        "trades": outcome.trades.mean().item(),
        "hedge_orders": outcome.hedge_orders.mean().item(),
        "effective_paths": effective_sample_size(pnl, aversion),
        "test_paths": len(pnl),
        "mean_gains": gains.value,
        "mean_gains_se": gains.error,
    }
    paired, objective = dict(zip(MEASURES, (steadied, shortfall), strict=True)), measure.measure()
    if objective.column == "objective":
        paired["objective"] = _estimate(objective, pnl, resampler)
    if objective.needs_premium:
        bare, error = pnl, paired["objective"].error
    elif objective.column == "expected_shortfall":
        error = standard_error(resampler.shortfall(bare, measure.es_level).numpy())
    elif objective.column == "entropic_loss":
        error = figures["price_se"]
    else:
        error = _estimate(objective, bare, resampler).error
    figures |= {"objective": objective.of(bare).item(), "objective_se": error}
    if resampler.in_blocks:
        paired = on_blocks(paired, measure)
        figures |= {f"{name}_se": one.error for name, one in paired.items() if name in MEASURES}
        if math.isnan(paired[objective.column].error):
            figures["objective_se"] = math.nan
        if math.isnan(paired["entropic_loss"].error):
            figures |= dict.fromkeys(("price_se", "mean_gains_se"), math.nan)
    size = min(len(pnl), HISTOGRAM_SAMPLE)
    ranks = ((np.arange(size) + 0.5) * len(pnl) / size).astype(int)
    sample = np.sort(pnl.to(torch.float32).numpy())[ranks]
    return Score(figures | for_reading(figures, paired, measure), paired, sample, gains)


def for_reading(
    figures: Mapping[str, float], paired: Mapping[str, Estimate], risk: Risk
) -> dict[str, float]:
    """Return the objective with the premium, and the half-widths of the 95% intervals."""
    own = paired[column := risk.measure().column]
    found = {TRAINED_FOR: own.value, f"{TRAINED_FOR}_se": own.error}
    if column in MEASURES:  # with no control variate, which only a difference takes
        found = {TRAINED_FOR: figures[column], f"{TRAINED_FOR}_se": figures[f"{column}_se"]}
    known, estimates = {**figures, **found}, {**paired, TRAINED_FOR: own}
    return found | {
        f"{name}_margin": margin_of(estimates, name, known[f"{name}_se"])
        for name in WITH_MARGIN
        if f"{name}_se" in known
    }


def margin_of(paired: Mapping[str, Estimate], name: str, error: float) -> float:
    """Return the half-width of the 95% interval of the figure in that column."""
    return paired.get(name, paired[MEASURES[0]]).margin_at(error)


def on_blocks(estimates: dict[str, Estimate], risk: Risk) -> dict[str, Estimate]:
    """Return the same figures, with the intervals that recorded prices allow."""
    return {
        name: one.on_blocks(1 - risk.es_level if name == "expected_shortfall" else USUAL_TAIL)
        for name, one in estimates.items()
    }


def _estimate(measure: Measure, pnl: Tensor, resampler: Resampler) -> Estimate:
    value = measure.of(pnl).item()
    if measure.takes_mass:
        replicates = value + resampler.mean(measure.influence(pnl)).numpy()
    else:
        replicates = resampler.of_any(measure.of, pnl).numpy()
    return Estimate(value, replicates, resampler.independent_samples)


def gain(hedged: Outcome, delta: Outcome) -> float:
    """Return Hull and White's gain, the share of the delta's squared daily errors that is
    removed."""
    total = delta.errors.sum().item()
    return 1 - hedged.errors.sum().item() / total if total else math.nan


def gap(
    hedged: Score, optimal: Score, delta: Score, column: str = "entropic_loss"
) -> tuple[float, float]:
    """Return (own - optimal) / (delta - optimal) in that measure, and its standard error.

    Both are NaN where delta hedging cannot be told from the optimum, as when nothing is at stake.
    """
    excess, unit = (x.paired[column] - optimal.paired[column] for x in (hedged, delta))
    if unit.value <= max(unit.margin, NEGLIGIBLE):
        return math.nan, math.nan
    ratio = excess.value / unit.value
    return ratio, standard_error(excess.replicates - ratio * unit.replicates) / unit.value
