"""A call's or a put's value, delta, gamma and exercise along paths, by formula or from its grid.

The grid's rows are kept on the lattice's price axis. There the delta hardly depends on the
volatility, so a few grids serve a market whose volatility moves.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.black import black, normal_cdf, normal_pdf
from dhlnn_cli.options.greeks import saturated, squashed
from dhlnn_cli.options.grid import GridRow, Vanilla, first_row, rows_backward

CELLS = 512
VOLATILITY_SPACING = 0.1  # in its logarithm
CALMEST = 0.25  # of a volatility: a slope takes it no lower
FAINT = 1e-12  # a smaller gain from exercise is rounding, and a smaller Greek a slow subnormal


@dataclass(frozen=True)
class Tables:
    """By step and cell, the `delta` at the cell's start, its `rise` across it, and the `gamma`.

    The holder exercises between each step's two `bounds` of the moneyness.
    """

    delta: Tensor
    rise: Tensor
    gamma: Tensor
    bounds: Tensor
    exercise_rows: frozenset[int]


def _axis(option: Vanilla, volatility: float | Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """Return a and b of the moneyness d = a + b log P, for the rows of `like`."""
    offset, root_years = _by_row(option)[:, : len(like), None].to(like)
    deviation = (volatility * root_years).clamp_min(1e-12)
    return offset / deviation + deviation / 2, 1 / deviation


@lru_cache(maxsize=256)
def _by_row(option: Vanilla) -> Tensor:
    """Return the log of the forward over the strike at a price of 1, and the root of the years
    left."""
    offset = np.log(option.growth / (1 + option.cash_to_come))
    return torch.from_numpy(np.stack([offset, np.sqrt(option.variance_years)]))


@lru_cache(maxsize=256)
def _tables(option: Vanilla, volatility: float) -> Tables:
    like = torch.empty(len(option.timetable.cash), dtype=torch.float64, device="cpu")
    offsets, slopes = (one[:, 0].numpy()[::-1] for one in _axis(option, volatility, like))
    shares = np.linspace(0, 1, CELLS + 1).clip(1e-4, 1 - 1e-4)
    moneyness, greeks, bounds = 1.5 * np.log(shares / (1 - shares)), [], []
    for row, offset, slope in zip(
        rows_backward(option, volatility, between_rows=True), offsets, slopes, strict=True
    ):
        nodes, (delta, gamma) = offset + slope * np.log(row.prices), row.slopes
        greeks.append([np.interp(moneyness, nodes, one) for one in (delta, gamma * row.prices)])
    # Paths can exercise only on their rows, so they follow the boundary that is best for that.
    if option.may_end_early:
        bounds = [_exercised(row) for row in rows_backward(option, volatility, between_rows=False)]
    limits = offsets[:, None] + slopes[:, None] * np.array(bounds or [(math.inf, math.inf)])
    table = torch.from_numpy(np.array(greeks[::-1]))
    deltas, gammas = table.masked_fill_(table.abs() < 1e3 * FAINT, 0).unbind(1)
    return Tables(
        delta=deltas[:, :-1].float(),
        rise=deltas.diff().float(),
        gamma=gammas[:, :-1].lerp(gammas[:, 1:], 0.5).float(),
        bounds=torch.from_numpy(limits[::-1].copy()),
        exercise_rows=frozenset(np.flatnonzero(limits[::-1, 0] < math.inf).tolist()),
    )


def _exercised(row: GridRow) -> tuple[float, float]:
    """Return the log prices between which exercise is best. They are infinite at the grid's
    ends."""
    gain, places = row.exercised - row.held - FAINT, np.log(row.prices)
    (best,) = np.nonzero((gain > 0) & (row.exercised > 0))
    if not len(best):
        return math.inf, math.inf

    def edge(inside: int, direction: int) -> float:
        if not 0 <= (outside := inside + direction) < len(gain):
            return direction * math.inf
        return float(np.interp(0, gain[[outside, inside]], places[[outside, inside]]))

    return edge(best[0], -1), edge(best[-1], 1)


@lru_cache(maxsize=256)
def _first_row(option: Vanilla, volatility: float) -> GridRow:
    return first_row(option, volatility, between_rows=False)


def _grids(volatility: Tensor) -> tuple[list[float], Tensor]:
    """Return the volatilities to solve for, and each point's place among them."""
    first = volatility[0]
    # Six digits undo float32. Where the paths start alike, they are valued exactly.
    anchor = float(f"{first[0].item():.6g}") if first.min() == first.max() else 1.0
    if volatility.numel() == 1:
        return [anchor], torch.zeros_like(volatility)
    place = (volatility.nan_to_num(1).clamp(min(anchor, 0.01), 10) / anchor).log_()
    place = place.div_(VOLATILITY_SPACING).round_(decimals=4)
    nodes = range(math.floor(place.min()), math.ceil(place.max()) + 1)
    return [anchor * math.exp(VOLATILITY_SPACING * node) for node in nodes], place - nodes[0]


def value_on_rows(option: Vanilla, prices: Tensor, volatility: Tensor) -> Tensor:
    """Return the value on the first row, [n_paths], for a holder who can exercise on each later
    one."""
    if option.has_formula:
        deviation = volatility * math.sqrt(option.variance_years[0])
        value = black(prices.double() * option.growth[0], 1.0, deviation.double(), option.sign)
        return value.to(prices) * option.strike * math.exp(-option.rate * option.interest_years[0])
    volatilities, place = _grids(volatility[None])
    total, at = torch.zeros_like(prices), prices.cpu().double().numpy()
    for node, one in enumerate(volatilities):
        weight = (1 - (place[0] - node).abs()).clamp_min(0)
        total += weight * prices.new_tensor(_first_row(option, one).value(at))
    return total.maximum(prices - option.strike) if option.on_eve else total


@dataclass(frozen=True)
class Valuation:
    """An unexercised option along `log_prices` [rows, n_paths].

    It is solved at the volatilities of any given `grids`, and else at those that the paths need.
    """

    option: Vanilla
    log_prices: Tensor
    volatility: Tensor
    grids: tuple[float, ...] = ()
    drawn_volatility: Tensor | None = None
    """The same on the CPU, where choosing the grids by it stalls no GPU."""

    @cached_property
    def _line(self) -> tuple[Tensor, Tensor]:
        return _axis(self.option, self.volatility, self.log_prices)

    @cached_property
    def _moneyness(self) -> Tensor:
        offset, slope = self._line
        return saturated((self.log_prices * slope).add_(offset))

    @cached_property
    def moneyness_input(self) -> Tensor:
        return squashed(self._moneyness)

    @cached_property
    def _cells(self) -> tuple[Tensor, Tensor]:
        place = self.moneyness_input * CELLS
        return place.long(), place.frac_()

    @cached_property
    def _solved(self) -> tuple[list[Tables], Tensor]:
        """Return the tables, and each point's place among them."""
        if self.grids:
            place = (self.volatility / self.grids[0]).log() / VOLATILITY_SPACING
            volatilities, place = list(self.grids), place.clamp(0, len(self.grids) - 1)
        else:
            drawn = self.volatility if self.drawn_volatility is None else self.drawn_volatility
            volatilities, place = _grids(drawn)
        return [_tables(self.option, one) for one in volatilities], place.to(self.volatility)

    def _read(self, name: str) -> Tensor:
        (tables, place), cell = self._solved, self._cells[0]
        columns = [getattr(one, name)[: len(cell)].to(self.log_prices) for one in tables]
        if len(columns) == 1:
            return columns[0].gather(1, cell)
        rows = torch.cat(columns, 1)
        below = place.floor().clamp_max_(len(tables) - 2)
        cell = cell + CELLS * below.long()
        return rows.gather(1, cell).lerp_(rows[:, CELLS:].gather(1, cell), place - below)

    def _yield_left(self) -> Tensor:
        years = self.option.interest_years[: len(self.log_prices), None]
        return self.log_prices.new_tensor(np.exp(-self.option.dividend * years))

    def delta(self) -> Tensor:
        if not self.option.has_formula:
            return self._read("delta").addcmul_(self._read("rise"), self._cells[1])
        return self._black_delta()

    def _black_delta(self) -> Tensor:
        sign = self.option.sign
        return normal_cdf(sign * self._moneyness).mul_(sign * self._yield_left())

    def black_vega(self) -> Tensor:
        """Return the vega over the price."""
        return normal_pdf(self._moneyness).mul_(
            self._yield_left() / (self._line[1] * self.volatility)
        )

    def added_delta(self, slope: float) -> Tensor:
        """Return what the delta gains by Black's formula, if the volatility moves by `slope` times
        the log return.

        A volatility that varies along the paths has made that move already.
        """
        if len(self.volatility) > 1:
            return self.black_vega().mul_(slope)
        moved, floor = self.volatility + slope * self.log_prices, CALMEST * self.volatility
        there = replace(self, volatility=moved.maximum(floor))
        added = there.black_vega().mul_(slope).mul_(moved > floor)
        return added.add_(there._black_delta()).sub_(self._black_delta())

    def gamma(self) -> Tensor:
        """Return the gamma times the price."""
        if not self.option.has_formula:
            return self._read("gamma")
        return normal_pdf(self._moneyness).mul_(self._line[1] * self._yield_left())

    @property
    def may_end_early(self) -> bool:
        """Whether it can be exercised. The first row counts only on the eve of a dividend."""
        return self.option.on_eve or (self.option.may_end_early and len(self.log_prices) > 1)

    @cached_property
    def last_row(self) -> Tensor:
        """Return each path's row of exercise, or else the number of rows."""
        like, count, first = self.log_prices, len(self.log_prices), int(not self.option.on_eve)
        if not self.may_end_early:
            return like.new_full(like.shape[1:], count)
        tables, place = self._solved
        low, high = torch.stack([one.bounds[:count].T for one in tables], 2).to(like)
        early = {row for one in tables for row in one.exercise_rows if first <= row < count}
        if not early:
            return like.new_full(like.shape[1:], count)
        rows = torch.tensor(sorted(early), device=like.device)
        if len(tables) > 1:
            nearest = place.round().long().expand_as(like)
            low, high = low.gather(1, nearest), high.gather(1, nearest)
        offset, slope = self._line
        low, high = (((edge - offset) / slope)[rows] for edge in (low, high))
        # In floats throughout, which is several times faster than masks.
        at = like[first:] if len(rows) == count - first else like[rows]
        inside = (at - low).clamp_max_(high - at).sign_()
        return count - inside.mul_((count - rows[:, None]).to(like)).amax(
            0
        ).nan_to_num_().clamp_min_(0)
