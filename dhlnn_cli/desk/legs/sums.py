"""A row's sum of money is its quantity times its price times its size."""

import math
import re
from dataclasses import dataclass

from dhlnn_cli.data.tables.headings import mentions
from dhlnn_cli.data.tables.vocabulary import phrases
from dhlnn_cli.desk.legs.questions import key_for
from dhlnn_cli.desk.legs.rows import Row
from dhlnn_cli.errors import UserError

USUAL = (1, 2, 5, 10, 20, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000)
LOOSE = 1.8  # a value may be in another currency, or at the mid where the mark is the last trade
TICK, STALE = 0.001, 0.01  # of the underlying's price: how far two prices of one option may part
FEES = 0.15  # for one share, in a trade's net amount
PRICES = phrases("price, close, quote, kurs, preis, prix, precio")
AMOUNTS = phrases("amount, amt, value, proceeds, total, cash, wert")


def near(first: float, second: float, factor: float) -> bool:
    return second > 0 and abs(math.log(first / second)) < math.log(factor)


def mark_of(row: Row) -> float | None:
    """Return the present price. A bare price is that only where it cannot be the price of a
    trade."""
    sheet = row.sheet
    if row.line in sheet.known.stale_marks:
        return None
    if mark := row.figure("mark"):
        return abs(mark)
    if (bid := row.figure("bid")) is not None and (ask := row.figure("ask")):
        return (bid + ask) / 2
    dated = sheet.is_history or sheet.has("date", "opened", "status", "exit")
    roles = ("price", "exit_hint") if sheet.has("value") else () if dated else ("price",)
    columns = [at for at in row.filled(*roles) if mentions(sheet.table.label(at), PRICES)]
    return next((abs(price) for at in columns if (price := row.figure_at(at))), None)


@dataclass(frozen=True)
class Sum:
    """The `total` in a row's `column`, for `count` contracts at the price `each`.

    Only a market value is surely `for_a_share`. Brokers give other prices for a whole contract too.
    """

    row: Row
    column: int
    total: float
    count: float
    each: float
    for_a_share: bool

    @property
    def size(self) -> float:
        """Return the shares in a contract that the three numbers imply."""
        return self.total / self.count / self.each

    @property
    def usual_size(self) -> float | None:
        return next((float(one) for one in USUAL if near(self.size, one, 1.005)), None)

    @property
    def tells_nothing(self) -> bool:
        whole = near(self.size, 1, 1.1) or near(self.total, self.each, 1.1)
        return whole and not self.for_a_share

    def is_within_a_tick(self, size: float) -> bool:
        """A cheap option's last trade may be twice its mid, and a fee half of its proceeds."""
        allowed = max(TICK * self.row.sheet.known.price, FEES * self.row.sheet.is_history)
        return near(self.size, size, 6) and abs(self.size / size - 1) * self.each <= allowed

    def fits(self, size: float) -> bool:
        """A round misfit is another size, and any other may be a stale price or a currency."""
        if self.tells_nothing or self.is_within_a_tick(size):
            return True
        if near(self.size, 1.5 * size, 1.001):  # after a split of three for two
            return False
        apart = abs(self.size / size - 1) * self.each / self.row.sheet.known.price
        return near(self.size, size, LOOSE) or (apart < STALE and not self.usual_size)

    def question(self, size: float) -> UserError:
        sheet, shown = self.row.sheet, f"multiplier={self.usual_size or self.size:.4g}"
        for role in filter(sheet.has, ("multiplier", "lot_size")):
            shown += f" {key_for(sheet.heading(role), 'ignore')}"
        return self.row.fault(
            f"{self.row.cite(self.column)} is its quantity times its price times {self.size:,.4g},"
            f" not {size:g}. Give the shares in a contract, such as {shown}; or, if that sum is"
            f" false or in other money, {key_for(sheet.table.label(self.column), 'ignore')}."
        )


def sum_of(row: Row, count: float) -> Sum | None:
    """Return the sum of a position's value or cost, or of a trade's amount."""
    sheet = row.sheet
    if sheet.is_history:
        amounts = [at for at in row.filled("cash") if mentions(sheet.table.label(at), AMOUNTS)]
        pairs = [(at, traded_at(row), False) for at in amounts]
    else:
        pairs = [(at, mark_of(row), True) for at in row.filled("value")]
        pairs += [(at, row.figure("entry"), False) for at in row.filled("cost")]
    sums = [
        Sum(row, at, abs(total), count, abs(each), for_a_share)
        for at, each, for_a_share in pairs
        if (total := row.figure_at(at)) and each and count
    ]
    exact = [one for one in sums if one.usual_size and sheet.is_history]  # gross, and not net
    return next(iter(exact + sums), None)


def traded_at(row: Row) -> float | None:
    """A description has the price for a share even where the column has a whole contract's."""
    told = re.search(r"@ ?\$?(\d+(?:\.\d+)?)(?![\d,/'])", row.text("description"))
    return float(told[1]) if told else row.figure("price", "entry")
