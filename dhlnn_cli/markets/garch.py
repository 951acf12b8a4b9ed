"""GJR-GARCH(1,1), with normal or Student's shocks."""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
import torch
from pydantic import Field

from dhlnn_cli import seeds
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.base import Progress, SimulatedMarket, Source
from dhlnn_cli.markets.paths import Paths, compound
from dhlnn_cli.schema import NonNegative, Number, Positive, Volatility, settings

LARGEST_SHOCK = 10.0  # deviations: under Student's own tails a price would have no mean
LARGEST_VOLATILITY = 5.0  # a year, since a run of large shocks would overflow the price
Share = Annotated[NonNegative, Field(le=1)]


@settings
class Garch(SimulatedMarket):
    """The log return is mean + a, with a = sqrt(h) z and h' = omega + (alpha + gamma [a <= 0]) a²
    + beta h, all for one step.

    The yearly `volatility` sets a missing `omega`. With one, it is by default that of the first h.
    With no `mean` the price has no drift. The policy sees the current h, which is a state.
    """

    name: ClassVar[str] = "garch"
    volatility: Volatility | None = None  # type: ignore[assignment]
    mean: Annotated[Number, Field(ge=-1, le=1)] | None = None
    omega: Annotated[Positive, Field(le=25)] | None = None
    alpha: Share = 0.03
    gamma: Annotated[Number, Field(ge=-1, le=2)] = 0.1
    beta: Share = 0.9
    variance: Annotated[Positive, Field(le=25)] | None = None
    shocks: Literal["normal", "t"] = "normal"
    dof: Annotated[Number, Field(gt=2, le=1000)] = 6.0

    def __post_init__(self) -> None:
        if self.alpha + self.gamma < 0:
            raise UserError(
                "market.gamma is below -market.alpha, so h could turn negative. Raise it."
            )
        if self.persistence >= 1 and not (self.omega and self.variance):
            raise UserError(
                f"alpha + gamma / 2 + beta is {self.persistence:g}, so the variance has no long-run"
                " level. Bring that below 1, or set both market.omega and market.variance."
            )
        if self.volatility is None:
            level = (self.variance or self._long_run()) if self.omega else 0.01 * self.dt
            yearly = min(max(math.sqrt(level / self.dt), 1e-4), LARGEST_VOLATILITY)
            object.__setattr__(self, "volatility", float(f"{yearly:.6g}"))
        super().__post_init__()

    @property
    def persistence(self) -> float:
        return self.alpha + self.gamma / 2 + self.beta

    @property
    def may_drift(self) -> bool:  # type: ignore[override]
        return self.mean is not None

    def _long_run(self) -> float:
        """The variance of a step, or the first one if it has no such level."""
        if not self.omega:
            return self.told_volatilities(0)[0] ** 2 * self.dt
        return self.omega / (1 - self.persistence) if self.persistence < 1 else self.variance or 0

    def told_volatilities(self, steps: int) -> tuple[float, ...]:
        return (self.volatility or 0,)

    def at_volatility(self, volatility: float) -> Self:
        factor = (volatility / self.told_volatilities(0)[0]) ** 2
        omega, variance = (one and one * factor for one in (self.omega, self.variance))
        return replace(self, volatility=volatility, omega=omega, variance=variance)

    def open(self, steps: int, progress: Progress | None = None) -> Source:
        source = super().open(steps)
        yearly = math.sqrt((self.variance or self._long_run()) / self.dt)
        if self.reveal and self.omega and abs(yearly / source.test_volatility - 1) > 0.01:
            source.warnings = (
                f"The other keys set a volatility of {yearly:.3g}, so market.volatility="
                f"{self.volatility:g} only labels the rows. Set it to null, or scale the"
                " market with eval.volatilities.",
            )
        return source

    def simulate(self, n_paths: int, steps: int, generator: torch.Generator) -> Paths:
        shocks = self._shocks(n_paths, steps, generator)
        omega = self.omega or self._long_run() * (1 - self.persistence)
        growth = self.beta + (self.alpha + self.gamma * (shocks <= 0)) * shocks**2
        variances = np.full((steps + 1, n_paths), self.variance or self._long_run())
        for step, factor in enumerate(growth):
            after = omega + factor * variances[step]
            np.minimum(after, LARGEST_VOLATILITY**2 * self.dt, out=variances[step + 1])
        deviations = np.sqrt(variances[:-1])
        mean = -self._log_mean(deviations) if self.mean is None else self.mean
        return Paths(
            compound(torch.from_numpy(mean + deviations * shocks)).float(),
            torch.from_numpy(deviations / math.sqrt(self.dt)).float(),
            self.dt,
            0.0 if self.mean is None else None,  # with a mean it follows each path's variance
            states={"variance": torch.from_numpy(variances).float()},
        )

    def _shocks(self, n_paths: int, steps: int, generator: torch.Generator) -> np.ndarray:
        if self.shocks == "normal":
            return seeds.normal(generator, steps, n_paths).double().numpy()
        seed = int(torch.randint(2**62, (), generator=generator, device="cpu"))
        drawn = np.random.default_rng(seed).standard_t(self.dof, (steps, n_paths))
        return (drawn * math.sqrt(1 - 2 / self.dof)).clip(-LARGEST_SHOCK, LARGEST_SHOCK)

    def _log_mean(self, deviations: np.ndarray) -> np.ndarray:
        """Return log E[exp(deviation z)]."""
        if self.shocks == "normal":
            return deviations**2 / 2
        return deviations**2 * np.interp(deviations, *_capped_t_table(self.dof))


@lru_cache(maxsize=32)
def _capped_t_table(dof: float) -> tuple[np.ndarray, np.ndarray]:
    """Return deviations s, and log E[exp(s z)] / s² for Student's capped z of variance 1."""
    from scipy.special import stdtr

    ends = np.linspace(0, LARGEST_SHOCK, 2001)
    beyond = 2 * stdtr(dof, -ends / math.sqrt(1 - 2 / dof))
    sizes = np.append((ends[1:] + ends[:-1]) / 2, LARGEST_SHOCK)
    deviations = np.geomspace(1e-3, LARGEST_VOLATILITY, 400)
    excess = (np.cosh(np.outer(deviations, sizes)) - 1) @ np.append(-np.diff(beyond), beyond[-1])
    return deviations, np.log1p(excess) / deviations**2
