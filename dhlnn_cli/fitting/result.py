"""What is asked of a fit, and what it finds."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from dhlnn_cli.errors import UserError
from dhlnn_cli.schema import settings


@settings
class FitKeys:
    market: Literal["gbm", "merton", "correlated", "garch", "heston"] = "garch"
    until: str | None = None
    drift: bool = False
    out: str | None = None
    format: Literal["text", "json"] = "text"

    def __post_init__(self) -> None:
        if self.drift and self.market in ("heston", "correlated"):
            raise UserError(f"No drift is fitted for market={self.market}. Remove drift.")

    @property
    def last_day(self) -> np.datetime64:
        try:
            day = np.datetime64(self.until or "9999-12-31")
        except ValueError:
            day = np.datetime64("NaT")
        if day.dtype != "M8[D]":
            raise UserError(f"until={self.until} is no day. Write it as in until=2015-12-31.")
        return day


@dataclass
class Fit:
    """A market's `keys`, and the `errors` of those that were estimated.

    `drift` has the key of any drift, with its value and its standard error. `ranges` are those
    that would give training the states that the data had.
    """

    keys: dict[str, Any]
    errors: dict[str, Any]
    drift: tuple[str, float, float] | None = None
    ranges: dict[str, list[float]] | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def standard_errors(information: np.ndarray) -> np.ndarray | None:
    """Return them from the curvature of a fit, or None unless that has a strict minimum."""
    if not (np.isfinite(information).all() and (np.diag(information) > 0).all()):
        return None
    scale = np.sqrt(np.diag(information))
    unit = information / np.outer(scale, scale)
    if np.linalg.eigvalsh(unit)[0] < 1e-12:
        return None
    errors: np.ndarray = np.sqrt(np.diag(np.linalg.inv(unit))) / scale
    return errors
