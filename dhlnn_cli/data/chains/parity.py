"""What put-call parity shows: each expiry's forward, and the rate of interest."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dhlnn_cli.data.chains.chain import Chain
from dhlnn_cli.data.chains.format import Findings
from dhlnn_cli.errors import UserError

PARITY_STRIKES = 3
PARITY_REACH = 0.25  # in log strike: further out, one side is mostly spread or early exercise
FURTHEST_BASIS = 0.15  # of the price, and as much again for each year
TYPICAL_BASIS = 0.05
RATE_LIFE = 30 / 365  # on a shorter one, a tick is a large rate
OTHER_RATE = 0.01


def nearest_of_each(groups: np.ndarray, distances: np.ndarray, count: int = 1) -> np.ndarray:
    """Return the positions of the `count` least distances in each group, in the groups' order."""
    order = np.lexsort((distances, groups))
    ordered = groups[order]
    return order[np.append(np.ones(count, bool), ordered[count:] != ordered[:-count])[: len(order)]]


def mismatch(evidence: str) -> UserError:
    return UserError(
        f"The underlying does not match the chain: {evidence}. Give its closes as they were traded,"
        " on the chain's dates and in the unit of its strikes and prices. See market.underlying and"
        " market.underlying_column."
    )


@dataclass(frozen=True)
class Parity:
    """It has the rows of `puts` and `calls` that share a strike near the `assumed` forward of each
    row."""

    chain: Chain
    rate: float
    dividend: float
    assumed: np.ndarray
    puts: np.ndarray
    calls: np.ndarray

    @classmethod
    def of(cls, chain: Chain, rate: float, dividend: float) -> "Parity":
        quotes, keys = chain.quotes, chain.keys
        assumed = quotes.spot * np.exp((0 if chain.futures else rate - dividend) * quotes.years)
        near = np.abs(np.log(quotes.strike / assumed)) < PARITY_REACH
        puts = np.flatnonzero((quotes.sign < 0) & quotes.has_bid & near)
        calls = np.searchsorted(keys, keys[puts] + len(chain.days)).clip(max=len(keys) - 1)
        paired = (keys[calls] == keys[puts] + len(chain.days)) & quotes.has_bid[calls]
        return cls(chain, rate, dividend, assumed, puts[paired], calls[paired])

    def forwards(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each row's forward, and whether it is by parity and not the assumed one."""
        chain, quotes = self.chain, self.chain.quotes
        distance = np.abs(np.log(quotes.strike[self.puts] / self.assumed[self.puts]))
        near = nearest_of_each(chain.group[self.puts], distance, PARITY_STRIKES)
        rows, puts = self.puts[near], quotes.select(self.puts[near])
        spread = (quotes.price[self.calls[near]] - puts.price) * np.exp(self.rate * puts.years)
        pairs = {"basis": (puts.strike + spread) / self.assumed[rows] - 1, "years": puts.years}
        groups = pd.DataFrame(pairs).groupby(chain.group[rows]).median()
        excess = groups["basis"].abs() / (1 + groups["years"])
        if len(groups) and excess.median() > TYPICAL_BASIS:
            off = groups["basis"].iloc[excess.argsort().iloc[len(groups) // 2]]
            raise mismatch(
                f"the forwards that parity gives are typically {off:+.0%} from its price"
            )
        basis = groups["basis"][excess < FURTHEST_BASIS].reindex(chain.group).to_numpy()
        return self.assumed * (1 + np.nan_to_num(basis)), np.isfinite(basis)

    def check_rate(self, findings: Findings) -> None:
        """A call less its put is D (F - K), whose slope in the strike is the discount D.

        Early exercise hides part of that slope, and an unknown dividend part of the forward's
        growth. So each errs only downwards, and the higher of the two rates is taken.
        """
        every = 1 + len(self.chain.days) // 250
        dated = self.chain.day[self.puts] % every == 0
        rows, calls = self.puts[dated], self.calls[dated]
        puts = self.chain.quotes.select(rows)
        x, y = puts.strike / puts.spot, (self.chain.quotes.price[calls] - puts.price) / puts.spot
        terms = {"x": x, "y": y, "xx": x * x, "xy": x * y, "years": puts.years}
        means = pd.DataFrame(terms).groupby(self.chain.group[rows]).mean()
        spread = means["xx"] - means["x"] ** 2
        discount = (means["x"] * means["y"] - means["xy"]) / spread.where(spread > 1e-6)
        forward = means["x"] + means["y"] / discount
        sound = (means["years"] >= RATE_LIFE) & (discount > 0) & (forward > 0)
        if sound.sum() < 3:
            return
        by_slope, by_growth = (
            np.log(one[sound]) / means["years"][sound] for one in (1 / discount, forward)
        )
        rates = [by_slope] if self.chain.futures else [by_slope, by_growth + self.dividend]
        highest = max(rates, key=pd.Series.median)
        shown, lowest = highest.median(), min(one.median() for one in rates)
        error = (highest.quantile(0.75) - highest.quantile(0.25)) / np.sqrt(len(highest))
        too_high = shown < self.rate and shown - lowest > OTHER_RATE
        if abs(shown - self.rate) > max(OTHER_RATE, 3 * error) and not too_high:
            findings.warnings.append(
                f"Put-call parity shows a rate of about {shown:z.1%}, and market.rate is"
                f" {self.rate:.1%}, which puts the deltas off. Set market.rate={shown:z.3f}."
            )
