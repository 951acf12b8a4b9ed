"""The cash flows of a user's payoff, which may end early and give its own delta and states."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.markets.plugin_calls import called_with_states
from dhlnn_cli.plugins.part import PluginPart

MOST_STATES = 8


@dataclass(frozen=True)
class CashFlows:
    """One long contract's cash flows along a batch of paths.

    Attributes:
        flows: [steps + 1, n_paths], in money of the first day.
        alive: [steps, n_paths], which is 0 from the step on which it ends, if it can.
        delta: [assets, steps, n_paths], if the payoff gives its own.
        states: [steps, n_paths] each.
        plain: whether it read one asset's prices alone, and gave one payment at expiry.
    """

    flows: Tensor
    alive: Tensor | None = None
    delta: Tensor | None = None
    states: Mapping[str, Tensor] = field(default_factory=dict)
    plain: bool = False

    @staticmethod
    def of(plugin: PluginPart, paths: Paths) -> "CashFlows":
        def read() -> CashFlows:
            return called_with_states(plugin, paths, lambda given: _read(plugin, paths, given))

        return paths.derive((plugin, "flows"), read)

    def while_alive(self, values: Tensor) -> Tensor:
        return values if self.alive is None else values * self.alive


def _read(plugin: PluginPart, paths: Paths, given: Any) -> CashFlows:
    like, steps, count = paths.prices, paths.steps, paths.n_paths
    named = dict(given) if isinstance(given, Mapping) else {"flows": given}
    if "flows" not in named:
        raise plugin.fault('gives a dictionary without "flows". Add what it pays under that name.')
    shapes = {"[n_paths]": (count,), "by step": (steps + 1, count)}
    if len(getattr(named["flows"], "shape", ())) > 1 and len(named["flows"]) != count:
        shapes = {"[n_paths], or else [steps + 1, n_paths]": shapes["by step"]}
    paid = plugin.array(named.pop("flows"), like, shapes)
    flows = paid if paid.dim() > 1 else torch.cat([like.new_zeros(steps, count), paid[None]])

    def by_step(name: str, *last: int) -> Tensor:
        values, shape = named.pop(name), f"[steps, n_paths{', assets' * len(last)}]"
        if getattr(values, "shape", None) == (steps + 1, count, *last):
            values = values[:steps]  # the row at expiry is never used, so it may be anything
        return plugin.array(values, like, {shape: (steps, count, *last)}, f"values of {name}")

    alive = by_step("alive") if "alive" in named else None
    if alive is not None and ((alive != 0) & (alive != 1)).any():
        raise plugin.fault("gives values of alive that are neither true nor false. Mend them.")
    if alive is not None and (revived := (alive[1:] > alive[:-1]).any(1)).any():
        raise plugin.fault(
            f"is alive again at step {int(revived.nonzero()[0]) + 1} on a path on which it had"
            " ended. Keep alive false from the step on which it ends."
        )
    assets = [len(paths.assets)] if paths.others else []
    delta = torch.atleast_3d(by_step("delta", *assets)).movedim(2, 0) if "delta" in named else None
    if len(named) > MOST_STATES:
        raise plugin.fault(f"gives {len(named)} states, and {MOST_STATES} is the most. Drop some.")
    states = {str(name): by_step(name) for name in list(named)}
    plain = paid.dim() == 1 and not (isinstance(given, Mapping) or plugin.states or paths.others)
    return CashFlows(flows * paths.discount, alive, delta, states, plain)
