"""Which contracts are held from each date, what hedges them, and their marks on every later one.

Only the calendar and the first day's quotes choose an episode and its second hedge.
"""

from dataclasses import dataclass

import numpy as np

from dhlnn_cli.black import black_value
from dhlnn_cli.data.chains.chain import Chain
from dhlnn_cli.data.chains.format import DAYS_A_YEAR
from dhlnn_cli.data.chains.parity import nearest_of_each
from dhlnn_cli.data.chains.surface import Surface

DAYS_TO_SPARE = 6  # calendar days from an episode's end to its contract's expiry
SMILE_LIFE = 14  # days, at least, of the expiry whose volatilities are shown
SMILES = 4
MARK_FIELDS = tuple("price half_spread forward volatility years strike sign basis quoted".split())
"""The `basis` is the contract's own future over the chain's price, or else 1."""


def first_rows(chain: Chain, surface: Surface, steps: int, deltas: tuple[float, ...]) -> np.ndarray:
    """Return the rows on which an episode starts, in the order of their dates."""
    size, fits = np.abs(surface.delta), chain.day + steps < len(chain.days)
    rows = np.flatnonzero(surface.sound & fits & (size >= deltas[0]) & (size <= deltas[1]))
    rows = rows[chain.quotes.expiry[rows] >= chain.days[chain.day[rows] + steps] + DAYS_TO_SPARE]
    holes = np.cumsum([0, *chain.holes])
    rows = rows[holes[chain.day[rows] + steps] == holes[chain.day[rows]]]
    return rows[np.argsort(chain.day[rows], kind="stable")]


def nearest_the_money(
    chain: Chain, surface: Surface, among: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """Return each date's row `among` some in its first expiry past the date `after`, or -1."""
    distance = np.abs(chain.quotes.strike / surface.forward - 1)
    rows = np.flatnonzero(among)
    if not len(rows := rows[nearest_of_each(chain.group[rows], distance[rows])]):
        return np.full(len(after), -1)
    days = np.arange(len(after))
    wanted = days * len(chain.expiries) + np.searchsorted(chain.expiries, after, "right")
    found = rows[np.searchsorted(chain.group[rows], wanted).clip(max=len(rows) - 1)]
    return np.where((chain.day[found] == days) & (chain.group[found] >= wanted), found, -1)


@dataclass(frozen=True)
class Marks:
    """`table` has `MARK_FIELDS`, with a column for each day on which some contract is held."""

    table: np.ndarray
    starts: np.ndarray


def marks_from(chain: Chain, surface: Surface, rows: np.ndarray, steps: int, rate: float) -> Marks:
    """Return the marks for each of these rows' contracts, over the next `steps` dates.

    A day with no usable quote takes Black's value at the contract's last volatility and basis.
    """
    quotes, keys = chain.quotes, chain.keys
    firsts, which = np.unique(keys[rows], return_inverse=True)
    lengths = np.minimum(np.diff(firsts, append=firsts[-1] + steps + 1), steps + 1)
    offsets = np.cumsum(lengths) - lengths
    held = np.repeat(firsts - offsets, lengths) + np.arange(lengths.sum())

    def latest(among: np.ndarray) -> np.ndarray:
        chosen = np.flatnonzero(among)
        return chosen[np.searchsorted(keys[chosen], held, "right") - 1]

    last, day = latest(surface.usable), held % len(chain.days)
    volatility = surface.volatility[latest(np.isfinite(surface.volatility))]
    basis = quotes.spot[last] / chain.spots[chain.day[last]]
    forward = surface.forward[last] / chain.spots[chain.day[last]] * chain.spots[day]
    years = (quotes.expiry[last] - chain.days[day]).astype(float) / DAYS_A_YEAR
    lowered = np.zeros(len(chain.days))
    lowered[chain.day] = quotes.lowered
    strike = quotes.strike[last] + (quotes.lowered[last] - lowered[day])
    price, sign, stale = quotes.price[last], quotes.sign[last], np.flatnonzero(keys[last] != held)
    deviation = volatility[stale] * np.sqrt(years[stale])
    value = black_value(forward[stale], strike[stale], deviation, sign[stale])
    price[stale] = value * np.exp(-rate * years[stale])
    columns = (price, quotes.half_spread[last], forward, volatility, years, strike, sign, basis)
    return Marks(np.array([*columns, keys[last] == held], np.float32), offsets[which])


def smiles_of(chain: Chain, surface: Surface) -> tuple[np.ndarray, np.ndarray]:
    """Return the volatility at the money on each date, and a few dates' smiles out of the money.

    Those have the rows date, days to expiry, strike over forward, and volatility.
    """
    quotes = chain.quotes
    outside = surface.sound & (quotes.sign * (quotes.strike - surface.forward) >= 0)
    at = nearest_the_money(chain, surface, surface.sound, chain.days + SMILE_LIFE)
    level = np.where(at >= 0, surface.volatility[at], np.nan)
    shown = at[at >= 0]
    shown = shown[np.linspace(0, len(shown) - 1, min(SMILES, len(shown))).astype(int)]
    rows = np.flatnonzero(
        np.isin(chain.group, chain.group[shown]) & outside & (np.abs(surface.delta) > 0.02)
    )
    life = (quotes.expiry[rows] - chain.days[chain.day[rows]]).astype(float)
    ratio = quotes.strike[rows] / surface.forward[rows]
    return level, np.array([chain.day[rows], life, ratio, surface.volatility[rows]])
