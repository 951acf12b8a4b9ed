"""A test is taken apart by asset, and on recorded prices by volatility, date and window."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.dates import show_date
from dhlnn_cli.evaluation.backtest import Backtest
from dhlnn_cli.evaluation.resampling import BlockBootstrap
from dhlnn_cli.evaluation.scores import MEASURES, Score, score
from dhlnn_cli.problem.measures.entropic import (
    entropic_loss,
    entropic_weights,
)
from dhlnn_cli.problem.measures.shortfall import expected_shortfall
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.recorded.base import Replay
from dhlnn_cli.training.experiment import Experiment

Row = dict[str, Any]
WORST_WINDOWS = 100
SPANS = 20  # about: each lies within one fold


@dataclass(frozen=True)
class Breakdown:
    """`keys` has each method's key in `test`."""

    test: Backtest
    keys: Mapping[str, Hashable]
    experiment: Experiment
    source: Replay

    def tables(self, shown: list[str]) -> dict[str, list[Row]]:
        """Return the rows of each file that the market has, under the file's stem."""
        found = {"quartiles": self.by_quartile(shown), "worst": self.worst_windows(shown)}
        if len(self.source.recording.cuts):
            found |= {"folds": self.by_fold(), "leads": self.by_span()}
        flaws, columns = self.source.recording.flaws, self.source.recording.flaw_columns
        found["flaws"] = (dict(zip(columns, row, strict=True)) for row in flaws.tolist())
        return {name: rows for name, entries in found.items() if (rows := list(entries))}

    @property
    def _windows(self) -> np.ndarray:
        assert self.test.windows is not None
        return self.test.windows.numpy()

    def _scores(self, members: Tensor, names: list[str]) -> dict[str, Score]:
        assert self.test.periods is not None
        periods, seed = self.test.periods[members], self.experiment.seed
        resampler = BlockBootstrap(periods, self.source.recording.block_length, seed)
        outcomes = {name: self.test.outcomes[self.keys[name]].select(members) for name in names}
        return {
            name: score(outcome, self.experiment.risk, resampler, 0)
            for name, outcome in outcomes.items()
        }

    def by_quartile(self, names: list[str]) -> Iterator[Row]:
        """Split the paths by the volatility that is known at their start."""
        volatility = self.test.first_volatility
        quartiles = volatility.argsort(stable=True).tensor_split(4)
        if len(quartiles[-1]) < 2:
            return
        for number, members in enumerate(quartiles, 1):
            low, high = (x.item() for x in volatility[members].aminmax())
            quartile = {"quartile": number, "volatility_from": low, "volatility_to": high}
            for name, scored in self._scores(members, names).items():
                yield {"method": name, **quartile, **scored.figures}

    def by_fold(self) -> Iterator[Row]:
        for place, members in self._stretches(1):
            scores = self._scores(members, list(self.keys))
            for name, scored in scores.items():
                row = {**place, "method": name, **scored.figures}
                for measure in MEASURES:
                    lead = scores["bsdh"].paired[measure] - scored.paired[measure]
                    row |= {f"{measure}_lead": lead.value, f"{measure}_lead_margin": lead.margin}
                yield row

    def by_span(self) -> Iterator[Row]:
        """Return leads over `bsdh` in stretches too short to have an interval."""
        recording, measure = self.source.recording, self.experiment.risk
        blocks = (recording.periods.max() + 1) // recording.block_length
        for place, members in self._stretches(max(min(SPANS, blocks) // len(recording.cuts), 1)):
            losses = {}
            for name, key in self.keys.items():
                pnl = self.test.outcomes[key].pnl[members]
                entropic = entropic_loss(pnl, measure.aversion)
                losses[name] = torch.stack([entropic, expected_shortfall(pnl, measure.es_level)])
            for name, loss in losses.items():
                leads = zip(MEASURES, (losses["bsdh"] - loss).tolist(), strict=True)
                yield {**place, "method": name, **{f"{key}_lead": lead for key, lead in leads}}

    def _stretches(self, per_fold: int) -> Iterator[tuple[Row, Tensor]]:
        """Return runs of the dates on which test windows start, each with the tested ones among
        them."""
        recording, held_out = self.source.recording, self.source.test
        dates, folds = recording.start_dates(held_out), recording.folds_of(held_out)
        tested = recording.start_dates(self._windows)
        for fold in range(len(recording.cuts)):
            of_fold = np.unique(dates[folds == fold])
            for run in np.array_split(of_fold, min(per_fold, len(of_fold))):
                members = np.flatnonzero((tested >= run[0]) & (tested <= run[-1]))
                if len(members) >= 2:
                    span = {"test_from": show_date(run[0]), "test_to": show_date(run[-1])}
                    yield {"fold": fold + 1, **span}, torch.from_numpy(members)

    def worst_windows(self, names: list[str]) -> Iterator[Row]:
        """`share` is a window's weight in the entropic loss. Among several assets, `ticker` is the
        one with the largest move.
        """
        recording = self.source.recording
        for name in names:
            pnl = self.test.outcomes[self.keys[name]].pnl
            worst = pnl.argsort(stable=True)[:WORST_WINDOWS]
            windows = self._windows[worst.numpy()]
            rows = recording.rows(windows, self.source.steps)
            prices = recording.prices[np.add.outer(recording.offsets, rows)]
            ratios = prices[:, 1:] / prices[:, :-1]
            wildest = np.abs(np.log(ratios)).max(1).argmax(0)
            ratios = np.take_along_axis(ratios, wildest[None, None], 0)[0]
            largest = np.abs(np.log(ratios)).argmax(0), np.arange(len(windows))
            columns: dict[str, Any] = {
                **({"ticker": recording.names[wildest]} if len(prices) > 1 else {}),
                **recording.labels(windows),
                "pnl": pnl[worst].tolist(),
                "share": entropic_weights(pnl, self.experiment.risk.aversion)[worst].tolist(),
                "largest_move": ratios[largest] - 1,
            }
            if len(recording.dates):
                columns["largest_move_date"] = map(show_date, recording.dates[rows[1:][largest]])
            for values in zip(*columns.values(), strict=True):
                yield {"method": name, **dict(zip(columns, values, strict=True))}


def by_asset(
    test: Backtest, keys: Mapping[str, Hashable], problem: Problem, volatility: float
) -> list[Row]:
    """Return the rows of `assets.csv`, whose figures are means over the paths."""
    rows = []
    for name, key in keys.items():
        by_stock = test.outcomes[key].by_stock
        assert by_stock is not None
        for stock, figures in zip(problem.stocks, by_stock.T.tolist(), strict=True):
            place = {"method": name, "test_volatility": volatility, "asset": stock.ticker}
            named = zip(("turnover", "trades", "mean_cost"), figures, strict=True)
            rows.append({**place, "cost": stock.cost, **dict(named)})
    return rows
