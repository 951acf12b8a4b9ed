"""Means over seeds, and paired differences, with their 95% intervals.

A contender's rows are indexed by the seed of their test paths, which several models may share.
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


def paired(
    contenders: Mapping[str, pd.DataFrame], first: str, other: str, measure: str
) -> tuple[float, float]:
    """Return the first less the other. Where their seeds differ, each is paired with `bsdh`."""
    ones, others = contenders[first], contenders[other]
    if ones.index.equals(others.index):
        rows = ones
    elif _has_each_seed(others, of=ones):
        rows, others = ones, others.loc[ones.index]
    elif _has_each_seed(ones, of=others):
        rows, ones = others, ones.loc[others.index]
    else:
        one, two = (paired(contenders, label, "bsdh", measure) for label in (first, other))
        return one[0] - two[0], math.hypot(one[1], two[1])
    pairs = zip(ones["score"], others["score"], strict=True)
    differences = [one.paired[measure] - two.paired[measure] for one, two in pairs]
    return over_seeds(rows, [x.value for x in differences], [x.margin for x in differences])


def _has_each_seed(rows: pd.DataFrame, of: pd.DataFrame) -> bool:
    """A rule may have more, since it was tested beside every model."""
    own, needed = set(rows.index), set(of.index)
    return rows.index.is_unique and (own == needed or (own > needed and not rows["learned"].any()))
