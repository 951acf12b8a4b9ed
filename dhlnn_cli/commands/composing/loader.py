"""Hydra's loader is made to read each file, and merge each choice of groups, only once."""

import copy
import pickle

from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra._internal.config_repository import CachingConfigRepository, IConfigRepository
from hydra.core.config_search_path import ConfigSearchPath
from hydra.core.default_element import ResultDefault
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override
from omegaconf import DictConfig


class RememberingLoader(ConfigLoaderImpl):
    def __init__(self, search_path: ConfigSearchPath) -> None:
        super().__init__(search_path)
        self._repositories: dict[tuple[object, ...], CachingConfigRepository] = {}
        self._merged: dict[tuple[object, ...], bytes] = {}

    def _parse_overrides_and_create_caching_repo(
        self, config_name: str | None, overrides: list[str]
    ) -> tuple[list[Override], CachingConfigRepository]:
        key = (config_name, *(one for one in overrides if "hydra.searchpath" in one))
        if key not in self._repositories:
            _, found = super()._parse_overrides_and_create_caching_repo(config_name, overrides)
            self._repositories[key] = found
        return OverridesParser.create().parse_overrides(overrides), self._repositories[key]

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
