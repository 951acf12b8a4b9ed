"""From a file to its tables. The first bytes say what it is, whatever its name."""

import csv
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path, PurePath

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from dhlnn_cli.data.tables import packing, workbooks
from dhlnn_cli.data.tables.delimited import TextReader, read_delimited
from dhlnn_cli.data.tables.files import partition_keys, table_names
from dhlnn_cli.data.tables.table import NotATable, Table, cells_of, check_size
from dhlnn_cli.data.tables.text import text_of
from dhlnn_cli.data.tables.workbooks import Workbook
from dhlnn_cli.errors import UserError

PARQUET = b"PAR1"
SYNTHETIC_KEY = b"dhlnn.synthetic"


def contents(file: Path, read: TextReader = read_delimited) -> Iterator[Table | Workbook]:
    """Return one table or workbook, or each that a zip archive holds. `read` lays out any text."""
    try:
        with file.open("rb") as stream:
            if stream.read(4) == PARQUET:
                yield _read_parquet(file, file)
                return
        packing.check_bytes(file, file.stat().st_size)
        data = file.read_bytes()
    except OSError as error:
        raise UserError(f"{file} cannot be read: {error.strerror or error}.") from None
    yield from unpacked(file, data, read, in_archive=False)


def with_partitions(table: Table, name: PurePath) -> Table:
    keys = {key: value for key, value in partition_keys(name).items() if key not in table.names}
    if not keys:
        return table
    cells = table.cells.copy(deep=False)
    for value in keys.values():
        cells[len(cells.columns)] = pd.Series(value, cells.index, "str")
    return replace(table, names=[*table.names, *keys], cells=cells, partitions=len(keys))


def unpacked(
    path: Path, data: bytes, read: TextReader, in_archive: bool
) -> Iterator[Table | Workbook]:
    if data.startswith(packing.GZIP):
        data = packing.gunzip(path, data)
    if data.startswith(packing.ZIP):
        yield from _zipped(path, data, read, in_archive)
    elif data.startswith(workbooks.OLD_WORKBOOK):
        yield Workbook(path, data)
    elif data.startswith(PARQUET):
        yield _read_parquet(path, pa.BufferReader(data))
    else:
        try:
            yield read(path, text_of(path, data), None)
        except csv.Error as error:
            message = f"{path} is not a table ({error}). Check its quotation marks."
            raise UserError(message) from None


def _zipped(
    path: Path, data: bytes, read: TextReader, in_archive: bool
) -> Iterator[Table | Workbook]:
    with packing.opened_zip(path, data) as archive:
        if workbooks.is_workbook(path, archive):
            workbooks.check_extents(path, archive)
            yield Workbook(path, data)
            return
        if in_archive:
            raise UserError(f"{path} is an archive within an archive. Unpack the outer one.")
        files = [member.filename for member in archive.infolist() if not member.is_dir()]
        names = files if len(files) == 1 else table_names(files)
        members = {name: archive.read(name) for name in names}
    if not members:
        raise NotATable(f"{path} holds no CSV, Excel or Parquet file. Give an archive that does.")
    for name, member in members.items():
        yield from unpacked(path / name.lstrip("/"), member, read, in_archive=True)


def _read_parquet(path: Path, source: Path | pa.BufferReader) -> Table:
    try:
        with pyarrow.parquet.ParquetFile(source) as file:
            check_size(path, file.metadata.num_rows, file.metadata.num_columns)
            data = file.read()
    except (pa.ArrowException, OSError):
        raise UserError(f"{path} is a cut-off or damaged Parquet file. Copy it again.") from None
    names = ["" if name.startswith("__index_level_") else name for name in data.column_names]
    synthetic = SYNTHETIC_KEY in (data.schema.metadata or {})
    cells = cells_of(data)
    cells.index = pd.RangeIndex(1, len(cells) + 1)
    return Table(path, names, cells, synthetic=synthetic)
