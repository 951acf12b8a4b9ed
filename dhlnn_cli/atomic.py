"""Files are written either whole or not at all, whatever interrupts the writing."""

import errno
import os
import secrets
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from dhlnn_cli.errors import UserError

PARTIAL = ".partial"


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Write beside `path`, and replace it only once the bytes are on the disk."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def new_folder(command: str) -> Path:
    return Path("outputs", f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{command}_{secrets.token_hex(3)}")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise UserError(f"{folder} cannot be a folder: {error.strerror}. Choose another.") from None
    if not os.access(folder, os.W_OK):
        raise UserError(f"{folder} is not writable. Choose another folder.")


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode(errors="replace"))


def remove_partial_files(folder: Path, stem: str = "") -> None:
    """Clear what a killed writer left. Call it only while holding the lock on those files."""
    for leftover in folder.glob(f".{stem}*{PARTIAL}"):
        leftover.unlink(missing_ok=True)
