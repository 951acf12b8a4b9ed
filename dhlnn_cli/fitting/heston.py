"""Heston's model on one day of a chain, by least squares in implied volatility."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.optimize import least_squares

from dhlnn_cli.black import black_value, implied_deviation
from dhlnn_cli.data.chains.cleaning import trades_every_day
from dhlnn_cli.data.chains.format import Findings
from dhlnn_cli.errors import UserError, first_few
from dhlnn_cli.fitting.result import Fit, standard_errors
from dhlnn_cli.markets.heston_values import VarianceProcess
from dhlnn_cli.recorded.chains import Chains

NAMES = ("volatility", "kappa", "theta", "vol_of_vol", "rho")
LOWEST, HIGHEST = (0.01, 0.05, 1e-4, 0.01, -0.99), (4.0, 50.0, 16.0, 10.0, 0.99)
LIVES, LEAST_DELTA = (7 / 365, 2.0), 0.05  # nearer expiries and far wings are mostly ticks
FEWEST_QUOTES, MOST_QUOTES = 10, 1500
NODES, EVALUATIONS = 96, 200
POOR = 0.02  # of volatility, as a root mean square


@dataclass(frozen=True)
class Smile:
    """One day's options out of the money: their strikes over the forward, years and volatility."""

    ratios: np.ndarray
    years: np.ndarray
    volatilities: np.ndarray

    def of_model(self, values: np.ndarray) -> np.ndarray:
        """Return the model's volatilities: by Lewis's integral, beyond Black's value."""
        start, kappa, theta, xi, rho = map(float, values)
        process, logs = VarianceProcess(start**2, kappa, theta, xi, rho), np.log(self.ratios)
        points, weights = np.polynomial.legendre.leggauss(NODES)
        time_values, variance = np.empty_like(logs), torch.tensor(start**2, device="cpu").double()
        for life in np.unique(self.years).tolist():
            rows = self.years == life
            total = float(process.expected_total(variance, variance.new_tensor(life)))
            # The nodes crowd near zero, since the integrand's tail is long but thin.
            reach = 40 / math.sqrt(total)
            u, du = reach * ((points + 1) / 2) ** 2, reach * (points + 1) / 2 * weights
            own = process.log_characteristic(torch.from_numpy(u), variance, life).exp().numpy()
            gap = (np.exp(-total * (u**2 + 0.25) / 2) - own) / (u**2 + 0.25)
            waves = (np.exp(-1j * np.outer(logs[rows], u)) * gap).real @ du / math.pi
            ratios, signs = self.ratios[rows], np.where(logs[rows] > 0, 1, -1)
            black = black_value(1.0, ratios, np.array(math.sqrt(total)), signs)
            time_values[rows] = black / np.sqrt(ratios) + waves
        possible = time_values.clip(1e-10, 0.99 * np.exp(-np.abs(logs) / 2))
        volatilities: np.ndarray = implied_deviation(np.abs(logs), possible) / np.sqrt(self.years)
        return volatilities


def fit_chain(reader: Chains, until: np.datetime64) -> tuple[Fit, Smile]:
    """Fit the last day up to `until` that has enough quotes."""
    chain, surface, _ = reader.surveyed(findings := Findings())
    if (last := int(np.searchsorted(chain.days, until, "right")) - 1) < 0:
        raise UserError(f"{reader.path} starts on {chain.days[0]}. Give a later until.")
    quotes, size = chain.quotes, np.abs(surface.delta)
    ratios, years = quotes.strike / surface.forward, quotes.years
    usable = surface.sound & (years >= LIVES[0]) & (years <= LIVES[1])
    usable &= (size >= LEAST_DELTA) & (size <= 1 - LEAST_DELTA)
    if np.ptp(quotes.sign):  # a chain of calls alone has only those in the money at low strikes
        usable &= (ratios >= 1) == (quotes.sign > 0)
    for at in range(last, -1, -1):
        rows = np.flatnonzero(usable & (chain.day == at))
        if (expiries := len(np.unique(years[rows]))) > 1 and len(rows) >= FEWEST_QUOTES:
            break
    else:
        raise UserError(
            f"{reader.path} has too few rows on {chain.days[last]} and on any day before. A fit"
            f" needs {FEWEST_QUOTES} usable quotes in two expiries, from a week to two years ahead."
            " Give a fuller chain."
        )
    rows, day = rows[:: 1 + len(rows) // MOST_QUOTES], chain.days[at]
    smile = Smile(ratios[rows], years[rows], surface.volatility[rows].astype(float))
    fit = fit_heston(smile)
    fit.keys |= {"rate": reader.rate, "dividend": reader.dividend, "fitted_until": str(day)}
    daily = len(chain.days) > 7 and trades_every_day(chain.days)
    fit.keys["steps_per_year"] = reader.steps_per_year or (365.0 if daily else 252.0)
    fit.notes[:0] = [*findings.notes, f"{len(rows):,} quotes in {expiries} expiries on {day}."]
    fit.warnings += first_few(findings.warnings)
    return fit, smile


def fit_heston(smile: Smile) -> Fit:
    def misses(values: np.ndarray) -> np.ndarray:
        return smile.of_model(values) - smile.volatilities

    near = np.abs(np.log(smile.ratios)) / np.sqrt(smile.years)
    level = float(np.median(smile.volatilities[near <= np.median(near)]).clip(0.02, 3))
    tries = (
        least_squares(
            misses,
            [level, kappa, level**2, min(spread * level, 9), -0.5],
            bounds=(LOWEST, HIGHEST),
            x_scale=np.array([level, 5, level**2, 5 * level, 1]),
            diff_step=[1e-5] * len(NAMES),
            max_nfev=EVALUATIONS,
        )
        for kappa, spread in ((1, 2), (6, 6))
    )
    best = min(tries, key=lambda one: (not one.success, one.cost))
    noise = max(2 * best.cost / (len(best.fun) - len(NAMES)), 1e-20)
    slopes = np.asarray(best.jac)
    errors = standard_errors(slopes.T @ slopes / noise)
    if not best.success or errors is None:
        raise UserError(
            "The fit of market=heston does not converge, since this day's quotes do not pin its"
            " five keys down, as when the smile is flat. Choose another day with until, or give"
            " more strikes and expiries."
        )
    miss = math.sqrt(2 * best.cost / len(best.fun))
    fit = Fit(dict(zip(NAMES, best.x, strict=True)), dict(zip(NAMES, errors, strict=True)))
    fit.notes.append(
        f"The model misses the quotes by {100 * miss:.2f} points of volatility, as a root mean"
        " square. The errors take those misses as independent, and so are too small if they follow"
        " a pattern."
    )
    fit.warnings += [
        f"{name} is at the edge of what the fit allows, so these quotes do not pin it down."
        for name, value, *ends in zip(NAMES, best.x, LOWEST, HIGHEST, strict=True)
        if np.isclose(value, ends, rtol=0.01).any()
    ]
    fit.warnings += ["Heston's model fits this day poorly. See the figure."] * (miss > POOR)
    return fit
