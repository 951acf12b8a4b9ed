"""From a command line to configs, through Hydra.

`hydra.main` would compose a cell only as it runs it, and its Compose API has neither multirun
nor flags. So this module alone reaches into `hydra._internal`, within the pinned minor version.
"""

import math
import os
import re
from contextlib import AbstractContextManager
from itertools import islice
from pathlib import Path
from typing import Any, NoReturn

from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf

from dhlnn_cli.commands.hydra_errors import explained
from dhlnn_cli.commands.words import as_typed, is_override, key_of
from dhlnn_cli.errors import UserError
from dhlnn_cli.training.experiment import GROUPS, Experiment, flatten

PACKAGE = Path(__file__).parents[1]
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
COMMAND_KEYS = ("hydra", "out", "sweep")
MAX_CELLS = 10_000


class Composer:
    def __init__(self, arguments: list[str], takes_paths: bool = False) -> None:
        self._parser = get_args_parser()
        self._parser.error = self._refuse  # type: ignore[method-assign]
        self.flags = self._parser.parse_intermixed_args(arguments)
        if self.flags.shell_completion or self.flags.experimental_rerun:
            self._refuse("shell completion and --experimental-rerun are not offered")
        words = self.flags.overrides
        self.paths = [word for word in words if takes_paths and not is_override(word)]
        self.overrides = [as_typed(word) for word in words if word not in self.paths]
        self.config_name = self.flags.config_name or "config"

        version.setbase("1.3")
        search_path = create_config_search_path(os.path.abspath(self.flags.config_path or CONF))
        if folder := self.flags.config_dir:
            if not os.path.isdir(folder):
                raise UserError(f"--config-dir {folder} is not a folder. Check its spelling.")
            search_path.prepend("command-line", f"file://{os.path.abspath(folder)}")
        GlobalHydra.instance().clear()
        self.hydra = Hydra.create_main_hydra2("dhlnn", search_path)

    @staticmethod
    def _refuse(message: str) -> NoReturn:
        raise UserError(f"{message}. Keys are given as key=value; see --help.")

    def expand(self, overrides: list[str]) -> list[list[str]]:
        """Every combination of Hydra's sweep syntax: `a,b`, `range(5)`, `glob(*)`."""
        parser = OverridesParser.create(config_loader=self.hydra.config_loader)
        with self._explained(overrides):
            parsed = parser.parse_overrides(overrides)
            ranges = (one.sweep_iterator() for one in parsed if one.is_discrete_sweep())
            count = math.prod(len(list(islice(values, MAX_CELLS + 1))) for values in ranges)
            if not 0 < count <= MAX_CELLS:
                raise UserError(f"A sweep takes 1 to {MAX_CELLS:,} cells. Change its ranges.")
            combinations = BasicSweeper.split_arguments(parsed, None)[0]
        return [[re.sub(r"^(~.*)=null$", r"\1", one) for one in each] for each in combinations]

    def compose(self, overrides: list[str]) -> DictConfig:
        with self._explained(overrides):
            return self.hydra.compose_config(self.config_name, overrides, RunMode.RUN)

    def single(self, overrides: list[str]) -> DictConfig:
        if len(self.expand(overrides)) > 1:
            raise UserError(
                "Several values for one key make a sweep: use dhlnn sweep. For a list, use"
                " brackets, such as eval.volatilities=[0.1,0.2]."
            )
        return self.compose(overrides)

    def values(self, config: DictConfig, key: str) -> Any:
        """A plain copy of a top-level value, with interpolations resolved."""
        with self._explained([]):
            value = config.get(key)
            return (
                OmegaConf.to_container(value, resolve=True) if OmegaConf.is_config(value) else value
            )

    def experiment(self, config: DictConfig) -> Experiment:
        keys = (str(key) for key in config if key not in COMMAND_KEYS)
        return Experiment.from_config({key: self.values(config, key) for key in keys})

    def out(self, config: DictConfig) -> Path | None:
        out = self.values(config, "out")
        return None if out in (None, "") else Path(os.path.expanduser(str(out)))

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

    def context(self, config: DictConfig) -> HydraContext:
        return HydraContext(self.hydra.config_loader, Callbacks(config))

    def _known_keys(self, overrides: list[str]) -> list[str]:
        """The dotted keys under the choice of groups in `overrides`."""
        groups = [
            one for one in overrides if key_of(one) in (*GROUPS, "experiment", "hydra/launcher")
        ]
        config: Any = OmegaConf.to_container(self.compose(groups))
        return list(flatten(config))

    def _explained(self, overrides: list[str]) -> AbstractContextManager[None]:
        return explained(lambda: self._known_keys(overrides))
