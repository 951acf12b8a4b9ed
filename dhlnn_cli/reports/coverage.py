"""Where a report's contenders did not meet the same test, and so do not simply compare."""

from dhlnn_cli.errors import listed
from dhlnn_cli.evaluation.units import SAME_LIFE, in_time
from dhlnn_cli.reports.comparison import Comparison, Contenders, describe_setting

MOST_SETTINGS_NAMED = 3


def other_lives(comparison: Comparison) -> list[str]:
    """Other steps make another life on purpose, but another length of a step may not."""
    rows = comparison.rows.dropna(subset="life")
    step = rows["life"] / [one.option.steps for one in rows["experiment"]]
    if rows.empty or any(one.max() <= one.min() * (1 + SAME_LIFE) for one in (step, rows["life"])):
        return []
    shortest, longest = (
        in_time(*rows.loc[at, ["life", "trading_seconds"]])
        for at in rows["life"].agg(["idxmin", "idxmax"])
    )
    return [
        f"The cells' steps differ in length, so their options live from {shortest} to {longest}."
        " Figures of different lives do not compare; see market.steps_per_year."
    ]


def unpaired(comparison: Comparison) -> list[str]:
    """Say which of the methods that were asked for lack a setting, or another's test paths."""
    rows = comparison.rows
    asked = list(rows.loc[rows["method"].isin(comparison.swept_methods), "label"].unique())
    absent: dict[tuple[str, ...], list[str]] = {}
    apart: dict[str, list[str]] = {}
    for setting, contenders in comparison.settings:
        if comparison.is_finished(contenders):
            if missing := [label for label in asked if label not in contenders]:
                absent.setdefault(tuple(missing), []).append(describe_setting(setting))
            present = {label: contenders[label] for label in asked if label in contenders}
            if seeds := _seeds_that_differ(present):
                apart.setdefault(seeds, []).append(describe_setting(setting))
    return [
        *(
            f"{listed(labels)} {'were' if labels[1:] else 'was'} not tested at {_named(settings)},"
            " and so cannot be paired with the methods there."
            for labels, settings in absent.items()
        ),
        *(
            f"Not all methods met the same test paths"
            f"{f' at {_named(settings)}' * (len(settings) < len(comparison.settings))}: {seeds}."
            " Two are paired only on the seeds that they share. With none, each is set against"
            " bsdh on its own paths, which widens the interval."
            for seeds, settings in apart.items()
        ),
    ]


def _seeds_that_differ(contenders: Contenders) -> str:
    """A rule that was tested beside every method pairs with each, and goes unnamed."""
    labels: dict[tuple[str, ...], list[str]] = {}
    every = {test for rows in contenders.values() for test in rows.index}
    for label, rows in contenders.items():
        if rows["fitted"].any() or set(rows.index) != every:
            labels.setdefault(tuple(rows.index.unique()), []).append(label)
    each = (
        f"{listed(names)} had seed{'s' * (len(seeds) > 1)} {', '.join(seeds)}"
        for seeds, names in labels.items()
    )
    return "; ".join(each) if len(labels) > 1 else ""


def _named(settings: list[str]) -> str:
    more = len(settings) - MOST_SETTINGS_NAMED
    return "; ".join(settings[:MOST_SETTINGS_NAMED]) + f"; and {more} more settings" * (more > 0)
