"""Intervals on recorded prices: they cover, and none is given where the dates are too few."""

import math
import warnings
from pathlib import Path

import numpy as np
import pytest

from tests.recorded.test_chains import ON_CHAIN, market_of
from tests.support import TINY, metrics
from tests.support.chains import flat_chain
from tests.support.coverage import KINDS, misses


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[:2])
def test_they_cover_at_the_fewest_dates_that_get_one(kind):
    """`benchmarks.intervals` has more histories and more lengths."""
    level, *leads = misses(kind, 400, 100)
    assert level.max() <= 0.1
    assert np.max(leads) <= 0.07


def test_a_few_dates_fewer_get_none():
    assert all(map(math.isnan, misses("normal", 350, 3).flat))


@pytest.mark.rendered
@pytest.mark.slow
def test_a_test_of_one_date_prints_no_error(cli):
    market_of(flat_chain(60))
    with warnings.catch_warnings(action="error", category=UserWarning):
        said = cli("train", *ON_CHAIN, *TINY, "market.test_fraction=0.05", "out=run")
    assert "It needs 400 test dates" in " ".join(said.err.split())
    assert "± 0.0" not in said.out + Path("run/metrics.md").read_text()
    assert metrics("run")["entropic_loss_se"].isna().all()
