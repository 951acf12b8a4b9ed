"""Line figures: the learning curve, the band, and risk along a swept key."""

from collections.abc import Mapping
from pathlib import Path

import pandas as pd
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from dhlnn_cli.evaluation.band_profile import BandProfile
from dhlnn_cli.reports.style import MEASURE_NAMES, colour, dashes, marker, panels, set_title


def draw_history(path: Path, title: str, method: str, history: pd.DataFrame) -> None:
    with panels(path, 1, 1, title) as (axes,):
        axes.set(xlabel="epoch", ylabel="training loss, on each epoch's own paths")
        if history.empty:
            axes.text(0.5, 0.5, f"{method} has nothing to learn", ha="center")
            axes.set(xticks=[], yticks=[])
        else:
            axes.plot(history["epoch"], history["loss"], ".-", color=colour(method), label=method)
            axes.xaxis.set_major_locator(MaxNLocator(integer=True))


def draw_bands(path: Path, title: str, profiles: list[BandProfile]) -> None:
    with panels(path, len(profiles), 3, title) as all_axes:
        for axes, profile in zip(all_axes, profiles, strict=True):
            for name, (lower, upper) in profile.bands.items():
                style = {"color": colour(name), "linestyle": "--" if name == "optimal" else "-"}
                axes.plot(profile.prices, lower, label=f"{name} band", **style)  # type: ignore[arg-type]
                axes.plot(profile.prices, upper, **style)  # type: ignore[arg-type]
                if name != "optimal":
                    axes.fill_between(profile.prices, lower, upper, color=colour(name), alpha=0.12)
            axes.plot(profile.prices, profile.delta, color=colour("bsdh"), label="delta")
            axes.set(xlabel="price", ylabel="position")
            axes.locator_params(axis="x", nbins=5)
            set_title(axes, f"{profile.steps_left} steps to expiry")


def draw_risk(path: Path, title: str, key: str, groups: Mapping[str, pd.DataFrame]) -> None:
    """A row of panels for each group, whose rows have `key`, `label`, measures and margins."""
    with panels(path, 2 * len(groups), 2, title) as all_axes:
        remaining = iter(all_axes)
        for heading, rows in groups.items():
            labels = list(rows["label"].unique())
            for measure, name in MEASURE_NAMES.items():
                axes = next(remaining)
                is_hedged = rows["label"] != "unhedged"
                hedged, unhedged = rows.loc[is_hedged, measure], rows.loc[~is_hedged, measure]
                dwarfs = unhedged.max() > 2 * hedged.max() - hedged.min()
                for label, line in (rows[is_hedged] if dwarfs else rows).groupby(
                    "label", sort=False
                ):
                    line = line.sort_values(key)
                    axes.errorbar(
                        line[key].to_numpy(float),
                        line[measure],
                        line[f"{measure}_margin"],
                        color=colour(str(label)),
                        marker=marker(str(label)),
                        markerfacecolor="none",
                        linestyle=dashes(str(label), labels),
                        linewidth=1.2,
                        capsize=2,
                        label=label,
                    )
                values = sorted(rows[key].astype(float).unique())
                if values[0] > 0 and values[-1] >= 30 * values[0]:
                    axes.set_xscale("log")
                    axes.minorticks_off()
                if len(values) <= 8:
                    axes.set_xticks(values)
                axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
                axes.set(xlabel=key + " (unhedged is off the scale)" * bool(dwarfs), ylabel=name)
                set_title(axes, heading)
