"""An experiment: all that defines one cell, validated once."""

import dataclasses
import os
from collections.abc import Mapping
from functools import cached_property
from typing import Annotated, Any, Literal

from pydantic import Field, InstanceOf

from dhlnn_cli.errors import UserError
from dhlnn_cli.instruments.assets import Assets
from dhlnn_cli.instruments.base import HedgeWith, StockOnly
from dhlnn_cli.instruments.frictions import Frictions, Limits
from dhlnn_cli.keys import flatten
from dhlnn_cli.liabilities.episode import Episode
from dhlnn_cli.liabilities.joint import Joint
from dhlnn_cli.liabilities.kinds import liability_of
from dhlnn_cli.markets.base import Market, Progress, Regime, SimulatedMarket, Source
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.markets.law import Law
from dhlnn_cli.optimum.solve import needs_wealth, why_no_optimum
from dhlnn_cli.options.base import Contract
from dhlnn_cli.options.european import European
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.recorded.guards import Guards
from dhlnn_cli.schema import (
    Count,
    Integer,
    Named,
    NonNegative,
    Pairs,
    Several,
    Volatility,
    build,
    build_named,
    settings,
    shared_fields,
)
from dhlnn_cli.training.leverage import leverage_notes
from dhlnn_cli.training.losses import Loss, LossName, describe_choice
from dhlnn_cli.training.methods.base import Context, Method
from dhlnn_cli.training.methods.dhlnn import DHLNN
from dhlnn_cli.training.plugin_parts import GROUPS, NAMING_KEYS, SOURCES, PluginParts

INCIDENTAL_KEYS = ("device", "train.threads", "train.checkpoint_seconds")
"""Keys that say how a cell is computed and not what it is, so that a run may resume with others."""


@settings
class Train:
    epochs: Annotated[Count, Field(le=100_000)] = 50
    paths: Count = 10_000
    budget: Count | None = None
    loss: LossName = "auto"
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
    attribution: bool = False
    freeze_volatility: bool = False
    validation_paths: Annotated[Integer, Field(ge=0)] = 5000
    optimum: bool | None = None


@settings
class Experiment:
    method: InstanceOf[Method] = DHLNN()
    market: InstanceOf[Market] = GBM()
    option: InstanceOf[Contract] = European()
    hedge_with: InstanceOf[HedgeWith] = StockOnly()
    cost: Annotated[NonNegative, Field(lt=1)] | Literal["half_spread"] = 0.002
    charge_close: bool = False
    frictions: Frictions = Frictions()
    assets: Assets = Assets()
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
        self._check_pairing()
        if self.method.needs_optimum:
            usual = self.market.volatility if isinstance(self.market, SimulatedMarket) else 1.0
            for volatility in self.eval.volatilities or (usual,):
                if reason := self.why_no_optimum(volatility):
                    raise UserError(
                        f"method={self.method.name} does not apply: {reason}. Choose another"
                        " method, such as dhlnn."
                    )

    def _check_pairing(self) -> None:
        option, market = self.option, self.market
        if reason := option.obstacle(market):
            raise UserError(f"option={option.name} does not apply: {reason}.")
        dealt_twice = option.premium is not None and option.premium_volatility
        if dealt_twice and not self.problem.liability.arrives:
            raise UserError(
                "option.premium and option.premium_volatility both set the premium. Set one of"
                " them to null."
            )
        if reason := self.hedge_with.obstacle(market, option.steps):
            raise UserError(f"hedge_with={self.hedge_with.name} does not apply: {reason}.")
        if market.quotes_options:
            self._check_on_chain()
        elif self.policy.leverage not in ("auto", 0):
            raise UserError(
                "policy.leverage is fitted to listed options' quotes. Set market=chains, or"
                " remove it."
            )
        if self.problem.hedges and self.problem.stock.underlying:
            raise UserError(
                f"hedge_with={self.hedge_with.name} is written on the first asset, whose shares"
                " offset its delta. Add that asset to assets.traded."
            )
        if reason := self.method.obstacle(self.problem):
            raise UserError(f"method={self.method.name} {reason}.")
        if self.eval.volatilities and market.simulated and not market.takes_volatility:
            raise UserError(
                f"market={market.name} cannot be run at another volatility, since it has no such"
                " key to draw paths by. Remove eval.volatilities."
            )
        if (market.rate or market.dividend) and not all(x.takes_rates for x in option.parts()):
            raise UserError(
                f"option={option.name} has formulas only for zero interest. Remove market.rate and"
                " market.dividend."
            )

    def _check_on_chain(self) -> None:
        if self.option != European(
            steps=self.option.steps, quantity=getattr(self.option, "quantity", 0)
        ):
            raise UserError(
                "market=chains hedges the calls and puts that it lists. Of the option's keys, keep"
                " only option.steps and option.quantity."
            )
        if self.train.noise or self.eval.freeze_volatility:
            raise UserError(
                "market=chains has each price and volatility from its quotes. Remove train.noise"
                " and eval.freeze_volatility."
            )

    def open(self, progress: Progress | None = None) -> Source:
        source = self.option.attached(self.market.open(self.option.steps, progress))
        return self.hedge_with.attached(self.market, source)

    @property
    def asset_names(self) -> tuple[str, ...]:
        """The assets' names, or none while only the market's data know them."""
        return self.market.asset_names or self.assets.names

    def on_assets(self, names: tuple[str, ...]) -> "Experiment":
        """Return the experiment with its open market's asset names, and check it against them."""
        if self.market.asset_names or names == self.assets.names:
            return self
        assets = dataclasses.replace(self.assets, names=names)
        return build(Experiment, shared_fields(self, Experiment) | {"assets": assets})

    @cached_property
    def problem(self) -> Problem:
        """The hedging problem. Until the assets are known it has one stock, only to describe it."""
        terms = (self.cost, self.risk, self.limits, self.charge_close, self.frictions)
        stocks, names = Problem.of(self.option, *terms).stocks, self.asset_names
        liability = (Episode if self.market.quotes_options else liability_of)(self.option)
        if names:
            stocks = self.assets.stocks(stocks[0], names)
            liability_of(self.option).placed(names)  # which refuses an unknown one
        if len(names) > 1:
            traded = tuple(one.asset for one in stocks)
            liability = Joint(self.option, names, traded, traded[0])
        cap = self.market.exponent_cap if isinstance(self.market, Guards) else None
        tradables = (*stocks, *self.hedge_with.tradables(self.market))
        return Problem(liability, tradables, self.risk, self.charge_close, cap)

    @property
    def plugin_parts(self) -> tuple[PluginPart, ...]:
        groups = (self.market, self.option, self.method)
        whole = (one.plugin for one in groups if hasattr(one, "plugin"))
        return (*whole, *self.policy.plugins, *self.risk.plugins)

    @property
    def sees_wealth(self) -> bool:
        """Whether its policy takes the PNL so far."""
        if self.method.needs_optimum:
            return needs_wealth(self.problem)
        usual = self.risk.measure().needs_premium and self.market.simulated
        asked = usual if self.policy.wealth == "auto" else self.policy.wealth
        return asked and self.method.takes_wealth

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
        loss, law, problem = self.loss(regime), self.law(regime.typical), self.problem
        if regime.order:
            ranked = (
                dataclasses.replace(
                    one, rank=regime.order.index(one.asset), passive=one.asset in regime.passive
                )
                for one in problem.stocks
            )
            problem = dataclasses.replace(problem, tradables=(*ranked, *problem.hedges))
        if regime.leverage:
            corrected = Episode(self.option, regime.leverage.correction)
            problem = dataclasses.replace(problem, liability=corrected)
        return Context(problem, self.policy, loss.as_seen(regime), law, loss)

    def loss(self, regime: Regime) -> Loss:
        return Loss.chosen(self._loss_name, regime)

    @property
    def _loss_name(self) -> LossName:
        name = self.method.auto_loss if self.train.loss == "auto" else self.train.loss
        # A few dates set the risk of a chain's final PNL, however many episodes it has.
        return "stepwise" if name == "auto" and self.problem.liability.has_quotes else name

    @property
    def wealth_notes(self) -> list[str]:
        """Say so if a network is left blind to its PNL where that matters."""
        blind = self.method.takes_wealth and self.policy.wealth == "auto" and not self.sees_wealth
        return [
            f"With risk.objective={self.risk.objective} the best hedge depends on its PNL so far,"
            " so policy.wealth=true may do better."
        ] * (blind and self.market.simulated and needs_wealth(self.problem))

    def loss_notes(self, regimes: list[Regime]) -> list[str]:
        """Return what a learned method makes of `train.loss` and `policy.leverage` on recorded
        folds."""
        if regimes[0].independent_windows is None or not self.method.learns:
            return []
        choice = describe_choice(self._loss_name, regimes)
        who = self.method.name if self.train.loss == "auto" != self.method.auto_loss else "training"
        on_loss = f"With train.loss={self.train.loss}, {who} takes {choice}."
        return [on_loss, *leverage_notes(self.policy.leverage, regimes)]

    def law(self, volatility: float) -> Law | None:
        return self.market.law(volatility)

    def why_no_optimum(self, volatility: float) -> str | None:
        return why_no_optimum(self.problem, self.law(volatility))

    def optimal_law(self, volatility: float) -> Law | None:
        """Return the law to solve the optimum for, if that is known and wanted."""
        quick = len(self.asset_names) == 1 and not needs_wealth(self.problem)
        wanted = quick if self.eval.optimum is None else self.eval.optimum
        solved = (wanted or self.method.needs_optimum) and not self.why_no_optimum(volatility)
        return self.law(volatility) if solved else None

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Experiment":
        values = {"hedge_with": {"name": "none"}, **config}
        market = values.get("market")
        if isinstance(market, Mapping):
            # Absolute, so that a checkpoint finds its data from any folder.
            keys = ("path", "underlying") if market.get("name") == "chains" else ("path",)
            values["market"] = dict(market) | {
                key: os.path.abspath(os.path.expanduser(str(market[key])))
                for key in keys
                if market.get(key) not in (None, "")
            }
        if "plugins" in values:
            raise UserError("A config cannot name code to run. Give plugins on the command line.")
        plugins = PluginParts(values.pop(SOURCES, {}))
        for group, base in GROUPS.items():
            given = values.get(group)
            values[group] = plugins.of_group(group, given) or build_named(base, given, group)
        values |= {
            group: plugins.within(group, values[group]) for group in NAMING_KEYS.keys() & values
        }
        return build(cls, values)

    def to_config(self) -> dict[str, Any]:
        """Return plain values, from which `from_config` rebuilds this whatever the defaults
        become."""
        config: dict[str, Any] = _plain(self)
        sources = {str(part): part.source for part in self.plugin_parts}
        return config | ({SOURCES: sources} if sources else {})

    def to_keys(self) -> dict[str, Any]:
        """Return the config without the own parts' hashes, so that `from_config` takes their code
        as it is now."""
        return {key: value for key, value in self.to_config().items() if key != SOURCES}


def _plain(value: Any) -> Any:
    if isinstance(value, Pairs):
        return {key: _plain(one) for key, one in value}
    if isinstance(value, tuple):
        return list(map(_plain, value))
    if not dataclasses.is_dataclass(value):
        return value
    hidden = ("plugin", "plugins", *getattr(value, "unlisted", ()))
    names = (field.name for field in dataclasses.fields(value) if field.name not in hidden)
    keys = {name: _plain(getattr(value, name)) for name in names}
    if plugin := getattr(value, "plugin", None):
        own = _keys_of(plugin)
        keys = own | {
            name: one for name, one in keys.items() if one is not None and name not in own
        }
    keys |= {part.name: _keys_of(part) for part in getattr(value, "plugins", ()) if part.keys}
    return {"name": value.name, **keys} if isinstance(value, Named) else keys


def _keys_of(part: PluginPart) -> dict[str, Any]:
    return {key: _plain(value) for key, value in part.keys}


def differences(first: Experiment, second: Experiment) -> dict[str, tuple[Any, Any]]:
    """Return the keys that matter on which two experiments differ, with both values."""
    old, new = flatten(first.to_config()), flatten(second.to_config())
    return {
        key: (old.get(key), new.get(key))
        for key in {**old, **new}
        if old.get(key) != new.get(key) and key not in INCIDENTAL_KEYS
    }
