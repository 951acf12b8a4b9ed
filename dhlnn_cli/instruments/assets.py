"""The keys under `assets`: which assets are traded, and on what terms."""

from dataclasses import replace
from typing import ClassVar

from dhlnn_cli.errors import UserError, plural
from dhlnn_cli.instruments.base import Cost
from dhlnn_cli.instruments.frictions import Lot, Money
from dhlnn_cli.instruments.stock import Stock
from dhlnn_cli.markets.assets import asset_number
from dhlnn_cli.options.base import Asset
from dhlnn_cli.schema import Number, Several, settings

TERMS = ("cost", "fee", "minimum", "impact", "lot", "min", "max")


@settings
class Assets:
    """Trading terms with a value for each asset. `names` are the market's, once it is open."""

    unlisted: ClassVar[tuple[str, ...]] = ("names",)

    traded: Several[Asset] = ()
    cost: Several[Cost] = ()
    fee: Several[Money] = ()
    minimum: Several[Money] = ()
    impact: Several[Money] = ()
    lot: Several[Lot] = ()
    min: Several[Number | None] = ()
    max: Several[Number | None] = ()
    names: tuple[str, ...] = ()

    @property
    def terms(self) -> dict[str, tuple[float | None, ...]]:
        """The lists that are given."""
        return {key: values for key in TERMS if (values := getattr(self, key))}

    def stocks(self, usual: Stock, names: tuple[str, ...]) -> tuple[Stock, ...]:
        """Return one for each traded asset, with the `usual` terms where no list gives its own."""
        for key, values in self.terms.items():
            if len(values) != len(names):
                group = "limits" if key in ("min", "max") else "frictions"
                shared = "cost" if key == "cost" else f"{group}.{key}"
                raise UserError(
                    f"assets.{key} has {plural(len(values), 'value')}, and the market has"
                    f" {plural(len(names), 'asset')}. Give one for each, traded or not, or set"
                    f" {shared} for all."
                )
        traded = [asset_number(names, one, "assets.traded") for one in self.traded]
        if len(set(traded)) < len(traded):
            raise UserError("assets.traded names an asset twice. Remove one.")
        if self.cost:
            usual = replace(usual, measured_spread=False)
        return tuple(
            replace(
                usual,
                asset=at,
                ticker=names[at] if len(names) > 1 else "",
                **{key: values[at] for key, values in self.terms.items()},  # type: ignore[arg-type]
            )
            for at in sorted(traded) or range(len(names))
        )
