"""The parts that are defined in this process, and the files, modules and packages that do so."""

import importlib
import linecache
import os
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType

from dhlnn_cli.errors import UserError, plugin_code
from dhlnn_cli.plugins.definition import Definition, Kind

ENTRY_POINTS = "dhlnn.plugins"
SHIPPED = ("dhlnn_cli.contrib.rough_bergomi", "dhlnn_cli.contrib.autocall")
YIELDING = {
    *(("market", name) for name in ("correlated", "garch")),
    *(("payoff", name) for name in ("basket", "spread", "worst_of", "best_of", "autocall")),
    ("payoff", "ratchet"),
    *(("measure", name) for name in ("quadratic", "semi_quadratic")),
    *((kind, name) for kind in ("feature", "network") for name in ("wealth", "wealth_nodes")),
}
"""Users could give their parts these names before dhlnn did, so theirs still come first."""
RIVALS = {"feature": "network", "network": "feature"}  # their keys share the group `policy`

_defined: dict[tuple[str, str], Definition] = {}
_yielding: dict[tuple[str, str], Definition] = {}
_files: set[str] = set()


def register(definition: Definition, taken: list[str]) -> None:
    """A file, or a notebook, that defines a name again replaces its own earlier part."""
    kind, name = definition.kind, definition.name
    if (kind, name) in YIELDING and definition.code_hash == "shipped":
        _yielding[kind, name] = definition
        return
    if name in taken and (kind, name) not in YIELDING:
        raise UserError(f"The {kind} {name} clashes with a name of dhlnn's own. Rename it.")
    for other in filter(None, (_defined.get((one, name)) for one in (kind, RIVALS.get(kind, "")))):
        if other.kind != kind or other.file != definition.file:
            owner = "dhlnn" if other.code_hash == "shipped" else other.file
            raise UserError(
                f"The {kind} {name} of {definition.file} clashes with the {other.kind} {name} of"
                f" {owner}. Rename one."
            )
    _defined[kind, name] = definition


def defined(*kinds: Kind) -> dict[str, Definition]:
    """So far, without loading anything."""
    return {name: one for (kind, name), one in (_yielding | _defined).items() if kind in kinds}


def definition_of(kind: Kind, name: str, source: str) -> Definition | None:
    """A part that ships never stands in for a user's of the same name, nor the reverse."""
    found = defined(kind).get(name) or available(kind).get(name)
    if (kind, name) not in YIELDING:
        return found
    available()
    return (_yielding if source == "shipped" else _defined).get((kind, name))


def available(*kinds: Kind) -> dict[str, Definition]:
    load_installed()
    for module in SHIPPED:
        importlib.import_module(module)
    return defined(*kinds)


@cache
def load_installed() -> None:
    for entry in entry_points(group=ENTRY_POINTS):
        package = entry.dist.name if entry.dist else entry.name
        with plugin_code(f"The plugin {entry.value} of the installed package {package}"):
            entry.load()


@dataclass(frozen=True)
class Plugins:
    """The files and modules that `plugins` names, as seen from `folder`. It travels to workers."""

    names: tuple[str, ...] = ()
    folder: str = ""

    @classmethod
    def of(cls, value: object) -> "Plugins":
        """Read them from a list, a path, or a text with commas."""
        if isinstance(value, str) and not os.path.isfile(value):
            value = [one.strip(" '\"") for one in value.strip("[]'\"").split(",")]
        several: Iterable[object] = value if isinstance(value, list | tuple) else [value]
        names = (
            one.__name__ if isinstance(one, ModuleType) else str(one) for one in several if one
        )
        return cls(tuple(name for name in names if name != "null"), os.getcwd())

    def load(self, alone: bool = False) -> None:
        """`alone` first forgets the parts of the files that were loaded earlier."""
        while alone and _files:
            _forget(_files.pop())
        load_installed()
        for name in self.names:
            run = self._runner(name)
            with plugin_code(f"plugins={name}"):
                run()

    def _runner(self, name: str) -> Callable[[], object]:
        path = Path(self.folder, os.path.expanduser(name))
        if path.is_file() and path.suffix == ".py":
            return partial(_run_file, path.resolve())
        if name.endswith(".py") or not name.replace(".", "").isidentifier() or path.is_file():
            what = "is not a .py file" if path.exists() else "does not exist"
            raise UserError(f"plugins={name} {what}. Give a Python file, or a module's name.")
        _search(self.folder)
        return partial(_import, name)


def _search(folder: str) -> None:
    """Search it last, so that a user's file can hide no library."""
    if folder not in sys.path:
        sys.path.append(folder)
    importlib.invalidate_caches()


def _import(name: str) -> None:
    try:
        importlib.import_module(name)
    except ModuleNotFoundError as error:
        if not f"{name}.".startswith(f"{error.name}."):
            raise
        raise UserError(
            f"plugins={name} is neither a file nor a module that can be imported. Check its"
            " spelling, or install it."
        ) from None


def _forget(file: str) -> None:
    for key in [key for key, one in _defined.items() if one.file == file]:
        del _defined[key]


def _run_file(file: Path) -> None:
    """Run it from its text, since cached bytecode can miss an edit made within the same second."""
    _search(str(file.parent))
    _forget(str(file))
    _files.add(str(file))
    linecache.cache.pop(str(file), None)
    module = ModuleType(f"dhlnn_plugin_{file.stem}")
    module.__file__, sys.modules[module.__name__] = str(file), module
    exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(module))
