"""A sweep's rows are compared within each setting, by means over seeds and paired differences."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from dhlnn_cli.evaluation.baselines import CLASSICAL, best_rule
from dhlnn_cli.evaluation.intervals import student_quantile
from dhlnn_cli.evaluation.scores import MEASURES, Score
from dhlnn_cli.evaluation.units import in_time
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.reports.style import method_order
from dhlnn_cli.reports.tables import plain

SETTING_COLUMNS = (
    "market option strike cost risk_aversion train_volatility test_volatility epoch".split()
)
UNWRITTEN = ["simulated", "learned", "score", "timeline", "history", "experiment"]
# Keys that often just follow another one, in the order in which they give way.
FOLLOWERS = (
    "train.epochs market.volatility eval.volatilities eval.epochs train_volatility"
    " test_volatility risk_aversion strike"
).split()


def interval(
    values: Sequence[float], margins: Sequence[float], fresh_test_paths: bool
) -> tuple[float, float]:
    """Return the mean over seeds and its 95% half-width, from each seed's value and own half-width.

    On a simulated market each seed has its own test paths, so the spread over seeds is the whole
    error. Recorded test paths are the same for every seed, and their error adds to that spread.
    """
    if len(values) == 1:
        return values[0], margins[0]
    over_seeds = student_quantile(len(values)) * np.std(values, ddof=1) / math.sqrt(len(values))
    return float(np.mean(values)), math.hypot(
        over_seeds, 0 if fresh_test_paths else np.mean(margins)
    )


def groups(frame: pd.DataFrame, keys: list[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """Return rows that agree on `keys`, in order of first appearance; all of them if there is no
    key."""
    if frame.empty:
        return
    identity = [tuple(map(repr, values)) for values in frame[keys].to_numpy(object)]
    for _, rows in frame.groupby(pd.Series(identity, frame.index), sort=False):
        yield {key: rows[key].iloc[0] for key in keys}, rows


def objective_of(contenders: dict[str, pd.DataFrame]) -> Measure:
    measure: Measure = contenders["bsdh"]["experiment"].iloc[0].risk.measure()
    return measure


def measures_of(contenders: dict[str, pd.DataFrame]) -> list[str]:
    return list(dict.fromkeys([*MEASURES, objective_of(contenders).column]))


def describe_setting(setting: dict[str, Any]) -> str:
    return ", ".join(f"{key} {plain(value)}" for key, value in setting.items() if plain(value))


@dataclass(frozen=True)
class Comparison:
    """`table` is `summary.csv` with the `UNWRITTEN` columns."""

    table: pd.DataFrame
    extra_columns: list[str]
    n_cells: int
    problems: list[tuple[str, str, str]]
    """These are the folder, status and error of each cell that is not done."""
    warnings: dict[str, list[str]]
    notes: list[str]
    swept_methods: set[str]
    more_seeds: str | None
    """This is the command for the same sweep over several seeds, where it is known."""

    @cached_property
    def _done(self) -> pd.DataFrame:
        return self.table[self.table["status"] == "done"]

    @cached_property
    def _setting_columns(self) -> list[str]:
        extra = [key for key in self.extra_columns if not key.startswith(("method.", "checkpoint"))]
        return [*SETTING_COLUMNS, *extra]

    @cached_property
    def keys(self) -> list[str]:
        """Return the fewest columns that tell the settings apart."""

        def count(keys: list[str]) -> int:
            return len({tuple(map(repr, values)) for values in self._done[keys].to_numpy(object)})

        keys = [key for key in self._setting_columns if count([key]) > 1]
        for follower in FOLLOWERS:
            others = [key for key in keys if key != follower]
            keys = others if count(others) == count(keys) else keys
        return keys

    @cached_property
    def common(self) -> str:
        """Return what every setting shares."""
        if self._done.empty:
            return ""
        shared = [key for key in SETTING_COLUMNS if self._done[key].nunique(dropna=False) == 1]
        first, *others = (one.frictions.describe() for one in self._done["experiment"])
        frictions = [term for term in first if all(term in one for one in others)]
        setting = describe_setting({key: self._done[key].iloc[0] for key in shared})
        lives = self._done["life"].dropna().unique()
        life = f"a life of {in_time(lives[0])}" if len(lives) == 1 else ""
        return ", ".join(filter(None, [setting, life, *frictions]))

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Return the finished rows, each with a `label`: its method, and any variant of it."""
        rows = self._done.assign(label=self._done["method"].astype(object))
        for key in (key for key in self.extra_columns if key.startswith("method.")):
            varies = rows.groupby("method")[key].transform(lambda values: values.nunique() > 1)
            mask = varies.astype(bool)
            rows.loc[mask, "label"] += f" {key.removeprefix('method.')}=" + rows.loc[mask, key].map(
                plain
            ).astype(object)
        twins = rows[[*self.keys, "seed", "label"]].map(repr).duplicated(keep=False)
        if "checkpoint" in rows and twins.any():
            numbers = {path: n for n, path in enumerate(rows["checkpoint"].dropna().unique(), 1)}
            mask = rows["label"].isin(rows.loc[twins, "label"]) & rows["checkpoint"].notna()
            rows.loc[mask, "label"] += [
                f" #{numbers[path]}" for path in rows.loc[mask, "checkpoint"]
            ]
        return rows

    def settings(self) -> Iterator[tuple[dict[str, Any], dict[str, pd.DataFrame]]]:
        """Yield each setting with its contenders' rows, indexed by seed."""
        for setting, rows in groups(self.rows, self.keys):
            by_label = {str(label): members for label, members in rows.groupby("label", sort=False)}
            ordered = sorted(by_label, key=method_order)
            yield (
                setting,
                {k: by_label[k].drop_duplicates("seed").set_index("seed") for k in ordered},
            )

    def is_finished(self, contenders: dict[str, pd.DataFrame]) -> bool:
        """Tell whether no cell of this setting is still to be done, since that one might win."""
        delta = contenders["bsdh"].iloc[0]
        waiting = self.table.loc[self.table["status"] != "done", self._setting_columns]
        return not (waiting.isna() | (waiting == delta[self._setting_columns])).all(axis=1).any()

    @cached_property
    def objectives(self) -> dict[str, Measure]:
        """Return those that the methods were trained for, by name."""
        measures = (experiment.risk.measure() for experiment in self.rows["experiment"])
        return {measure.name: measure for measure in measures}

    def featured(self, contenders: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
        """A figure has, of the classical rules, only the best and those that were asked for."""
        best = best_rule(
            {label: rows["entropic_loss"].mean() for label, rows in contenders.items()}
        )
        hidden = set(CLASSICAL) - {best, *self.swept_methods}
        return {label: rows for label, rows in contenders.items() if label not in hidden}

    @cached_property
    def means(self) -> pd.DataFrame:
        found = []
        for setting, contenders in self.settings():
            for label, rows in contenders.items():
                entry = {
                    **setting,
                    "label": label,
                    "seeds": len(rows),
                    "trained_for": objective_of(contenders).name,
                }
                for name in (*MEASURES, "gap", "objective", "mean_gains"):
                    entry[name], entry[f"{name}_margin"] = interval(
                        list(rows[name]),
                        [
                            _margin(*seed, name)
                            for seed in zip(rows["score"], rows[f"{name}_se"], strict=True)
                        ],
                        bool(rows["simulated"].all()),
                    )
                averaged = (
                    "price",
                    "optimal_price",
                    "pnl_std",
                    "turnover",
                    "trades",
                    "hedge_orders",
                    "gain",
                    "effective_paths",
                    "model_value",
                    "life",
                )
                found.append(entry | {name: rows[name].mean() for name in averaged})
        return pd.DataFrame(found)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Return each pair of contenders in each setting: the first less the other."""
        found = []
        for setting, contenders in self.settings():
            for first, other in combinations(contenders, 2):
                entry = {**setting, "method": first, "other": other}
                for name in measures_of(contenders):
                    entry[name], entry[f"{name}_margin"] = paired(
                        contenders[first], contenders[other], name
                    )
                found.append(entry)
        return pd.DataFrame(found)


def _margin(score: Score, error: float, name: str) -> float:
    """Return that of one seed's figure in that column, from its standard error."""
    estimate = score.paired.get(name, score.paired[MEASURES[0]])
    return estimate.margin_at(error)


def paired(first: pd.DataFrame, other: pd.DataFrame, measure: str) -> tuple[float, float]:
    """Pair them over the seeds that both have, since only those share test paths."""
    differences = [
        first["score"][seed].paired[measure] - other["score"][seed].paired[measure]
        for seed in first.index.intersection(other.index)
    ]
    if not differences:
        return math.nan, math.nan
    values, margins = [one.value for one in differences], [one.margin for one in differences]
    return interval(values, margins, bool(first["simulated"].all()))
