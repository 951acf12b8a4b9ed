"""`dhlnn fit`: a simulated market from prices or a chain, as a config for the other commands."""

import json
import shlex
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml

from dhlnn_cli.atomic import make_folder, new_folder, write_text
from dhlnn_cli.commands.composing.keywords import parse_keywords, split_keywords
from dhlnn_cli.commands.composing.words import escaped, is_override
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.errors import UserError
from dhlnn_cli.fitting.result import Fit, FitKeys

if TYPE_CHECKING:
    from dhlnn_cli.fitting.market import Fitted

PREFIX = "market."


def run(arguments: list[str]) -> int:
    files = [word for word in arguments if not is_override(word)]
    if len(files) != 1:
        raise UserError(
            "dhlnn fit needs one file or folder, as in dhlnn fit prices.csv market=garch."
        )
    words = [word for word in arguments if word not in files]
    keys = parse_keywords(FitKeys, [word for word in words if not word.startswith(PREFIX)])
    given = split_keywords([x.removeprefix(PREFIX) for x in words if x.startswith(PREFIX)])
    # Each import waits until the checks that do not need it have passed.
    from dhlnn_cli.data.tables.files import readable
    from dhlnn_cli.fitting.market import fitted
    from dhlnn_cli.reports.fit import draw_fit

    with readable(files[0]) as path:
        found = fitted(path, keys, given)
    fit, folder = found.fit, Path(keys.out or new_folder("fit")).expanduser()
    make_folder(folder / "market")
    write_text(file := folder / "market/fitted.yaml", _config(found))
    draw_fit(figure := folder / "fit.png", found)
    console.warn(fit.warnings)
    if keys.format == "json":
        key, *drift = fit.drift or ("", None, None)
        record = {
            "market": keys.market,
            "keys": fit.keys,
            "standard_errors": fit.errors,
            "drift": fit.drift and {"key": key, "value": drift[0], "standard_error": drift[1]},
            "notes": fit.notes,
            "warnings": fit.warnings,
            "file": str(file),
            "figure": str(figure),
        }
        print(json.dumps(record, indent=1))
    else:
        _show(fit, keys)
        console.say(
            f"The keys are in {file}, and {figure.name} sets the fit beside the data. Try:",
            f"dhlnn train --config-dir {shlex.quote(str(folder))} market=fitted",
        )
    return 0


def _config(found: "Fitted") -> str:
    """Every key is written, so that each can be set on a command line."""
    market = found.market
    keys: dict[str, Any] = {"name": market.name}
    keys |= {one.name: one.default for one in fields(market) if one.name not in market.unlisted}
    keys = {key: None if one == () else one for key, one in (keys | found.fit.keys).items()}
    return yaml.safe_dump(escaped(keys), sort_keys=False, allow_unicode=True)


def _show(fit: Fit, keys: FitKeys) -> None:
    from dhlnn_cli.reports.tables import TextTable

    rows = [
        [key, f"{fit.keys[key]:.4g}", _error(one)]
        for key, one in fit.errors.items()
        if not isinstance(one, list)
    ]
    names = fit.keys.get("names", [])
    for at, name in enumerate(names):
        value, error = fit.keys["volatilities"][at], fit.errors["volatilities"][at]
        rows.append([f"volatility of {name}", f"{value:.4g}", _error(error)])
    for at, name in list(enumerate(names))[1:]:
        value, error = fit.keys["correlation"][0][at], fit.errors["correlation"][0][at]
        rows.append([f"correlation of {name} with {names[0]}", f"{value:.4g}", _error(error)])
    console.say(*fit.notes)
    console.show(TextTable(f"market={keys.market}", ["key", "estimate", "standard error"], rows))
    console.say("")
    if fit.drift and not keys.drift:
        key, value, error = fit.drift
        console.say(
            f"The {key} is {value:.3g}, with a standard error of {error:.2g}. A drift is poorly"
            " known, and a hedge would bet on it, so the market has none. drift=true keeps it."
        )


def _error(value: float | None) -> str:
    return "unknown" if value is None else f"{value:.2g}"
