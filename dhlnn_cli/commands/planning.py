"""A sweep's cells, each composed and validated before any of them runs."""

from omegaconf import DictConfig

from dhlnn_cli.commands.composer import Composer
from dhlnn_cli.commands.terminal import progress_bar
from dhlnn_cli.commands.words import key_of, without_method_keys
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.base import Source
from dhlnn_cli.training.experiment import GROUPS, Experiment, flatten
from dhlnn_cli.training.hardware import check_device_name, check_memory, choose_device


def open_market(experiment: Experiment) -> Source:
    with progress_bar("Reading the data") as progress:
        return experiment.market.open(experiment.option.steps, progress)


def check_hardware(experiment: Experiment, training: bool, remote: bool = False) -> None:
    """A cluster's nodes are not this machine, so there only the device's name is checked."""
    if remote:
        check_device_name(experiment.device)
    else:
        check_memory(experiment, choose_device(experiment.device), training)


def plan_sweep(composer: Composer, use_grid: bool) -> list[Experiment]:
    """The command line's combinations, each over what is left of the config's `sweep` grid."""
    if any(key_of(override) == "hydra/sweeper" for override in composer.overrides):
        raise UserError("Only Hydra's basic sweeper is offered. Remove hydra/sweeper.")
    for override in composer.overrides:
        if key_of(override).startswith(("out", "hydra")) and len(composer.expand([override])) > 1:
            raise UserError(f"{key_of(override)} cannot be swept. Give it one value.")
    plans: list[list[str]] = []
    with progress_bar("Checking the cells") as progress:
        for given in composer.expand(composer.overrides):
            config = composer.compose(without_method_keys(given))
            plans += [
                given + rest for rest in composer.expand(_grid(composer, config, given, use_grid))
            ]
        experiments = []
        for done, overrides in enumerate(_drop_foreign_method_keys(plans), 1):
            experiments.append(composer.experiment(composer.compose(overrides)))
            progress(done, len(plans))
    return list(dict.fromkeys(experiments))


def _grid(composer: Composer, config: DictConfig, given: list[str], use_grid: bool) -> list[str]:
    """A key's grid applies unless the command line sets it, or a config moves it off its start."""
    grid = {str(key): str(values) for key, values in (config.hydra.sweeper.params or {}).items()}
    current = flatten(
        {str(key): composer.values(config, str(key)) for key in config if key != "hydra"}
    )
    for key, values in flatten(composer.values(config, "sweep") or {}).items():
        values = values if isinstance(values, list) or values is None else [values]
        if use_grid and values and current.get(f"{key}.name", current.get(key)) == values[0]:
            grid.setdefault(key, ",".join(str(value).replace(" ", "") for value in values))
    taken = set(map(key_of, given))
    # The method varies fastest, so that an unfinished sweep holds whole comparisons.
    keys = sorted((key for key in grid if key not in taken), key=lambda key: key == "method")
    return [f"{key}={grid[key]}" for key in keys]


def _drop_foreign_method_keys(plans: list[list[str]]) -> list[list[str]]:
    """`method.inner_steps=5` goes to the methods that have it, provided that one does."""
    keys = {key_of(one) for plan in plans for one in plan if key_of(one).startswith("method.")}
    owners = {key: GROUPS["method"].kinds_with(key.removeprefix("method.")) for key in keys}

    def owns(plan: list[str], key: str) -> bool:
        return any(f"method={name}" in plan for name in owners[key])

    shared = {key for key in keys if any(owns(plan, key) for plan in plans)}
    return [
        [one for one in plan if key_of(one) not in shared or owns(plan, key_of(one))]
        for plan in plans
    ]
