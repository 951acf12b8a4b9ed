"""A sweep's rows are compared within each setting, by means over seeds and paired differences."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import combinations
from typing import Any

import pandas as pd

from dhlnn_cli.evaluation.baselines import CLASSICAL, best_rule
from dhlnn_cli.evaluation.scores import MEASURES, TRAINED_FOR, margin_of
from dhlnn_cli.evaluation.units import in_time
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.reports.over_seeds import on_shared_paths, over_seeds, paired, seed_count
from dhlnn_cli.reports.style import method_order
from dhlnn_cli.reports.tables import plain

SETTING_COLUMNS = (
    "market option strike cost risk_aversion train_volatility test_volatility epoch".split()
)
UNWRITTEN = "simulated learned fitted matched test score timeline history experiment".split()
"""A row is `fitted` if it was learned or tuned, and `matched` if that was for the test that it met.
`test` names the test paths within a setting."""
# Keys that often just follow another one, in the order in which they give way.
FOLLOWERS = (
    "train.epochs market.volatility eval.volatilities eval.epochs train_volatility"
    " test_volatility risk_aversion strike market.data_hash risk.source_hash"
).split()
Contenders = dict[str, pd.DataFrame]


def identities(frame: pd.DataFrame, keys: list[str]) -> list[tuple[str, ...]]:
    """Each row's values as text, in which one empty value equals another."""
    return [tuple(map(repr, values)) for values in frame[keys].to_numpy(object)]


def groups(frame: pd.DataFrame, keys: list[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """Return rows that agree on `keys`, in order of first appearance; all of them if there is no
    key."""
    if frame.empty:
        return
    for _, rows in frame.groupby(pd.Series(identities(frame, keys), frame.index), sort=False):
        yield {key: rows[key].iloc[0] for key in keys}, rows


def _distinct(frame: pd.DataFrame, keys: list[str]) -> int:
    return len(set(identities(frame, keys)))


def _twin_numbers(rows: pd.DataFrame, keys: list[str]) -> pd.Series:
    """Number the checkpoints that no key tells apart, as those of a sweep that was run twice."""
    numbers = pd.Series("", rows.index, dtype=object)
    for _, models in groups(rows[rows["checkpoint"].notna()], [*keys, "label"]):
        by_seed = models.groupby("train_seed", dropna=False)["checkpoint"]
        if (places := by_seed.transform(lambda files: pd.factorize(files)[0] + 1)).max() > 1:
            numbers.update(places.map(" #{}".format))
    return numbers


def objective_of(contenders: Contenders) -> Measure:
    measure: Measure = contenders["bsdh"]["experiment"].iloc[0].risk.measure()
    return measure


def measures_of(contenders: Contenders) -> list[str]:
    return list(dict.fromkeys([*MEASURES, objective_of(contenders).column]))


def describe_setting(setting: dict[str, Any]) -> str:
    return ", ".join(f"{key} {plain(value)}" for key, value in setting.items() if plain(value))


@dataclass(frozen=True)
class Comparison:
    """`table` is `summary.csv` with the `UNWRITTEN` columns."""

    table: pd.DataFrame
    setting_columns: list[str]
    """Rows that agree in these met the same test, and are compared."""
    model_columns: list[str]
    """Within a setting, these may tell one method's models apart."""
    n_cells: int
    problems: list[tuple[str, str, str]]
    """The folder, status and error of each cell that is not done."""
    warnings: dict[str, list[str]]
    notes: list[str]
    swept_methods: set[str]
    more_seeds: str | None
    """The command for the same sweep over several seeds, where it is known."""

    @cached_property
    def _done(self) -> pd.DataFrame:
        return self.table[self.table["status"] == "done"]

    @cached_property
    def keys(self) -> list[str]:
        """Return the fewest columns that tell the settings apart."""
        count = partial(_distinct, self._done)
        keys = [key for key in self.setting_columns if count([key]) > 1]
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
        lives = (
            self._done[["life", "trading_seconds"]].dropna(subset="life").drop_duplicates("life")
        )
        life = f"a life of {in_time(*lives.iloc[0])}" if len(lives) == 1 else ""
        return ", ".join(filter(None, [setting, life, *frictions]))

    @cached_property
    def rows(self) -> pd.DataFrame:
        """Return the finished rows, each with a `label`: its method, and any variant of it."""
        rows = self._done.assign(label=self._done["method"].astype(object))
        for key, named in self._telling(rows).items():
            values = rows.loc[named, key].map(plain).astype(object)
            rows.loc[named, "label"] += f" {key.removeprefix('method.')}=" + values
        if "checkpoint" in rows:
            rows["label"] += _twin_numbers(rows, self.keys)
        return rows

    def _telling(self, rows: pd.DataFrame) -> dict[str, pd.Series]:
        """Return the fewest columns that tell a setting's models apart, with the rows to name."""
        found, known = {}, list(self.keys)
        for key in self.model_columns:
            if key.startswith("method."):
                found[key] = rows.groupby("method")[key].transform("nunique") > 1
                continue
            models = rows[fitted := rows["fitted"]]
            if _distinct(models, [*known, key]) > _distinct(models, known):
                found[key] = fitted & rows[key].notna()
                known.append(key)
        return found

    @cached_property
    def settings(self) -> list[tuple[dict[str, Any], Contenders]]:
        """Each setting with its contenders' rows, indexed by the name of their test paths."""
        seeds, found = [key for key in ("seed", "train_seed") if key in self.rows], []
        for setting, rows in groups(self.rows, self.keys):
            once = rows.drop_duplicates(["label", "test", *seeds]).sort_values([*seeds, "test"])
            by_label = dict(list(once.set_index("test").groupby("label", sort=False)))
            labels = sorted(rows["label"].unique(), key=method_order)
            found.append((setting, {label: by_label[label] for label in labels}))
        return found

    @cached_property
    def _waiting(self) -> dict[tuple[str, ...], set[tuple[Any, ...]]]:
        """The settings of the cells that are not done, by the columns that are known of each."""
        found: dict[tuple[str, ...], set[tuple[Any, ...]]] = {}
        for row in self.table[self.table["status"] != "done"].to_dict("records"):
            known = tuple(key for key in self.setting_columns if pd.notna(row[key]))
            found.setdefault(known, set()).add(tuple(row[key] for key in known))
        return found

    def is_finished(self, contenders: Contenders) -> bool:
        """Whether no cell of this setting is still to be done, since that one might win."""
        delta = contenders["bsdh"]
        return not any(
            tuple(delta[key].iloc[0] for key in known) in values
            for known, values in self._waiting.items()
        )

    @cached_property
    def objectives(self) -> dict[str, Measure]:
        """Return those that the methods were trained for, by name."""
        measures = (experiment.risk.measure() for experiment in self.rows["experiment"])
        return {measure.name: measure for measure in measures}

    def featured(self, contenders: Contenders) -> Contenders:
        """A figure has, of the classical rules, only the best and those that were asked for."""
        best = best_rule({label: rows[TRAINED_FOR].mean() for label, rows in contenders.items()})
        hidden = set(CLASSICAL) - {best, *self.swept_methods}
        return {label: rows for label, rows in contenders.items() if label not in hidden}

    @cached_property
    def means(self) -> pd.DataFrame:
        found = []
        for setting, contenders in self.settings:
            for label, rows in contenders.items():
                entry = {
                    **setting,
                    "label": label,
                    "seeds": seed_count(rows),
                    "trained_for": objective_of(contenders).name,
                }
                errors = zip(rows["score"], rows["objective_se"], strict=True)
                margins = [margin_of(score.paired, "objective", error) for score, error in errors]
                rows = rows.assign(objective_margin=margins)
                for name in (*MEASURES, "gap", "objective", "mean_gains", TRAINED_FOR):
                    entry[name], entry[f"{name}_margin"] = over_seeds(
                        rows, list(rows[name]), list(rows[f"{name}_margin"])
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
                    "trading_seconds",
                    "optimal_objective",
                    "shortfall_99",
                )
                entry |= {name: rows[name].mean() for name in averaged}
                entry["worst_loss"] = rows["worst_loss"].max()
                if "checkpoint" in rows and pd.notna(rows["checkpoint"].iloc[0]):
                    entry |= {key: rows[key].iloc[0] for key in self.model_columns}
                found.append(entry)
        return pd.DataFrame(found)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """Return each pair of contenders in each setting: the first less the other."""
        found = []
        for setting, contenders in self.settings:
            for first, other in combinations(contenders, 2):
                entry = {**setting, "method": first, "other": other}
                for name in measures_of(contenders):
                    entry[name], entry[f"{name}_margin"] = paired(contenders, first, other, name)
                shared = on_shared_paths(contenders[first], contenders[other])
                found.append(entry | {"paired_seeds": shared[0].index.nunique() if shared else 0})
        return pd.DataFrame(found)
