"""GJR-GARCH by the `arch` package, with Bollerslev and Wooldridge's robust errors."""

import warnings
from typing import Literal

import numpy as np

from dhlnn_cli.errors import UserError
from dhlnn_cli.fitting.result import Fit
from dhlnn_cli.fitting.returns import Returns

STATIONARY = 0.999  # the persistence up to which a long-run level means much
ITERATIONS = 500
STARTS = ((0.03, 0.04, 0.9), (0.1, 0.1, 0.7), (0.01, 0.01, 0.97))  # alpha, gamma and beta
STALLED = 8  # SLSQP's code for a line search that finds no way down
NAMES = {"omega": "omega", "alpha[1]": "alpha", "gamma[1]": "gamma", "beta[1]": "beta", "nu": "dof"}


def fit_garch(returns: Returns, shocks: Literal["normal", "t"]) -> Fit:
    """The first variance is that of all the returns, so that the market stands for no one day."""
    try:
        from arch import arch_model
    except ImportError:
        raise UserError(
            'A fit of GARCH needs the arch package. In the clone, run pip install ".[garch]".'
        ) from None
    (values,) = returns.values
    unit = values.std()
    model = arch_model(values / unit, p=1, o=1, q=1, dist=shocks, rescale=False)
    with warnings.catch_warnings(action="ignore"):
        for start in (None, *STARTS):
            first = start and np.array([0, 1 - sum(start), *start, *[6] * (shocks == "t")])
            options = {"maxiter": ITERATIONS}
            found = model.fit(
                disp="off", starting_values=first, show_warning=False, options=options
            )
            if not found.convergence_flag:
                break
        estimates, spreads = found.params, found.std_err
    # The optimiser often stalls against the bound of stationarity, which has its own message.
    at_edge = estimates["alpha[1]"] + estimates["gamma[1]"] / 2 + estimates["beta[1]"] >= STATIONARY
    stalled = at_edge and found.convergence_flag == STALLED
    if (found.convergence_flag and not stalled) or not np.isfinite(estimates).all():
        raise UserError(
            f"The fit of market=garch does not converge: {found.optimization_result.message}. A few"
            " wild returns or a price that often stands still can cause that. Mend those rows, or"
            " try another market.shocks or market=gbm."
        )
    keys, errors = (
        {
            key: one[name] * (unit**2 if key == "omega" else 1)
            for name, key in NAMES.items()
            if name in one
        }
        for one in (estimates, spreads)
    )
    # The optimiser may end a rounding beyond its bounds.
    keys["alpha"], keys["beta"] = (float(np.clip(keys[key], 0, 1)) for key in ("alpha", "beta"))
    keys["gamma"] = max(keys["gamma"], -keys["alpha"])
    persistence = keys["alpha"] + keys["gamma"] / 2 + keys["beta"]
    low, high = np.quantile(np.square(found.conditional_volatility * unit), [0.025, 0.975])
    fit = Fit(
        keys | {"variance": unit**2, "shocks": shocks},
        errors,
        ("mean", estimates["mu"] * unit, spreads["mu"] * unit),
        {"variance": [float(low), float(high)]},
    )
    fit.notes.append(
        f"The persistence, alpha + gamma / 2 + beta, is {persistence:.4f}. Paths start at the"
        " variance of all the returns. To start them as 95% of these days did, add"
        f" 'market.ranges={{variance:[{low:.3g},{high:.3g}]}}'."
    )
    if persistence >= STATIONARY:
        fit.warnings.append(
            f"The fit is at the edge of stationarity: its persistence is {persistence:.4f}, so the"
            " variance has no long-run level to trust. A change of regime or a false price often"
            " causes that. Keep to short options, or fit fewer years."
        )
    if keys["alpha"] + keys["gamma"] / 2 < 1e-4:
        fit.warnings.append(
            "These returns show no clustering of volatility, so they cannot tell omega from beta."
            " Fit market=gbm."
        )
    return fit
