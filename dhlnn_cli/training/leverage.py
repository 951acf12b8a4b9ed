"""`policy.leverage`: how far a chain's learned methods follow Hull and White's correction.

The correction helps much on an index, and harms where it is small or rests on a few dates. So
`auto` asks the training dates for both a sizeable gain and a high t.
"""

import math
from dataclasses import replace

import numpy as np

from dhlnn_cli.markets.base import Leverage, Regime
from dhlnn_cli.options.listed_greeks import ListedGreeks
from dhlnn_cli.policies.hull_white import HullWhite, delta_errors
from dhlnn_cli.recorded.base import Replay

GAINS = (0.08, 0.12)  # at which a share begins, and at which it is whole
T_VALUES = (2.0, 2.6)


def measured(source: Replay) -> Leverage:
    """Measure it on a fold's training episodes, with the share that they warrant."""
    paths = HullWhite.sample(source, source.steps)
    coefficients, before = HullWhite.fitted_to(paths), delta_errors(paths)
    after = before - ListedGreeks.of(paths).correction(coefficients) * paths.moves
    saved = before.square() - after.square()
    gain = (saved.sum() / before.square().sum().clamp_min(1e-30)).item()
    # Episodes overlap and one day's contracts move together, so each date counts once.
    dates = source.recording.rows(paths.labels["window"].numpy(), source.steps)[:-1].flatten()
    counts = np.bincount(dates)
    by_date = np.bincount(dates, saved.flatten().numpy())[counts > 0] / counts[counts > 0]
    t = by_date.mean() * math.sqrt(len(by_date) - 1) / max(by_date.std(), 1e-30)
    share = np.interp(gain, GAINS, (0, 1)) * np.interp(t, T_VALUES, (0, 1))
    return Leverage(tuple(coefficients.tolist()), float(share), gain, float(t))


def taken(found: Leverage, asked: float | str) -> Leverage:
    return found if isinstance(asked, str) else replace(found, share=asked)


def leverage_notes(asked: float | str, regimes: list[Regime]) -> list[str]:
    """Return what each fold took, and why."""
    if not (folds := [regime.leverage for regime in regimes if regime.leverage]):
        return []

    def span(name: str, form: str) -> str:
        values = [getattr(fold, name) for fold in folds]
        return " to ".join(dict.fromkeys(format(end(values), form) for end in (min, max)))

    by_fold = ", by fold," * (len({fold.share for fold in folds}) > 1)
    rule = (
        f" A share begins at {GAINS[0]:.0%} and a t of {T_VALUES[0]:g}, and is whole from"
        f" {GAINS[1]:.0%} and {T_VALUES[1]:g}."
    )
    return [
        f"With policy.leverage={asked}, the learned hedge takes{by_fold} {span('share', '.0%')} of"
        " Hull and White's correction to the delta. On the training dates that correction removes"
        f" {span('gain', '.0%')} of the squared daily error, with a t of {span('t', 'z.1f')}."
        + rule
        * (asked == "auto")
    ]
