"""Made-up price tables, and reading them back."""

from pathlib import Path

import numpy as np
import pandas as pd

from dhlnn_cli.data.prices.histories import read_histories
from dhlnn_cli.data.prices.series import PriceFormat, Reading


def bars(rows=200, seed=0, level=100, dates=None):
    """Each row sums up a walk of 20 ticks, the first few of them overnight."""
    random = np.random.default_rng(seed)
    ticks = level * np.exp(random.normal(0, 0.003, 20 * rows).cumsum()).reshape(rows, 20)[:, 2:]
    dates = pd.bdate_range("2021-01-04", periods=rows) if dates is None else dates
    columns = {
        "open": ticks[:, 0],
        "high": ticks.max(1),
        "low": ticks.min(1),
        "close": ticks[:, -1],
    }
    table = pd.DataFrame(columns, pd.Index(dates, name="date")).round(4)
    return table.assign(volume=random.lognormal(12, 0.4, rows).astype(int))


def read_path(path, traded=False, **given):
    return read_histories(Path(path), Reading(PriceFormat(**given), traded=traded))


def read_frame(table, **given):
    table.to_csv("prices.csv")
    return read_path("prices.csv", **given)


def renamed(table, headings):
    """Under headings that are in no word list."""
    return table.set_axis(list(headings)[: table.shape[1]], axis=1)


def assert_series(histories, *expected):
    assert len(histories.series) == len(expected)
    for series, prices in zip(histories.series, expected, strict=True):
        np.testing.assert_allclose(series.prices, prices, rtol=1e-12)
        np.testing.assert_array_equal(series.dates, prices.index.to_numpy("datetime64[ms]"))
