"""Trials of users' own parts on a few paths, before anything trains on them."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.errors import PluginError, UserError, plugin_code
from dhlnn_cli.markets.base import Source
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.markets.plugin import PluginMarket
from dhlnn_cli.markets.plugin_calls import called_with_states, shown_as, states_for
from dhlnn_cli.options.cash_flows import CashFlows
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.plugins.part import PluginPart
from dhlnn_cli.policies.modules import ModuleNetwork, built
from dhlnn_cli.policies.network_band import band_network
from dhlnn_cli.policies.plugin_features import feature_values
from dhlnn_cli.task.rollout import RolloutPolicy
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.methods.own import OwnMethod
from dhlnn_cli.training.model import Model

PATHS = 24
MOST_CUTS = 64  # steps at which the future is changed
ROUNDING = 2e-5  # of the largest value: a sum in another order, or an FFT, moves the last bits
Arrays = dict[str, Tensor]
"""Arrays by name, with the steps first and the paths second."""


def pilot_paths(source: Source) -> Paths:
    return source.train_paths(PATHS, seeds.generator(0, seeds.Stream.PILOT))


def check_parts(experiment: Experiment, source: Source) -> None:
    """Raise an error that names the part. It does nothing for a cell that has none."""
    shape = experiment.policy
    if not (experiment.plugin_parts or shape.features):
        return
    if isinstance(experiment.market, PluginMarket):
        _check_market(experiment.market, experiment.option.steps)
    paths = pilot_paths(source)
    if isinstance(option := experiment.option, PluginOption):
        _check_payoff(option.plugin, option.seen(paths, source.asset_names))
    for name in shape.features:
        feature_values(shape, name, paths)
        if plugin := shape.part("feature", name):
            _check_along(plugin, paths, partial(feature_values, shape, name))
    if shape.part("network", shape.network):
        network = band_network(experiment.problem, shape, source.regime)
        assert isinstance(network, ModuleNetwork)
        _check_network(network)
    if experiment.risk.plugins:
        _check_measure(experiment)


def check_policy(method: OwnMethod, policy: RolloutPolicy, source: Source) -> None:
    """Refuse a policy that mixes paths. On a recording, the others may be of later dates."""
    paths = pilot_paths(source)
    positions, half = policy.positions(paths), paths.n_paths // 2
    if not half:
        return
    for kept in (slice(half), slice(half, None)):
        order = torch.arange(paths.n_paths, device="cpu")
        others = order[kept][torch.zeros_like(order)]
        others[kept] = order[kept]  # each stays in its place, and so meets the same random numbers
        if moved(positions[..., kept], policy.positions(paths.select(others))[..., kept]).any():
            raise UserError(
                f"{method.title} mixes paths: its positions on one move with the others. The paths"
                " are the first axis of each array, so reduce over no such axis, and keep a state"
                " in obs.memory."
            )


def check_on_device(
    model: Model, experiment: Experiment, source: Source, device: torch.device
) -> None:
    """Try own parts on the GPU, where one that calls NumPy or makes a CPU tensor fails."""
    if device.type == "cpu" or not experiment.plugin_parts:
        return
    paths = pilot_paths(source).to(device)
    for plugin in experiment.plugin_parts:
        try:
            if plugin.kind == "method":
                model.policy().positions(paths)
            else:
                _call_on(plugin, experiment, source, paths)
        except PluginError as error:
            raise plugin.fault(
                f"works on the CPU, but fails on {device}: {str(error.__cause__).splitlines()[0]}"
                " Use PyTorch and not NumPy, and make new tensors beside its argument, as with"
                " prices.new_zeros(...); or set device=cpu."
            ) from None


def _call_on(plugin: PluginPart, experiment: Experiment, source: Source, paths: Paths) -> None:
    """A market is left out, since paths are always drawn on the CPU."""
    if isinstance(option := experiment.option, PluginOption) and plugin.kind == "payoff":
        CashFlows.of(plugin, option.seen(paths, source.asset_names))
    elif plugin.kind == "measure":
        plugin(paths.prices[-1].double() - 1)
    elif plugin.kind == "feature":
        called_with_states(plugin, paths, lambda found: found)
    elif plugin.kind == "network":
        problem = experiment.on_assets(source.asset_names).problem
        network = band_network(problem, experiment.policy, source.regime)
        assert isinstance(network, ModuleNetwork)
        inputs, _, steps = network.sizes
        module = built(plugin, *network.sizes, seed=0).to(paths.prices.device)
        with plugin_code(f"The {plugin}"), torch.no_grad():
            module(paths.prices.new_zeros(steps, PATHS, inputs))


def _check_market(market: PluginMarket, steps: int) -> None:
    def arrays(index: int) -> list[Tensor]:
        # Never as many paths as rows, so that arrays the wrong way round cannot pass.
        count = PATHS + 2 * (abs(steps - PATHS) <= 1) + (steps == PATHS + 1)
        paths = market.simulate(count, steps, seeds.generator(0, seeds.Stream.PILOT, index))
        return [paths.shown_prices, *paths.states.values()]

    first, again, other = arrays(0), arrays(0), arrays(1)
    if not all(map(torch.equal, first, again)):
        raise market.plugin.fault(
            "gives other paths from the same generator, so a seed would not fix the result. Draw"
            " every random number from it, as in torch.randn(steps, n_paths, generator=generator)."
        )
    if first[0].equal(other[0]):
        raise market.plugin.fault(
            "gives the same paths from every generator, so it would be tested on its training"
            " paths. Draw from the generator that it is given, or use market=scenarios."
        )


def _check_along(
    plugin: PluginPart, paths: Paths, work_out: Callable[[Paths], Tensor], causal: bool = True
) -> None:
    def values(given: Arrays) -> Tensor:
        states = dict(given)
        return work_out(shown_as(paths, states.pop("prices"), states.pop(""), states))

    given = {name: one for name, one in paths.states.items() if name in states_for(plugin, paths)}
    volatility = paths.stacked(lambda one: one.volatility.expand_as(one.moves))
    given |= {"prices": paths.shown_prices, "": volatility}
    _check_pure(plugin, values, given)
    if causal:
        _check_causal(plugin, values, given, paths.steps, "prices or states")


def _check_payoff(plugin: PluginPart, paths: Paths) -> None:
    def all_it_gives(changed: Paths) -> Tensor:
        """Each array counts in its own size, so that a large one hides no other."""
        given = CashFlows.of(plugin, changed)
        known = [given.alive, *(() if given.delta is None else given.delta), *given.states.values()]
        rows = [torch.cat([one, one[-1:]]) for one in known if one is not None]
        arrays = torch.stack([given.flows, *rows], 2)
        if not sizes:
            sizes.append(arrays.abs().amax((0, 1)).clamp_min(1e-3))
        return arrays / sizes[0]

    sizes: list[Tensor] = []
    _check_along(plugin, paths, all_it_gives, causal=not CashFlows.of(plugin, paths).plain)


def _check_network(network: ModuleNetwork) -> None:
    plugin, (inputs, outputs, steps) = network.plugin, network.sizes
    first, again = (built(plugin, inputs, outputs, steps, seed=0).state_dict() for _ in range(2))
    if not all(one.equal(again[name]) for name, one in first.items() if isinstance(one, Tensor)):
        raise plugin.fault("is not fixed by a seed. Draw its random numbers with PyTorch.")
    generator = seeds.generator(0, seeds.Stream.PILOT)
    sample = 2 * seeds.uniform(generator, steps, PATHS + (steps == PATHS), inputs) - 1
    weights = network.initial_weights(generator, sample.flatten(0, 1).T, [0.0] * outputs)
    # A layer that starts at zero would hide what lies behind it.
    run = network.function(weights + 0.05 * seeds.normal(generator, len(weights)))

    @torch.no_grad()
    def values(given: Arrays) -> Tensor:
        shape = (*sample.shape[:2], outputs)
        return plugin.array(run(given["inputs"].clone()), sample, {"": shape}, "outputs")

    _check_pure(plugin, values, {"inputs": sample})
    _check_causal(plugin, values, {"inputs": sample}, steps, "inputs")


def _check_measure(experiment: Experiment) -> None:
    measure, (plugin,) = experiment.risk.measure(), experiment.risk.plugins
    pnl = 0.01 * seeds.normal(seeds.generator(0, seeds.Stream.PILOT), 500).double()
    if not measure.descent(pnl)[1].any():  # it may mind only a large loss
        pnl = 30 * pnl
    value, weights = measure.descent(pnl)
    if not weights.any():
        raise plugin.fault(
            "has a gradient of zero. It is given the PNL as a share of the first price."
        )
    if not measure.descent(pnl.flip(0))[0].isclose(value, rtol=1e-4):
        raise plugin.fault(
            "changes from one call to the next, or with the order of the paths. Mend it."
        )
    if weights.sum() < -0.5:
        raise plugin.fault("rises with a sure gain, and it is minimised. Change its sign.")


def _changed(given: Arrays, where: tuple[slice, ...], up: bool) -> Arrays:
    """Change them far enough that a threshold, a maximum or a minimum cannot stay as it was."""
    generator, changed = seeds.generator(0, seeds.Stream.PILOT, up), {}
    for name, values in given.items():
        changed[name] = values.clone(memory_format=torch.contiguous_format)
        part = changed[name][where]
        factor = 1.2 + 0.5 * seeds.uniform(generator, *part.shape)
        shift = values.abs().mean() * 0.1 * up + (not values.any())
        part.copy_(part.roll(1, 1) * (factor if up else 1 / factor) + shift)
    return changed


def moved(before: Tensor, after: Tensor) -> Tensor:
    return (after - before).abs() > ROUNDING * before.abs().max() + 1e-7


def _check_pure(plugin: PluginPart, values: Callable[[Arrays], Tensor], given: Arrays) -> None:
    before = values(given)
    if moved(before, values(given)).any():
        raise plugin.fault(
            "gives other values for the same paths. Let it draw no random number, and keep nothing"
            " from one call to the next."
        )
    if (half := before.shape[1] // 2) == 0:
        return
    for changed, kept in ((slice(half), slice(half, None)), (slice(half, None), slice(half))):
        after = values(_changed(given, (slice(1, None), changed), up=True))
        rows = moved(before, after)[:, kept].flatten(1).any(1)
        if rows.any() and not _looks_ahead(plugin, values, given):
            remedy = (
                "Leave batch_first=False."
                if plugin.kind == "network"
                else "Reduce over dim=0 alone."
            )
            raise plugin.fault(
                "mixes paths: its values on one move with the others. The steps are the first axis,"
                f" and the paths the second. {remedy}"
            )


def _looks_ahead(plugin: PluginPart, values: Callable[[Arrays], Tensor], given: Arrays) -> bool:
    """If it does, that is the fault to name, as for a feature scaled by the whole array's mean."""
    later = _changed(given, (slice(1, None),), up=True)
    return bool(moved(values(given), values(later))[0].any())


def _check_causal(
    plugin: PluginPart, values: Callable[[Arrays], Tensor], given: Arrays, steps: int, what: str
) -> None:
    before = values(given)
    cuts = torch.linspace(0, steps - 1, min(steps, MOST_CUTS), device="cpu").round().long().tolist()
    for cut in cuts:
        for up in (True, False):
            after = values(_changed(given, (slice(cut + 1, None),), up))
            if len(found := moved(before, after)[: cut + 1].nonzero()):
                raise plugin.fault(
                    f"looks ahead: its value at step {int(found[0, 0])} moves when the {what} after"
                    f" step {cut} change. Row t may use only the rows up to t."
                )
