"""From a file's bytes to its text, in whichever encoding."""

import codecs
import re
from pathlib import Path

import charset_normalizer

from dhlnn_cli.data.tables import vocabulary
from dhlnn_cli.errors import UserError

SAMPLE_BYTES = 2**16
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
CODE_PAGES = ("cp1250", "cp1251", "cp1254", "cp1253", "mac_roman", "cp850", "cp932", "gb18030")
OTHER_FORMATS = {
    b"%PDF": "a PDF. Export the prices as CSV",
    **dict.fromkeys(
        (b"BZh9", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf", b"Rar!"),
        "packed with neither zip nor gzip. Unpack it",
    ),
}


def text_of(path: Path, data: bytes) -> str:
    """Return the text with every line ending as a newline."""
    for signature, remedy in OTHER_FORMATS.items():
        if data.startswith(signature):
            raise UserError(f"{path} is {remedy}.")
    try:
        text = _decode(data)
    except UnicodeDecodeError:
        text = "\0"
    if "\0" in text.rstrip("\0") or text == "\0":
        raise UserError(f"{path} is damaged or is not a text table. Give CSV, Excel or Parquet.")
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\ufeff", "").rstrip("\0\x1a")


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
    """Return the code page under which most header words, months and currency signs appear.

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
