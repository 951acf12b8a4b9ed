"""The keys of `dhlnn hedge` without a checkpoint, all in the user's own units."""

import dataclasses
import math
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import BeforeValidator, Field

from dhlnn_cli.data.prices.series import PriceFormat
from dhlnn_cli.desk.legs.questions import ROLES
from dhlnn_cli.errors import UserError, suggestion
from dhlnn_cli.keys import flatten
from dhlnn_cli.schema import Count, NonNegative, Number, Positive, Several, build, settings

MODEL_KEYS = ("method", "market", "policy", "train", "eval", "seed", "device")
"""The keys of an experiment that pass through, with those under them."""
SET_BY_TERMS = {
    **{f"market.{key}": key for key in ("volatility", "rate", "dividend")},
    **{f"market.{field.name}": field.name for field in dataclasses.fields(PriceFormat)},
    **{f"option.{key}": key for key in ("strike", "side", "quantity", "exercise")},
    "market.volatility_range": "volatility",
    "eval.volatilities": "volatility",
    "option.steps": "expiry",
    "risk.aversion": "risk_tolerance",
    "position": "shares",
    "frictions.fee": "fee",
    "frictions.minimum": "minimum_fee",
    "frictions.lot": "lot",
    "limits.min": "keep",
}
UNSERVED = ("eval.export", "eval.attribution", "eval.freeze_volatility")
MAX_PAIRS = 200
STEEPEST_SLOPE = 5.0
PAIRED_KEYS = ("dividends", "book_columns", "deliverable")
UNITS = {"%": 100, "bp": 10_000}


def _share(key: str, largest_bare: float) -> BeforeValidator:
    """Accept a fraction, or a number with its unit. A large one without is likely meant in
    percent."""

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


def _pairs(key: str, example: str) -> BeforeValidator:
    """Accept a mapping, pairs, or a list of `name:value`."""

    def convert(given: Any) -> Any:
        items = list(given.items()) if isinstance(given, Mapping | pd.Series) else given
        items = items if isinstance(items, list | tuple) else [items]
        pairs = [one.rsplit(":", 1) if isinstance(one, str) else one for one in items if one != ""]
        if any(not isinstance(pair, list | tuple) or len(pair) != 2 for pair in pairs):
            raise UserError(f"{key} takes pairs, such as '{key}=[{example}]'.")
        if len(pairs) > MAX_PAIRS:
            raise UserError(f"{key} has {len(pairs):,} entries, and takes {MAX_PAIRS}. Give fewer.")
        return tuple((str(name).strip(), str(value).strip()) for name, value in pairs)

    return BeforeValidator(convert)


def _for_any_root(given: Any) -> Any:
    """A number alone is for every adjusted contract."""
    return (
        [("", given)] if isinstance(given, str | int | float) and ":" not in str(given) else given
    )


def _hour(value: Any) -> float:
    typed = re.fullmatch(r"([01]?\d|2[0-4]):([0-5]\d)(:00)?", str(value))
    if not typed or not 0 < (hour := int(typed[1]) + int(typed[2]) / 60) <= 24:
        raise UserError(
            f"close={value} is not a time of day. Write it as close=16:00, up to 24:00."
        )
    return hour


def _volatility(value: Any) -> Any:
    if str(value).lower() == "marks":
        return "marks"
    return build(_Quoted, {"volatility": value}).volatility


def _slope(value: Any) -> Any:
    if str(value).lower() == "auto":
        return "auto"
    with suppress(TypeError, ValueError):
        if not isinstance(value, bool) and abs(float(value)) <= STEEPEST_SLOPE:
            return float(value)
    raise UserError(
        f"volatility_slope={value} must be auto, or a number from -{STEEPEST_SLOPE:g} to"
        f" {STEEPEST_SLOPE:g}. For 0.8 points of volatility down with each 1% up, give -0.8."
    )


def _text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else str(value)


Text = Annotated[str, BeforeValidator(_text)]
Size = Annotated[Number, Field(ge=-1e12, le=1e12)]
LOWERED = BeforeValidator(lambda word: str(word).lower())
Side = Annotated[Literal["call", "put"], LOWERED]
DayCount = Literal["trading", "act365"]
Dividends = Annotated[tuple[tuple[str, NonNegative], ...], _pairs("dividends", "2024-03-15:0.24")]
Deliverables = Annotated[
    tuple[tuple[str, Annotated[Positive, Field(le=1e12)]], ...],
    _pairs("deliverable", "ACME1:50"),
    BeforeValidator(_for_any_root),
]
Roles = Annotated[tuple[tuple[str, str], ...], _pairs("book_columns", "Heading:quantity")]


@settings
class _Quoted:
    volatility: Annotated[Number, Field(ge=1e-3, le=5), _share("volatility", 3)]


@settings
class HedgeKeys(PriceFormat):
    strike: Positive | None = None
    expiry: Several[Text] = ()
    side: Side | None = None
    quantity: Size | None = None
    multiplier: Annotated[Positive, Field(le=1e12)] | None = None
    deliverable: Deliverables = ()
    future: bool | None = None
    settlement: Annotated[Literal["open", "close"], LOWERED] | None = None
    cash_settled: bool | None = None
    price: Positive | None = None
    book: Text | None = None
    underlying: Text | None = None
    book_columns: Roles = ()
    book_section: Text | None = None
    skip_rows: Several[Count] = ()
    stale_marks: Several[Count] = ()
    direction: Annotated[Literal["long", "short"], LOWERED] | None = None
    shares: Size | None = None
    keep: Size | None = None
    target: Size = 0.0
    skip: Several[Text] = ()
    instrument: Text | None = None
    instrument_size: Annotated[Number, Field(ge=1e-9, le=1e9)] | None = None
    currency: Annotated[Text, Field(pattern="^[A-Z]{3}$")] | None = None
    exchange: Annotated[Text, Field(pattern="^[A-Z][A-Z0-9.]{1,15}$")] | None = None
    tick: Annotated[Number, Field(ge=1e-9, le=1e6)] | None = None
    index: Text | None = None
    index_cost: Annotated[Number, Field(ge=0, lt=1), _share("index_cost", 0.05)] | None = None
    lot: Annotated[Number, Field(ge=1e-9, le=1e12)] = 1.0
    exercise: Annotated[Literal["european", "american"], LOWERED] = "european"
    dividends: Dividends = ()
    earnings: Several[Text] = ()
    earnings_move: Annotated[Number, Field(gt=0, le=1), _share("earnings_move", 0.5)] | None = None
    day_count: Annotated[DayCount, LOWERED] = "trading"
    close: Annotated[float, BeforeValidator(_hour)] | None = None
    volatility: Annotated[float | Literal["marks"], BeforeValidator(_volatility)] | None = None
    volatility_slope: Annotated[float | Literal["auto"], BeforeValidator(_slope)] | None = None
    premium: Positive | None = None
    rate: Annotated[Number, Field(ge=-1, le=1), _share("rate", 0.5)] = 0.0
    dividend: Annotated[Number, Field(ge=-1, le=1), _share("dividend", 0.2)] = 0.0
    cost: Annotated[Number, Field(ge=0, lt=1), _share("cost", 0.05)] = 0.002
    fee: NonNegative = 0.0
    fee_per_share: NonNegative = 0.0
    minimum_fee: NonNegative = 0.0
    threshold: Annotated[NonNegative, Field(le=1e12)] | None = None
    risk_tolerance: Positive | None = None
    calendar: str | None = None
    keep_spikes: bool = False
    format: Literal["text", "json"] = "text"
    out: Text | None = None

    def __post_init__(self) -> None:
        given = [key for key in ("volatility", "premium", "implied_column") if getattr(self, key)]
        if self.volatility_slope == "auto":  # the column may then serve the slope alone
            given = [key for key in given if key != "implied_column"]
        if len(given) > 1:
            raise UserError(f"Both {given[0]} and {given[1]} set the volatility. Give one of them.")
        if self.book is None and (self.strike is None or len(self.expiry) != 1):
            raise UserError(
                "Give the contract, such as strike=175 expiry=2024-04-19 quantity=-10, or a table"
                " of legs or a broker's export as book=FILE."
            )
        for key in ("book_columns", "book_section", "skip_rows", "stale_marks", "direction"):
            if getattr(self, key) and self.book is None:
                raise UserError(f"{key} settles how a book is read. Remove it, or give book=FILE.")
        if self.index_cost is not None and not self.index:
            raise UserError("index_cost lets an index be traded. Name it, as in index=SPY.")
        for heading, role in self.book_columns:
            if role not in ROLES:
                raise UserError(f"Unknown role {role} for {heading}. {suggestion(role, ROLES)}")

    @property
    def quoted(self) -> bool:
        """Whether the volatility is the market's or the user's, as against an estimate."""
        return bool(self.volatility or self.premium or self.implied_column)


def split_keys(keys: Mapping[str, Any]) -> tuple[HedgeKeys, dict[str, Any]]:
    """Return the terms, and the dotted keys for the experiment. Keys may be dotted or nested."""
    names = [field.name for field in dataclasses.fields(HedgeKeys)]
    paired = {key: keys[key] for key in PAIRED_KEYS if key in keys}
    flat = flatten({key: value for key, value in keys.items() if key not in paired}) | paired
    flat = {key: value for key, value in flat.items() if value is not None}
    if "market.keep_spikes" in flat:
        flat.setdefault("keep_spikes", flat.pop("market.keep_spikes"))
    for key in flat:
        if key in SET_BY_TERMS:
            raise UserError(f"{key} does not apply to a real contract. Use {SET_BY_TERMS[key]}.")
        if key in UNSERVED and str(flat[key]).lower() != "false":
            raise UserError(f"{key} applies to dhlnn train and evaluate, and not here. Remove it.")
        if key not in names and key.partition(".")[0] not in MODEL_KEYS:
            *_, word = (one for one in ("", *key.split(".")) if not one.isupper())  # no ticker
            nearest = suggestion(word.lstrip("-"), [*names, *MODEL_KEYS, "settings"])
            raise UserError(f"Unknown key {key}. {nearest}")
    terms = build(HedgeKeys, {key: flat.pop(key) for key in names if key in flat})
    return terms, flat
