"""Maximum likelihood for the markets whose returns are independent."""

import math

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.fitting.result import Fit, standard_errors
from dhlnn_cli.fitting.returns import Returns

MOST_JUMPS, MOST_RATE = 12, 2.0  # in one step, and their mean number
JUMPS_SHOWN = 11.3  # twice the gain in log likelihood: chi-squared with 3 degrees, at 1%
ITERATIONS = 500


def _volatility(values: np.ndarray, per_year: float) -> tuple[float, float]:
    """Return it with an error that allows for fat tails."""
    squares = np.square(values - values.mean())
    volatility = math.sqrt(squares.mean() * per_year)
    return volatility, volatility * squares.std() / squares.mean() / (2 * math.sqrt(len(values)))


def fit_gbm(returns: Returns) -> Fit:
    (values,), per_year = returns.values, returns.per_year
    volatility, error = _volatility(values, per_year)
    drift = values.mean() * per_year + volatility**2 / 2
    drift_error = volatility * math.sqrt(per_year / len(values))
    return Fit({"volatility": volatility}, {"volatility": error}, ("drift", drift, drift_error))


def fit_correlated(returns: Returns) -> Fit:
    values = returns.values
    volatilities, errors = zip(*(_volatility(one, returns.per_year) for one in values), strict=True)
    z = (values - values.mean(1, keepdims=True)) / values.std(1, keepdims=True)
    correlation = np.corrcoef(z).clip(-1, 1)
    # Each day's influence on a correlation, whose spread is its error under any tails.
    spreads = [
        (x * z - row[:, None] * (x**2 + z**2) / 2).std(1)
        for x, row in zip(z, correlation, strict=True)
    ]
    return Fit(
        {"volatilities": volatilities, "correlation": correlation, "names": returns.names},
        {"volatilities": errors, "correlation": np.array(spreads) / math.sqrt(z.shape[1])},
    )


def _merton_loss(free: Tensor, values: Tensor) -> Tensor:
    """Minus the log likelihood, for a step's mean, and the diffusion's and the jumps' terms."""
    mean, deviation, rate, jump_mean, jump_deviation = free
    counts = torch.arange(MOST_JUMPS + 1, dtype=values.dtype, device="cpu")[:, None]
    variances = deviation**2 + counts * jump_deviation**2
    normal = ((values - mean - counts * jump_mean) ** 2 / variances + variances.log()) / 2
    poisson = counts * rate.log() - rate - (counts + 1).lgamma()
    return -(poisson - normal).logsumexp(0).sum()


def fit_merton(returns: Returns) -> Fit:
    """The returns count in their own deviation, and a diffusion of zero is kept out of reach.

    There the likelihood has no bound, since one return could be fitted exactly.
    """
    unit, per_year = returns.values.std(), returns.per_year
    values = torch.from_numpy(returns.values[0] / unit)
    most = min(MOST_RATE, 999 / per_year)
    bounds = [(-1, 1), (0.1, 2), (0.2 / len(values), most), (-30, 30), (0.01, 30)]

    def loss_and_slope(at: np.ndarray) -> tuple[float, np.ndarray]:
        loss = _merton_loss(free := torch.tensor(at, requires_grad=True, device="cpu"), values)
        return loss.item(), torch.autograd.grad(loss, free)[0].numpy()

    starts = ([0, 0.8, min(rate, most), 0, 0.6 / math.sqrt(rate)] for rate in (0.01, 0.1, 0.5))
    options = {"maxiter": ITERATIONS, "ftol": 1e-12}
    tries = (
        minimize(loss_and_slope, np.array(x), jac=True, bounds=bounds, options=options)  # type: ignore[call-overload]
        for x in starts
    )
    best = min(tries, key=lambda one: one.fun)
    if len(values) - 2 * best.fun < JUMPS_SHOWN:  # a normal's loss is half a unit for each return
        raise UserError(
            "The fit of market=merton does not converge, since these returns show no jumps beyond"
            " what a normal law gives. Fit market=gbm, or give a longer history."
        )
    at = torch.from_numpy(best.x)
    curvature = torch.autograd.functional.hessian(lambda free: _merton_loss(free, values), at)
    errors = standard_errors(np.asarray(curvature))
    edges = [
        np.isclose(one, ends, rtol=1e-3).any() for one, ends in zip(best.x, bounds, strict=True)
    ]
    if errors is None or best.nit >= ITERATIONS or edges[1]:
        raise UserError(
            "The fit of market=merton does not converge, since these returns cannot tell the jumps"
            " from the diffusion, as when a price often stands still. Fit market=garch or gbm."
        )
    names = ("volatility", "jump_rate", "jump_mean", "jump_std")
    units = np.array([unit * math.sqrt(per_year), per_year, unit, unit])
    keys = dict(zip(names, best.x[1:] * units, strict=True))
    growth = keys["jump_rate"] * math.expm1(keys["jump_mean"] + keys["jump_std"] ** 2 / 2)
    drift = best.x[0] * unit * per_year + keys["volatility"] ** 2 / 2 + growth
    warnings = [
        f"{name} is at the edge of what the fit allows, so its error means little. Returns whose"
        " volatility clusters often do that, and market=garch suits them."
        for name, edge in zip(names, edges[1:], strict=True)
        if edge
    ]
    drift_error = unit * per_year / math.sqrt(len(values))
    errors_by_key = dict(zip(names, errors[1:] * units, strict=True))
    return Fit(keys, errors_by_key, ("drift", drift, drift_error), warnings=warnings)
