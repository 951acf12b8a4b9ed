"""A model is tested beside the baselines, at each test volatility and evaluated epoch."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import fmean

import numpy as np
import torch

from dhlnn_cli.evaluation.attribution import attribution_rows
from dhlnn_cli.evaluation.backtest import Backtest, Contender, KnownOutcomes, backtest
from dhlnn_cli.evaluation.baselines import rules_for, shown_methods
from dhlnn_cli.evaluation.beliefs import Beliefs
from dhlnn_cli.evaluation.breakdowns import Breakdown, Row, by_asset
from dhlnn_cli.evaluation.cautions import (
    cautions,
    few_dates,
    misjudged_correlation,
    outsize_frictions,
    owed_to_gains,
    regressed_delta,
    scaled_weights,
    steep_payoff,
    unsteady_under_a_fee,
    unused_keys,
    weak_formulas,
    worse_than_delta,
)
from dhlnn_cli.evaluation.model_value import estimated_value, exact_value
from dhlnn_cli.evaluation.overrides import check_same_assets
from dhlnn_cli.evaluation.resampling import BatchMeans, BlockBootstrap, Resampler
from dhlnn_cli.evaluation.scores import Score, gain, gap, margin_of, score
from dhlnn_cli.markets.base import SimulatedMarket, Source
from dhlnn_cli.optimum import solve as optimum
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.policies.rules import Threshold
from dhlnn_cli.recorded.base import Replay
from dhlnn_cli.training.checks import check_on_device
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.model import Model
from dhlnn_cli.training.preparing import prepared

COLUMNS = (
    "method market option strike cost risk_aversion train_volatility test_volatility epoch seed"
    " entropic_loss entropic_loss_se expected_shortfall expected_shortfall_se pnl_mean pnl_std"
    " price turnover optimal_price gap gap_se price_se effective_paths test_paths"
    " objective objective_se model_value model_value_se mean_gains mean_gains_se"
    " trades threshold_width gain life hedge_orders regressed"
    " objective_with_premium objective_with_premium_se objective_with_premium_margin"
    " entropic_loss_margin expected_shortfall_margin mean_gains_margin gap_margin trading_seconds"
    " optimal_objective shortfall_99 worst_loss"
).split()
REFERENCE = "the optimum"


@dataclass
class Evaluation:
    """`rows` are those of `metrics.csv`, and `scores` has one entry for each.

    `breakdowns` has the rows of the further files, such as `assets.csv`, at the last epoch.
    """

    rows: list[Row] = field(default_factory=list)
    scores: list[Score] = field(default_factory=list)
    breakdowns: dict[str, list[Row]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    export: dict[str, np.ndarray] | None = None


def tested_volatilities(experiment: Experiment, source: Source) -> list[float]:
    grid = experiment.eval.volatilities if experiment.market.simulated else ()
    return list(dict.fromkeys(grid)) or [source.test_volatility]


def tested_epochs(experiment: Experiment, model: Model) -> list[int]:
    return experiment.eval_epochs if experiment.eval.epochs else [model.epoch]


def evaluate(
    model: Model,
    experiment: Experiment,
    source: Source,
    device: torch.device,
    known: KnownOutcomes | None = None,
) -> Evaluation:
    known = known or KnownOutcomes()
    check_same_assets(model, experiment := experiment.on_assets(source.asset_names))
    check_on_device(model, experiment, source, device)
    of_contract = (scaled_weights, weak_formulas, steep_payoff)
    result = Evaluation(warnings=[one for check in of_contract for one in check(experiment)])
    if experiment.eval.volatilities and not experiment.market.simulated:
        result.warnings.append(
            "eval.volatilities has no meaning on recorded prices. See the volatility quartiles."
        )
    volatilities, epochs = tested_volatilities(experiment, source), tested_epochs(experiment, model)
    for volatility in volatilities:
        ready = prepared(experiment, source, volatility)
        found = _evaluate_at(result, model, ready, source, device, volatility, epochs, known)
        place = f"Test volatility {volatility:g}: " if len(volatilities) > 1 else ""
        result.warnings += [place + caution for caution in found]
    result.warnings[:0] = regressed_delta(ready) + unused_keys(ready)
    result.warnings[:0] = outsize_frictions(ready.problem, model.regime)
    return result


def _evaluate_at(
    result: Evaluation,
    model: Model,
    experiment: Experiment,
    source: Source,
    device: torch.device,
    volatility: float,
    epochs: list[int],
    known: KnownOutcomes,
) -> list[str]:
    """Add one test volatility's rows to `result`, and return its cautions."""
    problem, method, measure = experiment.problem, experiment.method.name, experiment.risk.measure()
    tested = tested_volatilities(experiment, source)
    away = any(not math.isclose(one, model.train_volatility, rel_tol=1e-3) for one in tested)
    away |= experiment.market.name != model.experiment.market.name
    by_fold = [rules_for(experiment, fold, away) for fold in source.folds]
    rules = list(by_fold[0])
    names = list(dict.fromkeys([method, *rules]))

    def key(name: str, epoch: int) -> Hashable:
        return (name, epoch) if name == method and model.learns else name

    models = [model.for_dates_from(fold.test_from) for fold in source.folds]
    beliefs = [Beliefs.of(one.regime, source, experiment.eval.freeze_volatility) for one in models]
    # The rules beside it know the true correlation, to show what misjudging it costs.
    informed = [replace(one, correlation=()) for one in beliefs]
    contenders: dict[Hashable, list[Contender]] = {
        name: [Contender(one[name], belief) for one, belief in zip(by_fold, informed, strict=True)]
        for name in rules
    }
    for epoch in epochs:
        contenders[key(method, epoch)] = [
            Contender(one.policy(experiment, epoch), belief, problem.tradables)
            for one, belief in zip(models, beliefs, strict=True)
        ]
    law, without_option, least = experiment.law(volatility), 0.0, math.nan
    if law:
        without_option = optimum.risk_without_option(problem, law)
        if experiment.optimal_law(volatility):
            contenders[REFERENCE] = [Contender(optimum.optimal_policy(problem, law))]
            least = optimum.optimal_risk(problem, law)

    export = key(method, epochs[-1]) if experiment.eval.export and result.export is None else None
    chunks = source.test_paths(experiment.eval.paths, experiment.seed, volatility)
    paths = (
        experiment.market,
        source.fingerprint,
        experiment.eval.paths,
        experiment.seed,
        volatility,
    )
    setting, yardsticks = (paths, problem, tuple(informed), device), {*rules, REFERENCE} - {method}
    ready = {name: one for name, one in known.of(setting).items() if name in yardsticks}
    test = backtest(
        {name: one for name, one in contenders.items() if name not in ready}, chunks, device, export
    )
    test.outcomes.update(ready)
    known.keep(setting, {name: one for name, one in test.outcomes.items() if name in yardsticks})
    result.export = result.export or test.export
    resampler = resampler_for(test, source, experiment.seed)
    scores = {
        name: known.score(one, partial(score, one, experiment.risk, resampler, without_option))
        for name, one in test.outcomes.items()
    }

    value, value_error = _model_value(experiment, volatility, test)
    cell = {
        "market": experiment.market.name,
        "option": experiment.option.name,
        "strike": getattr(experiment.option, "strike", math.nan),
        "cost": fmean(one.cost for one in problem.stocks)
        if experiment.assets.cost
        else experiment.cost,
        "regressed": isinstance(option := experiment.option, PluginOption)
        and not option.has_own_delta,
        "risk_aversion": experiment.risk.aversion,
        "train_volatility": model.train_volatility,
        "test_volatility": volatility,
        "seed": experiment.seed,
        "life": experiment.option.steps * source.regime.dt,
        "trading_seconds": experiment.option.steps * source.step_seconds,
        "optimal_price": math.nan if optimum.needs_wealth(problem) else least - without_option,
        "optimal_objective": least if optimum.needs_wealth(problem) else math.nan,
        "model_value": value,
        "model_value_se": value_error,
        "gap": math.nan,
        "gap_se": math.nan,
    }
    if experiment.market.quotes_options:
        cell |= {"option": "listed", "strike": math.nan}
    for epoch in epochs:
        for name in names:
            scored = scores[key(name, epoch)]
            row: Row = {**cell, "method": name, "epoch": epoch, **scored.figures}
            row["gain"] = gain(test.outcomes[key(name, epoch)], test.outcomes["bsdh"])
            latest = contenders[key(name, epoch)][-1].policy
            row["threshold_width"] = latest.width if isinstance(latest, Threshold) else math.nan
            if REFERENCE in scores:
                ends = (scores[REFERENCE], scores["bsdh"])
                row["gap"], row["gap_se"] = gap(scored, *ends, measure.column)
            row["gap_margin"] = margin_of(scored.paired, "gap", row["gap_se"])
            result.rows.append({column: row[column] for column in COLUMNS})
            result.scores.append(scored)

    last = {name: key(name, epochs[-1]) for name in names}
    compared = last | ({REFERENCE: REFERENCE} if REFERENCE in scores else {})
    final = {name: scores[at] for name, at in compared.items()}
    shown = shown_methods(
        method, {name: one.paired[measure.column].value for name, one in final.items()}
    )
    if isinstance(source, Replay):
        result.breakdowns = Breakdown(test, last, experiment, source).tables(shown)
        if result.export and test.windows is not None:
            result.export |= source.recording.labels(test.windows.numpy())
    if len(source.asset_names) > 1:
        rows = result.breakdowns.get("assets", []) + by_asset(test, last, problem, volatility)
        result.breakdowns["assets"] = rows
        if result.export:
            result.export["assets"] = np.array(source.asset_names)
    if experiment.eval.attribution:
        chunks = source.test_paths(experiment.eval.paths, experiment.seed, volatility)
        each = {name: contenders[last[name]] for name in shown}
        rows = attribution_rows(each, chunks, device, volatility)
        result.breakdowns["attribution"] = result.breakdowns.get("attribution", []) + rows
    simulated = not isinstance(source, Replay)
    found = worse_than_delta(final, method, measure, simulated) if model.learns else []
    if model.learns and simulated:
        found += unsteady_under_a_fee(problem, model.regime, final[method], "lower risk.aversion")
    found[:0] = misjudged_correlation(method, beliefs[-1], source.regime)
    if experiment.eval.optimum and (reason := experiment.why_no_optimum(volatility)):
        found.append(f"eval.optimum gives no gap here, since {reason}.")
    found += owed_to_gains(final, method, measure) if test.drift_unknown else []
    found += cautions(final, shown, test.paying_share, simulated)
    if source.block_length:
        found += few_dates(final, shown, experiment.risk, source.block_length)
    return found


def _model_value(experiment: Experiment, volatility: float, test: Backtest) -> tuple[float, float]:
    """Return it with its standard error, which is zero where there is a formula."""
    if not isinstance(market := experiment.market, SimulatedMarket):
        return math.nan, math.nan
    exact = exact_value(experiment.problem.liability, market.at_volatility(volatility))
    if exact is None:
        return estimated_value(test.driftless_payoff, test.outcomes["bsdh"].control_variate)
    return exact, 0.0


def resampler_for(test: Backtest, source: Source, seed: int) -> Resampler:
    if test.periods is None or source.block_length is None:
        return BatchMeans(len(test.first_volatility))
    return BlockBootstrap(test.periods, source.block_length, seed)
