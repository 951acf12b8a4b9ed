"""An account of each stretch of a price history that cost windows, or was tested without trades."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dhlnn_cli.data.prices.checks import when
from dhlnn_cli.data.prices.implied import CARRIED_ROWS
from dhlnn_cli.data.prices.moves import Moves, describe_round_trip
from dhlnn_cli.data.prices.series import Series
from dhlnn_cli.errors import first_few, plural
from dhlnn_cli.recorded.recording import FLAW_COLUMNS

SPIKE, NOT_POSITIVE, HOLE, UNQUOTED = "spike", "not positive", "hole", "no implied volatility"
IN_FLAWS_CSV = "; a run's flaws.csv lists them all"


@dataclass(frozen=True)
class Flaw:
    """`move` is a spike's jump, and else the price's from `from_date` to `to_date`.

    A window that holds two flaws counts for both.
    """

    ticker: str
    flaw: str
    from_date: str
    to_date: str
    move: float
    windows_left_out: int
    windows_tested: int
    cause: str

    def __str__(self) -> str:
        left_out, tested = self.windows_left_out, self.windows_tested
        sentences = [f"{self.cause}."]
        if left_out:
            remedy = "; market.keep_spikes=true keeps such windows" * (self.flaw == SPIKE)
            sentences.append(f"That leaves out {plural(left_out, 'window')}{remedy}.")
        if left_out and self.flaw == NOT_POSITIVE:
            sentences.append("If that price was real, the figures lack its loss.")
        if tested:
            how = "at the last quote" if self.flaw == UNQUOTED else "with no trade meanwhile"
            sentences.append(f"The test keeps {plural(tested, 'window')} across it, {how}.")
        return " ".join(sentences)


def flaw_warnings(flaws: list[Flaw], test_from: str) -> list[str]:
    """Warnings on the test come first, and among them those on the largest moves."""

    def rank(flaw: Flaw) -> tuple[bool, float]:
        return flaw.to_date < test_from, -np.nan_to_num(abs(np.log1p(flaw.move)), nan=np.inf)

    ranked = [str(flaw) for flaw in sorted(flaws, key=rank)]
    return first_few(ranked, IN_FLAWS_CSV)


def flaw_table(flaws: list[Flaw]) -> np.ndarray:
    """Return the rows of `flaws.csv`, as a structured array."""
    columns = [np.array([getattr(flaw, name) for flaw in flaws]) for name in FLAW_COLUMNS]
    kinds = [(name, column.dtype) for name, column in zip(FLAW_COLUMNS, columns, strict=True)]
    return np.rec.fromarrays(columns, kinds)


def find_flaws(
    series: Series,
    moves: Moves,
    holes: np.ndarray,
    ends: np.ndarray,
    lost: np.ndarray,
    tested: np.ndarray,
    first_start: int,
) -> list[Flaw]:
    """The window from each row has its last row, and may be `lost`, or `tested` with a flaw."""
    prices, flaws = series.prices, []
    lost_so_far, tested_so_far = (np.append(0, flags.cumsum()) for flags in (lost, tested))
    for kind, before, after, cause in _stretches(series, moves, holes, first_start):
        # From the first window that reaches beyond the row before, to the last that starts in it.
        first = int(np.searchsorted(ends, before + 1 + (kind == UNQUOTED)))
        stop = max(after, first)
        counts = (int(so_far[stop] - so_far[first]) for so_far in (lost_so_far, tested_so_far))
        before, after = max(before, 0), min(after, len(prices) - 1)
        start, end = prices[before], prices[before + 1 if kind == SPIKE else after]
        move = end / start - 1 if min(start, end) > 0 else np.nan
        dates = (when(series, before), when(series, after))
        if kind in (NOT_POSITIVE, HOLE) and np.isfinite(move):
            cause += f", and moves by {move:+.1%} from {start:.6g} to {end:.6g} on {dates[1]}"
        left_out, kept = counts
        flaws.append(Flaw(series.name, kind, *dates, move, left_out, kept, cause))
    return flaws


def _stretches(
    series: Series, moves: Moves, holes: np.ndarray, first_start: int
) -> Iterator[tuple[str, int, int, str]]:
    """Return each flaw's kind, the sound rows on either side of it, and what it is."""
    name = series.name
    for before, after in _runs(series.prices <= 0):
        price, span = series.prices[before + 1], _span(series, before + 1, after - 1)
        yield NOT_POSITIVE, before, after, f"{name} has the price {price:g} {span}"
    for before in np.flatnonzero(holes).tolist():
        yield HOLE, before, before + 1, f"{name} has no prices {_span(series, before, before + 1)}"
    if series.implied is not None:
        for before, after in _runs(np.isnan(series.implied)):
            if after > first_start:
                span = _span(series, max(before + 1, first_start), after - 1)
                cause = (
                    f"{name} has no implied volatility {span} or in the {CARRIED_ROWS} rows before"
                )
                yield UNQUOTED, before, after, cause
    for pair in moves.spikes.pairs:
        cause = f"{describe_round_trip(series, pair)}, which is taken for a false price"
        yield SPIKE, pair[0], pair[1] + 1, cause


def _runs(flagged: np.ndarray) -> list[tuple[int, int]]:
    edges = np.flatnonzero(np.diff(flagged, prepend=False, append=False))
    return list(zip((edges[::2] - 1).tolist(), edges[1::2].tolist(), strict=True))


def _span(series: Series, first: int, last: int) -> str:
    if first == last:
        return f"on {when(series, first)}"
    return f"from {when(series, first)} to {when(series, last)}"
