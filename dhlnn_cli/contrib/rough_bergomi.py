"""The rough Bergomi model of Bayer, Friz and Gatheral (2016)."""

import math
from typing import Annotated

import torch
from pydantic import Field
from torch import Tensor

from dhlnn_cli import extend


@extend.market
def rough_bergomi(
    steps: int,
    n_paths: int,
    dt: float,
    generator: torch.Generator,
    *,
    volatility: float = 0.1,
    hurst: Annotated[float, Field(ge=0.01, le=0.99)] = 0.1,
    eta: Annotated[float, Field(ge=0, le=10)] = 1.9,
    rho: Annotated[float, Field(ge=-1, le=1)] = -0.9,
) -> dict[str, Tensor | float]:
    """The variance is v_t = volatility² exp(eta Y_t - eta² t^2H / 2), for Y_t = sqrt(2H) ∫ (t -
    s)^(H - 1/2) dW_s.

    The latest step of that integral is drawn exactly. Each earlier one is its move of W times the
    kernel's root mean square over it, so that Y has its exact variance on every step.

    The state `outlook` is the root of the variance that is expected at expiry. A rough variance
    soon forgets its present value, so that says more about the hedge than `volatility` does. Its
    square is the state `forward_variance`, the price of a claim on the variance at expiry.
    """
    moves, rest, apart = torch.randn(3, steps, n_paths, generator=generator, device="cpu")
    spread = (dt * torch.arange(steps + 1, dtype=torch.float64, device="cpu")) ** (2 * hurst)
    kernel = spread.diff().sqrt().float()
    shared = math.sqrt(2 * hurst) / (hurst + 0.5)  # the latest step's correlation with its move
    padded = [torch.fft.rfft(one, 2 * steps, dim=0) for one in (kernel[:, None], moves)]
    driver = torch.fft.irfft(padded[0] * padded[1], 2 * steps, dim=0)[:steps]
    driver += kernel[0] * ((shared - 1) * moves + math.sqrt(max(1 - shared**2, 0)) * rest)
    known = (kernel.flip(0)[:, None] * moves).cumsum(0)

    def level(normal: Tensor, variance: Tensor) -> Tensor:
        exponent = eta / 2 * normal - eta**2 / 4 * variance[:, None].float()
        return volatility * torch.cat([torch.zeros_like(exponent[:1]), exponent]).exp()

    present, outlook = level(driver, spread[1:]), level(known, spread[-1] - spread.flip(0)[1:])
    deviation = present[:-1] * math.sqrt(dt)
    returns = deviation * (rho * moves + math.sqrt(1 - rho**2) * apart) - deviation**2 / 2
    return {
        "prices": torch.cat([torch.zeros_like(returns[:1]), returns.cumsum(0)]).exp(),
        "volatility": present,
        "outlook": outlook[:-1],
        "forward_variance": outlook.square(),
        "expected_return": 0.0,
    }
