"""The overrides of each cell, from a command line in Hydra's sweep syntax."""

import math
import re
from itertools import islice, product

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override

from dhlnn_cli.commands.composing.words import key_of
from dhlnn_cli.errors import UserError
from dhlnn_cli.keys import check_selections

MAX_CELLS = 10_000


def check_cell_count(count: int) -> None:
    if not 0 < count <= MAX_CELLS:
        raise UserError(f"A sweep takes 1 to {MAX_CELLS:,} cells. Change its ranges.")


def combinations(overrides: list[str], loader: ConfigLoader) -> list[list[str]]:
    """A key's last value counts. But dictionaries merge, where Hydra's sweeper keeps one."""
    parser = OverridesParser.create(config_loader=loader)
    axes: dict[str | int, tuple[int, list[str]]] = {}
    for place, one in enumerate(parser.parse_overrides(overrides)):
        if one.is_discrete_sweep():
            check_cell_count(len(list(islice(one.sweep_iterator(), MAX_CELLS + 1))))
        choices = [word for (word,) in BasicSweeper.split_arguments([one], None)[0]]
        axes[place if any(map(_is_dictionary, choices)) else one.get_key_element()] = place, choices
    check_cell_count(math.prod(len(choices) for _, choices in axes.values()))
    by_axis = (
        [(place, _dotted(word, parser)) for word in choices] for place, choices in axes.values()
    )
    return [[word for _, words in sorted(cell) for word in words] for cell in product(*by_axis)]


def _is_dictionary(override: str) -> bool:
    return override.partition("=")[2].startswith("{")


def _dotted(override: str, parser: OverridesParser) -> list[str]:
    """`option={side:put}` becomes `option.side=put`, the one form that all later steps know."""
    key, words = override.partition("=")[0], [re.sub(r"^(~.*)=null$", r"\1", override)]
    if _is_dictionary(override) and key.isidentifier() and key not in ("hydra", "sweep"):
        entries = parser.parse_override(override)._value
        assert isinstance(entries, dict)
        words = [
            f"{key}.{name}={Override._get_value_element_as_str(value)}"
            for name, value in entries.items()
        ]
    for word in words:
        if word.endswith("=[]"):  # here too, since evaluate starts from a stored config
            check_selections({key_of(word): []})
    return words
