"""A user's prices as the paths that a trained model takes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike

from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.training.model import Model


def refuse_chains(model: Model) -> None:
    if model.experiment.market.quotes_options:
        raise UserError(
            "This checkpoint hedges a chain's quotes, which prices alone do not give. Its positions"
            " are in paths.npz after dhlnn evaluate with eval.export=true. For today's trade, use"
            " dhlnn hedge with volatility=marks and no checkpoint."
        )


def as_paths(
    model: Model,
    prices: np.ndarray,
    volatility: np.ndarray,
    dt: float,
    second: np.ndarray | None,
    states: Mapping[str, ArrayLike] | None = None,
    with_hedges: bool = True,
) -> Paths:
    """Build paths from prices and volatilities [n_paths, rows], continued flat to expiry.

    No position depends on a later price, so the continuation changes none of those asked for.
    `second` is the second volatility, of the kind that the model was trained on.
    """
    steps, market = model.experiment.option.steps, model.experiment.market
    refuse_chains(model)
    if not 1 <= prices.shape[1] <= steps + 1:
        raise UserError(
            f"This option lives for {steps + 1} prices, and {prices.shape[1]} were given."
        )
    if not (np.isfinite(prices) & (prices > 0)).all():
        raise UserError("Every price must be a positive number.")
    for values in (volatility, second):
        if values is not None and not (np.isfinite(values) & (values > 0)).all():
            raise UserError("The volatility must be a positive number, such as 0.2.")

    def continued(values: np.ndarray) -> torch.Tensor:
        try:
            values = np.broadcast_to(values, prices.shape)
        except ValueError:
            raise UserError("Give one volatility or state, or one for each price.") from None
        padded = np.pad(values, ((0, 0), (0, steps + 1 - values.shape[1])), mode="edge")
        return torch.from_numpy(np.ascontiguousarray(padded.T, np.float64))

    terms = replace(market.terms, implied=model.regime.implied)
    paths = Paths(continued(prices / prices[:, :1]), continued(volatility)[:-1], dt, terms=terms)
    given = {name: continued(np.asarray(one, np.float64)) for name, one in (states or {}).items()}
    if not all(one.isfinite().all() for one in given.values()):
        raise UserError("Every value of a state must be a finite number.")
    if not market.simulated:  # then a hedge's price is in the prices' own money
        given["first price"] = continued(prices[:, :1])[:1]
    paths = paths.with_states(**given)
    for hedge in model.experiment.problem.hedges * with_hedges:
        # Only then may its positions depend on its price.
        if hedge.frictions.charges or model.experiment.method.remembers or model.regime.wealth:
            to_expiry = replace(paths, volatility=continued(volatility))
            marked = hedge.marked(market, to_expiry.with_states(variance=to_expiry.volatility**2))
            paths = replace(paths, states=marked.states)
    return paths if second is None else paths.with_states(second_volatility=continued(second)[:-1])
