"""The volatility that a hedger could have known on recorded prices."""

import numpy as np
import pandas as pd

DECAY = 0.94
FLOOR = 0.02  # annualised: a quiet stretch can have no move at all


def trailing_volatility(log_returns: np.ndarray, dt: float) -> np.ndarray:
    """Annualised, at each price along the last axis, from the returns up to that price.

    It is an exponentially weighted mean of squared returns. NaN returns are passed over, and
    the result is NaN until there has been one.
    """
    squares = pd.DataFrame(log_returns.T**2)
    mean = squares.ewm(alpha=1 - DECAY, ignore_na=True).mean()
    variance = mean.to_numpy().T.reshape(log_returns.shape)
    volatility = np.maximum(np.sqrt(variance / dt), FLOOR)
    first = np.full((*volatility.shape[:-1], 1), np.nan)
    return np.concatenate([first, volatility], axis=-1)
