"""A replay's figure shows what each method earned, from what, and how much of that is luck."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import StrMethodFormatter

from dhlnn_cli.desk.replay import verdict
from dhlnn_cli.desk.replay.whole import Replayed
from dhlnn_cli.reports.attribution import draw_parts
from dhlnn_cli.reports.style import colour, panels, set_title, show_dates, thickness

MOST_SHOWN = 5  # underlyings, by the value that was traded
SUMS = StrMethodFormatter("{x:,.10g}")


def _lines(axes: Axes, by_method: pd.DataFrame, style: str = "default") -> None:
    methods = list(by_method.columns)
    for name, values in by_method.items():
        width = thickness(str(name), methods)
        axes.plot(
            values, color=colour(str(name)), label=str(name), linewidth=width, drawstyle=style
        )
    axes.axhline(0, color="k", linewidth=0.5)
    show_dates(axes)


def _luck(axes: Axes, lead: verdict.Lead, method: str) -> None:
    figures = lead.figures
    ends = np.quantile(lead.simulated, (0.002, 0.998))
    axes.hist(lead.simulated.clip(*ends), 50, color="0.8", label="simulated paths")
    axes.axvline(figures["simulated_mean"], color="k", linestyle=":", label="their mean")
    axes.axvline(lead.replayed, color=colour(method), linewidth=2.5)
    axes.set(xlabel=f"what {method} makes beyond {lead.other}", ylabel="paths")
    axes.xaxis.set_major_formatter(SUMS)
    share = f"{figures['share_below']:.0%}"
    set_title(axes, f"One path proves little. The line is this one, above {share} of the others")


def draw_replay(path: Path, replayed: Replayed) -> None:
    table, sums = replayed.table, verdict.totals(replayed)
    traded = (table["trade"].abs() * table["price"]).groupby(table["underlying"]).sum()
    shown = sorted(
        traded.nlargest(MOST_SHOWN + 1 if len(traded) == MOST_SHOWN + 1 else MOST_SHOWN).index
    )
    with panels(
        path, 3 + len(shown), 2 if len(shown) == 1 else 3, verdict.heading(replayed)
    ) as every:
        running, parts, luck, *each = every
        _lines(running, table.pivot_table("pnl", "date", "method", "sum")[sums.index].cumsum())
        running.set_ylabel("PNL so far")
        set_title(running, "What each method made, after costs")
        draw_parts(parts, sums)
        parts.set_ylabel("gain")
        set_title(parts, "Where that came from")
        _luck(luck, verdict.leads(replayed)[0], replayed.method)
        for axes, name in zip(each, shown, strict=True):
            own = table[table["underlying"] == name].pivot_table("shares", "date", "method")
            _lines(axes, own[sums.index], "steps-post")
            axes.set(ylabel="shares", xlim=running.get_xlim())
            set_title(axes, f"Held{f' of {name}' * bool(name)} after each day's trade")
        for axes in every:
            axes.yaxis.set_major_formatter(SUMS)
