"""Hydra's loader is made to offer users' own parts with no YAML, and to read each file once."""

import copy
import pickle
import re
from functools import lru_cache
from typing import Any

from hydra._internal.config_loader_impl import ConfigLoaderImpl, get_overrides_dirname
from hydra._internal.config_repository import CachingConfigRepository, IConfigRepository
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.config_store import ConfigStore
from hydra.core.default_element import ResultDefault
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from hydra.errors import MissingConfigException
from omegaconf import DictConfig, OmegaConf, open_dict

from dhlnn_cli.commands.composing.words import escaped, key_of
from dhlnn_cli.errors import UserError
from dhlnn_cli.keys import GROUP_NAMES
from dhlnn_cli.plugins.definition import PART_KINDS, Definition, Kind
from dhlnn_cli.plugins.registry import YIELDING, Plugins, available, defined

PROVIDER, AHEAD_OF_YAML = "dhlnn.extend", "_plugin"
WITHIN: dict[str, tuple[Kind, ...]] = {"policy": ("network", "feature"), "risk": ("measure",)}
SETS_A_NUMBER = re.compile(r"(?!hydra)[A-Za-z_][\w.]*=-?[\d.]+(e[-+]?\d+)?")


@lru_cache(maxsize=50_000)
def _parsed(override: str) -> Override:
    return OverridesParser.create().parse_overrides([override])[0]


def _numbers_among(overrides: list[str]) -> list[str]:
    """Return those that set a key to a number, where no other one touches that key."""
    keys = [key_of(one) + "." for one in overrides if key_of(one) not in GROUP_NAMES]
    return [
        one
        for one in filter(SETS_A_NUMBER.fullmatch, overrides)
        if not _owners(key := key_of(one))
        and sum(x.startswith(f"{key}.") or f"{key}.".startswith(x) for x in keys) == 1
    ]


def shape_of(overrides: list[str]) -> tuple[str, ...]:
    """Overrides of one shape differ only in numbers, which choose no config."""
    numbers = _numbers_among(overrides)
    return tuple(key_of(one) + "=#" if one in numbers else one for one in overrides)


def split_plugins(words: list[str]) -> tuple[Plugins, list[str]]:
    """`plugins` is no key of a config, so that no file which a run wrote can name code to run."""
    named = [word for word in words if key_of(word) == "plugins"]
    names = [name for word in named for name in Plugins.of(word.partition("=")[2]).names]
    return Plugins.of(names), [word for word in words if word not in named]


def _offer_groups() -> None:
    store = ConfigStore.instance()
    for group, kind in PART_KINDS.items():
        offered = store.repo.get(group, {})
        for file in [file for file, one in offered.items() if one.provider == PROVIDER]:
            del offered[file]
        for name, definition in defined(kind).items():
            node = escaped({"name": name, **definition.defaults, **definition.common_keys})
            store.store(name, node, group, provider=PROVIDER)
            if (kind, name) in YIELDING:
                store.store(name + AHEAD_OF_YAML, node, group, provider=PROVIDER)


def _as_offered(override: str) -> str:
    """Hydra would take dhlnn's YAML file before a user's part of the same name."""
    group, _, name = override.partition("=")
    kind = PART_KINDS.get(group)
    theirs = kind and (kind, name) in YIELDING and name in defined(kind)
    return override + AHEAD_OF_YAML if theirs else override


class PartsLoader(ConfigLoaderImpl):
    """`overrides` are the command's, of which a cell of a sweep gets one combination."""

    def __init__(self, search_path: ConfigSearchPath, overrides: list[str]) -> None:
        super().__init__(search_path)
        self._repositories: dict[tuple[object, ...], CachingConfigRepository] = {}
        self._merged: dict[tuple[object, ...], bytes] = {}
        self._composed: dict[tuple[object, ...], bytes] = {}
        values = (one.partition("=")[2] for one in overrides)
        self._mentioned = set(re.findall(r"\w+", " ".join(values)))
        _offer_groups()

    def _parse_overrides_and_create_caching_repo(
        self, config_name: str | None, overrides: list[str]
    ) -> tuple[list[Override], CachingConfigRepository]:
        key = (config_name, *(one for one in overrides if "hydra.searchpath" in one))
        if key not in self._repositories:
            _, found = super()._parse_overrides_and_create_caching_repo(config_name, overrides)
            self._repositories[key] = found
        return list(map(_parsed, overrides)), self._repositories[key]

    def _compose_config_from_defaults_list(
        self, defaults: list[ResultDefault], repo: IConfigRepository
    ) -> DictConfig:
        key = (repo, *((one.config_path, one.package) for one in defaults))
        if key not in self._merged:
            # On a copy, since merging takes the loaded configs apart.
            copied = copy.deepcopy(repo)
            merged = super()._compose_config_from_defaults_list(defaults, copied)
            self._merged[key] = pickle.dumps(merged)  # far quicker to load than to deep-copy
        config: DictConfig = pickle.loads(self._merged[key])
        return config

    def load_configuration(
        self, config_name: str | None, overrides: list[str], *more: Any, **named: Any
    ) -> DictConfig:
        """Hydra takes 25 ms to compose a config. So cells that differ only in numbers share one."""
        numbers = _numbers_among(overrides)
        key = (config_name, shape_of(overrides), *more, *named.items())
        if key not in self._composed:
            config = self._load(config_name, overrides, *more, **named)
            if not any(key_of(one) in config.hydra.runtime.choices for one in numbers):
                self._composed[key] = pickle.dumps(config)
            return config
        return _renumbered(pickle.loads(self._composed[key]), numbers)

    def _load(
        self, config_name: str | None, overrides: list[str], *more: Any, **named: Any
    ) -> DictConfig:
        theirs = [one for one in overrides if _owners(key_of(one))]
        plain = [one for one in overrides if not _is_of_a_part(one)]
        offered = list(map(_as_offered, plain))
        try:
            config = super().load_configuration(config_name, offered, *more, **named)
        except MissingConfigException as error:
            if not str(error.missing_cfg_file).startswith(("market/", "option/")):
                raise
            available()  # those that ship are loaded only when needed, and PyTorch with them
            _offer_groups()
            self._repositories.clear()
            config = super().load_configuration(config_name, offered, *more, **named)
        for group, kinds in WITHIN.items():
            if defined(*kinds) and group in config:
                of_group = [one for one in theirs if key_of(one).startswith(f"{group}.")]
                self._add_keys(config, group, of_group)
        config.hydra.overrides.task.extend([one for one in theirs if one not in plain])
        return config

    def _add_keys(self, config: DictConfig, group: str, overrides: list[str]) -> None:
        from dhlnn_cli.training.plugin_parts import names_in, with_short_keys

        values: Any = OmegaConf.to_container(config[group])
        chosen = {name for _, name in names_in(group, values)}
        given: dict[str, Any] = {}
        for override in map(_parsed, overrides):
            key, owners = override.key_or_group, _owners(override.key_or_group)
            if not (_is_common(key) or {one.name for one in owners} & {*chosen, *self._mentioned}):
                raise UserError(
                    f"{key} is a key of the {owners[0].kind} {owners[0].name}. Choose it."
                )
            *part, last = key.split(".")[1:]
            name = values.get(part[0]) if part in (["network"], ["objective"]) else "".join(part)
            if not part:
                given[last] = override.value()
            elif name in chosen:
                given.setdefault(name, {})[last] = override.value()
                if isinstance(values.setdefault(name, {}), dict):  # or a later key has its name
                    values[name][last] = override.value()
        with open_dict(config):
            config[group] = with_short_keys(group, values, given)


def _renumbered(config: DictConfig, numbers: list[str]) -> DictConfig:
    task, job = config.hydra.overrides.task, config.hydra.job
    given: Any = OmegaConf.to_container(task)
    for one in numbers:
        place = list(map(key_of, given)).index(key_of(one))
        if given[place] != one:
            ConfigLoaderImpl._apply_overrides_to_config([_parsed(one)], config)
            task[place] = given[place] = one
    named = [_parsed(one) for one in given if not _is_of_a_part(one)]
    job.override_dirname = get_overrides_dirname(named, **job.config.override_dirname)
    return config


def _is_of_a_part(override: str) -> bool:
    """Whether it sets a key that Hydra does not know, of a network, a feature or a measure."""
    return bool(_owners(key_of(override))) and not _is_common(key_of(override))


def _owners(key: str) -> list[Definition]:
    """Return the parts that a key such as `policy.gru.width` or `policy.width` may be meant for."""
    group, *path = key.split(".")
    parts = defined(*WITHIN.get(group, ()))
    if len(path) == 2 and path[0] in parts:
        return [parts[path[0]]]
    if len(path) == 1 or path[:-1] in (["network"], ["objective"]):
        return [one for one in parts.values() if path[-1] in one.defaults]
    return []


def _is_common(key: str) -> bool:
    from dhlnn_cli.keys import flatten
    from dhlnn_cli.training.experiment import Experiment

    return key in flatten(Experiment().to_config())
