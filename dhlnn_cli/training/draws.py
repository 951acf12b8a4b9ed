"""The training paths of each epoch, and any more that a user's method asks for."""

from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from itertools import count
from numbers import Integral
from typing import Self

import torch
from torch import Tensor

from dhlnn_cli import seeds
from dhlnn_cli.devices import CPU
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.base import Regime, Source
from dhlnn_cli.markets.paths import PREMIUM, Paths
from dhlnn_cli.markets.plugin_calls import with_prices
from dhlnn_cli.task.batch import Batch
from dhlnn_cli.task.rollout import finite
from dhlnn_cli.task.scene import differentiable
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import cpu_threads, has_spare_core
from dhlnn_cli.training.losses import FEWEST_PATHS, with_mirrored
from dhlnn_cli.training.memory import check_sample
from dhlnn_cli.training.methods.base import LearnedMethod


def epoch_paths(experiment: Experiment, source: Source, epoch: int) -> Paths:
    train = experiment.train
    generator = seeds.generator(experiment.seed, seeds.Stream.TRAIN, epoch * train.fresh_paths)
    return _drawn(experiment, source, train.paths, generator)


class EpochPaths:
    """Each epoch's paths on the device. Within `with`, a thread draws the next epoch's meanwhile.

    That takes a GPU or a spare core. An epoch has a generator of its own, so its paths are the same
    either way. With a `regime`, a thread on the CPU also works out what no weight can change.
    """

    def __init__(
        self,
        experiment: Experiment,
        source: Source,
        device: torch.device,
        regime: Regime | None = None,
    ) -> None:
        self.experiment, self.source, self.device, self.regime = experiment, source, device, regime
        self._thread: ThreadPoolExecutor | None = None
        self._ahead: dict[int, Future[Paths]] = {}

    def __enter__(self) -> Self:
        experiment = self.experiment
        spare_core = experiment.train.threads == 1 and has_spare_core()
        # A user's code may draw from the global generators, whose order two threads would mix.
        own = any(one.kind in ("market", "payoff") for one in experiment.plugin_parts)
        if (spare_core or self.device.type != "cpu") and not own:
            self._thread = ThreadPoolExecutor(1)
        return self

    def __exit__(self, *_: object) -> None:
        if self._thread:
            self._thread.shutdown()
            torch.set_num_threads(torch.get_num_threads())  # the last call sets any new thread's
        self._thread, self._ahead = None, {}

    def __call__(self, epoch: int) -> Paths:
        ahead = self._ahead.pop(epoch, None)
        paths = ahead.result() if ahead else epoch_paths(self.experiment, self.source, epoch)
        if self._thread and epoch + 1 < self.experiment.epochs:
            settings = (torch.get_num_threads(), torch.is_inference_mode_enabled())
            self._ahead = {epoch + 1: self._thread.submit(self._draw, epoch + 1, *settings)}
        return paths if self.device.type == "cpu" else paths.to(self.device)

    def _draw(self, epoch: int, threads: int, inference: bool) -> Paths:
        experiment, method = self.experiment, self.experiment.method
        with cpu_threads(threads), torch.inference_mode(inference):
            paths = epoch_paths(experiment, self.source, epoch)
            if self.regime and self.device.type == "cpu" and isinstance(method, LearnedMethod):
                method.foresee(experiment.context(self.regime), paths)
            return paths


def within_budget(experiment: Experiment, drawn: int) -> int:
    """Return how many paths it is to have `drawn` so many, or stop a method that may not."""
    train = experiment.train
    distinct = drawn if train.fresh_paths else min(drawn, train.paths)
    if train.budget and distinct > train.budget:
        raise UserError(
            f"{experiment.method.name} would draw {distinct:,} training paths, and its budget is"
            f" {train.budget:,}. Lower train.epochs or train.paths, or sample fewer."
        )
    return distinct


def check_planned_paths(experiment: Experiment) -> None:
    """A built-in method takes every epoch, so its total is known before it starts."""
    if isinstance(experiment.method, LearnedMethod):
        within_budget(experiment, experiment.epochs * experiment.train.paths)


def _drawn(
    experiment: Experiment, source: Source, n_paths: int, generator: torch.Generator
) -> Paths:
    train, paths = experiment.train, source.train_paths(n_paths, generator)
    if experiment.loss(source.regime).scarce and not experiment.market.quotes_options:
        paths = with_mirrored(paths, min(n_paths, FEWEST_PATHS), generator)

    def with_noise(asset: Paths) -> Paths:
        errors = train.noise * seeds.normal(generator, asset.steps, asset.n_paths)
        observed = asset.prices[1:] * (errors - train.noise**2 / 2).exp()
        return replace(asset, prices=torch.cat([asset.prices[:1], observed]))

    return paths.with_each(with_noise) if train.noise else paths


class Draws:
    """The paths behind a task."""

    def __init__(self, experiment: Experiment, source: Source, device: torch.device) -> None:
        self.experiment, self.source, self.device = experiment, source, device
        self.n_epochs, self._samples = experiment.epochs, count()
        self.budget, self.handed_out = experiment.train.budget, 0
        self.paths_of = EpochPaths(experiment, source, device)

    def of_epoch(self, epoch: int) -> Batch:
        with torch.inference_mode(False):
            return self._counted(self.paths_of(epoch))

    def pilot(self, n_paths: int) -> Batch:
        """Fixed paths from which the task takes a scale. They count against no budget."""
        with torch.inference_mode(False):
            generator = seeds.generator(0, seeds.Stream.PILOT)
            return self._batch(self.source.train_paths(n_paths, generator))

    def episodes(self, n_paths: int, seed: int) -> Batch:
        """A sample that an environment's own `seed` fixes."""
        return self._sample(n_paths, seeds.generator(seed, seeds.Stream.EPISODES))

    def next_seed(self) -> int:
        """One for an environment that is given none."""
        index = next(self._samples)
        return seeds.generator(self.experiment.seed, seeds.Stream.EPISODES, index).initial_seed()

    def epochs(self) -> Iterator[Batch]:
        return map(self.of_epoch, range(self.n_epochs))

    def sample(self, n_paths: int) -> Batch:
        generator = seeds.generator(self.experiment.seed, seeds.Stream.SAMPLE, next(self._samples))
        return self._sample(n_paths, generator)

    def _sample(self, n_paths: int, generator: torch.Generator) -> Batch:
        """Without fresh paths, they are some of the one set that every method has."""
        experiment, source = self.experiment, self.source
        if not isinstance(n_paths, Integral) or n_paths < 1:
            raise UserError(f"task.sample cannot draw {n_paths} paths. Give a whole number from 1.")
        check_sample(experiment, n_paths := int(n_paths))
        with torch.inference_mode(False):
            if experiment.train.fresh_paths:
                return self._counted(_drawn(experiment, source, n_paths, generator))
            paths = epoch_paths(experiment, source, 0)
            order = torch.randperm(paths.n_paths, generator=generator, device="cpu")
            return self._counted(paths.select(order[:n_paths]))

    def checked(self, positions: Tensor, name: str) -> Tensor:
        return finite(positions, name)

    def _counted(self, paths: Paths) -> Batch:
        within_budget(self.experiment, self.handed_out + paths.n_paths)
        self.handed_out += paths.n_paths
        return self._batch(paths)

    def _batch(self, paths: Paths) -> Batch:
        return Batch(paths.to(self.device), self._repriced)

    def _repriced(self, drawn: Paths, prices: Tensor) -> Paths:
        experiment, drawn = self.experiment, drawn.cast(prices.dtype)
        problem, market = experiment.problem, experiment.market
        premium = problem.liability.premium(drawn)
        paths = with_prices(drawn, prices).with_states(**{PREMIUM: premium})
        if not (market.simulated and (problem.hedges or problem.renews)):
            return paths
        with differentiable(paths):
            moved = self._marked(paths)
        if not (getattr(market, "ranges", None) or drawn.terms.hidden):
            return moved
        # These were valued at keys that the paths do not keep, so only the change is taken.
        still = self._marked(drawn).states
        changes = {name: moved.states[name] - one for name, one in still.items()}
        kept = (name for name in changes if name in drawn.states)
        return paths.with_states(**{name: drawn.states[name] + changes[name] for name in kept})

    def _marked(self, paths: Paths) -> Paths:
        """Markets value options on the CPU, where they draw paths."""
        experiment, market = self.experiment, self.experiment.market
        paths = experiment.option.marked(market, paths.to(CPU))
        for hedge in experiment.problem.hedges:
            paths = hedge.marked(market, paths)
        return paths.to(self.device)
