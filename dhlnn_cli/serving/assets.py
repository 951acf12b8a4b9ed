"""A user's prices of several assets become the paths that a model was trained for."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
import torch
from numpy.typing import ArrayLike

from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.assets import correlation_states, together
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.serving.paths import as_paths
from dhlnn_cli.training.model import Model


def by_asset(model: Model, values: ArrayLike) -> np.ndarray:
    """A table's columns go by their names, unless the assets have none."""
    names = model.experiment.asset_names
    if isinstance(values, pd.DataFrame) and not all(map(str.isdecimal, names)):
        if missing := [name for name in names if name not in map(str, values.columns)]:
            raise UserError(f"The table has no column for {', '.join(missing)}. Add each asset's.")
        values = values.rename(columns=str)[list(names)]
    return np.asarray(values, np.float64)


def as_joint_paths(
    model: Model,
    prices: np.ndarray,
    volatility: ArrayLike | None,
    second: ArrayLike | None,
    states: Mapping[str, ArrayLike] | None,
) -> Paths:
    """Build them from prices [n_paths, rows, assets], at the correlation of training."""
    regime, count = model.regime, len(model.experiment.asset_names)
    if prices.ndim != 3 or prices.shape[2] != count or not prices.size:
        raise UserError(
            f"This model has {count} assets, so prices must be [rows, {count}] or [n_paths, rows,"
            f" {count}]."
        )

    def each(values: ArrayLike) -> np.ndarray:
        try:
            return np.moveaxis(np.broadcast_to(by_asset(model, values), prices.shape), 2, 0)
        except ValueError as error:
            if isinstance(error, UserError):
                raise
            raise UserError("Give a volatility for each asset, or one for each price.") from None

    known = each(regime.volatilities if volatility is None else volatility)
    seconds = [None] * count if second is None else list(each(second))
    assets = [
        as_paths(
            model,
            prices[..., at],
            known[at],
            regime.dt,
            seconds[at],
            None if at else states,
            not at,
        )
        for at in range(count)
    ]
    joint = correlation_states(torch.tensor(regime.correlation, device="cpu"))
    return together(assets, {name: one.double() for name, one in joint.items()})
