"""The volatility that a hedger could have known on recorded prices."""

import numpy as np

DECAY = 0.94
LONG_DECAY = 0.99
FLOOR = 0.02  # annualised: a quiet stretch can have no move at all
BLOCK = 128


def _decayed_sums(values: np.ndarray, decay: float) -> np.ndarray:
    """Return s_t = decay s_{t-1} + x_t along the last axis, a block of steps in each product."""
    lags = np.arange(BLOCK) - np.arange(BLOCK)[:, None]
    weights = np.triu(decay ** np.abs(lags))
    sums, carried = np.empty_like(values), np.zeros_like(values[..., :1])
    for start in range(0, values.shape[-1], BLOCK):
        block = values[..., start : start + BLOCK]
        within = weights[: block.shape[-1], : block.shape[-1]]
        sums[..., start : start + BLOCK] = result = block @ within + carried * decay * within[0]
        carried = result[..., -1:]
    return sums


def trailing_deviation(values: np.ndarray, decay: float = DECAY) -> np.ndarray:
    """Return the exponentially weighted root mean square along the last axis, one entry longer.

    Each entry knows only the values before it. NaN is passed over, and the result is NaN until
    there has been a value.
    """
    known = np.isfinite(values)
    total, weight = _decayed_sums(np.stack([np.where(known, values, 0) ** 2, known]), decay)
    variance = np.divide(total, weight, out=np.full_like(total, np.nan), where=weight > 0)
    first = np.full((*variance.shape[:-1], 1), np.nan)
    return np.concatenate([first, np.sqrt(variance)], axis=-1)


def trailing_volatility(log_returns: np.ndarray, dt: float, decay: float = DECAY) -> np.ndarray:
    """Return it annualised, at each price along the last axis, from the returns up to that
    price."""
    return np.maximum(trailing_deviation(log_returns, decay) / np.sqrt(dt), FLOOR)


def two_volatilities(
    log_returns: np.ndarray, dt: float, implied: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Return the volatility that sets the delta at each price, and the second one of a
    `Recording`."""
    realised = trailing_volatility(log_returns, dt)
    if implied is not None:
        return implied, realised
    return realised, trailing_volatility(log_returns, dt, LONG_DECAY)
