"""A hash of the code that a part rests on. Comments and unrelated code do not change it."""

import ast
import dataclasses
import hashlib
import inspect
import marshal
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from types import ModuleType, SimpleNamespace
from typing import Any

Scope = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef
DEEPEST = 6  # of values within values


def same_source(stored: str, now: str) -> bool:
    """Older records hold only the first of a hash's two parts."""
    return stored in (now, now.partition("-")[0])


def source_hash(function: Callable[..., Any]) -> str:
    """Hash the function, the statements of its file that it uses, and the modules beside it."""
    function = inspect.unwrap(function)
    try:
        lines, start = inspect.findsource(function)
        texts = list(_used_by(function, ast.parse("".join(lines)), start + 1))
    except (OSError, TypeError, SyntaxError, ValueError):  # typed at a prompt that keeps no text
        if inspect.isclass(function):
            return _digest(
                [source_hash(x) for x in vars(function).values() if inspect.isfunction(x)]
            )
        code = getattr(function, "__code__", None)
        texts = [repr(code and marshal.dumps((code.co_code, code.co_names), 0))]
        texts += [repr(one) for one in code.co_consts if not inspect.iscode(one)] if code else []
    for cell in getattr(function, "__closure__", None) or ():
        with suppress(ValueError):  # it is not yet filled
            texts += [repr(cell.cell_contents)] * isinstance(cell.cell_contents, int | float | str)
    return _digest(texts)


def inputs_hash(function: Callable[..., Any]) -> str:
    """Hash what that misses: the values of the names that it uses, and what any import brings.

    A value may have been imported, read from a file, or changed by any later statement.
    """
    function = inspect.unwrap(function)
    if not (home := sys.modules.get(function.__module__)):
        return _digest([])
    try:
        lines, start = inspect.findsource(function)
        tree = ast.parse("".join(lines))
        used = _statements(function, tree, start + 1)
    except (OSError, TypeError, SyntaxError, ValueError):
        tree, used = ast.Module([], []), []
    names = _names_in(used) or set(getattr(getattr(function, "__code__", None), "co_names", ()))
    names -= {name for one in used if isinstance(one, Scope) for name in _locals_of(one)}
    texts = [
        f"{name} {_value_text(vars(home)[name])}" for name in sorted(names & vars(home).keys())
    ]
    if file := getattr(home, "__file__", None):
        imports = [
            one for one in tree.body if names & _imported_by(one) or "*" in _imported_by(one)
        ]
        seen = [Path(file)]
        texts += _imported_texts([*used, *imports], Path(file), seen)
    return _digest(texts)[:8]


def _digest(texts: list[str]) -> str:
    return hashlib.sha256("\n".join(texts).encode(errors="replace")).hexdigest()[:16]


def _names_in(statements: list[ast.stmt]) -> set[str]:
    return {node.id for one in statements for node in ast.walk(one) if isinstance(node, ast.Name)}


def _locals_of(scope: ast.AST) -> set[str]:
    """A script's own `prices` is nothing to a function with an argument of that name."""
    return {node.arg for node in ast.walk(scope) if isinstance(node, ast.arg)}


def _imported_by(statement: ast.stmt) -> set[str]:
    nodes = () if isinstance(statement, Scope) else ast.walk(statement)
    aliases = (node for node in nodes if isinstance(node, ast.alias))
    return {one.asname or one.name.partition(".")[0] for one in aliases}


def _value_text(value: Any, depth: int = 0) -> str:
    """The text is the same in every process. Code, and whatever has no such form, counts as
    nothing."""
    if value is None or isinstance(value, bool | int | float | str | bytes):
        return repr(value)
    if depth > DEEPEST or inspect.ismodule(value) or inspect.isroutine(value):
        return ""
    if hasattr(value, "tolist") and not inspect.isclass(value):
        return repr(value.tolist())
    if isinstance(value, set | frozenset):
        return str(sorted(_value_text(one, depth + 1) for one in value))
    if isinstance(value, list | tuple):
        return str([_value_text(one, depth + 1) for one in value])
    if isinstance(value, Mapping):
        return _value_text(list(value.items()), depth)
    is_data = isinstance(value, SimpleNamespace) or dataclasses.is_dataclass(type(value))
    return _value_text(getattr(value, "__dict__", None), depth) if is_data else ""


def _imported_texts(statements: list[ast.stmt], file: Path, seen: list[Path]) -> Iterator[str]:
    """Return the code of the user's modules that these import, even within a function, and so
    onwards."""
    for node in (node for one in statements for node in ast.walk(one)):
        if not isinstance(node, ast.Import | ast.ImportFrom):
            continue
        level, package = getattr(node, "level", 0), getattr(node, "module", None) or ""
        folder = file.parents[level - 1] if level else seen[0].parent
        for name in (package, *(f"{package}.{one.name}" for one in node.names)):
            stem = folder.joinpath(*name.split("."))
            for other in (stem.with_name(f"{stem.name}.py"), stem / "__init__.py") * bool(name):
                if other not in seen and other.is_file() and other.parent.name != "site-packages":
                    seen.append(other)
                    with suppress(OSError, SyntaxError):
                        tree = ast.parse(other.read_bytes())
                        yield ast.unparse(tree)
                        yield from _imported_texts(tree.body, other, seen)


def _statements(function: Callable[..., Any], tree: ast.Module, line: int) -> list[ast.stmt]:
    """Return the function's statement, those that set a name which it uses, and so onwards."""
    alike = (
        node
        for node in ast.walk(tree)
        if isinstance(node, Scope) and node.name == function.__name__
    )
    used: list[ast.stmt] = [min(alike, key=lambda node: abs(node.lineno - line))]
    for statement in used:
        names = {node.id for node in ast.walk(statement) if isinstance(node, ast.Name)}
        used += [one for one in tree.body if one not in used and names & set(_bound_by(one))]
    return used


def _used_by(function: Callable[..., Any], tree: ast.Module, line: int) -> Iterator[str]:
    used, imports = _statements(function, tree, line), ast.Import | ast.ImportFrom
    yield from (ast.unparse(one) for one in used if not isinstance(one, imports))
    if home := sys.modules.get(function.__module__):
        for module in _neighbours(home, _names_in(used), [home]):
            with suppress(OSError, SyntaxError):
                yield ast.unparse(ast.parse(Path(str(module.__file__)).read_bytes()))


def _bound_by(node: ast.AST) -> Iterator[str]:
    """Return the names that a statement sets, or whose items or attributes it sets."""
    if isinstance(node, Scope):
        yield node.name
    elif isinstance(getattr(node, "ctx", None), ast.Store):
        yield from (one.id for one in ast.walk(node) if isinstance(one, ast.Name))
    elif not isinstance(node, ast.comprehension):
        for child in ast.iter_child_nodes(node):
            yield from _bound_by(child)


def _neighbours(module: ModuleType, names: set[str], seen: list[ModuleType]) -> list[ModuleType]:
    """Return the modules behind these names that are the user's own, and those that they use in
    turn."""
    for name in sorted(names & vars(module).keys()):
        value = vars(module)[name]
        is_code = inspect.isfunction(value) or inspect.isclass(value)
        other = sys.modules.get(value.__module__) if is_code else value
        if isinstance(other, ModuleType) and other not in seen and _is_beside(other, seen[0]):
            seen.append(other)
            _neighbours(other, set(vars(other)), seen)
    return seen[1:]


def _is_beside(other: ModuleType, home: ModuleType) -> bool:
    package, home_package = (one.__name__.partition(".")[0] for one in (other, home))
    file, own_file = (getattr(one, "__file__", None) for one in (other, home))
    if not (file and own_file) or package == "dhlnn_cli":
        return False
    folder = Path(own_file).parent
    near = Path(file).parent == folder or Path(file).is_relative_to(folder / package)
    return package == home_package or (near and folder.name != "site-packages")
