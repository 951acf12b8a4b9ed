"""From a file's bytes to its text: size limits, gzip and encodings."""

import codecs
import gzip
import re
import zlib
from pathlib import Path

import charset_normalizer

from dhlnn_cli.data import vocabulary
from dhlnn_cli.errors import UserError

MAX_TEXT_BYTES = 512 * 2**20
SAMPLE_BYTES = 2**16
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGES = ("cp1250", "cp1251", "cp1254", "cp1253", "mac_roman", "cp850", "cp932", "gb18030")
OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook. Unpack it, or save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"%PDF": "a PDF. Export the prices as CSV",
}


def read_text(path: Path) -> str:
    """The text, with every line ending as a newline."""
    data = _read_bytes(path)
    for signature, remedy in OTHER_FORMATS.items():
        if data.startswith(signature):
            raise UserError(f"{path} is {remedy}.")
    try:
        text = _decode(data)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text.rstrip("\0") or text == "\0":
        raise UserError(f"{path} is damaged or is not a text table. Give a CSV or Parquet file.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\0\x1a")


def _read_bytes(path: Path) -> bytes:
    too_large = UserError(
        f"{path} holds more than {MAX_TEXT_BYTES >> 20} MB of text. Split it into a folder of"
        " files, one for each stock, or convert it to Parquet."
    )
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise too_large
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
        file.seek(0)
        if not zipped:
            return file.read()
        try:
            # The stated size can lie, so stop unpacking at the limit.
            data = gzip.GzipFile(fileobj=file).read(MAX_TEXT_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile):
            raise UserError(f"{path} is a cut-off or damaged gzip. Download it again.") from None
    if len(data) > MAX_TEXT_BYTES:
        raise too_large
    return data


def _decode(data: bytes) -> str:
    for mark, encoding in BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    sample = data[:SAMPLE_BYTES]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if max(even, odd) > len(sample) / 4:
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        text = data.decode("utf-8", errors="replace")
        stray_bytes_only = len(
            re.findall("[^\0-\x7f\ufffd]", text[:SAMPLE_BYTES])
        ) > 4 * text.count("\ufffd")
        return text if stray_bytes_only else data.decode(_code_page(sample), errors="replace")


def _code_page(sample: bytes) -> str:
    """The code page under which most header words, months and currency signs appear.

    A statistical guess alone often fails on a table, which may hold a single accented letter.
    """
    guess = charset_normalizer.from_bytes(sample).best()
    words = {*vocabulary.KNOWN, *vocabulary.months()}

    def recognised(encoding: str) -> int:
        text = sample.decode(encoding, errors="replace")
        foreign = {word for word in re.findall(r"[^\W\d_]+", text) if not word.isascii()}
        signs = re.findall(r"([€£¥\xa0])\s?\d|\d\s?([€£¥]|zł|Kč)", text)
        return sum(vocabulary.fold(word) in words for word in foreign) + bool(signs)

    guessed = [guess.encoding] if guess else []
    # Ties go to the guess only where whole words are foreign, as in Cyrillic or Chinese.
    foreign_script = bool(re.search(rb"[\x80-\xff]{4}", sample))
    return max([*guessed * foreign_script, "cp1252", *CODE_PAGES, *guessed], key=recognised)
