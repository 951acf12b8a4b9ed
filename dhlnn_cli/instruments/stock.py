"""The stock, of which a problem has one for each traded asset."""

from typing import ClassVar

from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.instruments.base import STOCK, Tradable
from dhlnn_cli.instruments.response import ByGreek, Response
from dhlnn_cli.liabilities.base import GreekName, Liability, Scales
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.schema import settings


@settings
class Stock(Tradable):
    """A stock. With `measured_spread`, each path pays its own half spread in place of `cost`.

    Among several it takes its turn by its `rank`, and unless it is `passive` it offsets some of
    what the others leave.
    """

    key_prefixes: ClassVar[tuple[str, str]] = ("frictions", "limits")
    factor: ClassVar[float] = 0.5
    optional: ClassVar[bool] = False
    greek_names: ClassVar[tuple[GreekName, ...]] = ("delta",)

    measured_spread: bool = False
    asset: int = 0
    ticker: str = ""
    rank: int = 0
    passive: bool = True

    @property
    def underlying(self) -> int:
        return self.asset

    def label(self, steps: int) -> str:
        return f"shares of {self.ticker}" if self.ticker else "shares"

    def prices(self, paths: Paths) -> Tensor:
        return paths.asset(self.asset).values

    def moves(self, paths: Paths) -> Tensor:
        return paths.asset(self.asset).moves

    def innovations(self, paths: Paths) -> Tensor | None:
        along = paths.asset(self.asset)
        return None if along.expected_return is None else along.innovations

    def opening(self, paths: Paths) -> Tensor:
        held = paths.asset(self.asset).held
        return super().opening(paths) if held is None else held

    def cost_rate(self, paths: Paths) -> Tensor:
        if not self.measured_spread:
            return super().cost_rate(paths)
        if "half_spread" not in paths.states:
            raise UserError("These prices have no measured spread. Set cost to a number.")
        return paths.states["half_spread"]

    def charge_curvature(self, paths: Paths, size: float) -> Tensor:
        """The price stays near enough to 1."""
        return self.cost_rate(paths) / size + 2 * self.impact

    def response(
        self, liability: Liability, paths: Paths, rule: GreekName | None, later: ByGreek
    ) -> Response:
        """Where the variance moves with the price, shares also offset some of the vega left."""
        one, leverage = paths.prices.new_ones(()), paths.terms.leverage
        lean: ByGreek = {"vega": leverage / paths.prices[:-1]} if leverage and not rule else {}
        return Response({"delta": one}, {"delta": one}, lean)

    def usual_amount(self, liability: Liability, regime: Regime, scales: Scales) -> float:
        return scales.size

    @property
    def turn(self) -> tuple[int, float]:
        return STOCK, self.rank

    @property
    def net_risk(self) -> float:
        return 1.0
