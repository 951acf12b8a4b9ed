"""The shares and futures that are held in the underlying, and holdings that might be them."""

import re
from collections.abc import Iterable

from dhlnn_cli.data.symbols import root_key
from dhlnn_cli.data.tables.headings import mentions
from dhlnn_cli.data.tables.vocabulary import fold, phrases
from dhlnn_cli.desk.legs.entries import Entry
from dhlnn_cli.desk.legs.futures import PRODUCTS, month_in, product_of, same_index, size_in
from dhlnn_cli.desk.legs.positions import Listing
from dhlnn_cli.desk.legs.questions import quoted
from dhlnn_cli.desk.legs.signs import Change, quantity_role
from dhlnn_cli.desk.legs.sizes import counts_contracts, is_coin, is_indian
from dhlnn_cli.desk.legs.sums import mark_of, sum_of
from dhlnn_cli.desk.legs.timing import days_in
from dhlnn_cli.errors import UserError

SAME_PRICE = 0.02
FUND_PRICE, INDEX_LEVEL = 0.01, 1000  # a fund often costs about a tenth of its index
OPTION_LIKE = r"(?i)\d{6} ?[CP] ?\d|\d[CP]E?$|\d (call|put)s?$|^(call|put) .*\d"
CURRENCY = ("currency", "ccy", "currency primary", "wahrung", "devise", "valuta")
WITH_SHARES = phrases("covered, buy write, protective, collar")


def _ask(entry: Entry, cause: str) -> UserError:
    return entry.row.fault(f"{cause} Give the shares that you hold in all, as shares=N.")


def shares_in(entry: Entry, change: Change, options: dict[Entry, Change]) -> float:
    """`options` are the changes in the section's options, of which this row could be the sum."""
    row, name = entry.row, entry.row.text("symbol")
    if entry.kind == "future":
        return change.signed * _future_size(entry, change, options)
    unread = entry.kind is None and re.search(r"\d", name) and root_key(name) != entry.key
    if entry.kind == "warrant" or unread:
        raise _ask(entry, "this is on the underlying, but is no share, future or plain option.")
    if (multiplier := row.figure("multiplier")) not in (None, 0, 1):
        raise _ask(entry, f"these shares have a multiplier of {multiplier:g}.")
    if (
        (row_sum := sum_of(row, change.size))
        and (row_sum.usual_size or 1) > 2
        and (row_sum.for_a_share or row.sheet.is_history)
    ):
        raise _ask(
            entry, f"by {row.cite(row_sum.column)}, each of these is {row_sum.usual_size:g} shares."
        )
    if counts_contracts(row.sheet) and row.filled("quantity") and change.size < 100:
        raise _ask(entry, f"{change.size:g} may count shares, or lots of them.")
    sums = (sum(one.signed for one in options.values()), sum(one.size for one in options.values()))
    if entry.kind is None and not row.filled("mark", "price", "entry") and change.signed in sums:
        raise _ask(entry, f"{change.signed:g} may be shares, or the sum of the options.")
    return change.signed


def _future_size(entry: Entry, change: Change, options: Iterable[Entry]) -> float:
    row = entry.row
    if is_coin(entry):
        if coins := row.figure("coins"):
            return abs(coins) / change.size
        raise _ask(entry, "a future on a coin may count dollars or coins.")
    if is_indian(entry) and not counts_contracts(row.sheet):
        return 1.0
    stated, row_sum = row.figure("multiplier", "lot_size"), sum_of(row, change.size)
    # A future's value may be only its gain, so nothing but a round size counts against the column.
    shown = row_sum.usual_size if row_sum and not row_sum.tells_nothing else None
    if shown and stated in (None, 0, 1):
        return shown
    if shown and shown != stated:
        raise _ask(entry, f"this future's value shows a size of {shown:g}, not of {stated:g}.")
    product = PRODUCTS.get(product_of(entry.root)) if row.sheet.known.instrument else None
    if product and stated in (None, 0, 1):
        return product.size
    if not stated or (stated == 1 and any(one.kind == "futures option" for one in options)):
        raise _ask(entry, "the size of this future is not given.")
    return stated


def prices_in(entries: list[Entry]) -> tuple[float | None, float | None]:
    """Return the underlying's present price if one section's rows give it, and any bare one."""
    if not entries or (sheet := entries[0].row.sheet).is_history:
        return None, None
    stocks = [mark_of(one.row) for one in entries if one.kind in ("stock", None)]
    futures = {mark_of(one.row) for one in entries if one.kind == "future"}
    on_one_future = len(futures) == 1 and any(one.kind == "futures option" for one in entries)
    prices = [*stocks * sheet.has("mark", "value"), *(futures if on_one_future else ())]
    prices += [one.row.figure("spot") for one in entries if not sheet.has("opened", "date")]
    return next((one for one in prices if one and one > 0), None), next(filter(None, stocks), None)


def check_left_out(entry: Entry, key: str, has_shares: bool) -> None:
    """A row under another name may still be on the underlying, whose name has this `key`."""
    row, name, known = entry.row, entry.root, entry.row.sheet.known
    if entry.kind == "other" or entry.is_option:
        return
    lead = re.match(r"\W*([^\W\d_]+)(?=\d|[\W_].*\d)", name)
    on_underlying = lead and root_key(lead[1]) == key and "%" not in name
    if on_underlying or (entry.kind is None and re.search(OPTION_LIKE, name) and key in fold(name)):
        raise row.refusal(f"{quoted(name)} is no share, future or plain option that can be read.")
    if known.shares is not None or (has_shares and entry.kind != "future"):
        return
    if not key:
        raise _ask(entry, f"the options name no underlying, so it may be {quoted(name)}.")
    if abs((mark_of(row) or 0) / known.price - 1) < SAME_PRICE:
        remedy = f" To count it and trade in it, give instrument={name}."
        cause = f"{quoted(name)} has the underlying's price, but not its name."
        raise _ask(entry, cause + remedy * bool(size_in(name, key)))


def kindred(
    underlying: str, others: list[Entry], optioned: set[str]
) -> list[tuple[list[Entry], float]]:
    """With an `instrument`, return the rows of each fund or future that hedges the underlying.

    Beside them is what `shares_in` must be multiplied by. Shares of a fund that is `optioned`
    hedge its own options.
    """
    if not others or not (instrument := (known := others[0].row.sheet.known).instrument):
        return []
    if root_key(instrument) in optioned:
        raise UserError(
            f"instrument={instrument} has options of its own in the book, so its shares could not"
            " be told from their hedge. Choose another instrument."
        )
    groups: dict[tuple[str, float], list[Entry]] = {}
    for entry in others:
        product, size = PRODUCTS.get(product_of(entry.root)), size_in(entry.root, underlying)
        is_chosen = product_of(entry.root) == product_of(instrument)
        if is_chosen and known.instrument_size:
            size = known.instrument_size
        elif product and product.kind == "future" and entry.kind == "stock":
            continue  # ES is a stock too
        if size and entry.kind in ("stock", "future", None) and entry.key not in optioned:
            if entry.is_future:  # these count in the index's points already
                size = size / product.size if product else 1.0
            groups.setdefault((entry.key, size), []).append(entry)
    return [(entries, size) for (_, size), entries in groups.items()]


def listing(entry: Entry) -> Listing:
    row, known = entry.row, entry.row.sheet.known
    codes = (month_in(cell, known.today) for cell in row.filled("symbol", "description").values())
    expiry = row.text("expiry")
    days = [expiry] if re.fullmatch(r"20\d{4}", expiry) else days_in({expiry} - {""}, known)
    month = next(filter(None, codes), "") or "".join(map(str, days)).replace("-", "")
    return Listing(entry.root, entry.is_future, mark_of(row), month)


def currency_of(entries: list[Entry]) -> str:
    """Return the code that their rows give, if any."""
    cells = (
        cell
        for entry in entries
        for at, cell in enumerate(entry.row.cells)
        if fold(entry.row.sheet.table.label(at)) in CURRENCY
    )
    return next((cell for cell in cells if re.fullmatch("[A-Z]{3}", cell)), "")


def kindred_warnings(underlying: str, others: list[Entry], optioned: set[str]) -> list[str]:
    """Warn of holdings that follow the same index in another unit, by their names or prices."""

    def follows(entry: Entry) -> bool:
        tenth = 10 * (mark_of(entry.row) or 0) / entry.row.sheet.known.price
        priced = abs(tenth - 1) < FUND_PRICE and entry.row.sheet.known.price > INDEX_LEVEL
        return same_index(underlying, entry.root) or (priced and not entry.is_option)

    kin = list(filter(follows, others))
    known = [one.root for one in kin if size_in(one.root, underlying) and one.key not in optioned]
    remedy = (
        f"To count it and trade in it, give instrument={known[0]}; or count" if known else "Count"
    )
    return [
        f"The trade ignores what you hold in {', '.join({quoted(one.root): 0 for one in kin})},"
        f" which may follow {underlying}. {remedy} it in shares=N, in units of {underlying}."
    ] * bool(kin)


def missing_shares(options: list[Entry], others: list[Entry]) -> list[str]:
    """Say what to do about a book in which no shares were found. `others` are its rows that were
    left out."""
    for entry in options:
        row = entry.row
        if quantity_role(row.sheet) != "shares" and row.figure("shares"):
            cited = row.cite(row.sheet.columns.all("shares")[0])
            raise _ask(entry, f"{cited} may be shares that you hold, or those under the options.")
    if any(mentions(cell, WITH_SHARES) for one in options for cell in one.row.cells):
        return [
            "The strategy's name speaks of shares, but the book has none. Give any as shares=N."
        ]
    holdings = [one for one in others if one.kind in ("stock", "future", None)]
    if any(one.kind == "future" or not one.root.isupper() or " " in one.root for one in holdings):
        return ["No shares of the underlying were found. If any were left out, give shares=N."]
    return []
