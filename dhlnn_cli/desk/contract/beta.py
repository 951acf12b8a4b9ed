"""An underlying's beta and its correlations come from its last year of daily returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dhlnn_cli.data.prices.calendar import trading_days
from dhlnn_cli.data.prices.checks import log_returns
from dhlnn_cli.desk.history import PriceFile
from dhlnn_cli.errors import UserError

LAST_MOVES, FEWEST_MOVES = 250, 20
WILD, LARGE = 15, 0.15  # times the median move, and in all: beyond both, a split or a false price
STIRRED, SHARE = 4, 0.2  # unless another has so many times its median move, and so much of that one


@dataclass(frozen=True)
class Beta:
    """The `value` against the series `index`, whose last price is `price`."""

    index: str
    price: float
    value: float
    warnings: list[str]


def _closes(file: PriceFile) -> pd.Series:
    if file.whole.dates is None:
        raise UserError(f"{file.path} has no dates, so it gives no beta. Add them.")
    closes = pd.Series(file.adjusted_prices(), trading_days(file.whole.dates))
    return closes[~closes.index.duplicated(keep="last")]


def common_returns(files: Sequence[PriceFile]) -> np.ndarray:
    """Return the log returns [series, moves] between the dates that all have, less wild days.

    The last series is the index. A move that it shares is real, and so is its own if most do.
    """
    closes = pd.concat(list(map(_closes, files)), axis=1, join="inner").sort_index()
    returns = log_returns(closes.to_numpy().T)[:, -LAST_MOVES:]
    returns = returns[:, np.isfinite(returns).all(0)]
    if returns.size:
        usual = np.median(np.abs(returns), 1, keepdims=True)
        wild = np.abs(returns) > np.maximum(WILD * usual, LARGE)
        stirred = returns * (np.abs(returns) > STIRRED * usual)
        others = np.vstack([stirred[[-1] * (len(files) - 1)], np.median(stirred[:-1], 0)])
        returns = returns[:, ~(wild & (others * returns < SHARE * returns**2)).any(0)]
    if returns.shape[1] < FEWEST_MOVES or not returns.std(1).all():
        names = " and ".join(file.whole.name for file in files[:6])
        raise UserError(
            f"{names} move on too few common dates, of which a beta needs {FEWEST_MOVES}. Add rows."
        )
    return returns


def beta_of(file: PriceFile, index: PriceFile) -> Beta:
    name, price = index.whole.name, float(index.whole.prices[-1])
    try:
        covariance = np.cov(common_returns([file, index]))
    except UserError as error:
        return Beta(name, price, 1.0, [f"{error} Until then, its beta is taken as 1."])
    return Beta(name, price, float(covariance[0, 1] / covariance[1, 1]), [])
