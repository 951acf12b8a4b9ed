"""Text tables are read in pieces of about one size: a long file is cut, and short ones joined.

So the memory that parsing needs has a limit, and a folder of daily files is as quick as one file.
"""

import gzip
import io
import zipfile
import zlib
from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path
from typing import IO

from dhlnn_cli.data.tables import packing
from dhlnn_cli.data.tables.containers import PARQUET, contents, unpacked
from dhlnn_cli.data.tables.delimited import read_delimited
from dhlnn_cli.data.tables.files import table_names
from dhlnn_cli.data.tables.table import Table
from dhlnn_cli.data.tables.text import text_of
from dhlnn_cli.data.tables.workbooks import Workbook
from dhlnn_cli.errors import UserError

PIECE_BYTES = 2**25
LONGEST_LINE = 2**20
Stream = IO[bytes] | gzip.GzipFile


@dataclass(frozen=True)
class Joined(Table):
    """The rows of several `files`, each after the line `above` it in the joined text."""

    files: tuple[Path, ...] = ()
    above: tuple[int, ...] = ()

    def place(self, row: object) -> str:
        line = int(str(row))
        at = bisect_right(self.above, line - 1) - 1
        return f"{self.files[at]}, row {line - self.above[at] + 1}"


class Pieces:
    """Files are joined if they start with the very header of a table that was `joinable`."""

    def __init__(self, joinable: Callable[[Table], bool]) -> None:
        self.joinable, self.header, self.delimiter = joinable, b"", ","
        self.waiting: dict[Path, bytes] = {}
        self.size = 0

    def of(self, file: Path) -> Iterator[Table | Workbook]:
        """Read it as `contents`, with no limit on the size of a text. Some rows may wait for
        `rest`."""
        try:
            with file.open("rb") as stream:
                start = stream.read(4)
                stream.seek(0)
                if start.startswith(packing.ZIP):
                    yield from self._members(file, stream)
                elif start == PARQUET:
                    yield from contents(file)
                else:
                    packed = start.startswith(packing.GZIP)
                    yield from self._text(file, gzip.GzipFile(fileobj=stream) if packed else stream)
        except (EOFError, zlib.error, gzip.BadGzipFile, zipfile.BadZipFile):
            raise UserError(f"{file} is cut off or damaged. Download it again.") from None
        except OSError as error:
            raise UserError(f"{file} cannot be read: {error.strerror or error}.") from None

    def rest(self) -> Iterator[Table]:
        if not self.waiting:
            return
        files, bodies = tuple(self.waiting), list(self.waiting.values())
        self.waiting, self.size = {}, 0
        text = text_of(files[0], b"".join([self.header, *bodies]))
        above = tuple(accumulate((body.count(b"\n") for body in bodies[:-1]), initial=1))
        try:
            table = read_delimited(files[0], text, self.delimiter)
        except UserError:
            for file, body in zip(files, bodies, strict=True):  # to name the one at fault
                read_delimited(file, text_of(file, self.header + body), self.delimiter)
            raise
        yield Joined(**vars(table), files=files, above=above)

    def _members(self, file: Path, stream: IO[bytes]) -> Iterator[Table | Workbook]:
        with zipfile.ZipFile(stream) as archive:
            members = [one for one in archive.infolist() if not one.is_dir()]
            names = [one.filename for one in members]
            usual = all(not one.flag_bits & 1 and one.compress_type in (0, 8) for one in members)
            tables = names if len(names) == 1 else table_names(names)
            if not (usual and tables) or "[Content_Types].xml" in names:
                yield from contents(file)  # a workbook, or an archive whose fault it explains
                return
            for name in tables:
                with archive.open(name) as member:
                    yield from self._text(file / name.lstrip("/"), member)

    def _text(self, path: Path, stream: Stream) -> Iterator[Table | Workbook]:
        data = stream.read(PIECE_BYTES)
        whole = len(data) < PIECE_BYTES
        if whole and self.header and data.startswith(self.header) and b"\0" not in data:
            if body := data.removeprefix(self.header).rstrip():
                self.waiting[path], self.size = body + b"\n", self.size + len(body)
            yield from self.rest() if self.size > PIECE_BYTES else ()
            return
        yield from self.rest()
        if not whole and b"\n" in data and b"\0" not in data:
            yield from _cut(path, data + stream.readline(LONGEST_LINE), stream)
            return
        data += packing.read_limited(path, stream)
        for found in unpacked(path, data, read_delimited, in_archive=not path.exists()):
            yield found
            if isinstance(found, Table) and b"\0" not in data and self.joinable(found):
                under_one_line = list(found.cells.index[:1]) == [2]
                self.header = data[: data.find(b"\n") + 1] * under_one_line
                self.delimiter = found.delimiter or ","


def _cut(path: Path, first: bytes, stream: Stream) -> Iterator[Table]:
    """Each later piece is read under the lines above the first one's data."""
    table = read_delimited(path, text_of(path, first))
    yield table
    above = int(table.cells.index[0]) - 1 if len(table.cells) else 0
    head = b"".join(io.BytesIO(first[:LONGEST_LINE]).readlines()[:above])
    passed = first.count(b"\n")
    while (piece := stream.read(PIECE_BYTES) + stream.readline(LONGEST_LINE)).strip():
        later = read_delimited(path, text_of(path, head + piece), table.delimiter)
        later.cells.index += passed - above
        passed += piece.count(b"\n")
        yield later
    if piece and stream.read(1):
        raise UserError(f"{path} has millions of empty lines. Remove them.")
