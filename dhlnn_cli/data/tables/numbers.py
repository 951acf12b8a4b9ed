"""Numbers in any common spelling. The decimal mark is decided from whole columns."""

from contextlib import suppress

import numpy as np
import pandas as pd

from dhlnn_cli.data.tables.table import Table, excerpt

MISSING = r"(?i)|[.\-–—?]|--+|#?n/?a( n/a)?|n\.a\.?|nan|null|none|nil|nd|n/d|<na>|#nv|#n/d|\\n"
CURRENCY = r"[A-Z]{0,2}[$€£¥₹₽₩₺₪₿¢￥]|[A-Z]{3}|zł|kr\.?|Kč|Ft|lei|S?Fr\.?|TL|GB[pX]|p|руб\.?"
GROUPING = "[ \u00a0\u202f\u2009'’]"
SAMPLE_ROWS = 2000
NARROW = {wide: wide - 0xFEE0 for wide in range(0xFF01, 0xFF5F)}


def _pattern(decimal: str) -> str:
    mark, group = (r"\.", ",") if decimal == "." else (",", r"\.")
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{2,3}})*{group}\d{{3}})"
    number = rf"[+-]?({whole}({mark}\d*)?|{mark}\d+)([eE][+-]?\d+)?"
    return number.replace(r"\d", "[0-9]")  # Arrow reads no other digits


def narrowed(text: pd.Series) -> pd.Series:
    """Return the cells with the full-width digits and marks of East Asian keyboards as the usual
    ones."""
    return text.str.translate(NARROW) if text.str.contains("[！-～]").any() else text


def _clean(cells: pd.Series) -> pd.Series:
    """Keep only digits, marks and a sign; empty where the value is missing."""
    cells = cells.astype("str").fillna("").str.strip()
    if cells.str.fullmatch(r"-?[0-9][0-9.,]*").all():
        return cells
    cells = narrowed(cells).str.replace(r"^(?:=\"(.*)\"|'(.*?)'?)$", r"\1\2", regex=True)
    cells = cells.mask(cells.str.fullmatch(MISSING), "")
    cells = cells.str.replace("[−–]", "-", regex=True).str.replace(
        r"^\((.*)\)$", r"-\1", regex=True
    )
    bare = cells.str.replace(rf"^([+-]?)(?:{CURRENCY})|(?:{CURRENCY})$", r"\1", regex=True)
    bare = bare.str.replace(GROUPING, "", regex=True).str.replace(
        r"^([\d.,]+)-$", r"-\1", regex=True
    )
    return bare.where(bare.str.contains(r"\d") | bare.isin(["-"]), cells).replace("-", "")


def _readable(cleaned: pd.Series) -> tuple[pd.Series, pd.Series]:
    return cleaned.str.fullmatch(_pattern(".")), cleaned.str.fullmatch(_pattern(","))


def are_numbers(cells: pd.Series) -> pd.Series:
    """Tell which cells are numbers under either decimal mark."""
    with_point, with_comma = _readable(_clean(cells))
    return with_point | with_comma


def is_numeric(table: Table, column: int) -> bool:
    """Whether most of a column's filled cells are numbers."""
    cells = table.cells[column]
    if not pd.api.types.is_string_dtype(cells.dtype):
        return cells.dtype.kind in "fiu" and bool(cells.notna().any())
    cleaned = _clean(cells[cells != ""].iloc[:: 1 + len(cells) // SAMPLE_ROWS])
    with_point, with_comma = _readable(cleaned[cleaned != ""])
    return bool((with_point | with_comma).mean() > 0.5)


def _mark_elsewhere(table: Table) -> str | None:
    """Return the decimal mark that the other columns prove, if they agree."""
    proven = set()
    for column in table.cells.columns[:50]:
        with_point, with_comma = _readable(_clean(table.cells[column].iloc[:SAMPLE_ROWS]))
        proven |= {"."} if (with_point & ~with_comma).any() else set()
        proven |= {","} if (with_comma & ~with_point).any() else set()
    return proven.pop() if len(proven) == 1 else None


def _decimal_mark(table: Table, column: int, cleaned: pd.Series, key: str) -> str:
    with_point, with_comma = _readable(cleaned)
    for_point, for_comma = (with_point & ~with_comma).sum(), (with_comma & ~with_point).sum()
    if for_point or for_comma:
        return "." if for_point >= for_comma else ","
    doubtful = cleaned[with_point & cleaned.str.contains("[.,]")]
    plain_csv = table.delimiter in (",", None) and not doubtful.str.contains(",").any()
    if doubtful.empty:
        return "."
    if mark := _mark_elsewhere(table) or ("." if plain_csv else None):
        return mark
    raise table.fault(
        doubtful.index[0],
        f"{excerpt(doubtful.iloc[0])} in {table.label(column)} is ambiguous: its mark may be a"
        f" decimal one or group thousands. Set {key}=point or {key}=comma.",
    )


def _floats(cells: pd.Series) -> np.ndarray:
    return cells.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan)


def _if_plain(cells: pd.Series) -> np.ndarray | None:
    """Read a big column quickly, if it has whole numbers or its first rows prove the point."""
    with suppress(ValueError, TypeError):
        numbers = _floats(cells)
        with_point, with_comma = _readable(_clean(cells.iloc[:SAMPLE_ROWS]))
        proven = (with_point & ~with_comma).any() or not cells.astype("str").str.contains(
            ".", regex=False
        ).any()
        if proven and np.isfinite(numbers).all():
            return numbers
    return None


def parse_numbers(table: Table, column: int, decimal: str | None, key: str) -> np.ndarray:
    """Return a column's values, NaN where missing. `key` is the setting that gives `decimal`."""
    cells = table.cells[column]
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "fiu":
        return cells.to_numpy()
    if decimal != "comma" and (plain_numbers := _if_plain(cells)) is not None:
        return plain_numbers
    cleaned = _clean(cells)
    mark = {"point": ".", "comma": ","}.get(decimal or "") or _decimal_mark(
        table, column, cleaned, key
    )
    wrong = ~cleaned.str.fullmatch(_pattern(mark)) & (cleaned != "")
    if wrong.any():
        at = int(wrong.argmax())
        raise table.fault(
            cells.index[at],
            f"{excerpt(cells.iloc[at])} in {table.label(column)} is not a number with the decimal"
            f" mark {mark!r}. Correct the cell, or empty it.",
        )
    plain = cleaned.str.replace("," if mark == "." else ".", "").str.replace(",", ".")
    return _floats(plain.replace("", "nan"))


def rough_numbers(cells: pd.Series, decimal: str | None) -> np.ndarray:
    """Read well enough to tell what a column is, with NaN for what fails and no questions."""
    if decimal != "comma":
        with suppress(ValueError, TypeError):
            return _floats(cells.replace("", None))
    cleaned = _clean(cells)
    with_point, with_comma = _readable(cleaned)
    if decimal == "comma" or (not decimal and with_comma.sum() > with_point.sum()):
        plain = cleaned.where(with_comma).str.replace(".", "").str.replace(",", ".")
    else:
        plain = cleaned.where(with_point).str.replace(",", "")
    return _floats(plain)
