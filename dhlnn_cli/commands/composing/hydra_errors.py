"""Hydra's and OmegaConf's long errors become one line with a remedy."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException
from yaml import YAMLError

from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.keys import GROUP_NAMES
from dhlnn_cli.plugins.definition import PART_KINDS
from dhlnn_cli.plugins.registry import available

LAUNCHER_EXTRAS = {"joblib": "parallel", "submitit": "cluster"}


@contextmanager
def explained(known_keys: Callable[[], list[str]]) -> Iterator[None]:
    try:
        yield
    except OverrideParseException as error:
        raise UserError(
            f"Cannot read {error.override}. Write key=value, with lists as key=[a,b]; text with"
            " special characters needs inner quotes, as in \"key='a=b'\"."
        ) from None
    except MissingConfigException as error:
        raise UserError(_missing_config(error)) from None
    except (HydraException, OmegaConfBaseException, YAMLError, ValueError) as error:
        text = " ".join(str(error).split("\n")[:2]) or str(error.__cause__).split("\n")[0]
        if found := re.match(r"Could not override '([^']+)'", text):
            text = _unknown_key(found[1], known_keys)
        raise UserError(text) from None


def _missing_config(error: MissingConfigException) -> str:
    group, _, name = str(error.missing_cfg_file).rpartition("/")
    options = [option for option in error.options or () if option != "checkpoint"]
    plugin = name.partition("_")[0]
    installed = any(option.startswith(plugin) for option in options)
    if group == "hydra/launcher" and plugin in LAUNCHER_EXTRAS and not installed:
        extra = LAUNCHER_EXTRAS[plugin]
        return f'This launcher is not installed. In the clone, run pip install ".[{extra}]".'
    if not options:
        return f"There is no config named {name}. Check its spelling and --config-dir."
    hint = " For a part of your own, add plugins=FILE." * (group in PART_KINDS)
    return f"Unknown {group} {name}. {suggestion(name, options)}{hint}"


def _unknown_key(key: str, known_keys: Callable[[], list[str]]) -> str:
    group, _, rest = key.partition(".")
    if group in GROUP_NAMES:
        from dhlnn_cli.training.experiment import GROUPS  # and with it PyTorch

        plugins = available(PART_KINDS[group]).values() if group in PART_KINDS else ()
        if owners := GROUPS[group].kinds_with(rest) + [
            x.name for x in plugins if rest in x.defaults
        ]:
            return f"{key} is a key of {group}={' or '.join(owners)} only. Set that too."
    if key in (*GROUP_NAMES, "experiment"):
        return f"{key} cannot be set here. Remove it."
    if key.startswith("hydra.launcher."):
        return f"This launcher has no key {key}. Choose one that has, such as hydra/launcher=cores."
    hidden = ("sweep.",) if key.startswith("hydra") else ("sweep.", "hydra.")
    keys = [known for known in known_keys() if not known.startswith(hidden)]
    if same_end := [known for known in keys if known.endswith(f".{key.rpartition('.')[2]}")]:
        return f"Unknown key {key}. Did you mean {same_end[0]}?"
    nearest = get_close_matches(key, [*keys, *GROUP_NAMES, "experiment"], n=1, cutoff=0.75)
    hint = f"Did you mean {nearest[0]}?" if nearest else "--cfg job lists the keys."
    return f"Unknown key {key}. {hint}"
