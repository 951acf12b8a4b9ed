"""Gzip and zip, with a limit on what any file may unpack to."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from dhlnn_cli.errors import UserError

MAX_BYTES = 512 * 2**20
GZIP, ZIP = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06")


class TooLarge(UserError):
    """Its remedy is for prices, so a reader of anything else gives its own."""


def check_bytes(path: Path, size: int) -> None:
    if size > MAX_BYTES:
        raise TooLarge(
            f"{path} holds more than {MAX_BYTES >> 20} MB once unpacked. Split it into a folder of"
            " files, one for each stock, or convert it to Parquet."
        )


def read_limited(path: Path, stream: IO[bytes] | gzip.GzipFile) -> bytes:
    """A stated size can lie, and a pipe has none, so stop reading at the limit."""
    data = stream.read(MAX_BYTES + 1)
    check_bytes(path, len(data))
    return data


def gunzip(path: Path, data: bytes) -> bytes:
    try:
        return read_limited(path, gzip.GzipFile(fileobj=io.BytesIO(data)))
    except (EOFError, zlib.error, gzip.BadGzipFile):
        raise UserError(f"{path} is a cut-off or damaged gzip. Download it again.") from None


@contextmanager
def opened_zip(path: Path, data: bytes) -> Iterator[zipfile.ZipFile]:
    """Python gives no more of a member than its stated size, so those can be trusted."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_bytes(path, sum(member.file_size for member in archive.infolist()))
            if any(member.flag_bits & 1 for member in archive.infolist()):
                raise UserError(f"{path} has a password. Unpack it, and name that folder.")
            yield archive
    except (UserError, MemoryError):
        raise
    except NotImplementedError:
        raise UserError(f"{path} is packed in a way that is not read here. Unpack it.") from None
    except Exception:  # each way of packing has errors of its own
        raise UserError(
            f"{path} is a cut-off or damaged zip archive or Excel workbook. Download it again."
        ) from None
