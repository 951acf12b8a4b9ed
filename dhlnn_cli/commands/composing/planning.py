"""A sweep's cells are each composed and validated before any of them runs."""

from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from itertools import islice
from typing import Any

from omegaconf import DictConfig, OmegaConf

from dhlnn_cli.atomic import new_folder
from dhlnn_cli.commands.composing.combinations import MAX_CELLS, check_cell_count
from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.composing.jobs import Job
from dhlnn_cli.commands.composing.loader import shape_of
from dhlnn_cli.commands.composing.outputs import OF_THE_COMMAND
from dhlnn_cli.commands.composing.words import key_of
from dhlnn_cli.commands.terminal.console import progress_bar
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.overrides import check_servable
from dhlnn_cli.keys import flatten
from dhlnn_cli.markets.base import Source
from dhlnn_cli.runs.checkpoint import load_checkpoint
from dhlnn_cli.runs.folder import Cell
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import check_device_name, choose_device
from dhlnn_cli.training.memory import check_memory

OWN_SUBDIRS = ("${hydra.job.num}", ".")  # Hydra's default, and one that asks for no layout


def open_market(experiment: Experiment) -> Source:
    with progress_bar("Reading the data") as progress:
        return experiment.open(progress)


def check_hardware(experiment: Experiment, training: bool, remote: bool = False) -> None:
    """A cluster's nodes are not this machine, so there only the device's name is checked."""
    if remote:
        check_device_name(experiment.device)
    else:
        check_memory(experiment, choose_device(experiment.device), training)


def check_with_assets(cell: Cell, source: Source, remote: bool = False) -> None:
    """Check again what rests on the market's assets, if only its data could name them."""
    if (experiment := cell.experiment.on_assets(source.asset_names)) is not cell.experiment:
        check_hardware(experiment, not cell.checkpoint, remote)
        if cell.checkpoint:
            check_servable(load_checkpoint(cell.checkpoint), experiment)


class Plan:
    """A command's jobs, each cell once, and their folder. `config` is the first one's."""

    def __init__(self, composer: Composer, command: str, several: bool) -> None:
        self.composer, self.command, self.several = composer, command, several
        self.fresh_folder = new_folder(command)
        self._jobs: dict[Cell, Job] = {}

    @property
    def jobs(self) -> list[Job]:
        return list(self._jobs.values())

    def add(
        self, config: DictConfig, experiment: Experiment | None = None, **of_cell: Any
    ) -> Experiment:
        """Add the cell that `config` composes, or another `experiment` under its Hydra keys."""
        experiment = experiment or self.composer.experiment(config)
        folder = self.composer.folder(config, self.several) or self.fresh_folder
        if not self._jobs:
            self.config, self.folder, self.outputs = config, folder, self.composer.outputs(config)
        elif folder != self.folder:
            raise UserError(
                f"A sweep has one folder, but out or hydra.sweep.dir gives {self.folder} and"
                f" {folder}. Name no swept key in it: each cell gets a folder under cells/."
            )
        cell = Cell(folder, experiment, **of_cell)
        self._jobs.setdefault(cell, Job.of(cell, config))
        return experiment

    def change_to(self, cells: list[Cell]) -> None:
        pairs = zip(self.jobs, cells, strict=True)
        self._jobs = {cell: replace(job, cell=cell) for job, cell in pairs}


def check_sweepable(composer: Composer, overrides: list[str]) -> None:
    for override in overrides:
        if key_of(override).startswith(OF_THE_COMMAND) and len(composer.expand([override])) > 1:
            raise UserError(f"{key_of(override)} cannot be swept. Give it one value.")


def check_sweep_settings(config: DictConfig) -> None:
    if not config.hydra.sweeper.get("_target_", "").endswith(".BasicSweeper"):
        raise UserError("Only Hydra's basic sweeper is offered. Remove hydra/sweeper.")
    layout: Any = OmegaConf.to_container(config.hydra.sweep)
    if layout["subdir"] not in OWN_SUBDIRS:
        raise UserError(
            "hydra.sweep.subdir is not offered: a cell's folder is under cells/, and is named for"
            " its number and its swept values. Remove the key."
        )


def plan_sweep(composer: Composer, use_grid: bool) -> Plan:
    plan = Plan(composer, "sweep", several=True)
    with closing(cell_configs(composer, use_grid)) as configs:  # and with them the progress bar
        for config in configs:
            plan.add(config)
    return plan


def cell_configs(composer: Composer, use_grid: bool) -> Generator[DictConfig, None, None]:
    """Compose the command line's combinations, each over what is left of the config's grids."""
    check_sweepable(composer, composer.overrides)
    plans: list[list[str]] = []
    grids: dict[tuple[str, ...], list[list[str]]] = {}
    with progress_bar("Checking the cells") as progress:
        for given in composer.expand(composer.overrides):
            if (grid := grids.get(shape := shape_of(given))) is None:
                config = composer.compose(composer.fitting(given))
                grid = list(islice(_over_grids(composer, config, given, use_grid), MAX_CELLS + 1))
                if _has_one_grid(config, given):
                    grids[shape] = grid
            plans += [given + rest for rest in grid]
            check_cell_count(len(plans))
        for done, overrides in enumerate(to_owners(plans, list(map(composer.fitting, plans))), 1):
            yield composer.compose(overrides)
            progress(done, len(plans))


def _has_one_grid(config: DictConfig, given: list[str]) -> bool:
    """Whether other numbers would give the same grid: none chooses a config, and no key refers to
    another."""
    values: Any = OmegaConf.to_container(config)
    hydra, _ = values.pop("hydra"), values.pop("out", None)
    chosen = {key_of(one) for one in shape_of(given) if one.endswith("=#")}
    return "${" not in str((values, hydra["sweeper"])) and not chosen & {
        *hydra["runtime"]["choices"]
    }


def _over_grids(
    composer: Composer, config: DictConfig, given: list[str], use_grid: bool
) -> Iterator[list[str]]:
    """Yield what each cell adds to the `given` overrides, whose `config` this is.

    `hydra.sweeper.params` go first, since the market that they choose has its own `sweep`.
    """
    check_sweep_settings(config)
    params = _sweeper_params(composer, config, given)
    # The method varies fastest, so that an unfinished sweep holds whole comparisons.
    methods = [one for one in params if key_of(one) == "method"]
    for chosen in composer.expand([one for one in params if one not in methods]):
        composed = composer.compose(composer.fitting(given + chosen)) if chosen else config
        grid = _grid(composer, composed, given + params) if use_grid else []
        rest = sorted(grid + methods, key=lambda one: key_of(one) == "method")
        yield from (chosen + last for last in composer.expand(rest))


def _sweeper_params(composer: Composer, config: DictConfig, given: list[str]) -> list[str]:
    """Return them as overrides, less those that the command line sets, with or without + or ++."""
    params = composer.values(config, "hydra.sweeper.params") or {}
    for key in map(key_of, params):
        if key.startswith(OF_THE_COMMAND):
            raise UserError(f"{key} cannot be in hydra.sweeper.params. Set it as a key of its own.")
    taken = set(map(key_of, given))
    return [
        f"{'experiment' if key == '+experiment' else key}={values}"
        for key, values in params.items()
        if key_of(key) not in taken
    ]


def _grid(composer: Composer, config: DictConfig, given: list[str]) -> list[str]:
    """A key's grid applies unless an override sets it, or a config moves it off its start."""
    taken, grid = set(map(key_of, given)), []
    taken |= {"cost"} if composer.values(config, "assets.cost") else set()  # it has no effect then
    for key, values in flatten(composer.values(config, "sweep") or {}).items():
        values = values if isinstance(values, list) or values is None else [values]
        if values and key not in taken:
            current = composer.values(config, key)
            if (current.get("name") if isinstance(current, dict) else current) == values[0]:
                grid.append(f"{key}={','.join(str(value).replace(' ', '') for value in values)}")
    return grid


def to_owners(plans: list[list[str]], fitting: list[list[str]]) -> list[list[str]]:
    """`option.barrier=0.9` goes to the options that have it. If none does it stays, to be refused.

    `fitting` has each plan's overrides that its own choices can take.
    """
    owned = {key_of(one) for plan in fitting for one in plan}
    return [
        [one for one in plan if one in fit or key_of(one) not in owned]
        for plan, fit in zip(plans, fitting, strict=True)
    ]
