"""A figure of a fitted market beside its data."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from scipy.special import ndtri

from dhlnn_cli import seeds
from dhlnn_cli.fitting.heston import NAMES, Smile
from dhlnn_cli.fitting.market import Fitted
from dhlnn_cli.fitting.returns import Returns
from dhlnn_cli.reports.style import colour, panels, set_title

HISTORIES, LONGEST, LAGS = 200, 5000, 50
MOST_SMILES = 6


def draw_fit(path: Path, fitted: Fitted) -> None:
    if isinstance(fitted.data, Smile):
        _draw_smiles(path, fitted, fitted.data)
    else:
        _draw_returns(path, fitted, fitted.data)


def _autocorrelation(squares: np.ndarray, lags: np.ndarray) -> np.ndarray:
    centred = squares - squares.mean(0)
    products = np.stack([(centred[lag:] * centred[:-lag]).sum(0) for lag in lags])
    found: np.ndarray = products / np.square(centred).sum(0)
    return found


def _beside(axes: Axes, x: np.ndarray, data: np.ndarray, model: np.ndarray, name: str) -> None:
    low, middle, high = np.quantile(model, [0.025, 0.5, 0.975], 1)
    shade = colour("dhlnn")
    axes.fill_between(x, low, high, color=shade, alpha=0.2, label=f"95% of histories from {name}")
    axes.plot(x, middle, color=shade, label="their median")
    axes.plot(x, data, "k.", ms=4, label="the data")


def _draw_returns(path: Path, fitted: Fitted, returns: Returns) -> None:
    """The model's histories are as long as the data's, so they show what chance alone gives."""
    market, values = fitted.market, returns.values[0]
    steps = min(len(values), LONGEST)
    paths = market.simulate(HISTORIES, steps, seeds.generator(0, seeds.Stream.PILOT))
    drawn = paths.prices.double().clamp(1e-37, 1e37).log().diff(dim=0).numpy()
    tail = np.geomspace(1 / steps, 0.5, 25)
    levels, lags = np.append(tail, 1 - tail[-2::-1]), np.arange(1, min(LAGS, steps // 4) + 1)
    title = f"market={market.name} beside the returns of {returns.names[0]}, until {returns.last}"
    with panels(path, 2, 2, title) as (left, right):
        quantiles = (100 * np.quantile(one, levels, 0) for one in (values, drawn))
        _beside(left, ndtri(levels), next(quantiles), next(quantiles), market.name)
        left.set(xlabel="the normal quantile", ylabel="log return, %")
        set_title(left, "Quantiles: a normal law is a straight line")
        clustering = (_autocorrelation(np.square(one), lags) for one in (values, drawn))
        _beside(right, lags, next(clustering), next(clustering), market.name)
        right.set(xlabel="lag in steps", ylabel="autocorrelation")
        set_title(right, "Squared returns: how volatility clusters")


def _draw_smiles(path: Path, fitted: Fitted, smile: Smile) -> None:
    model = smile.of_model(np.array([fitted.fit.keys[name] for name in NAMES]))
    lives = np.unique(smile.years)
    lives = lives[np.unique(np.linspace(0, len(lives) - 1, MOST_SMILES).round().astype(int))]
    title = f"market=heston beside the quotes of {fitted.market.fitted_until}"
    with panels(path, len(lives), 3, title) as all_axes:
        for axes, life in zip(all_axes, lives, strict=True):
            rows = np.flatnonzero(smile.years == life)
            rows = rows[smile.ratios[rows].argsort()]
            ratios = smile.ratios[rows]
            axes.plot(ratios, 100 * model[rows], color=colour("dhlnn"), label="heston")
            axes.plot(ratios, 100 * smile.volatilities[rows], "k.", ms=4, label="the quotes")
            axes.set(xlabel="strike over the forward", ylabel="implied volatility, %")
            set_title(axes, f"{365 * life:.0f} days to expiry")
