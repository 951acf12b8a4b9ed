"""The time of day at which an option settles, and the day of which a report is."""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from dhlnn_cli.data.symbols import root_key
from dhlnn_cli.desk.legs.entries import Entry
from dhlnn_cli.desk.legs.expiries import BadExpiry, parse_expiries, proven_order
from dhlnn_cli.desk.legs.futures import product_of
from dhlnn_cli.desk.legs.open_rows import is_detail
from dhlnn_cli.desk.legs.positions import Settlement
from dhlnn_cli.desk.legs.questions import Known
from dhlnn_cli.desk.legs.rows import Sheet
from dhlnn_cli.desk.legs.sizes import is_coin

MORNING_INDICES = frozenset("spx ndx rut djx mnx rui rlg rlv".split())
MORNING_FUTURES = frozenset("es mes nq mnq rty ym".split())
AFTERNOON = r"(?i)(?<![A-Z])(?:SPXW|SPXPM|NDXP|RUTW|EW\w\w?\d|WEEKLYS?)(?![A-Z])|(?<![\d:] )\bPM\b"
DATE = r"\d{4}-?\d\d-?\d\d|\d\d?[-/.]\d\d?[-/.]\d{2,4}|[A-Za-z]{3,9}[ -]\d\d?,?[ -]\d{4}"


def is_third_friday(day: np.datetime64) -> bool:
    """Older symbols give the Saturday after it."""
    friday = np.busday_offset(day.astype("datetime64[M]"), 2, "forward", weekmask="Fri")
    return bool(friday <= day <= friday + 1)


def usual_settlement(underlying: str, expiry: np.datetime64) -> Settlement:
    """US indices' monthly options settle at the open, and so do all of the VIX's."""
    key = root_key(underlying)
    monthly = key in MORNING_INDICES and is_third_friday(expiry)
    return "open" if key == "vix" or (monthly and not re.search(AFTERNOON, underlying)) else "close"


def settlement_of(entry: Entry, expiry: np.datetime64) -> Settlement:
    if is_coin(entry):
        return "08:00 UTC"
    if entry.key != "vix" and any(re.search(AFTERNOON, cell) for cell in entry.row.cells):
        return "close"
    if entry.kind == "futures option":
        quarterly = is_third_friday(expiry) and expiry.astype("datetime64[M]").astype(int) % 3 == 2
        return "open" if quarterly and product_of(entry.root) in MORNING_FUTURES else "close"
    if entry.symbol and entry.family == "occ" and entry.symbol.root.lower() in MORNING_INDICES:
        return "open"  # also on the Thursday before a holiday
    return usual_settlement(entry.root, expiry)


def report_date(sheets: list[Sheet], known: Known) -> np.datetime64 | None:
    """Read it from a column of such dates, or from a title that says "as of"."""
    for sheet in (sheet for sheet in sheets if not sheet.is_history):
        cells = {cell for row in sheet.rows if (cell := row.text("as_of"))}
        titles = (re.search(rf"(?i)\bas of\b.*?({DATE})", row.caption) for row in sheet.rows)
        if days := days_in(cells or {title[1] for title in titles if title}, known):
            return max(days)
    return None


def trade_days(entries: list[Entry]) -> dict[Entry, np.datetime64]:
    """Return the day of each trade of one section. "Monday as of Friday" took effect on Friday."""
    trades = [one for one in entries if (one.root or one.kind) and not is_detail(one.row)]
    if not trades:
        return {}
    cells = [one.row.text("date") or one.row.text("opened") for one in trades]
    cells = [
        (re.findall(DATE, cell) or [cell])[-1 if "as of" in cell.lower() else 0] for cell in cells
    ]
    known = trades[0].row.sheet.known
    # The options' own expiries may show in which order this file writes its dates.
    texts = {cell for one in trades for cell in one.row.cells if len(cell) > 5}
    others = [found for cell in texts for found in re.findall(DATE, cell)]
    try:
        days = parse_expiries(
            pd.Series(cells), known.today, known.date_order or proven_order(others)
        )
    except BadExpiry as error:
        cause = (
            str(error).partition(" Write the expiry")[0] if cells[error.row] else "it has no date."
        )
        raise trades[error.row].row.fault(f"each trade's day is needed, and {cause}") from None
    return dict(zip(trades, days, strict=True))


def date_in_name(path: Path, known: Known) -> np.datetime64 | None:
    """It is only a hint, since a name may as well hold an expiry."""
    days = days_in(set(re.findall(DATE, path.stem)[-1:]), known)
    return days[0] if days else None


def days_in(cells: set[str], known: Known) -> list[np.datetime64]:
    if cells:
        with suppress(BadExpiry):
            return list(parse_expiries(pd.Series(sorted(cells)), known.today, known.date_order))
    return []
