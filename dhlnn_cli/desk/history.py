"""A user's price file is put on the steps of a hedge, with the volatility known on each."""

import shlex
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from dhlnn_cli.data.prices.calendar import trading_days
from dhlnn_cli.data.prices.checks import (
    describe_stale,
    log_returns,
    split_warnings,
    stale_rows,
    when,
)
from dhlnn_cli.data.prices.histories import read_histories
from dhlnn_cli.data.prices.implied import CARRIED_ROWS
from dhlnn_cli.data.prices.moves import describe_round_trip, doubtful_warnings, true_moves
from dhlnn_cli.data.prices.series import Histories, PriceFormat, Reading, Series
from dhlnn_cli.data.prices.spikes import Spikes
from dhlnn_cli.data.symbols import root_key
from dhlnn_cli.desk.legs.futures import is_bare_index, product_of, size_in
from dhlnn_cli.errors import UserError, first_few
from dhlnn_cli.recorded.volatility import DECAY, trailing_volatility

REMEMBERED_ROWS = 100  # by the volatility estimate, in effect
SEED_RETURNS = 10


@dataclass(frozen=True)
class Returns:
    """Each return is for one step, and is NaN where it is left out. `warnings` are of the rows that
    still count."""

    values: np.ndarray
    spikes: Spikes
    warnings: list[str]


def usable_returns(series: Series, clock: np.ndarray, dt: float, keep_spikes: bool) -> Returns:
    """`clock` has the step on which each row falls."""
    stale, since = stale_rows(series.prices)[1:], len(clock) - REMEMBERED_ROWS
    # A price that is only carried forward says nothing until it moves.
    live = np.flatnonzero(np.append(True, ~stale))

    def found(keep: bool) -> tuple[np.ndarray, Spikes]:
        moves = true_moves(series.prices[live], clock[live], keep)
        values = np.full(len(stale), np.nan)
        values[live[1:] - 1] = moves.returns
        return values, moves.spikes.among(live[1:] - 1)

    values, spikes = found(keep_spikes)
    warnings = []
    if recent := [pair for pair in spikes.pairs[::-1] if pair[1] >= since]:
        without, kept = (trailing_volatility(one, dt)[-1] for one in (values, found(True)[0]))
        warnings = first_few(
            [
                f"{describe_round_trip(series, pair)}, which is taken for a false price. Without"
                f" such prices the volatility is estimated at {without:.1%}, and with them at"
                f" {kept:.1%}; keep_spikes=true keeps them."
                for pair in recent
            ]
        )
    warnings += doubtful_warnings(series, spikes, since)
    if unpriced := [at for at in np.flatnonzero(series.prices <= 0).tolist() if at >= since]:
        warnings.append(
            f"{series.name} has the price {series.prices[unpriced[-1]]:g} on"
            f" {when(series, unpriced[-1])}. The volatility is estimated without the prices that"
            f" are not positive ({len(unpriced)} lately)."
        )
    return Returns(values, spikes, warnings)


@dataclass(frozen=True)
class History:
    """`series` has the last row of each step, and `steps` count from that of its row `start`.

    `returns` are for one step each, and NaN where left out.
    """

    series: Series
    steps: np.ndarray
    start: int
    dt: float
    returns: np.ndarray
    warnings: list[str]


@dataclass(frozen=True)
class PriceFile:
    """`whole` is its only series, at the prices that were traded.

    `adjusted` is the same after dividends and splits, if that has been read already.
    """

    path: Path
    keys: PriceFormat
    histories: Histories
    whole: Series
    adjusted: Series | None = None

    @classmethod
    def read(cls, path: Path, keys: PriceFormat, name: str | None = None) -> "PriceFile":
        """Where the file has several series, the one of that `name` is taken."""
        histories = read_histories(path, reading_of(keys, traded=True))
        first, *others = histories.series
        if others and name and (named := series_named(name, histories.series)):
            return cls.read(path, with_keys(keys, tickers=(named.name,)))
        if others:
            raise UserError(
                f"{path} holds several series{f', and none of {name}' * bool(name)}. Choose one:"
                f" tickers={shlex.quote(first.name)}."
            )
        return cls(path, keys, histories, first)

    def ending_at(self, time: np.datetime64, price: float) -> "PriceFile":
        """Return the file with one more row, or with another price on the last."""
        whole = self.whole
        assert whole.dates is not None
        kept = whole.select(whole.dates < time)
        assert kept.dates is not None
        implied = None if kept.implied is None else np.append(kept.implied, kept.implied[-1:])
        series = Series(
            whole.name, np.append(kept.dates, time), np.append(kept.prices, price), implied
        )
        return replace(self, whole=series)

    def with_adjusted(self) -> "PriceFile":
        """Return it with the adjusted prices read, so that its earlier parts need not be."""
        return replace(self, adjusted=replace(self.whole, prices=self.adjusted_prices()))

    def between(self, first: np.datetime64, day: np.datetime64) -> "PriceFile":
        """Return the file as it stood at that day's close, from its `first` day on.

        It must be `with_adjusted`.
        """
        assert self.whole.dates is not None
        assert self.adjusted is not None
        days = trading_days(self.whole.dates)
        whole, adjusted = (
            x.select((days >= first) & (days <= day)) for x in (self.whole, self.adjusted)
        )
        clashes = [one for one in self.histories.clashes if one[0] <= np.asarray(whole.dates)[-1]]
        histories = replace(self.histories, series=[whole], clashes=clashes)
        return replace(self, histories=histories, whole=whole, adjusted=adjusted)

    def all_series(self) -> list[Series]:
        """Return those that the file has where no key chooses among them."""
        with suppress(UserError):
            keys = with_keys(self.keys, tickers=(), column=None, implied_column=None)
            return read_histories(self.path, reading_of(keys, traded=True)).series
        return []

    def on_steps(
        self, clock: np.ndarray, first: int, dt: float, keep_spikes: bool, given: bool
    ) -> History:
        """Return the history for a hedge from the row `first`, where `clock` has each row's step.

        If the volatility is `given`, the earlier rows hardly matter, and get no warnings.
        """
        latest = np.diff(clock, append=np.inf) > 0
        series, steps = self.whole.select(latest), clock[latest] - clock[first]
        start = int(np.searchsorted(steps, 0))
        is_quick = given and self.adjusted is None
        prices = (self.whole.prices if is_quick else self.adjusted_prices())[latest]
        before = replace(series, prices=prices).select(steps <= 0)
        # As in the backtest. What happens since the start stays: it was not yet known for a fault.
        earlier = usable_returns(before, steps[: start + 1], dt, keep_spikes)
        later = log_returns(prices[start:]) / np.sqrt(np.diff(steps[start:]))

        estimated = not given and series.implied is None
        used = np.flatnonzero(latest)[max(start - REMEMBERED_ROWS, 0)] if estimated else first
        warnings = [*self.histories.warnings, *self._unused_clashes(int(used))]
        warnings += _stale_warnings(series, start) + split_warnings(series, since=start)
        if not given:
            warnings += split_warnings(before, start - REMEMBERED_ROWS, earlier.spikes.pairs)
        warnings += earlier.warnings * estimated
        return History(series, steps, start, dt, np.append(earlier.values, later), warnings)

    def adjusted_prices(self) -> np.ndarray:
        """Return prices to which a dividend or a split is no move, or else the traded ones."""
        if (self.adjusted or not self.keys.column) and self.whole.dates is not None:
            with suppress(UserError):
                reading, known = reading_of(self.keys, traded=False), self.histories.series[0]
                found = self.adjusted or read_histories(self.path, reading).series[0]
                if np.array_equal(np.asarray(found.dates), np.asarray(known.dates)):
                    last = self.whole.prices[-1] * (found.prices[-1] / known.prices[-1])
                    return np.append(found.prices[: len(self.whole.prices) - 1], last)
        return self.whole.prices

    def _unused_clashes(self, first_used: int) -> list[str]:
        """Refuse a date with two prices from the row `first_used` on, and warn of earlier ones."""
        if not (clashes := self.histories.clashes):
            return []
        assert self.whole.dates is not None
        date, text, _ = max(clashes)
        if date >= self.whole.dates[first_used]:
            raise UserError(f"{text} Remove the row that is wrong.")
        more = f", nor {len(clashes) - 1:,} more" * (len(clashes) > 1)
        return [f"{text} The answer does not use it{more}."]


def series_named(name: str, series: list[Series]) -> Series | None:
    """Find it by any spelling of its ticker, by another name of an index, or without a month."""

    def is_alias(one: Series) -> bool:
        indices = is_bare_index(one.name) and is_bare_index(name) and size_in(one.name, name) == 1
        return indices or root_key(one.name) == product_of(name)

    exact = [one for one in series if one.name == name]
    alike = [one for one in series if root_key(one.name) == root_key(name)]
    found = exact or alike or list(filter(is_alias, series))
    return found[0] if len(found) == 1 else None


def with_keys(keys: PriceFormat, **changes: Any) -> PriceFormat:
    given = {field.name: getattr(keys, field.name) for field in fields(PriceFormat)}
    return PriceFormat(**given | changes)


def reading_of(keys: PriceFormat, traded: bool) -> Reading:
    return Reading(keys, "", need_dates=False, traded=traded, clashes=[])


def _stale_warnings(series: Series, start: int) -> list[str]:
    stale = stale_rows(series.prices)
    if not stale[start:].any():
        return []
    stale[: np.flatnonzero(~stale[: start + 1])[-1]] = False
    return [f"{describe_stale(series, stale)}. The price may be stale: check that it still trades."]


@dataclass(frozen=True)
class Volatility:
    """Its values are yearly, on each row from the start. `basis` says where it is from."""

    values: np.ndarray
    basis: str
    estimated: bool = False


def lacking_returns(history: History) -> int:
    """Count the further returns that it would take to estimate the volatility at the start."""
    return max(SEED_RETURNS - int(np.isfinite(history.returns[: history.start]).sum()), 0)


def trailing(history: History, usual_return: float = np.nan, decay: float = DECAY) -> np.ndarray:
    """Return the trailing volatility on each row from the start. `usual_return` stands in for those
    that are lacking."""
    returns = np.append(np.full(lacking_returns(history), usual_return), history.returns)
    return trailing_volatility(returns, history.dt, decay)[history.start - len(history.steps) :]


def volatility_of(history: History, given: float | None, usual_return: float | None) -> Volatility:
    series, start = history.series, history.start
    if given is not None:
        return Volatility(np.full(len(series.prices) - start, given), "as given")
    if series.implied is not None:
        if (unquoted := np.flatnonzero(np.isnan(series.implied[start:]))).size:
            raise UserError(
                f"There is no implied volatility on {when(series, start + unquoted[0])} or in the"
                f" {CARRIED_ROWS} rows before. Fill it in, or give volatility."
            )
        several = start < len(series.prices) - 1
        basis = "the implied one on each row" if several else "implied, from the last row"
        return Volatility(series.implied[start:], basis)
    if lacking_returns(history) and usual_return is None:
        raise UserError(
            f"The file has under {SEED_RETURNS} daily moves, too few to estimate the volatility."
            " Give it, such as volatility=0.25, or the option's quote as premium."
        )
    values = trailing(history, usual_return or np.nan)
    return Volatility(values, "estimated from the recent prices", estimated=True)
