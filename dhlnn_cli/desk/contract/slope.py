"""How implied volatility moves with the price, and what that adds to each leg's delta."""

import math
import re
from dataclasses import dataclass

import numpy as np

from dhlnn_cli.desk.contract.holding import Holding
from dhlnn_cli.desk.contract.quotes import valuation_of, value_of
from dhlnn_cli.desk.contract.terms import STEEPEST_SLOPE, HedgeKeys
from dhlnn_cli.desk.contract.today import Today
from dhlnn_cli.desk.legs.futures import is_stock_index
from dhlnn_cli.errors import UserError
from dhlnn_cli.options.grid import Vanilla

LAST_MOVES, FEWEST_MOVES = 250, 40
CLEAR_T = 2.0
INDEX_LIKE = -0.5  # a correlation of returns with changes of implied volatility
FAINT_VEGA = 1e-4
BUMP = 0.02  # of the volatility


@dataclass(frozen=True)
class Slope:
    """The change of implied volatility for a return of 1."""

    value: float
    notes: list[str]
    warnings: list[str]


@dataclass(frozen=True)
class Fit:
    """A fit of the daily changes of implied volatility to the log returns."""

    slope: float
    error: float
    correlation: float
    moves: int


def slope_of(terms: HedgeKeys, today: Today, holding: Holding) -> Slope:
    fit = _fit(today)
    if terms.volatility_slope == "auto":
        return _regressed(fit)
    if terms.volatility_slope:
        return Slope(terms.volatility_slope, [_describe(terms.volatility_slope, "as given")], [])
    names = (holding.underlying, today.file.whole.name, *today.file.histories.headings[:1])
    named = any(map(is_stock_index, (*names, *re.split(r"[_ ]", today.file.path.stem))))
    if terms.volatility_slope is None and (named or (fit and fit.correlation < INDEX_LIKE)):
        hint = (
            "On an index, implied volatility falls as the price rises, which this delta leaves out."
            " volatility_slope=-0.5 would allow for that, or auto with an implied_column."
        )
        return Slope(0.0, [hint], [])
    return Slope(0.0, [], [])


def _fit(today: Today) -> Fit | None:
    if (implied := today.history.series.implied) is None:
        return None
    changes = np.diff(implied)
    returns = today.history.returns * np.sqrt(np.diff(today.history.steps))
    # A quote that is carried forward says nothing of the day's change.
    rows = np.flatnonzero(np.isfinite(changes + returns) & (changes != 0))[-LAST_MOVES:]
    if len(rows) < FEWEST_MOVES or not (returns[rows].std() and changes[rows].std()):
        return None
    correlation = float(np.corrcoef(returns[rows], changes[rows])[0, 1])
    ratio = float(changes[rows].std() / returns[rows].std())
    error = ratio * math.sqrt(max(1 - correlation**2, 0) / (len(rows) - 2))
    return Fit(correlation * ratio, error, correlation, len(rows))


def _regressed(fit: Fit | None) -> Slope:
    if fit is None:
        raise UserError(
            f"volatility_slope=auto needs implied_column, with {FEWEST_MOVES} days on which it"
            " changes. Give that, or a number such as volatility_slope=-0.5."
        )
    slope = float(f"{fit.slope:.3g}")
    if abs(slope) > STEEPEST_SLOPE:
        raise UserError(
            f"The implied volatility has a slope of {slope:g} on the returns, and the limit is"
            f" ±{STEEPEST_SLOPE:g}. Check implied_column, or give volatility_slope as a number."
        )
    basis = f"regressed on the last {fit.moves} moves, with a standard error of {fit.error:.2g}"
    caveat = (
        "If the column is at the money, as VIX is, it also slides along the skew, and one strike's"
        " own slope is smaller."
    )
    unclear = "The volatility slope cannot be told from zero. Compare with volatility_slope=0."
    warnings = [unclear] * (abs(fit.slope) < CLEAR_T * fit.error)
    return Slope(slope, [_describe(slope, basis), caveat], warnings)


def _describe(slope: float, basis: str) -> str:
    return (
        f"Volatility slope {slope:g}, {basis}: {abs(slope):g} points"
        f" {'down' if slope < 0 else 'up'} for each 1% up. The delta, the band and the expected"
        " figures count what that does to each day's marks."
    )


def vega_of(option: Vanilla, volatility: float) -> float:
    """Return the vega at the last price, which is 1."""
    step = BUMP * volatility * (0.01 if option.has_formula else 1)  # a grid's values are rougher
    above, below = (value_of(option, volatility + side * step, 1.0) for side in (1, -1))
    return (above - below) / (2 * step)


def vega_share(option: Vanilla, volatility: float) -> float:
    """Its vega over Black's, which knows no early exercise."""
    if option.has_formula:
        return 1.0
    black = valuation_of(option, volatility).black_vega().item()
    # So far from the strike neither counts today, and their ratio is noise.
    return max(vega_of(option, volatility), 0) / black if black > FAINT_VEGA else 1.0
