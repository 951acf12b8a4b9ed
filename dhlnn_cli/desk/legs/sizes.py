"""The shares in a contract and its mark. A market value or a cost checks both, and the sign."""

from dataclasses import dataclass, field

from dhlnn_cli.data.symbols import COINS, in_dollars, root_key
from dhlnn_cli.data.tables.headings import mentions
from dhlnn_cli.data.tables.vocabulary import phrases
from dhlnn_cli.desk.legs.entries import Entry
from dhlnn_cli.desk.legs.questions import key_for, quoted
from dhlnn_cli.desk.legs.rows import Sheet
from dhlnn_cli.desk.legs.signs import Change, is_spread_ratio, quantity_role
from dhlnn_cli.desk.legs.sums import Sum, mark_of, near, sum_of
from dhlnn_cli.errors import UserError

MULTIPLIER, MINI = 100.0, 10.0
FEWEST_UNITS = 25  # a smaller quantity of Indian options more likely counts lots
IN_CONTRACTS = phrases("contracts, lots, kontrakte")
IN_UNITS = "The quantities count shares or units, not contracts."
INDIAN_INDICES = ("nifty", "sensex", "bankex")


@dataclass
class Sizes:
    """Each field is kept by entry. A mark is for one share, in the prices' money.

    An adjusted contract's strike and mark count its multiplier, but it has a `deliverable`.
    """

    multipliers: dict[Entry, float] = field(default_factory=dict)
    marks: dict[Entry, float] = field(default_factory=dict)
    deliverables: dict[Entry, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def is_coin(entry: Entry) -> bool:
    """A fund may have a coin's ticker, but not its price."""
    if entry.kind == "futures option":
        return False
    dear = entry.key in ("btc", "eth") and entry.row.sheet.known.price > 500
    return dear or (entry.family.startswith("coin") and (entry.key in COINS or _is_linear(entry)))


def is_inverse(entry: Entry) -> bool:
    """Whether it is quoted in its own coin."""
    return is_coin(entry) and not _is_linear(entry)


def is_indian(entry: Entry) -> bool:
    sides = {cell.upper() for cell in entry.row.filled("side").values()}
    indexed = entry.family == "nse or occ" and any(name in entry.key for name in INDIAN_INDICES)
    return entry.family == "nse" or indexed or bool(sides & {"CE", "PE"})


def counts_contracts(sheet: Sheet) -> bool:
    return mentions(sheet.heading("quantity"), IN_CONTRACTS)


def sizes_of(changes: dict[Entry, Change]) -> Sizes:
    """Return the sizes for the options of one section."""
    sizes = Sizes(_stated(changes), {one: mark for one in changes if (mark := mark_of(one.row))})
    sums = {one: its for one, change in changes.items() if (its := sum_of(one.row, change.size))}
    if coins := any(map(is_coin, changes)):
        _out_of_coin(sizes, list(changes))
        sums = {}  # a value may be in dollars beside a mark in coin
    if unstated := {one: its for one, its in changes.items() if one not in sizes.multipliers}:
        sizes.multipliers |= dict.fromkeys(unstated, _unstated(unstated, sums, sizes))
    _reconcile(sums, sizes)
    if not (coins or next(iter(changes)).row.sheet.is_history):
        _check_signs(changes)
        for entry, change in changes.items():
            stale = entry.row.line in entry.row.sheet.known.stale_marks
            if entry not in sizes.marks and not stale and (value := entry.row.figure("value")):
                sizes.marks[entry] = abs(value) / (change.size * sizes.multipliers[entry])
    sizes.deliverables = {one: _deliverable(one, sizes) for one in changes}
    return sizes


def _out_of_coin(sizes: Sizes, entries: list[Entry]) -> None:
    """A contract that is named for a stablecoin is quoted in that, however small its mark."""
    inverse = [one for one in entries if not _is_linear(one)]
    marked = [one for one in inverse if one in sizes.marks]
    if marked and all(sizes.marks[one] < 2 < one.row.sheet.known.price / 50 for one in marked):
        for entry in marked:
            sizes.marks[entry] *= entry.row.figure("spot") or entry.row.sheet.known.price
        sizes.notes.append("The marks are in coin, and are converted at the coin's price.")
    if inverse:
        sizes.notes.append(
            "An inverse contract's margin and its settlement in coin are not modelled."
        )


def _is_linear(entry: Entry) -> bool:
    return any(map(in_dollars, entry.row.filled("symbol", "underlying", "description").values()))


def _reconcile(sums: dict[Entry, Sum], sizes: Sizes) -> None:
    for entry, row_sum in sums.items():
        if row_sum.fits(size := sizes.multipliers[entry]):
            continue
        if not (entry.row.sheet.known.multiplier and near(row_sum.size, 1, 1.1)):
            raise row_sum.question(size)
        sizes.marks[entry] /= size
        sizes.notes.append("By the book's values, its marks are for a whole contract.")


def _deliverable(entry: Entry, sizes: Sizes) -> float:
    """Return the shares that one contract delivers."""
    row, multiplier = entry.row, sizes.multipliers[entry]
    given = {root_key(name): shares for name, shares in row.sheet.known.deliverable.items()}
    for name in (str(row.line), root_key(entry.adjusted) or None, "" if entry.adjusted else None):
        if name in given:
            return given[name]
    if not entry.adjusted:
        return multiplier
    # A clearing house changes the multiplier only together with the strike and the deliverable.
    if multiplier > MULTIPLIER or multiplier == MINI:
        return multiplier
    if shares := row.figure("deliverable"):
        return shares
    example = f"'deliverable=[{row.line}:50]'" if row.sheet.known.priced else "deliverable=50"
    raise row.refusal(
        f"{quoted(entry.adjusted)} is an adjusted contract, which may not deliver 100 shares.",
        f"Give those that it delivers, such as {example}",
    )


def _stated(changes: dict[Entry, Change]) -> dict[Entry, float]:
    """Return the size that is stated by a column, the key or the symbol."""
    rows = [entry.row for entry in changes]
    sheet, given = rows[0].sheet, rows[0].sheet.known.multiplier
    roles = ["multiplier", "lot_size", *["ratio"] * (not is_spread_ratio(rows))]
    roles += ["deliverable"] * (not any(one.adjusted for one in changes))
    if not (role := next((role for role in roles if any(row.filled(role) for row in rows)), None)):
        named = {one: given or (one.symbol.multiplier if one.symbol else None) for one in changes}
        return {one: size for one, size in named.items() if size}
    ignoring = key_for(sheet.heading(role), "ignore")
    found = {}
    for entry in changes:
        if (size := entry.row.number(role)) is None:
            raise entry.row.refusal(f"{quoted(sheet.heading(role))} has no number.", "Fill it in")
        found[entry] = size
    # Some brokers write 1 for any option on a future, whose sums then show the size.
    if all(one.kind == "futures option" and size == 1 for one, size in found.items()):
        return dict.fromkeys(found, given) if given else {}
    if given:
        raise UserError(
            f"Both multiplier= and {sheet.table.path} give the multiplier. Remove the key, or add"
            f" {ignoring}."
        )
    indian = all(map(is_indian, changes))
    whole_lots = all(size > 1 and changes[one].size % size == 0 for one, size in found.items())
    if quantity_role(sheet) == "notional" or (
        indian and whole_lots and not counts_contracts(sheet)
    ):
        return dict.fromkeys(found, 1.0)
    if whole_lots and role == "lot_size" and not counts_contracts(sheet):
        raise rows[0].fault(
            f"the quantities are whole lots, so they may count shares. If so, give multiplier=1"
            f" {ignoring}; if not, {key_for(sheet.heading(role), 'multiplier')}."
        )
    return found


def _unstated(changes: dict[Entry, Change], sums: dict[Entry, Sum], sizes: Sizes) -> float:
    """Return the multiplier of the rows that give none."""
    first = next(iter(changes))
    sheet, role = first.row.sheet, quantity_role(first.row.sheet)
    usable = [its for one, its in sums.items() if one in changes]
    if first.kind == "option":
        usable = [
            one for one in usable if one.usual_size == MULTIPLIER or not one.is_within_a_tick(100)
        ]
    ratios = {one.usual_size for one in usable if not one.tells_nothing}
    ratios = ratios - {None} if sheet.is_history else ratios  # fees blur a small trade's amount
    shown = next(iter(ratios)) if len(ratios) == 1 else None
    listed = bool(first.symbol and first.symbol.expiry)

    def ask(cause: str) -> UserError:
        return first.row.fault(f"{cause} Give the shares in each, such as multiplier=100 or 1.")

    if is_coin(first):
        if first.family != "coin":
            raise ask("a contract on a coin has no usual size.")
        return 1.0
    if role == "notional":
        if all((its.size / (one.strike or 1)) % 50 == 0 for one, its in changes.items()):
            raise ask("the notional may be in money, or in shares.")
        sizes.notes.append(IN_UNITS)
        return 1.0
    if shown and (shown != 1 or first.kind == "futures option"):
        if shown != MULTIPLIER:
            sizes.notes.append(f"By the book's values, a contract is on {shown:g} shares.")
        return shown
    if first.kind == "futures option":
        raise ask("an option on a future has no usual size.")
    if role == "shares" and not ratios:
        raise ask(f"{quoted(sheet.heading(role))} may count shares or contracts.")
    if first.family == "nse or occ" and not is_indian(first):
        if not any(one.usual_size == 1 for one in usable):
            raise ask("this spelling is of Indian options, in units, and of others, in contracts.")
    elif not is_indian(first):
        return MULTIPLIER
    if counts_contracts(sheet) and listed:
        raise ask("the quantities count lots, whose size is not given.")
    many = min(one.size for one in changes.values()) >= FEWEST_UNITS and not counts_contracts(sheet)
    if shown or listed or many:
        sizes.notes.append(f"{IN_UNITS} That is usual for CE and PE.")
        return 1.0
    sizes.warnings.append("The quantities are taken as lots of 100. If not, give multiplier.")
    return MULTIPLIER


def _check_signs(changes: dict[Entry, Change]) -> None:
    """Values that are all positive may have been written without their signs."""
    values = {one: value for one in changes if (value := one.row.figure("value"))}
    if min(values.values(), default=0) >= 0:
        return
    for entry, value in values.items():
        if value * changes[entry].sign < 0:
            ignoring = key_for(entry.row.sheet.heading("value"), "ignore")
            raise entry.row.fault(
                f"this leg is {'long' if value < 0 else 'short'}, but its market value is"
                f" {value:,.2f}. Correct one, or give {ignoring}."
            )
