"""An Excel workbook's sheets become the text that a careful export to CSV would give."""

import csv
import datetime
import io
import re
import struct
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

from python_calamine import CalamineWorkbook, PasswordError, SheetTypeEnum, SheetVisibleEnum

from dhlnn_cli.data.tables.delimited import TextReader, read_delimited
from dhlnn_cli.data.tables.table import Table, check_size
from dhlnn_cli.errors import UserError, suggestion

OLD_WORKBOOK = b"\xd0\xcf\x11\xe0"
FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Z]+)(\d+)["'][^<>]*(?<!/)>(?!</)""")
DAYS_TO_1904 = 1462
DATE_1904 = re.compile(rb"""<(?:\w+:)?workbookPr\b[^<>]*\bdate1904\s*=\s*["'](?:1|true)["']""")
FIRST_RECORD = re.compile(rb"\x09\x08[\x08\x10]\x00\x00[\x05\x06]\x05\x00")
DATE_MODE, LAST_RECORD = 0x22, 0x0A


def is_workbook(path: Path, archive: zipfile.ZipFile) -> bool:
    names = archive.namelist()
    if "xl/workbook.bin" in names or {"mimetype", "content.xml"} <= set(names):
        raise UserError(f"{path} is a workbook in a format that is not read. Save it as .xlsx.")
    return "xl/workbook.xml" in names


def check_extents(path: Path, archive: zipfile.ZipFile) -> None:
    """calamine lays a sheet out whole, so one stray cell far away would abort the process."""
    for name in filter(re.compile(r"xl/worksheets/[^/]*$").match, archive.namelist()):
        rows, letters = 0, set()
        for cell in FILLED_CELL.finditer(archive.read(name)):
            rows = max(rows, int(cell[2]))
            letters.add(cell[1])
        last = max(letters, key=lambda one: (len(one), one), default=b"")
        columns = sum((letter - 64) * 26**place for place, letter in enumerate(last[::-1]))
        check_size(path, rows, columns, "Clear any stray cell far from the table.")


class Workbook:
    def __init__(self, path: Path, data: bytes) -> None:
        self.path = path
        with self._explained():
            self._book = CalamineWorkbook.from_filelike(io.BytesIO(data))
            self._days_behind = DAYS_TO_1904 * _counts_from_1904(data)

    def sheets(self, wanted: str | None, key: str) -> list[str]:
        """Return the sheet that `key` asks for, by name or by number from 1, or else all visible
        ones."""
        sheets = [one for one in self._book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]
        visible = [one.name for one in sheets if one.visible == SheetVisibleEnum.Visible]
        names = [one.name for one in sheets]
        if not visible:
            raise UserError(f"{self.path} shows no sheet of cells. Give a workbook that does.")
        if wanted is None:
            return visible
        if found := [
            name for name in names if name.strip().casefold() == wanted.strip().casefold()
        ]:
            return found[:1]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(visible):
            return [visible[int(wanted) - 1]]
        raise UserError(
            f"{key}={wanted}: {self.path} has no such sheet. {suggestion(wanted, names)}"
        )

    def table(self, name: str, read: TextReader = read_delimited) -> Table:
        with self._explained():
            sheet = self._book.get_sheet_by_name(name)
            last_row, last_column = sheet.end or (0, 0)
            check_size(self.path, last_row + 1, last_column + 1)
            rows = sheet.to_python(skip_empty_area=False)
        text = io.StringIO()
        writer = csv.writer(text, delimiter="\t", lineterminator="\n")
        writer.writerows(map(_as_text, row) for row in rows)
        place = self.path.with_name(f"{self.path.name}[{name.replace('/', ' ')}]")
        # A CSV file that was opened with the wrong separator has whole lines in its first column.
        table = read(place, text.getvalue(), "\t" if last_column else None)
        return replace(table, days_behind=self._days_behind)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except PasswordError:
            raise UserError(f"{self.path} has a password. Save a copy without one.") from None
        except (UserError, KeyboardInterrupt, MemoryError):
            raise
        except BaseException:  # a panic in Rust is no Exception
            raise UserError(
                f"{self.path} is damaged or is not an Excel workbook. Save it again as .xlsx."
            ) from None


def _counts_from_1904(data: bytes) -> bool:
    """calamine applies that to cells that are shown as dates, but does not tell it."""
    if not data.startswith(OLD_WORKBOOK):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return bool(DATE_1904.search(archive.read("xl/workbook.xml")))
    # The records that open an old workbook lie together, each a kind and a length before its data.
    at = found.start() if (found := FIRST_RECORD.search(data)) else len(data)
    while at + 6 <= len(data):
        kind, length, value = struct.unpack_from("<HHH", data, at)
        if kind in (DATE_MODE, LAST_RECORD):
            return bool(kind == DATE_MODE and value == 1)
        at += 4 + length
    return False


def _as_text(value: object) -> str:
    if isinstance(value, float):
        # A fourth decimal proves that the point does not group thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value).removesuffix(".0"))
    if isinstance(value, datetime.timedelta) and value.days == 0:
        value = (datetime.datetime.min + value).time()
    if isinstance(value, datetime.datetime):
        # Excel counts in fractions of a day, which can fall just short of a whole second.
        later = value + datetime.timedelta(milliseconds=2)
        value = later.replace(microsecond=0) if later.microsecond < 4000 else value
    return " ".join(str(value).splitlines())
