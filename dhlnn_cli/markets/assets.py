"""Asset names, and their correlation as a few factors."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.markets.paths import CORRELATION, LOADINGS, Paths

MAX_ASSETS = 50
MOST_FACTORS = 3
CLOSE = 0.03  # a factor is added while some correlation is missed by more
ITERATIONS = 100
MOST_POINTS = 300_000


def asset_names(given: Sequence[str], count: int, source: str) -> tuple[str, ...]:
    """Return the names that `source` gives to so many assets, or else their numbers from 0."""
    if count > MAX_ASSETS:
        raise UserError(
            f"{source} has {count:,} assets, and {MAX_ASSETS} is the most. Choose fewer."
        )
    if given and len(given) != count:
        raise UserError(f"{source} has {len(given)} names for {count} assets. Give one for each.")
    if len(set(given)) < len(given):
        twice = next(name for name in given if given.count(name) > 1)
        raise UserError(f"{source} has the name {twice} twice. Give each asset its own.")
    return tuple(given) or tuple(map(str, range(count)))


def asset_number(names: Sequence[str], asset: int | str, key: str) -> int:
    """Find an asset by its name, or by its number from 0."""
    text = str(asset)
    numbered = text.isdecimal() and int(text) < len(names)
    if text in names:
        if numbered and names.index(text) != int(text):
            raise UserError(
                f"{key} has {text}, the name of one asset and the number of another."
                " Give the assets names that are no small numbers."
            )
        return names.index(text)
    if numbered:
        return int(text)
    if len(names) == 1:
        remedy = "This market has one, which is 0. See market=correlated and market.joint."
    else:
        remedy = f"{suggestion(text, names)} A number from 0 to {len(names) - 1} does too."
    raise UserError(f"{key} names the unknown asset {asset}. {remedy}")


def factor_loadings(correlation: Tensor, factors: int) -> Tensor:
    """Return b [..., assets, factors], so that b b' is near the matrix off its diagonal.

    This is principal axis factoring, by Newton's steps from the largest eigenvectors.
    """
    values, vectors = torch.linalg.eigh(correlation)
    shared = (values[..., None, -factors:] - values[..., None, :1]).clamp_min(0)
    loadings, ridge = vectors[..., -factors:] * shared.sqrt(), torch.eye(factors, device="cpu")
    for _ in range(ITERATIONS):
        reduced = correlation @ loadings - (1 - loadings.square().sum(-1, keepdim=True)) * loadings
        loadings += torch.linalg.solve(loadings.mT @ loadings + 1e-12 * ridge, reduced, left=False)
        loadings /= loadings.norm(dim=-1, keepdim=True).clamp_min(2)
    return loadings


def correlation_states(correlation: Tensor) -> dict[str, Tensor]:
    """Return the states of paths that all share this matrix, with the fewest factors that do."""
    if len(correlation) == 1:
        return {}
    for factors in range(1, min(len(correlation) - 1, MOST_FACTORS) + 1):
        loadings = factor_loadings(correlation.double(), factors)
        if (correlation - loadings @ loadings.T).fill_diagonal_(0).abs().max() < CLOSE:
            break
    return {CORRELATION: correlation.float()[..., None], LOADINGS: loadings.float()[..., None]}


def measured_correlation(prices: Sequence[Tensor]) -> dict[str, Tensor]:
    """Return the correlation states, from the log returns of prices [steps + 1, n_paths]."""
    some = (one[:, : MOST_POINTS // len(one) + 2].double() for one in prices)
    returns = torch.stack([one.log().diff(dim=0).flatten() for one in some])
    return correlation_states(torch.atleast_2d(returns.corrcoef()).nan_to_num_().fill_diagonal_(1))


def together(assets: Sequence[Paths], states: dict[str, Tensor]) -> Paths:
    """Join the paths of each asset. With several, `states` has their correlation."""
    return replace(assets[0], others=tuple(assets[1:])).with_states(**states)


def times(matrix: Tensor, values: Tensor) -> Tensor:
    """Multiply [rows, assets, n_paths or 1] into [assets, steps, n_paths], path by path."""
    if matrix.shape[-1] == 1:
        return torch.tensordot(matrix[..., 0], values, 1)
    return (matrix.permute(2, 0, 1) @ values.permute(2, 0, 1)).permute(1, 2, 0).contiguous()
