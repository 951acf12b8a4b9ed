"""Which contender is best in each setting, how far to trust that, and the answer in a sentence."""

import math
from collections import Counter
from dataclasses import dataclass
from enum import StrEnum
from functools import cmp_to_key
from typing import Any

import pandas as pd

from dhlnn_cli.errors import listed
from dhlnn_cli.evaluation.scores import NEGLIGIBLE
from dhlnn_cli.evaluation.units import bp, in_bp
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.problem.measures.entropic import Entropic
from dhlnn_cli.problem.measures.shortfall import Shortfall
from dhlnn_cli.reports.comparison import Comparison, Contenders, objective_of
from dhlnn_cli.reports.over_seeds import on_shared_paths, paired
from dhlnn_cli.reports.style import method_order

TIE = 0.01  # of the leader's own lead over the plain hedge
OUTCOMES_NAMED = 3


class Verdict(StrEnum):
    SIGNIFICANT = "significant"
    TIE = "tie"
    ONE_SEED = "not significant: one seed"
    FEW_DATES = "not significant: too few dates"
    NOT_SIGNIFICANT = "not significant"


@dataclass(frozen=True)
class Lead:
    value: float
    margin: float
    verdict: Verdict


def lead_of(contenders: Contenders, first: str, other: str, measure: str) -> Lead:
    """Return how far `first` is ahead of `other`. The verdict is the same from either side."""
    value, margin = paired(contenders, other, first, measure)
    # Beside a rolling hedge every method is far ahead of the delta.
    plain = "delta_gamma" if {"gamma_band", "delta_gamma"} <= contenders.keys() else "bsdh"
    leader = first if value >= 0 else other
    over_plain = min(paired(contenders, one, leader, measure)[0] for one in {plain, "bsdh"})
    if abs(value) <= NEGLIGIBLE or abs(value) < TIE * over_plain:
        return Lead(value, margin, Verdict.TIE)
    if math.isnan(margin):
        return Lead(value, margin, Verdict.FEW_DATES)
    if _trained_once(contenders[first], contenders[other]):
        return Lead(value, margin, Verdict.ONE_SEED)
    significant = abs(value) > margin
    return Lead(value, margin, Verdict.SIGNIFICANT if significant else Verdict.NOT_SIGNIFICANT)


def _trained_once(ones: pd.DataFrame, others: pd.DataFrame) -> bool:
    """Then the interval leaves out the luck of training, which can reverse a lead between two."""
    if not (ones["learned"].all() and others["learned"].all()):
        return False
    pair = on_shared_paths(ones, others) or (ones, others)
    # A checkpoint that is tested under several seeds was still trained once.
    return any(rows.get("checkpoint", rows.index).nunique() < 2 for rows in pair)


@dataclass(frozen=True)
class Standing:
    """One setting by one measure. `tied` has the best and all that tie with it.

    It is `clear` if the best leads each of the rest significantly.
    """

    setting: dict[str, Any]
    measure: Measure
    trained_for: bool
    best: str
    runner_up: str
    lead: Lead
    over_delta: Lead
    tied: list[str]
    clear: bool
    optimal_price: float
    trained_once: bool

    def outcome(self) -> str:
        if len(self.tied) > 1:
            return f"{listed(sorted(self.tied, key=lambda name: (method_order(name), name)))} tie"
        if self.lead.verdict == Verdict.SIGNIFICANT:
            return f"{self.best} is best"
        if self.lead.verdict == Verdict.FEW_DATES:
            return f"{self.best} leads {self.runner_up} on dates too few to tell"
        return f"{self.best} leads {self.runner_up} but not significantly"


def standings(comparison: Comparison) -> list[Standing]:
    return [
        _standing(setting, contenders, measure)
        for setting, contenders in comparison.settings
        if comparison.is_finished(contenders)
        for measure in _ranked_by(contenders)
    ]


def _ranked_by(contenders: Contenders) -> list[Measure]:
    objective = objective_of(contenders)
    usual = (Entropic(objective.risk), Shortfall(objective.risk))
    return list({measure.name: measure for measure in (*usual, objective)}.values())


def _standing(setting: dict[str, Any], contenders: Contenders, ranked_by: Measure) -> Standing:
    measure = ranked_by.column
    # The optimum is the yardstick, not a contender.
    rivals = [label for label in contenders if label != "optimal"]

    def order(first: str, other: str) -> int:
        """Of policies that act alike, the simplest comes first."""
        excess = paired(contenders, first, other, measure)[0]
        return (
            int(math.copysign(1, excess)) if excess else method_order(other) - method_order(first)
        )

    best, *others = sorted(rivals, key=cmp_to_key(order))
    leads = {other: lead_of(contenders, best, other, measure) for other in others}
    verdicts = {lead.verdict for lead in leads.values()}
    return Standing(
        setting,
        ranked_by,
        ranked_by.name == objective_of(contenders).name,
        best,
        runner_up=others[0],
        lead=leads[others[0]],
        over_delta=lead_of(contenders, best, "bsdh", measure),
        tied=[best, *(other for other in others if leads[other].verdict == Verdict.TIE)],
        clear=verdicts - {Verdict.TIE} == {Verdict.SIGNIFICANT},
        optimal_price=contenders["bsdh"]["optimal_price"].iloc[0],
        trained_once=_trained_once(contenders[best], contenders[others[0]])
        and not math.isnan(leads[others[0]].margin),
    )


def ranking_rows(found: list[Standing]) -> pd.DataFrame:
    """Return the rows of `ranking.csv`."""
    if not found:
        return pd.DataFrame(columns=["measure", "best", "runner_up", "lead", "lead_margin"])
    return pd.DataFrame(
        {
            **one.setting,
            "measure": one.measure.column,
            "best": one.best,
            "runner_up": one.runner_up,
            "lead": one.lead.value,
            "lead_margin": one.lead.margin,
            "optimal_price": one.optimal_price,
            "significant": one.lead.verdict == Verdict.SIGNIFICANT,
            "verdict": str(one.lead.verdict),
        }
        for one in found
    )


def answer(found: list[Standing]) -> str:
    trained = [one for one in found if one.trained_for]
    outcomes = Counter(one.outcome() for one in trained).most_common()
    if len(outcomes) == 1:
        who = outcomes[0][0] + {1: "", 2: " in both settings"}.get(
            len(trained), f" in all {len(trained)} settings"
        )
    else:
        (first, count), *rest = outcomes[:OUTCOMES_NAMED]
        clauses = [f"{first} in {count} of {len(trained)} settings"]
        clauses += [f"{outcome} in {count}" for outcome, count in rest]
        who = ", ".join(clauses) + ", and the rest vary" * (len(outcomes) > OUTCOMES_NAMED)
    if len({one.measure.name for one in trained}) > 1:
        return f"By the measure that it was trained for, {who}."
    return f"By {trained[0].measure.title}, {who}; {_against_delta(trained)}."


def _against_delta(trained: list[Standing]) -> str:
    leads = [one.over_delta for one in trained]
    if all(lead.verdict == Verdict.TIE for lead in leads):
        return "nothing beats delta hedging (bsdh)"
    values = [lead.value for lead in leads]
    degree = trained[0].measure.degree
    span = " to ".join(
        dict.fromkeys(in_bp(end, degree=degree) for end in (min(values), max(values)))
    )
    doubtful = sum(lead.verdict != Verdict.SIGNIFICANT for lead in leads)
    where = f" in {doubtful} of the settings" * (doubtful < len(leads))
    caveat = f", which is not significant{where}" * bool(doubtful)
    return f"the lead over delta hedging (bsdh) is {span} {bp(degree)}{caveat}"
