"""The files that a path stands for: itself, a folder's tables, or a copy of a pipe."""

import hashlib
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory
from urllib.parse import unquote

from dhlnn_cli.atomic import atomic_file, make_folder
from dhlnn_cli.cache import cache_folder
from dhlnn_cli.data.tables.packing import read_limited
from dhlnn_cli.errors import UserError

SUFFIXES = (".csv", ".tsv", ".csv.gz", ".tsv.gz", ".parquet", ".pq")
PACKED_SUFFIXES = (".xlsx", ".xlsm", ".xls", ".zip")
PLAIN_SUFFIXES = (".txt", ".txt.gz")
HIDDEN = (".", "_", "~$")  # the last is Excel's lock on an open workbook
STANDARD_INPUT = "-"


def table_files(path: Path) -> list[Path]:
    """Return `path` itself, or the tables anywhere under that folder."""
    if path.is_file():
        return [path]
    if is_pipe(str(path)):
        raise UserError(f"{path} is a pipe. Name it on the command line, not in a config file.")
    if not path.is_dir():
        raise UserError(f"{path} does not exist. Check the path's spelling.")
    if names := table_names([str(file.relative_to(path)) for file in _walk(path, ())]):
        return [path / name for name in names]
    raise UserError(f"{path} holds no CSV, Excel or Parquet file. Name the folder that does.")


def table_names(names: list[str]) -> list[str]:
    """Return the names in a folder or an archive that are those of tables. A README.txt is not,
    beside a CSV file."""
    visible = [
        name
        for name in sorted(names, key=PurePath)
        if not any(part.startswith(HIDDEN) for part in PurePath(name).parts)
    ]
    tables = [name for name in visible if name.lower().endswith(SUFFIXES)]
    tables = tables or [
        name
        for name in visible
        if name.lower().endswith(PLAIN_SUFFIXES) and not re.search("(?i)readme|licen[cs]e", name)
    ]
    # A workbook that was saved as CSV, or an archive that was unpacked, is the same data again.
    stems = {PurePath(name.removesuffix(".gz")).with_suffix("") for name in tables}
    stems |= {folder for name in tables for folder in PurePath(name).parents}
    packed = [
        name for name in visible if is_packed(name) and PurePath(name).with_suffix("") not in stems
    ]
    return sorted(tables + packed, key=PurePath)


def is_packed(name: str) -> bool:
    return name.lower().endswith(PACKED_SUFFIXES)


def _walk(folder: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    """Walk through symbolic links too, except one that leads back to where the walk has come
    from."""
    real = folder.resolve()
    if any(one.is_relative_to(real) for one in above):
        return
    try:
        entries = [one for one in folder.iterdir() if not one.name.startswith(HIDDEN)]
    except OSError as error:
        raise UserError(f"{folder} cannot be read: {error.strerror}. Mend or remove it.") from None
    for entry in entries:
        if entry.is_dir():
            yield from _walk(entry, (*above, real))
        elif entry.is_file():
            yield entry
        elif not entry.exists() and (
            table_names([entry.name]) or not entry.suffix or "=" in entry.name
        ):
            raise UserError(f"{entry} is a link that leads nowhere. Mend or remove it.")


def partition_keys(name: PurePath) -> dict[str, str]:
    """Read them from folders such as `ticker=AAA/year=2020`, which stand for columns that the file
    lacks."""
    pairs = (unquote(part).partition("=") for part in name.parts[:-1] if "=" in part[1:])
    return {key: value.replace("__HIVE_DEFAULT_PARTITION__", "") for key, _, value in pairs}


def is_pipe(path: str) -> bool:
    """Whether another process, or a later command, could not open it again."""
    if path in (STANDARD_INPUT, "/dev/stdin") or path.startswith("/dev/fd/"):
        return True
    return os.path.exists(path) and Path(path).is_fifo()


def kept_copy(path: str, folder: Path | None = None) -> str:
    """Keep a pipe's contents as a file named by their hash, in `folder` or else in the cache.

    Any other path is returned as it is.
    """
    if not is_pipe(path):
        return path
    if path == STANDARD_INPUT:
        data = read_limited(Path("The standard input"), sys.stdin.buffer)
    else:
        try:
            with open(path, "rb") as stream:
                data = read_limited(Path(path), stream)
        except OSError as error:
            raise UserError(f"{path} cannot be read: {error.strerror}.") from None
    if not data:
        raise UserError(f"Nothing came through the pipe {path}. Check the command that feeds it.")
    folder = folder or cache_folder() / "pipes"
    file = folder / hashlib.sha256(data).hexdigest()[:16] / "piped"
    make_folder(file.parent)
    with atomic_file(file) as output:
        output.write(data)
    return str(file)


@contextmanager
def readable(path: str) -> Iterator[Path]:
    """Yield a path as typed, or a copy of a pipe that lasts as long as it is needed."""
    with TemporaryDirectory() as folder:
        yield Path(kept_copy(os.path.expanduser(path), Path(folder)))
