"""From a command line to configs, through Hydra.

`hydra.main` would compose a cell only as it runs it, and its Compose API has neither multirun
nor flags. So this module alone reaches into `hydra._internal`, within the pinned minor version.
"""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NoReturn

from hydra import version
from hydra._internal.callbacks import Callbacks
from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra._internal.hydra import Hydra
from hydra._internal.utils import create_config_search_path, get_args_parser
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.types import HydraContext, RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.training.experiment import GROUPS, Experiment, flatten

PACKAGE = Path(__file__).parents[1]
CONF = PACKAGE / "conf" if (PACKAGE / "conf").is_dir() else PACKAGE.parent / "conf"
FOLDER_KEYS = ("out", "hydra.run.dir", "hydra.sweep.dir")
TEXT_KEYS = ("market.path", "market.column", "market.date_column", "market.ticker_column")
COMMAND_KEYS = ("hydra", "out", "sweep")
MAX_CELLS = 10_000
LAUNCHER_EXTRAS = {"joblib": "parallel", "submitit": "cluster", "slurm": "cluster"}


def escaped(text: str) -> str:
    """Text that OmegaConf will not take for an interpolation."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def quoted(text: str) -> str:
    return QuotedString(escaped(text), Quote.single).with_quotes()


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _as_typed(override: str) -> str:
    """Quote a path for Hydra, whose grammar gives `=`, `,`, `~` and accents other meanings."""
    key, _, value = override.partition("=")
    if key_of(override) not in (*FOLDER_KEYS, *TEXT_KEYS) or value in ("", "null"):
        return override

    def exists(text: str) -> bool:
        return os.path.exists(os.path.expanduser(text))

    if value[0] in "'\"" and value[-1] == value[0] and not exists(value):
        return override
    several = key == "market.path" and not exists(value) and all(map(exists, value.split(",")))
    texts = ",".join(map(quoted, value.split(",") if several else [value]))
    return f"{'out' if key in FOLDER_KEYS else key}={texts}"


def _is_override(word: str) -> bool:
    """As against a checkpoint, whose path may hold `=` too."""
    looks_like_one = re.match(r"[+~]*[\w.@/]+=|~[\w.]+$", word)
    return bool(looks_like_one) and not word.endswith(".pt") and not os.path.exists(word)


class Composer:
    def __init__(self, arguments: list[str], takes_paths: bool = False) -> None:
        self._parser = get_args_parser()
        self._parser.error = self._refuse  # type: ignore[method-assign]
        self.flags = self._parser.parse_intermixed_args(arguments)
        if self.flags.shell_completion or self.flags.experimental_rerun:
            self._refuse("shell completion and --experimental-rerun are not offered")
        words = self.flags.overrides
        is_path = [takes_paths and not (_is_override(w) or key_of(w) in FOLDER_KEYS) for w in words]
        self.paths = [word for word, path in zip(words, is_path, strict=True) if path]
        self.overrides = [_as_typed(w) for w, path in zip(words, is_path, strict=True) if not path]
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
            count = 1
            for override in (one for one in parsed if one.is_discrete_sweep()):
                count *= len(
                    list(zip(range(MAX_CELLS + 1), override.sweep_iterator(), strict=False))
                )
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

    def known_keys(self, overrides: list[str]) -> list[str]:
        """The dotted keys under the choice of groups in `overrides`."""
        groups = [
            one for one in overrides if key_of(one) in (*GROUPS, "experiment", "hydra/launcher")
        ]
        config: Any = OmegaConf.to_container(self.compose(groups))
        return list(flatten(config))

    @contextmanager
    def _explained(self, overrides: list[str]) -> Iterator[None]:
        """Turn Hydra's and OmegaConf's long errors into a line with a remedy."""
        try:
            yield
        except OverrideParseException as error:
            raise UserError(
                f"Cannot read {error.override}. Write key=value, with lists as key=[a,b]; text with"
                " special characters needs inner quotes, as in \"key='a=b'\"."
            ) from None
        except MissingConfigException as error:
            raise UserError(self._missing(error)) from None
        except (HydraException, OmegaConfBaseException, YAMLError) as error:
            text = " ".join(str(error).split("\n")[:2]) or str(error.__cause__).split("\n")[0]
            if found := re.match(r"Could not override '([^']+)'", text):
                text = self._unknown_key(found[1], overrides)
            raise UserError(text) from None

    def _missing(self, error: MissingConfigException) -> str:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        for launcher, extra in LAUNCHER_EXTRAS.items():
            if (
                group == "hydra/launcher"
                and name.startswith(launcher)
                and not any(option.startswith(launcher) for option in error.options or ())
            ):
                return (
                    f'This launcher is not installed. In the clone, run pip install ".[{extra}]".'
                )
        options = [option for option in error.options or () if option != "checkpoint"]
        if not options:
            return f"There is no config named {name}. Check its spelling and --config-dir."
        return f"Unknown {group} {name}. {suggestion(name, options)}"

    def _unknown_key(self, key: str, overrides: list[str]) -> str:
        group, _, rest = key.partition(".")
        if group in GROUPS:
            kinds = GROUPS[group].kinds().items()
            owners = [name for name, kind in kinds if rest in vars(kind)["__dataclass_fields__"]]
            if owners:
                return (
                    f"{key} is a key of {group}={' or '.join(sorted(owners))} only. Set that too."
                )
        if key in (*GROUPS, "experiment"):
            return f"{key} cannot be set here. Remove it."
        keys = [
            known
            for known in (*self.known_keys(overrides), *GROUPS)
            if known.startswith("hydra.") == key.startswith("hydra")
            and not known.startswith("sweep.")
        ]
        same_end = [known for known in keys if known.endswith(f".{key.rpartition('.')[2]}")]
        hint = f"Did you mean {same_end[0]}?" if same_end else suggestion(key, keys)
        return f"Unknown key {key}. {hint if hint.endswith('?') else '--cfg job lists the keys.'}"
