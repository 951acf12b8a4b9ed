"""The log returns that a fit takes, from whatever `market=prices` reads."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dhlnn_cli.data.prices.histories import read_histories
from dhlnn_cli.data.prices.series import Reading, Series
from dhlnn_cli.data.prices.step_length import step_length
from dhlnn_cli.dates import show_date
from dhlnn_cli.errors import UserError, first_few, plural
from dhlnn_cli.markets.assets import asset_names
from dhlnn_cli.recorded.joint_prices import dates_of, on_common_dates
from dhlnn_cli.recorded.price_windows import find_windows, while_trading
from dhlnn_cli.recorded.prices import Prices

FEWEST = {"gbm": 30, "correlated": 30, "merton": 250, "garch": 250}


@dataclass(frozen=True)
class Returns:
    """Log returns [assets, steps] until the day `last`, but for holes and false prices."""

    values: np.ndarray
    names: tuple[str, ...]
    per_year: float
    last: str
    notes: list[str]
    warnings: list[str]


def read_returns(reader: Prices, market: str, until: np.datetime64) -> Returns:
    path, histories = str(reader.path), read_histories(Path(str(reader.path)), Reading(reader))
    whole = _chosen(histories.series, reader, market)
    end = (until + np.timedelta64(1, "D")).astype("M8[ms]") - np.timedelta64(1, "ms")
    traded = [
        while_trading(one.until(end)) if dates_of(one)[0] <= end else (one.until(end), [])
        for one in whole
    ]
    series, warnings = [one for one, _ in traded], [text for _, each in traded for text in each]
    for one, uncut in zip(series, whole, strict=True):
        _check_count(len(one.prices) - 1, one.name, market, dates_of(uncut)[-1] > end)
    step = step_length(dates_of(series[0]))
    step = replace(step, per_year=reader.steps_per_year or step.per_year)
    if len(series) > 1:
        series, false, sparse = on_common_dates(path, series, step, 1, reader.keep_spikes)
        warnings += [one.cause + ", so those rows are left out." for one in false] + sparse
    found = [find_windows(x, dates_of(x)[-1:], 1, step, reader.keep_spikes) for x in series]
    values = np.stack([one.returns for one in found])
    sound = np.isfinite(values).all(0)
    _check_count(int(sound.sum()), series[0].name, market, cut=False)
    warnings += [doubt for one in found for doubt in one.doubts]
    if causes := [flaw.cause for one in found for flaw in one.flaws if not sound.all()]:
        warnings.append(f"{plural(int((~sound).sum()), 'return')} left out. {causes[0]}.")
    dates, names = dates_of(series[0]), tuple(one.name for one in series)
    notes = [
        *histories.notes,
        f"{sound.sum():,} returns of {', '.join(names)}, from {show_date(dates[0])} to"
        f" {show_date(dates[-1])}, taken as {step}.",
    ]
    every = dates_of(whole[0])
    if later := int((every > end).sum()):
        share = np.floor(1000 * later / len(every)) / 1000
        notes.append(
            f"{plural(later, 'later row')} left out. To test on those alone, set"
            f" market.test_fraction={share:g} with market=prices."
        )
    warnings = [*first_few(histories.warnings), *first_few(warnings)]
    last = str(dates[-1].astype("M8[D]"))
    return Returns(values[:, sound], names, float(step.per_year), last, notes, warnings)


def _chosen(series: list[Series], reader: Prices, market: str) -> list[Series]:
    names = [one.name for one in series]
    if market != "correlated" and len(series) > 1:
        raise UserError(
            f"{reader.path} has {len(series):,} series, and market={market} has one price. Choose"
            f" one, as with market.tickers={names[0]}, or fit market=correlated."
        )
    if market == "correlated" and len(series) < 2:
        raise UserError(
            f"market=correlated needs two series or more, and {reader.path} gives only {names[0]}."
            " Name more in market.tickers, or fit market=gbm."
        )
    asset_names(names, len(names), "market=correlated")
    order = {name: at for at, name in enumerate(reader.tickers)}
    return sorted(series, key=lambda one: order.get(one.name, len(order)))


def _check_count(count: int, name: str, market: str, cut: bool) -> None:
    if count < FEWEST[market]:
        remedy = "Give a later until" if cut else "Give a longer history"
        simpler = ", or fit market=gbm" * (count >= FEWEST["gbm"])
        raise UserError(
            f"{name} has too few rows: {plural(max(count, 0), 'return')}, and a fit of"
            f" market={market} needs {FEWEST[market]}. {remedy}{simpler}."
        )
