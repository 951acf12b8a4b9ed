"""Everything that defines one cell, checked once."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import Field, InstanceOf

from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.base import DAY, Market, Regime, SimulatedMarket
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.markets.guards import Guards
from dhlnn_cli.optimum.single import Lognormal, obstacle
from dhlnn_cli.options.base import Option
from dhlnn_cli.options.european import European
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.problem.problem import Limits, Problem
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.schema import (
    Count,
    Integer,
    Named,
    NonNegative,
    Several,
    Volatility,
    build,
    build_named,
    settings,
)
from dhlnn_cli.training.methods.base import Context, Method
from dhlnn_cli.training.methods.dhlnn import DHLNN

GROUPS: dict[str, type[Named]] = {"method": Method, "market": Market, "option": Option}
INCIDENTAL_KEYS = ("device", "train.threads", "train.checkpoint_seconds")
"""Keys for how a cell is computed and not what it is: a run may resume under other values."""


@settings
class Train:
    epochs: Annotated[Count, Field(le=100_000)] = 50
    paths: Count = 10_000
    fresh_paths: bool = True
    noise: Annotated[NonNegative, Field(le=0.5)] = 0.0
    threads: Annotated[Count, Field(le=1024)] | None = 1
    checkpoint_seconds: NonNegative = 2.0


@settings
class Eval:
    paths: Annotated[Count, Field(ge=2)] = 100_000
    volatilities: Several[Volatility] = ()
    epochs: Several[Count] = ()
    export: bool = False
    freeze_volatility: bool = False
    validation_paths: Annotated[Integer, Field(ge=0)] = 5000


@settings
class Experiment:
    method: InstanceOf[Method] = DHLNN()
    market: InstanceOf[Market] = GBM()
    option: InstanceOf[Option] = European()
    cost: Annotated[NonNegative, Field(lt=1)] | Literal["half_spread"] = 0.002
    charge_close: bool = False
    risk: Risk = Risk()
    limits: Limits = Limits()
    policy: PolicySettings = PolicySettings()
    train: Train = Train()
    eval: Eval = Eval()
    seed: Annotated[Integer, Field(ge=0, lt=2**63)] = 0
    device: str = "auto"

    def __post_init__(self) -> None:
        if self.cost == "half_spread" and not self.market.measures_spread:
            raise UserError("cost=half_spread needs market=optiver. Set cost to a number.")
        if self.eval_epochs[-1] > self.epochs:
            raise UserError(
                f"eval.epochs asks for epoch {self.eval_epochs[-1]}, but training ends at"
                f" {self.epochs}. Lower it, or raise train.epochs."
            )
        if self.method.needs_optimum:
            own = self.market.volatility if isinstance(self.market, SimulatedMarket) else 1.0
            for volatility in self.eval.volatilities or (own,):
                if reason := self.why_no_optimum(volatility):
                    raise UserError(
                        f"method={self.method.name} does not apply: {reason}. Choose another"
                        " method, such as dhlnn."
                    )

    @property
    def problem(self) -> Problem:
        cap = self.market.exponent_cap if isinstance(self.market, Guards) else None
        return Problem(self.option, self.cost, self.risk, self.limits, self.charge_close, cap)

    @property
    def epochs(self) -> int:
        return self.method.epochs(self.train.epochs)

    @property
    def eval_epochs(self) -> list[int]:
        return sorted(set(self.eval.epochs)) or [self.epochs]

    @property
    def validation_paths(self) -> int:
        asked = self.eval.validation_paths
        return asked and min(max(asked, 2), self.eval.paths)  # an error needs two

    def context(self, regime: Regime) -> Context:
        return Context(self.problem, self.policy, regime, self.market.lognormal_drift())

    def law(self, volatility: float) -> Lognormal | None:
        drift = self.market.lognormal_drift()
        return None if drift is None else Lognormal(volatility, drift, DAY)

    def why_no_optimum(self, volatility: float) -> str | None:
        law = self.law(volatility)
        if law is None:
            return "the exact optimum is known only on market=gbm"
        if not self.option.has_optimum:
            return f"the exact optimum is not known for option={self.option.name}"
        if self.risk.objective != "entropic":
            return "the exact optimum is known only for risk.objective=entropic"
        return obstacle(self.problem, law)

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Experiment":
        values = dict(config)
        market = values.get("market")
        if isinstance(market, Mapping) and market.get("path") not in (None, ""):
            # Absolute, so that a checkpoint finds its data from any folder.
            path = os.path.abspath(os.path.expanduser(str(market["path"])))
            values["market"] = {**market, "path": path}
        for group, base in GROUPS.items():
            values[group] = build_named(base, values.get(group), group)
        return build(cls, values)

    def to_config(self) -> dict[str, Any]:
        """Plain values, from which `from_config` rebuilds this whatever the defaults become."""
        config: dict[str, Any] = _plain(self)
        return config


def _plain(value: Any) -> Any:
    if isinstance(value, tuple):
        return list(value)
    if not dataclasses.is_dataclass(value):
        return value
    own = {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    return {"name": value.name, **own} if isinstance(value, Named) else own


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested values under their dotted keys."""
    flat = {}
    for key, value in config.items():
        nested = isinstance(value, Mapping)
        flat.update(flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value})
    return flat


def differences(first: Experiment, second: Experiment) -> dict[str, tuple[Any, Any]]:
    """The keys that matter on which two experiments differ, with both values."""
    old, new = flatten(first.to_config()), flatten(second.to_config())
    return {
        key: (old.get(key), new.get(key))
        for key in {**old, **new}
        if old.get(key) != new.get(key) and key not in INCIDENTAL_KEYS
    }
