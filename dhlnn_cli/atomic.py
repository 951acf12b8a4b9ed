"""Files that are either whole or absent, whatever interrupts the writing."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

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


def write_text(path: Path, text: str) -> None:
    with atomic_file(path) as file:
        file.write(text.encode(errors="replace"))


def remove_partial_files(folder: Path, stem: str = "") -> None:
    """Clear what a killed writer left. Call it only while holding the lock on those files."""
    for leftover in folder.glob(f".{stem}*{PARTIAL}"):
        leftover.unlink(missing_ok=True)
