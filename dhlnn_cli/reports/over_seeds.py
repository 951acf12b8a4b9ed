"""Means over seeds, and paired differences, with their 95% intervals.

A contender's rows are indexed by their test paths, which several models may share.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from dhlnn_cli.evaluation.intervals import student_quantile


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


def seed_count(rows: pd.DataFrame) -> int:
    return len(rows) if rows.index.is_unique else rows["train_seed"].nunique()


def over_seeds(
    rows: pd.DataFrame, values: Sequence[float], margins: Sequence[float]
) -> tuple[float, float]:
    """Return the `interval` of one figure of each row."""
    if rows.index.is_unique:
        return interval(values, margins, bool(rows["simulated"].all()))
    figures = pd.DataFrame({"value": values, "margin": margins})
    by_model = figures.groupby(rows["train_seed"].to_numpy()).mean()
    return interval(list(by_model["value"]), list(by_model["margin"]), fresh_test_paths=False)


def on_shared_paths(
    ones: pd.DataFrame, others: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame] | None:
    """Return the rows of two contenders that met the same test paths, pair by pair, if any did."""
    if ones.index.equals(others.index):
        return ones, others
    if others.index.is_unique and (met := ones.index.isin(others.index)).any():
        return ones[met], others.loc[ones.index[met]]
    if ones.index.is_unique and (met := others.index.isin(ones.index)).any():
        return ones.loc[others.index[met]], others[met]
    return None


def paired(
    contenders: Mapping[str, pd.DataFrame], first: str, other: str, measure: str
) -> tuple[float, float]:
    """Return the first less the other, on the test paths that both met.

    With none, each is paired with `bsdh` on its own, and the two errors add.
    """
    if not (shared := on_shared_paths(contenders[first], contenders[other])):
        one, two = (paired(contenders, label, "bsdh", measure) for label in (first, other))
        return one[0] - two[0], math.hypot(one[1], two[1])
    pairs = zip(shared[0]["score"], shared[1]["score"], strict=True)
    differences = [one.paired[measure] - two.paired[measure] for one, two in pairs]
    repeated = contenders[first].index.is_unique and not contenders[other].index.is_unique
    rows = shared[repeated]  # those of the side that has several models for one test
    return over_seeds(rows, [x.value for x in differences], [x.margin for x in differences])
