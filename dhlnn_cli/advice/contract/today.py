"""What a price file says of now: its last row, and how much the price has lately moved."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from dhlnn_cli.advice.contract.terms import Terms
from dhlnn_cli.advice.option_life import REMEMBERED_ROWS, SEED_RETURNS, adjusted_prices, only_series
from dhlnn_cli.data.prices.calendar import count_steps, trading_days
from dhlnn_cli.data.prices.checks import describe_stale, log_returns, split_warnings, stale_rows
from dhlnn_cli.data.prices.histories import read_histories
from dhlnn_cli.data.prices.series import Reading
from dhlnn_cli.data.prices.spikes import find_spikes
from dhlnn_cli.data.tables.dates import show_date
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.volatility import trailing_deviation

ODD_DEVIATIONS = 6


@dataclass(frozen=True)
class Today:
    """`days` are those with a row. `deviation` is a trading day's, and `implied` is yearly.

    Each is None if the file cannot give it.
    """

    moment: str
    price: float
    days: np.ndarray
    deviation: float | None
    implied: float | None
    notes: list[str]
    warnings: list[str]

    @property
    def day(self) -> np.datetime64:
        day: np.datetime64 = self.days[-1]
        return day


def read_today(path: Path, terms: Terms) -> Today:
    histories = read_histories(path, Reading(terms, "", need_dates=False, traded=True))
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
    returns = log_returns(series.prices) / np.sqrt(np.diff(steps).clip(1))
    stale = stale_rows(series.prices)
    returns[stale[1:]] = np.nan
    spikes = find_spikes(returns)
    returns = spikes.blanked(returns)
    deviations = trailing_deviation(returns)
    enough = np.isfinite(returns).sum() >= SEED_RETURNS

    warnings = list(histories.warnings)
    if estimated:
        warnings += split_warnings(series, len(days) - REMEMBERED_ROWS, spikes.pairs)
    if stale[-1]:
        stale[: np.flatnonzero(~stale)[-1]] = False
        warnings.append(f"{describe_stale(series, stale)}. The last row may be stale.")
    if enough and abs(returns[-1]) > ODD_DEVIATIONS * deviations[-2]:
        warnings.append(
            f"The last price, {price:.10g}, is {series.prices[-1] / series.prices[-2] - 1:+.1%} on"
            f" the day before, over {ODD_DEVIATIONS} times the usual move. Check it."
        )
    quote = np.nan if whole.implied is None else whole.implied[-1]
    return Today(
        moment=moment,
        price=price,
        days=days,
        deviation=float(deviations[-1]) if enough else None,
        implied=float(quote) if np.isfinite(quote) else None,
        notes=histories.notes,
        warnings=warnings,
    )
