"""A chain's episodes become paths, whose states hold the contract's quotes and a second hedge's."""

from dataclasses import dataclass, field, replace
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.data.chains.episodes import MARK_FIELDS
from dhlnn_cli.data.chains.format import FLAW_COLUMNS
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.base import Mark
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.recorded.base import Replay
from dhlnn_cli.recorded.recording import ChainView, Recording, nothing


@dataclass(frozen=True)
class ChainRecording(Recording):
    """The observations are the underlying's, one for each date, and a window is an episode.

    For each date:
        prices: with any dividends reinvested. `spots` are as traded.
        training_prices: with the forwards' move where the two part.
        volatility: implied at the money, or NaN.
        hedge_marks: the column of `marks` at which its second hedge starts, or -1.
    For each episode:
        option_marks: that column for its own contract.

    On `futures`, an episode is hedged with its contract's own, which costs nothing to carry.
    """

    flaw_columns: ClassVar[tuple[str, ...]] = FLAW_COLUMNS

    spots: np.ndarray = field(default_factory=nothing)
    training_prices: np.ndarray = field(default_factory=nothing)
    marks: np.ndarray = field(default_factory=nothing)
    option_marks: np.ndarray = field(default_factory=nothing)
    hedge_marks: np.ndarray = field(default_factory=nothing)
    expiries: np.ndarray = field(default_factory=nothing)
    strikes: np.ndarray = field(default_factory=nothing)
    smiles: np.ndarray = field(default_factory=nothing)
    futures: np.ndarray = field(default_factory=nothing)

    def first_volatilities(self, windows: np.ndarray) -> np.ndarray:
        return self.marks[MARK_FIELDS.index("volatility"), self.option_marks[windows]]

    def independent_windows(self, windows: np.ndarray, steps: int) -> float:
        """One day's episodes move together."""
        return len(np.unique(self.starts[windows])) / steps

    def labels(self, windows: np.ndarray) -> dict[str, np.ndarray]:
        is_call = self.marks[MARK_FIELDS.index("sign"), self.option_marks[windows]] > 0
        return {
            "date": self.start_dates(windows).astype(str),
            "expiry": self.expiries[windows].astype(str),
            "strike": self.strikes[windows],
            "side": np.where(is_call, "call", "put"),
        }

    def beside_a_hedge(self) -> "ChainRecording":
        """Keep only the episodes that have a second hedge."""
        kept = self.hedge_marks[self.starts] >= 0
        names = "starts held_out periods settled option_marks expiries strikes".split()
        note = f"{(~kept).sum():,} episodes are left out, since no call outlives them."
        notes = self.notes + [note] * (not kept.all())
        fewer = replace(self, notes=notes, **{name: getattr(self, name)[kept] for name in names})
        tested = np.bincount(fewer.folds_of(np.flatnonzero(fewer.held_out)), None, len(self.cuts))
        if min(len(fewer.training_windows(0)), tested.min()) < 2:
            raise UserError(
                "The chain has too few calls that outlive an episode, so it has no second hedge."
                " Add the calls, or set hedge_with=none."
            )
        return fewer


class ChainReplay(Replay):
    """Its states are `prices`, `strike`, `sign`, `years`, `volatility` and `carry`, each after
    `option_` or `hedge_`. The carry is the forward over the price, and money is in first prices.
    """

    recording: ChainRecording
    has_hedge = False

    @property
    def view(self) -> ChainView:
        recording = self.recording
        return ChainView(
            recording.dates, recording.volatility, recording.smiles, recording.cuts[:1]
        )

    def _paths(self, windows: np.ndarray, training: bool = False, fold: int = 0) -> Paths:
        recording, days = self.recording, self.recording.rows(windows, self.steps)
        prices = (recording.training_prices if training else recording.prices)[days]
        ahead = np.arange(self.steps + 1)[:, None]
        basis = recording.marks[MARK_FIELDS.index("basis"), recording.option_marks[windows] + ahead]
        prices, unit = prices * basis / (prices[0] * basis[0]), recording.spots[days[0]] * basis[0]

        def tensor(values: np.ndarray) -> Tensor:
            return torch.from_numpy(np.ascontiguousarray(values, np.float32))

        def states(prefix: str, first: np.ndarray) -> dict[str, Tensor]:
            columns = first + ahead
            rows = dict(zip(MARK_FIELDS, recording.marks, strict=True))
            marks = {name: rows[name][columns] for name in MARK_FIELDS[:-2]}
            found = {
                "prices": marks["price"] / unit,
                "strike": marks["strike"][:-1] / unit,
                "sign": marks["sign"][:1],
                "years": marks["years"][:-1],
                "volatility": marks["volatility"][:-1],
                "carry": (marks["forward"] / (unit * prices))[:-1],
            }
            if prefix == "hedge":
                discount = np.exp(-self.terms.rate * recording.dt * np.arange(len(days)))[:, None]
                found["prices"] *= discount
                found["half_spread"] = marks["half_spread"] / unit * discount
            return {f"{prefix}_{name}": tensor(values) for name, values in found.items()}

        quoted = states("option", recording.option_marks[windows])
        quoted |= states("hedge", recording.hedge_marks[days[0]]) if self.has_hedge else {}
        terms, labels = replace(self.terms, implied=True), self._labels(windows, fold)
        terms = replace(terms, dividend=terms.rate) if recording.futures else terms
        return Paths(
            tensor(prices), quoted["option_volatility"], recording.dt, 0.0, terms, quoted, labels
        )

    def with_hedge(self, mark: Mark) -> "ChainReplay":
        recording = self.recording.beside_a_hedge()
        return _BesideAHedge(recording, self.steps, self.fingerprint, self.terms)


class _BesideAHedge(ChainReplay):
    has_hedge = True
