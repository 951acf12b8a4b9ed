"""Two things that a GPU must do otherwise than the CPU: wait seldom, and sum in a fixed order."""

import torch
from torch import Tensor

CPU = torch.device("cpu")
WHOLE = 2.0**60


def fetched(*tensors: Tensor) -> list[Tensor]:
    """Return copies on the CPU, after one wait for the device in all."""
    away = [one.detach() for one in tensors if not one.is_cpu]
    parts = [one.flatten().contiguous().view(torch.uint8) for one in away]
    arrived = iter(torch.cat(parts).cpu().split(list(map(len, parts))) if parts else ())
    return [
        one.detach().clone()
        if one.is_cpu
        else next(arrived).clone().view(one.dtype).view(one.shape)
        for one in tensors
    ]


def running_sum(weights: Tensor) -> Tensor:
    """`cumsum` of a vector with no negative entry.

    A GPU adds floats in no fixed order, so there the shares of the total are added as integers.
    """
    if weights.is_cpu:
        return weights.cumsum(0)
    unit = weights.double().sum().clamp_min(1e-200) / WHOLE
    return ((weights.double() / unit).long().cumsum(0) * unit).to(weights.dtype)
