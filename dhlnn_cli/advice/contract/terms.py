"""The keys of `dhlnn hedge` without a checkpoint, all in the user's own units."""

import dataclasses
import math
import os
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from dhlnn_cli.data.prices.series import PriceFormat
from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.keys import flatten
from dhlnn_cli.schema import Number, Positive, build, settings

MODEL_KEYS = ("method", "market", "policy", "train", "eval", "seed", "device")
"""Keys of an experiment that pass through, with those under them."""
SET_BY_TERMS = {
    **{f"market.{key}": key for key in ("volatility", "rate", "dividend")},
    **{f"market.{field.name}": field.name for field in dataclasses.fields(PriceFormat)},
    **{f"option.{key}": key for key in ("strike", "side", "quantity")},
    "market.volatility_range": "volatility",
    "eval.volatilities": "volatility",
    "option.steps": "expiry",
    "risk.aversion": "risk_tolerance",
    "position": "shares",
}
UNITS = {"%": 100, "bp": 10_000}


def _share(key: str, largest_bare: float) -> BeforeValidator:
    """A fraction, or a number with its unit. A large one without is likely meant in percent."""

    def convert(value: Any) -> Any:
        if typed := re.fullmatch(r"\s*([-+]?\d*\.?\d+)\s*(%|bp)\s*", str(value)):
            return float(typed[1]) / UNITS[typed[2]]
        try:
            number = float(value)
        except (TypeError, ValueError):
            return value
        if math.isfinite(number) and abs(number) > largest_bare:
            raise UserError(
                f"{key}={number:g} would be {100 * number:,.6g}%. For {number:g}%, write"
                f" {key}={number / 100:g} or {key}={number:g}%."
            )
        return value

    return BeforeValidator(convert)


def _text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


Text = Annotated[str, BeforeValidator(_text)]
Size = Annotated[Number, Field(ge=-1e12, le=1e12)]
Side = Annotated[Literal["call", "put"], BeforeValidator(lambda side: str(side).lower())]


@settings
class Terms(PriceFormat):
    strike: Positive | None = None
    expiry: Text | None = None
    side: Side | None = None
    quantity: Size | None = None
    multiplier: Annotated[Positive, Field(le=1e12)] | None = None
    book: Text | None = None
    shares: Size = 0.0
    volatility: Annotated[Number, Field(ge=1e-3, le=5), _share("volatility", 3)] | None = None
    premium: Positive | None = None
    rate: Annotated[Number, Field(ge=-1, le=1), _share("rate", 0.5)] = 0.0
    dividend: Annotated[Number, Field(ge=-1, le=1), _share("dividend", 0.2)] = 0.0
    cost: Annotated[Number, Field(ge=0, lt=1), _share("cost", 0.05)] = 0.002
    risk_tolerance: Positive | None = None
    calendar: str | None = None
    keep_spikes: bool = False
    format: Literal["text", "json"] = "text"
    out: Text | None = None

    def __post_init__(self) -> None:
        given = [key for key in ("volatility", "premium", "implied_column") if getattr(self, key)]
        if len(given) > 1:
            raise UserError(f"Both {given[0]} and {given[1]} set the volatility. Give one of them.")
        if self.book is None and (self.strike is None or self.expiry is None):
            raise UserError(
                "Give the contract, such as strike=175 expiry=2024-04-19 quantity=-10, or a table"
                " of legs as book=legs.csv."
            )


def split_keys(keys: Mapping[str, Any]) -> tuple[Terms, dict[str, Any]]:
    """The terms, and the dotted keys for the experiment. Keys may be dotted or nested."""
    own = [field.name for field in dataclasses.fields(Terms)]
    flat = {key: value for key, value in flatten(keys).items() if value is not None}
    if "market.keep_spikes" in flat:
        flat.setdefault("keep_spikes", flat.pop("market.keep_spikes"))
    for key in flat:
        if key in SET_BY_TERMS:
            raise UserError(f"{key} does not apply to a real contract. Use {SET_BY_TERMS[key]}.")
        if key not in own and key.partition(".")[0] not in MODEL_KEYS:
            nearest = suggestion(key.rpartition(".")[2].lstrip("-"), [*own, *MODEL_KEYS])
            raise UserError(f"Unknown key {key}. {nearest}")
    terms = build(Terms, {key: flat.pop(key) for key in own if key in flat})
    return terms, flat
