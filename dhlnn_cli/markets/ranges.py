"""`market.ranges`: keys of a market that training draws anew for each share of a batch."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Annotated, Any

import torch
from pydantic import BeforeValidator
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.schema import Pairs

SHARES = 16
OF_A_BATCH = ("rate", "dividend", "steps_per_year")
"""Keys that all the paths of a batch must share."""
FORM = "such as 'market.ranges={rho:[-0.9,-0.3]}'"


def _as_pairs(given: Any) -> Pairs | None:
    if given is None or isinstance(given, Pairs):
        return given
    if not isinstance(given, Mapping):
        raise UserError(f"market.ranges takes a low and a high for each key, {FORM}.")
    for key, ends in given.items():
        pair = isinstance(ends, list | tuple) and len(ends) == 2
        numbers = pair and all(type(one) in (int, float) and math.isfinite(one) for one in ends)
        if not (numbers and ends[0] <= ends[1]):
            raise UserError(f"market.ranges has {ends} for {key}. Give a low and a high, {FORM}.")
    return Pairs((str(key), tuple(given[key])) for key in sorted(given, key=str)) or None


Ranges = Annotated[Any, BeforeValidator(_as_pairs)]


def drawn_keys(
    ranges: Pairs, n_paths: int, generator: torch.Generator
) -> list[tuple[dict[str, float], int]]:
    """Return each share's keys and its number of paths, as a uniform Latin hypercube."""
    count, columns = min(SHARES, n_paths), {}
    for key, (low, high) in ranges:
        strata = torch.randperm(count, generator=generator, device="cpu")
        places = (strata + seeds.uniform(generator, count)).double() / count
        places = places[:1].expand(count) if key in OF_A_BATCH else places
        columns[key] = (low + (high - low) * places.clamp_max(1)).tolist()
    return [
        ({key: one[at] for key, one in columns.items()}, (n_paths + at) // count)
        for at in range(count)
    ]


def joined(batches: Sequence[Paths]) -> Paths:
    """Return them as one, whose drift is unknown unless they share it."""

    def side_by_side(arrays: list[Tensor]) -> Tensor:
        if all(one.shape[-1] == 1 and one.equal(arrays[0]) for one in arrays) and len(arrays) > 1:
            return arrays[0]
        # A correlation's number of factors may differ, and one that is missing has no loading.
        most = [max(sizes) for sizes in zip(*(one.shape[:-1] for one in arrays), strict=True)]
        whole = arrays[0].new_zeros(*most, sum(one.n_paths for one in batches))
        parts = whole.split([one.n_paths for one in batches], -1)
        for part, one in zip(parts, arrays, strict=True):
            (part[:, : one.shape[1]] if one.dim() == 3 else part).copy_(one)
        return whole

    first, returns = batches[0], {one.expected_return for one in batches}
    shared = [name for name in first.states if all(name in one.states for one in batches)]
    return replace(
        first,
        prices=torch.cat([one.prices for one in batches], 1),
        volatility=side_by_side([one.volatility for one in batches]),
        expected_return=returns.pop() if len(returns) == 1 else None,
        states={name: side_by_side([one.states[name] for one in batches]) for name in shared},
        others=tuple(map(joined, zip(*(one.others for one in batches), strict=True))),
    )
