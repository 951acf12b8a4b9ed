"""The volatility that a hedger could have known on recorded prices."""

import numpy as np

DECAY = 0.94
FLOOR = 0.02  # annualised: a quiet stretch can have no move at all
BLOCK = 128


def _decayed_sums(values: np.ndarray) -> np.ndarray:
    """s_t = DECAY s_{t-1} + x_t along the last axis, a block of steps in each product."""
    lags = np.arange(BLOCK) - np.arange(BLOCK)[:, None]
    weights = np.triu(DECAY ** np.abs(lags))
    sums, carried = np.empty_like(values), np.zeros_like(values[..., :1])
    for start in range(0, values.shape[-1], BLOCK):
        block = values[..., start : start + BLOCK]
        own = weights[: block.shape[-1], : block.shape[-1]]
        sums[..., start : start + BLOCK] = result = block @ own + carried * DECAY * own[0]
        carried = result[..., -1:]
    return sums


def trailing_volatility(log_returns: np.ndarray, dt: float) -> np.ndarray:
    """Annualised, at each price along the last axis, from the returns up to that price.

    It is an exponentially weighted mean of squared returns. NaN returns are passed over, and
    the result is NaN until there has been one.
    """
    known = np.isfinite(log_returns)
    total, weight = _decayed_sums(np.stack([np.where(known, log_returns, 0) ** 2, known]))
    variance = np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0)
    first = np.full((*variance.shape[:-1], 1), np.nan)
    return np.concatenate([first, np.maximum(np.sqrt(variance / dt), FLOOR)], axis=-1)
