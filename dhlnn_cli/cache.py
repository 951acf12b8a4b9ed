"""Arrays that are built from files are kept on disk, by a fingerprint of files and settings."""

import hashlib
import os
import re
import zipfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import lru_cache
from pathlib import Path

import numpy as np

from dhlnn_cli.atomic import atomic_file, remove_partial_files
from dhlnn_cli.errors import UserError
from dhlnn_cli.locking import holding

Arrays = dict[str, np.ndarray]
DEFAULT_MEGABYTES = 2000
PACKAGE = Path(__file__).parents[1]


def cache_folder() -> Path:
    shared = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    return Path(os.environ.get("DHLNN_CACHE") or shared / "dhlnn")


def size_limit() -> float:
    """Return the limit in bytes."""
    text = os.environ.get("DHLNN_CACHE_MB") or str(DEFAULT_MEGABYTES)
    with suppress(ValueError):
        if float(text) >= 0:
            return float(text) * 1e6
    raise UserError(
        f"DHLNN_CACHE_MB={text} is not a size. Give a number of megabytes, or unset it."
    )


@lru_cache(maxsize=100_000)
def _digest(file: Path, state: tuple[int, ...]) -> bytes:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").digest()


def fingerprint(files: list[Path]) -> str:
    """Return a hash of the contents: sizes and times would miss a file replaced by `cp -p`."""
    total = hashlib.sha256()
    for file in files:
        try:
            stat = file.stat()
            total.update(
                _digest(file, (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
            )
        except OSError as error:
            raise UserError(f"{file} cannot be read: {error.strerror}.") from None
    return total.hexdigest()


def cached(key: str, build: Callable[[], Arrays]) -> Arrays:
    """Return `build()`, run once however many processes ask. An unwritable cache only costs
    time."""
    # The readers' own code is part of the key, so a corrected reader never meets old paths.
    patterns = ("black.py", "data/**/*.py", "markets/*.py")
    code = fingerprint(sorted(file for one in patterns for file in PACKAGE.glob(one)))
    name = hashlib.sha256(f"{code}{key}".encode(errors="replace")).hexdigest()[:32]
    file, limit = cache_folder() / f"{name}.npz", size_limit()
    with ExitStack() as stack:
        with suppress(OSError):
            file.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(holding(file.with_suffix(".lock"), wait=True))
        with suppress(OSError, ValueError, EOFError, zipfile.BadZipFile), file.open("rb") as stream:
            arrays = dict(np.load(stream, allow_pickle=False))
            with suppress(OSError):
                file.touch()
            return arrays
        arrays = build()
        with suppress(OSError):
            remove_partial_files(file.parent, name)
            if sum(array.nbytes for array in arrays.values()) < limit:
                with atomic_file(file) as output:
                    np.savez(output, allow_pickle=False, **arrays)
        _evict(file.parent, limit)
        return arrays


def _evict(folder: Path, limit: float) -> None:
    """Remove the entries that were used longest ago. The folder may hold a user's own files too."""
    entries = []
    for file in folder.glob("*.npz"):
        with suppress(OSError):  # another process may be evicting
            if re.fullmatch("[0-9a-f]{32}", file.stem):
                stat = file.stat()
                entries.append((stat.st_mtime_ns, stat.st_size, file))
    for _, size, file in sorted(entries, reverse=True):
        if (limit := limit - size) < 0:
            with suppress(OSError):
                file.unlink()
                file.with_suffix(".lock").unlink()
