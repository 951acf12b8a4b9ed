"""Listed options at their quoted prices. Episodes from earlier dates train, and later ones test."""

from pathlib import Path
from typing import Annotated, ClassVar

import numpy as np
from pydantic import Field

from dhlnn_cli.data.chains import episodes
from dhlnn_cli.data.chains.adjustments import Dividends
from dhlnn_cli.data.chains.chain import Chain
from dhlnn_cli.data.chains.cleaning import cleaned, trades_every_day
from dhlnn_cli.data.chains.format import ChainFormat, Findings
from dhlnn_cli.data.chains.forward_gaps import check_agreement, partings
from dhlnn_cli.data.chains.reader import read_quotes
from dhlnn_cli.data.chains.surface import Surface, surveyed
from dhlnn_cli.data.chains.underlying import with_spots
from dhlnn_cli.data.tables.files import table_files
from dhlnn_cli.errors import UserError, plural
from dhlnn_cli.markets.base import Progress, StepsPerYear
from dhlnn_cli.recorded.base import Replay, WalkedMarket
from dhlnn_cli.recorded.chain_replay import ChainRecording, ChainReplay
from dhlnn_cli.recorded.recording import Recording
from dhlnn_cli.schema import Number, Several, settings

TRUSTED_STRETCHES = 12  # of an episode's length: about a year
MOST_STALE = 0.05


@settings
class Chains(WalkedMarket, ChainFormat):
    name: ClassVar[str] = "chains"
    quotes_options: ClassVar[bool] = True
    defaults: ClassVar[dict[str, float]] = {"cost": 0.001, "aversion": 100, "steps": 20}
    recording_kind: ClassVar[type[Recording]] = ChainRecording
    replay_kind: ClassVar[type[Replay]] = ChainReplay

    deltas: Several[Annotated[Number, Field(gt=0, le=1)]] = (0.15, 0.6)
    dividends: Several[str] = ()
    steps_per_year: StepsPerYear | None = None

    def __post_init__(self) -> None:
        if len(self.deltas) != 2 or self.deltas[0] >= self.deltas[1]:
            raise UserError("market.deltas takes a lower and a higher size, such as [0.15,0.6].")
        self._cash_dividends()

    def _cash_dividends(self) -> Dividends:
        try:
            pairs = (entry.split(":") for entry in self.dividends)
            found = [(np.datetime64(day.strip(), "D"), float(cash)) for day, cash in pairs]
            if all(0 <= cash < np.inf and not np.isnat(day) for day, cash in found):
                return {day: sum(x for other, x in found if other == day) for day, _ in found}
        except ValueError:
            pass
        raise UserError(
            "market.dividends takes ex-dates with the cash for one share, such as"
            " 'market.dividends=[2024-03-15:0.24]'."
        )

    @property
    def cache_key(self) -> "Chains":
        return self  # the rates set the volatilities

    def _underlying_files(self) -> list[Path]:
        return table_files(Path(self.underlying)) if self.underlying else []

    def _chain_files(self) -> list[Path]:
        if not self.path:
            raise UserError("market=chains needs market.path: a table of quotes, or a folder.")
        files, others = table_files(Path(self.path)), self._underlying_files()
        return [file for file in files if file not in others] or files

    def files(self) -> list[Path]:
        return self._chain_files() + self._underlying_files()

    def surveyed(self, findings: Findings) -> tuple[Chain, Surface, Dividends]:
        """Read and clean the quotes, and work out their forwards and volatilities."""
        read = read_quotes(Path(str(self.path)), self._chain_files(), self, findings)
        quotes = with_spots(read, self, findings)
        chain, dividends = cleaned(quotes, self._cash_dividends(), findings)
        return *surveyed(chain, self.rate, self.dividend, findings), dividends

    def record(self, files: list[Path], steps: int, progress: Progress | None) -> Recording:
        chain, surface, dividends = self.surveyed(findings := Findings())
        days = chain.days
        cuts = self._first_test_days(days, steps)
        check_agreement(chain, surface)
        received = _received(chain, dividends)
        apart = partings(chain, surface, received, findings)

        rows = episodes.first_rows(chain, surface, steps, self.deltas)
        # An episode that straddles the only cut belongs to neither side.
        rows = rows[(chain.day[rows] >= cuts[0]) | (chain.day[rows] + steps < cuts[-1])]
        starts = chain.day[rows]
        self._check_counts(starts, cuts, steps, days)
        calls = surface.sound & (chain.quotes.sign > 0)
        hedges = episodes.nearest_the_money(chain, surface, calls, days[steps:])
        marks = episodes.marks_from(
            chain, surface, np.append(rows, hedges[hedges >= 0]), steps, self.rate
        )
        _count_stale_marks(marks, findings)
        hedge_marks = np.full(len(hedges), -1)
        hedge_marks[hedges >= 0] = marks.starts[len(rows) :]
        level, smiles = episodes.smiles_of(chain, surface)
        prices = chain.spots * np.exp(received.cumsum())
        per_year = self.steps_per_year or (365 if trades_every_day(days) else 252)
        return ChainRecording(
            prices=prices,
            volatility=level,
            starts=starts,
            held_out=starts >= cuts[0],
            periods=np.maximum(starts - cuts[0], 0),
            half_spread=np.empty(0),
            dt=1 / per_year,
            block_length=2 * steps,
            notes=[*findings.notes, self._describe(chain, days[cuts[0]])],
            warnings=[*_too_short(days, steps), *findings.warnings],
            implied=True,
            dates=days,
            settled=days[starts + steps],
            cuts=days[cuts],
            flaws=np.array(findings.flaws, str),
            spots=chain.spots,
            training_prices=prices * np.exp(apart.cumsum()),
            marks=marks.table,
            option_marks=marks.starts[: len(rows)],
            hedge_marks=hedge_marks,
            expiries=chain.quotes.expiry[rows],
            strikes=chain.quotes.strike[rows],
            smiles=smiles,
            futures=np.array(chain.futures),
        )

    def _first_test_days(self, days: np.ndarray, steps: int) -> np.ndarray:
        """Return the first test day of each fold. They share out the last of the dates on which an
        episode can start."""

        def cut(count: int) -> int:
            return min(round((count - steps) * (1 - self.test_fraction)), count - steps - 1)

        if cut(len(days)) <= steps or len(days) - steps - cut(len(days)) < self.folds:
            needed = steps + max(
                (steps + 1) / (1 - self.test_fraction), self.folds / self.test_fraction
            )
            raise UserError(
                f"{self.path} has too few dates: {len(days):,} with prices, from {days[0]} to"
                f" {days[-1]}. Episodes of {steps} steps need about {needed + 1:,.0f} to train and"
                " test. Add dates, or lower option.steps, market.test_fraction or market.folds."
            )
        first = cut(len(days))
        return first + self._share_out(len(days) - steps - first)

    def _check_counts(
        self, starts: np.ndarray, cuts: np.ndarray, steps: int, days: np.ndarray
    ) -> None:
        tested = self._tested_in_each(cuts, starts)
        if (starts + steps < cuts[0]).sum() >= 2 and tested.min() >= 2:
            return
        side = "to train on before" if tested.min() >= 2 else "to test from"
        date = days[cuts[tested.argmin() * (tested.min() < 2)]]
        raise UserError(
            f"{self.path} has too few episodes {side} {date}."
            f" One needs a delta within market.deltas, and an expiry {episodes.DAYS_TO_SPARE} days"
            f" or more after its {steps} steps. Widen those deltas, or lower option.steps."
        )

    def _describe(self, chain: Chain, cut: np.datetime64) -> str:
        days = chain.days
        return (
            f"{len(chain.day):,} quotes on {len(days):,} dates, from {days[0]} to {days[-1]}. Test"
            f" episodes start on or after {cut}{self._walk}."
        )


def _received(chain: Chain, dividends: Dividends) -> np.ndarray:
    """Return the log return that dividends add on each date. A share stands for their
    reinvestment."""
    cash = np.zeros(len(chain.days) + 1)
    for day, amount in dividends.items():
        cash[np.searchsorted(chain.days, day)] += amount
    cash[0] = 0
    received: np.ndarray = np.log1p(cash[:-1] / chain.spots)
    return received


def _count_stale_marks(marks: episodes.Marks, findings: Findings) -> None:
    stale = marks.table[episodes.MARK_FIELDS.index("quoted")] == 0
    text = (
        f"On {plural(int(stale.sum()), 'day')} of {len(stale):,}, a contract that is held has no"
        " usable quote, and is marked at its last volatility."
    )
    if stale.mean() > MOST_STALE:
        findings.warnings.insert(0, f"{text} That hides much of its risk. Give a fuller chain.")
    elif stale.any():
        findings.note(text)


def _too_short(days: np.ndarray, steps: int) -> list[str]:
    return [
        f"{len(days):,} dates hold only {len(days) // steps} episodes that do not overlap, which is"
        " too short to trust the training or the figures. Add dates."
    ] * (len(days) < TRUSTED_STRETCHES * steps)
