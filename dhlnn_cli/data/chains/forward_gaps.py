"""How the underlying's daily moves agree with those that its options imply."""

import numpy as np
import pandas as pd

from dhlnn_cli.data.chains.chain import Chain
from dhlnn_cli.data.chains.format import Findings
from dhlnn_cli.data.chains.parity import mismatch
from dhlnn_cli.data.chains.surface import Surface

PARTING = 0.005
LEAST_CORRELATION = 0.6
FEWEST_DAYS = 15


def check_agreement(chain: Chain, surface: Surface) -> None:
    """Compare them by ranks, so that one false price or one crash cannot decide it."""
    quotes, delta = chain.quotes, surface.delta[:-1]
    rows = np.flatnonzero((np.diff(chain.keys) == 1) & (np.abs(np.abs(delta) - 0.55) < 0.3))
    moves = (quotes.price[rows + 1] - quotes.price[rows]) / (delta[rows] * quotes.spot[rows])
    implied = pd.Series(moves).groupby([chain.day[rows], quotes.sign[rows]]).median()
    implied = implied.groupby(level=0).mean()
    spot_moves = pd.Series(np.diff(np.log(chain.spots))).reindex(implied.index)
    if len(implied) < FEWEST_DAYS:
        return
    correlation = (
        implied.rank().corr(spot_moves.rank())
        if spot_moves.nunique() > 1 and implied.nunique() > 1
        else 0
    )
    if correlation < LEAST_CORRELATION:
        raise mismatch(f"its daily moves have a correlation of {correlation:.2f} with the options'")


def partings(
    chain: Chain, surface: Surface, received: np.ndarray, findings: Findings
) -> np.ndarray:
    """Return by how much the forwards' log return exceeds the stock's on each date, or zero.

    `received` is the log return that a known dividend adds to the stock's.
    """
    rows = np.flatnonzero(surface.by_parity)
    groups, first = np.unique(chain.group[rows], return_index=True)
    basis = pd.Series(np.log(surface.forward / chain.quotes.spot)[rows[first]], groups)
    count = len(chain.expiries)
    changes = basis - basis.reindex(groups - count).to_numpy()
    by_day = changes.groupby(groups // count).median().reindex(range(len(chain.days)))
    # A forward does not foresee a dividend for which the strikes are lowered.
    lowered = np.zeros(len(chain.days))
    lowered[chain.day] = chain.quotes.lowered
    unforeseen = np.log1p(np.diff(lowered, prepend=lowered[0]) / chain.spots)
    apart = np.nan_to_num(by_day.to_numpy() - received + unforeseen)
    apart[(np.abs(apart) < PARTING) | np.append(False, chain.holes)] = 0
    days = np.argsort(-np.abs(apart), kind="stable")[: np.count_nonzero(apart)]
    findings.dates(
        "on which the stock and its forwards part",
        "a dividend, a false close or a dislocation. Training takes the forwards' move there, and"
        " the test the stock's. Give any dividends as market.dividends",
        chain.days[days],
        lambda at: f"by {apart[days[at]]:+.1%}",
    )
    return apart
