"""What a price file says of now: its last row, and how much the price has lately moved."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dhlnn_cli.advice.contract.terms import Terms
from dhlnn_cli.advice.contract.trading_days import COUNTED_YEARS, customary_year, week_of
from dhlnn_cli.advice.estimate import REMEMBERED_ROWS, usable_returns
from dhlnn_cli.advice.option_life import (
    SEED_RETURNS,
    adjusted_prices,
    for_advice,
    only_series,
    unused_clashes,
)
from dhlnn_cli.data.prices.calendar import count_steps, trading_days
from dhlnn_cli.data.prices.checks import describe_stale, split_warnings, stale_rows
from dhlnn_cli.data.prices.histories import read_histories
from dhlnn_cli.data.tables.dates import show_date
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.volatility import trailing_deviation

ODD_DEVIATIONS = 6


@dataclass(frozen=True)
class Today:
    """`days` are those with a row. The `trailing` and `implied` volatilities are yearly.

    Each is None if the file cannot give it.
    """

    moment: str
    price: float
    days: np.ndarray
    trailing: float | None
    implied: float | None
    notes: list[str]
    warnings: list[str]

    @property
    def day(self) -> np.datetime64:
        day: np.datetime64 = self.days[-1]
        return day


def read_today(path: Path, terms: Terms) -> Today:
    histories = read_histories(path, for_advice(terms, traded=True))
    whole = only_series(path, histories)
    if whole.dates is None:
        raise UserError(f"{path} has no dates, so the time to expiry is unknown. Add them.")
    moment, price = show_date(whole.dates[-1]), float(whole.prices[-1])
    if price <= 0:
        raise UserError(f"The last price, {price:g} on {moment}, is not positive. Correct it.")
    days = trading_days(whole.dates)
    closes = np.append(days[1:] > days[:-1], True)
    # A given volatility is only compared with the estimate, which is not worth a second reading.
    estimated = not (terms.volatility or terms.premium or terms.implied_column)
    prices = adjusted_prices(path, terms, whole) if estimated else whole.prices
    series, days = replace(whole, prices=prices).select(closes), days[closes]

    steps = count_steps(days, len(days) - 1, 252, None).steps
    dt = 1 / (terms.steps_per_year or _steps_a_year(days, steps))
    usable = usable_returns(series, steps, dt, terms.keep_spikes)
    returns, stale = usable.values, stale_rows(series.prices)
    deviations = trailing_deviation(returns)
    enough = np.isfinite(returns).sum() >= SEED_RETURNS

    first_used = np.flatnonzero(closes)[max(len(days) - 1 - REMEMBERED_ROWS * estimated, 0)]
    warnings = [*histories.warnings, *unused_clashes(histories, whole, int(first_used))]
    if estimated:
        warnings += usable.warnings
        warnings += split_warnings(series, len(days) - REMEMBERED_ROWS, usable.spikes.pairs)
    if stale[-1]:
        stale[: np.flatnonzero(~stale)[-1]] = False
        warnings.append(f"{describe_stale(series, stale)}. The last row may be stale.")
    if enough and abs(returns[-1]) > ODD_DEVIATIONS * deviations[-2]:
        warnings.append(
            f"The last price, {price:.10g}, is {series.prices[-1] / series.prices[-2] - 1:+.1%} on"
            f" the day before, over {ODD_DEVIATIONS} times the usual move. Check it."
        )
    quote = np.nan if whole.implied is None else whole.implied[-1]
    midnight = f"The times look like local midnights, so the last row is taken as of {days[-1]}."
    return Today(
        moment=moment,
        price=price,
        days=days,
        trailing=float(deviations[-1] / dt**0.5) if enough else None,
        implied=float(quote) if np.isfinite(quote) else None,
        notes=[*histories.notes, *[midnight] * bool(days[-1] > whole.dates[-1])],
        warnings=warnings,
    )


def _steps_a_year(days: np.ndarray, steps: np.ndarray) -> float:
    """The file's own, whatever the calendar ahead. In under a year its holidays may not show."""
    years = min((days[-1] - days[0]).astype(int) // 365, COUNTED_YEARS)
    if not years:
        return customary_year(sum(week_of(days)))
    first = np.searchsorted(days, days[-1] - 365 * years, "right") - 1
    return float(365 * (steps[-1] - steps[first]) / (days[-1] - days[first]).astype(int))
