"""From a command line to configs, through Hydra.

`hydra.main` would compose a cell only as it runs it, and its Compose API has neither multirun
nor flags. So this module reaches into `hydra._internal`, within the pinned minor version.
"""

import argparse
import os
from contextlib import AbstractContextManager
from datetime import datetime
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from hydra import __version__, version
from hydra._internal.callbacks import Callbacks
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import JobRuntime, setup_globals
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from dhlnn_cli.commands.composing.combinations import combinations
from dhlnn_cli.commands.composing.hydra_errors import explained
from dhlnn_cli.commands.composing.loader import PartsLoader, split_plugins
from dhlnn_cli.commands.composing.outputs import OUTPUT_KEYS, Outputs
from dhlnn_cli.commands.composing.words import (
    FOLDER_KEYS,
    as_typed,
    is_key_of_group,
    is_override,
    key_of,
    may_choose,
)
from dhlnn_cli.errors import UserError
from dhlnn_cli.keys import GROUP_NAMES, check_selections, flatten

INFO = ("all", "config", "defaults", "defaults-tree", "plugins", "searchpath")
if TYPE_CHECKING:
    from dhlnn_cli.training.experiment import Experiment

PACKAGE = Path(__file__).parents[2]
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
COMMAND_KEYS = ("hydra", "out", "sweep", *OUTPUT_KEYS)


class FlagParser(argparse.ArgumentParser):
    def __init__(self) -> None:
        super().__init__(prog="dhlnn", add_help=False)
        add = self.add_argument
        add("overrides", nargs="*", help="key=value")
        add("--hydra-help", action="store_true", help="Show this")
        add("--version", action="version", version=f"Hydra {__version__}", help="Show Hydra's")
        add("--cfg", "-c", choices=("job", "hydra", "all"), help="Show the config, and run nothing")
        add("--resolve", action="store_true", help="With --cfg: fill in interpolations")
        add("--package", "-p", help="With --cfg: show only this part")
        add("--info", "-i", choices=INFO, nargs="?", const="all", help="Show how Hydra composes")
        add("--run", "-r", action="store_true", help="Run one cell")
        add("--multirun", "-m", action="store_true", help="Run a cell for each combination")
        add("--config-path", "-cp", help="A folder of configs in place of dhlnn's")
        add("--config-dir", "-cd", help="A folder of configs beside dhlnn's")
        add("--config-name", "-cn", help="The primary config")
        add("--shell-completion", "-sc", action="store_true", help="Not offered")
        add("--experimental-rerun", help="Not offered")

    def error(self, message: str) -> NoReturn:
        raise UserError(f"{message}. Keys are given as key=value; see --help.")

    def read(self, arguments: list[str]) -> argparse.Namespace:
        flags = self.parse_intermixed_args(arguments)
        if flags.shell_completion or flags.experimental_rerun:
            self.error("--shell-completion and --experimental-rerun are not offered")
        if (flags.resolve or flags.package) and not flags.cfg:
            self.error("--resolve and --package need --cfg")
        if flags.run and flags.multirun:
            self.error("--run and --multirun exclude each other")
        return flags


def prepare_hydra() -> None:
    """Do what `hydra.main` sets up, which a worker's process needs too."""
    version.setbase("1.3")
    setup_globals()
    JobRuntime().set("name", "dhlnn")


def _hydra_value(key: str, _root_: DictConfig) -> Any:
    """Resolve `${hydra:key}` before any job runs. Hydra's own would make None of what is not known
    yet."""
    hydra: Any = _root_.hydra if "hydra" in _root_ else HydraConfig.get()
    return reduce(getitem, key.split("."), hydra)


class Composer:
    def __init__(self, arguments: list[str], takes_paths: bool = False) -> None:
        self.arguments, self._parser = arguments, FlagParser()
        self.flags = self._parser.read(arguments)
        self.plugins, words = split_plugins(self.flags.overrides)
        self.plugins.load(alone=True)
        self.paths = [word for word in words if takes_paths and not is_override(word)]
        self.overrides = [as_typed(word) for word in words if word not in self.paths]
        self.config_name = self.flags.config_name or "config"
        self._keys: dict[tuple[str, ...], set[str]] = {}
        self._expanded: dict[tuple[str, ...], list[list[str]]] = {}

        prepare_hydra()
        search_path = create_config_search_path(os.path.abspath(self.flags.config_path or CONF))
        if folder := self.flags.config_dir:
            if not os.path.isdir(folder):
                raise UserError(f"--config-dir {folder} is not a folder. Check its spelling.")
            search_path.prepend("command-line", f"file://{os.path.abspath(folder)}")
        GlobalHydra.instance().clear()
        self.hydra = Hydra.create_main_hydra2("dhlnn", search_path)
        self.hydra.config_loader = PartsLoader(search_path, self.overrides)
        # One moment for all of the cells, each of which has a config of its own.
        started = datetime.now()
        OmegaConf.register_new_resolver("now", lambda form: started.strftime(form), replace=True)
        OmegaConf.register_new_resolver("hydra", _hydra_value, replace=True)

    def forget(self) -> None:
        """Drop what is remembered, after a change to the configs in Hydra's store."""
        self._keys.clear()
        search_path = self.hydra.config_loader.get_search_path()
        self.hydra.config_loader = PartsLoader(search_path, self.overrides)

    def expand(self, overrides: list[str]) -> list[list[str]]:
        """Return every combination of Hydra's sweep syntax: `a,b`, `range(5)`, `glob(*)`."""
        if (key := tuple(overrides)) not in self._expanded:
            with self._explained(overrides):
                self._expanded[key] = combinations(overrides, self.hydra.config_loader)
        return self._expanded[key]

    def fitting(self, overrides: list[str]) -> list[str]:
        """Return them less any key of a group whose choice, such as `option=european`, lacks it."""
        if not any(map(is_key_of_group, overrides)):
            return overrides
        choices = tuple(filter(may_choose, overrides))
        if choices not in self._keys:
            config: Any = OmegaConf.to_container(self.compose(list(choices)))
            self._keys[choices] = {
                f"{group}.{key}" for group in GROUP_NAMES for key in config.get(group) or ()
            }
        return [
            one
            for one in overrides
            if not is_key_of_group(one)
            or ".".join(key_of(one).split(".")[:2]) in self._keys[choices]
        ]

    def compose(self, overrides: list[str]) -> DictConfig:
        with self._explained(overrides):
            try:
                return self.hydra.compose_config(self.config_name, overrides, RunMode.RUN)
            except KeyError as error:
                if isinstance(error, OmegaConfBaseException):
                    raise
                raise UserError(
                    f"hydra.job.env_copy names {error}, which is not set. Set it."
                ) from None

    def values(self, config: DictConfig, key: str) -> Any:
        """Return a plain copy of a value, with interpolations resolved."""
        with self._explained([]):
            value = OmegaConf.select(config, key, throw_on_missing=True)
            return (
                OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
            )

    def keys(self, config: DictConfig) -> dict[str, Any]:
        """Return the values that make a cell."""
        keys = (str(key) for key in config if key not in COMMAND_KEYS)
        check_selections(values := {key: self.values(config, key) for key in keys})
        return values

    def experiment(self, config: DictConfig) -> "Experiment":
        from dhlnn_cli.training.experiment import Experiment  # and with it PyTorch

        return Experiment.from_config(self.keys(config))

    def outputs(self, config: DictConfig) -> Outputs:
        return Outputs.of(**{key: self.values(config, key) for key in OUTPUT_KEYS})

    def folder(self, config: DictConfig, several: bool) -> Path | None:
        """Return the last one on the command line, else the config's `out`, else Hydra's own
        key."""
        typed = [key for key in map(key_of, self.overrides) if key in FOLDER_KEYS]
        for key in (*typed[-1:], "out", "hydra.sweep.dir" if several else "hydra.run.dir"):
            if (folder := self.values(config, key)) not in (None, ""):
                return Path(os.path.expanduser(str(folder)))
        return None

    def answer_flags(self, overrides: list[str]) -> bool:
        """Print what `--cfg`, `--info` or `--hydra-help` asks for, and say whether one did."""
        flags, name = self.flags, self.config_name
        with self._explained(overrides):
            if flags.hydra_help:
                flags.overrides = []
                self.hydra.hydra_help(name, self._parser, flags)
            elif flags.cfg:
                self.hydra.show_cfg(name, overrides, flags.cfg, flags.package, flags.resolve)
            elif flags.info:
                logged = [*overrides, "hydra/hydra_logging=default"]
                self.hydra.show_info(flags.info, name, logged)
        return bool(flags.hydra_help or flags.cfg or flags.info)

    def callbacks(self, config: DictConfig) -> Callbacks:
        try:
            return Callbacks(config)
        except (HydraException, OmegaConfBaseException) as error:
            reason = str(error).splitlines()[0].rstrip(".:")
            cause = f" ({error.__cause__})".splitlines()[0] if error.__cause__ else ""
            raise UserError(
                f"hydra.callbacks cannot be built: {reason}{cause}. Check it."
            ) from None

    def _known_keys(self, overrides: list[str]) -> list[str]:
        """Return the dotted keys under the choice of groups in `overrides`."""
        groups = [
            one
            for one in overrides
            if key_of(one) in (*GROUP_NAMES, "experiment", "case", "hydra/launcher")
        ]
        config: Any = OmegaConf.to_container(self.compose(groups))
        return list(flatten(config))

    def _explained(self, overrides: list[str]) -> AbstractContextManager[None]:
        return explained(lambda: self._known_keys(overrides))
