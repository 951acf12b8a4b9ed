"""A chain's forwards and implied volatilities are worked out from each day's own quotes."""

from dataclasses import dataclass

import numpy as np

from dhlnn_cli.black import black_delta, implied_deviation
from dhlnn_cli.data.chains.chain import Chain
from dhlnn_cli.data.chains.false_marks import off_the_smile
from dhlnn_cli.data.chains.format import Findings
from dhlnn_cli.data.chains.parity import Parity, mismatch

ROUNDING, SLIGHT_BREACH, FAR_BREACH = 1e-4, 0.005, 0.05  # of the underlying's price
UNKNOWN_RATE = 0.08  # by which the true discount may exceed that of market.rate
BROKEN_SHARE = 0.2
VOLATILITIES = (0.005, 10.0)
CHUNK_ROWS = 2**16


@dataclass(frozen=True)
class Surface:
    """Each field has an entry for each row of a chain. `volatility` and `delta` are NaN where none
    is implied.

    `breach` is how far a price is outside the bounds of no arbitrage, over the underlying's. A row
    that is `sound` has a bid and a volatility.
    """

    forward: np.ndarray
    by_parity: np.ndarray
    volatility: np.ndarray
    delta: np.ndarray
    breach: np.ndarray
    sound: np.ndarray

    @property
    def usable(self) -> np.ndarray:
        """Whether each row may mark an episode."""
        return self.breach <= SLIGHT_BREACH


def _surface(parity: Parity) -> Surface:
    quotes, rate = parity.chain.quotes, parity.rate
    years, (forward, by_parity) = quotes.years, parity.forwards()
    volatility, delta = np.empty((2, len(years)), np.float32)
    breach = np.empty(len(years), np.float32)
    for start in range(0, len(years), CHUNK_ROWS):
        rows = slice(start, start + CHUNK_ROWS)
        ahead, strike, sign = forward[rows], quotes.strike[rows], quotes.sign[rows]
        discount, ratio = np.exp(-rate * years[rows]), np.log(ahead / strike)
        intrinsic = (sign * (ahead - strike)).clip(0)
        extra = quotes.price[rows] / discount - intrinsic
        deviation = implied_deviation(np.abs(ratio), extra / np.sqrt(ahead * strike))
        implied = deviation / np.sqrt(years[rows])
        volatility[rows] = np.where(
            (implied > VOLATILITIES[0]) & (implied < VOLATILITIES[1]), implied, np.nan
        )
        delta[rows] = black_delta(ahead / strike, deviation, sign)
        delta[rows] *= discount * ahead / quotes.spot[rows]
        slack = np.nan_to_num(quotes.half_spread[rows]) + UNKNOWN_RATE * years[rows] * intrinsic
        below = (-extra - slack) / quotes.spot[rows]
        breach[rows] = np.where(extra >= np.minimum(ahead, strike), 1, below)
    sound = quotes.has_bid & np.isfinite(volatility)
    return Surface(forward, by_parity, volatility, delta, breach, sound)


def surveyed(
    chain: Chain, rate: float, dividend: float, findings: Findings
) -> tuple[Chain, Surface]:
    """Leave out the dates on which the underlying's price, or the whole file, is surely false."""
    surface = _surface(parity := Parity.of(chain, rate, dividend))
    far = np.bincount(chain.day, surface.breach > FAR_BREACH) / np.bincount(chain.day)
    broken, breached = far > BROKEN_SHARE, 1 - surface.usable.mean()
    if max(broken.mean(), breached / 2) > BROKEN_SHARE or (
        breached > BROKEN_SHARE and not surface.by_parity.any()
    ):
        raise mismatch(f"{breached:.0%} of the options' prices are impossible")
    if broken.any():
        findings.dates("on which many prices are impossible", "left out", chain.days[broken])
        chain = chain.without(broken[chain.day])
        surface = _surface(parity := Parity.of(chain, rate, dividend))
    outcome = "they start no episode, and mark one only if they are near those bounds"
    flaw, share = "a price outside the bounds of no arbitrage", surface.by_parity.mean()
    findings.rows(flaw, outcome, chain.quotes, surface.breach > ROUNDING)
    if (false := off_the_smile(chain, surface.forward, surface.volatility, rate)).any():
        flaw = "a price far from those of the strikes around it"
        findings.rows(flaw, "they start no episode, and mark none", chain.quotes, false)
        surface.volatility[false] = surface.delta[false] = np.nan
        surface.breach[false], surface.sound[false] = 1, False
    parity.check_rate(findings)
    findings.note(
        f"Forwards come from put-call parity for {share:.1%} of the rows"
        + ", and else from market.rate and market.dividend" * bool(share < 1)
        + "."
    )
    return chain, surface
