"""One path proves little, so each difference between methods is placed among simulated ones."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dhlnn_cli.desk.contract.statement import money
from dhlnn_cli.desk.replay.ledger import PARTS
from dhlnn_cli.desk.replay.walk import ACTUAL
from dhlnn_cli.desk.replay.whole import Replayed
from dhlnn_cli.reports.tables import TextTable

RANGE = (0.05, 0.95)
AS_EXPORTED = (
    "actual holds each export's shares from that day's close. If you traded after exporting, it is"
    " a day behind what you held."
)


@dataclass(frozen=True)
class Lead:
    """The method's lead over `other`, of which it `saved` so much in costs."""

    other: str
    replayed: float
    saved: float
    simulated: np.ndarray

    @property
    def figures(self) -> dict[str, float]:
        low, high = np.quantile(self.simulated, RANGE).tolist()
        return {
            "replayed": self.replayed,
            "saved_cost": self.saved,
            "simulated_mean": float(self.simulated.mean()),
            "simulated_low": low,
            "simulated_high": high,
            "share_below": float((self.simulated < self.replayed).mean()),
        }


def totals(replayed: Replayed) -> pd.DataFrame:
    """Return each method's sums. `actual` is left out unless every underlying has it."""
    table = replayed.table
    by_method = table.groupby("method", sort=False)
    whole = by_method["underlying"].nunique() == table["underlying"].nunique()
    return by_method[["pnl", *PARTS, "orders"]].sum()[whole]


def leads(replayed: Replayed) -> list[Lead]:
    sums, method = totals(replayed), replayed.method
    pnl, cost, found = sums["pnl"], sums["cost"], []
    for other in (
        one for one in sums.index if one != method and one in replayed.walks[0].simulated
    ):
        apart = sum(walk.simulated[method] - walk.simulated[other] for walk in replayed.walks)
        found.append(
            Lead(other, pnl[method] - pnl[other], cost[other] - cost[method], np.asarray(apart))
        )
    return found


def _money(replayed: Replayed, value: float) -> str:
    return money(value, max(walk.notional for walk in replayed.walks))


def heading(replayed: Replayed) -> str:
    dates, walks = replayed.table["date"], replayed.walks
    names = ", ".join(replayed.table["underlying"].unique()) if len(walks) <= 6 else ""
    what = names or (f"{len(walks)} underlyings" if len(walks) > 1 else "The position")
    span = f"from {dates.min():%Y-%m-%d} to {dates.max():%Y-%m-%d}"
    return f"{what} {span}, over {dates.nunique()} closes"


def assumptions(replayed: Replayed) -> list[str]:
    walks = replayed.walks
    by_book, by_model = np.sum([walk.marked for walk in walks], 0)
    bases = " or ".join(dict.fromkeys(walk.basis for walk in walks if walk.basis))
    marks = "at the book's marks" if by_book else f"by the model, with the volatility {bases}"
    marks = marks.removesuffix(", with the volatility ")
    if by_book and by_model:
        marks += f" on {by_book:,} of their {by_book + by_model:,} closes, and else by the model"
    costs = list(dict.fromkeys(walk.costs for walk in walks))
    count = sum(walk.trainings for walk in walks)
    filled = " Trades count at their own prices and fees." * any(x.has_fills for x in walks)
    trainings = "once" if count == 1 else f"{count:,} times"
    return [
        f"{heading(replayed)}. {costs[0] * (len(costs) == 1)}".strip() + "." * (len(costs) == 1),
        f"Options are valued {marks}.{filled} A hedge was trained {trainings}.",
        *[AS_EXPORTED] * (replayed.from_exports and ACTUAL in totals(replayed).index),
        *replayed.notes,
        *replayed.named("notes"),
    ]


def tables(replayed: Replayed) -> list[TextTable]:
    def cells(row: pd.Series) -> list[str]:
        return [_money(replayed, one) for one in row]

    sums = totals(replayed)
    rows = [
        [str(name), *cells(row.drop("orders")), f"{row['orders']:,.0f}"]
        for name, row in sums.iterrows()
    ]
    title = "What each made, and where from. The cost is taken off"
    found = [TextTable(title, ["method", "PNL", *PARTS, "orders"], rows)]
    if len(replayed.walks) > 1:
        each = replayed.table.pivot_table("pnl", "underlying", "method", "sum")[sums.index]
        rows = [[str(name), *cells(row)] for name, row in each.iterrows()]
        found.append(TextTable("The PNL by underlying", ["", *sums.index], rows))
    rows = []
    for lead in leads(replayed):
        *figures, share = lead.figures.values()
        here, saved, mean, low, high = (_money(replayed, one) for one in figures)
        rows.append([lead.other, here, saved, mean, f"{low} to {high}", f"{share:.0%}"])
    headings = [
        "over",
        "here",
        "of that, saved cost",
        "simulated mean",
        "on 90% of paths",
        "paths below",
    ]
    return [
        *found,
        TextTable(f"The lead of {replayed.method}, here and on simulated paths", headings, rows),
    ]


def verdict(replayed: Replayed) -> str:
    lead, method = leads(replayed)[0], replayed.method
    figures = lead.figures
    mean, low, high = (_money(replayed, figures[f"simulated_{x}"]) for x in ("mean", "low", "high"))
    usual = figures["simulated_low"] <= lead.replayed <= figures["simulated_high"]
    made, paid = (
        f"{_money(replayed, abs(one))} {'less' if one < 0 else 'more'}"
        for one in (lead.replayed, -lead.saved)
    )
    return (
        f"{method} made {made} than {lead.other}, and paid {paid} to trade. One path proves little:"
        f" on nine in ten simulated ones the lead lies from {low} to {high}, with a mean of {mean}."
        + " This one is outside that, as one in ten is."
        * (not usual)
    )
