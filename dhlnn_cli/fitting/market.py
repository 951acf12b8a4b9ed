"""From a file and some keys to a fitted market."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from dhlnn_cli.data.chains.format import ChainFormat
from dhlnn_cli.data.prices.series import PriceFormat
from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.fitting.garch import fit_garch
from dhlnn_cli.fitting.heston import Smile, fit_chain
from dhlnn_cli.fitting.likelihood import fit_correlated, fit_gbm, fit_merton
from dhlnn_cli.fitting.result import Fit, FitKeys
from dhlnn_cli.fitting.returns import Returns, read_returns
from dhlnn_cli.markets.base import Market, SimulatedMarket
from dhlnn_cli.markets.garch import Garch
from dhlnn_cli.recorded.chains import Chains
from dhlnn_cli.recorded.prices import Prices
from dhlnn_cli.schema import build, build_named

INDEPENDENT = {"gbm": fit_gbm, "merton": fit_merton, "correlated": fit_correlated}
DIGITS = 6


@dataclass(frozen=True)
class Fitted:
    """A fit, the market that has its keys, and the data that it saw."""

    fit: Fit
    market: SimulatedMarket
    data: Returns | Smile


def fitted(file: Path, keys: FitKeys, given: Mapping[str, Any]) -> Fitted:
    """`given` has the keys under `market`, which mostly say how the file is to be read."""
    name, until, given = keys.market, keys.last_day, dict(given)
    known = [one.name for one in fields(ChainFormat if name == "heston" else PriceFormat)]
    known += ["rate", "dividend", "dividends", "steps_per_year"] if name == "heston" else []
    known += ["keep_spikes"] * (name != "heston") + ["shocks"] * (name == "garch")
    for key in given.keys() - set(known):
        raise UserError(f"A fit of market={name} takes no market.{key}. {suggestion(key, known)}")
    data: Returns | Smile
    if name == "heston":
        fit, data = fit_chain(build(Chains, {**given, "path": str(file)}, "market."), until)
    else:
        shocks = build(Garch, {"shocks": given.pop("shocks", "normal")}, "market.").shocks
        data = read_returns(build(Prices, {**given, "path": str(file)}, "market."), name, until)
        fit = fit_garch(data, shocks) if name == "garch" else INDEPENDENT[name](data)
        fit.keys |= {"steps_per_year": data.per_year, "fitted_until": data.last}
        fit.notes[:0], fit.warnings[:0] = data.notes, data.warnings
    if fit.drift:
        key, value, error = fit.drift
        fit.drift = key, plain(value, DIGITS), plain(error, 3) or 0.0
        if keys.drift:
            fit.keys[key], fit.errors[key] = value, error
    # A correlation of many assets may be nearly singular, and so keeps more digits.
    fit.keys = {
        key: plain(one, DIGITS + 4 * (key == "correlation")) for key, one in fit.keys.items()
    }
    fit.errors = {key: plain(one, 3) for key, one in fit.errors.items()}
    try:
        return Fitted(fit, build_named(Market, {"name": name, **fit.keys}, "market"), data)
    except UserError as error:
        raise UserError(
            f"The fit gives a market that cannot be simulated, so check the prices. {error}"
        ) from None


def plain(value: Any, digits: int) -> Any:
    """Return it as YAML and JSON take it. An error that is not known is None."""
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(one, digits) for one in value]
    if isinstance(value, str):
        return str(value)
    return float(f"{value:.{digits}g}") + 0.0 if np.isfinite(value) else None
