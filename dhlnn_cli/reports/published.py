"""Any cell that has the set-up of a published table is shown beside that table's figures."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import pandas as pd

from dhlnn_cli.instruments.rolling import Rolling
from dhlnn_cli.instruments.variance_swap import VarianceSwap
from dhlnn_cli.markets.base import SimulatedMarket
from dhlnn_cli.markets.garch import Garch
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.markets.heston import Heston
from dhlnn_cli.options.european import European
from dhlnn_cli.options.flow import Flow
from dhlnn_cli.options.ratchet import Ratchet
from dhlnn_cli.problem.problem import Problem
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.reports.tables import TextTable
from dhlnn_cli.schema import build
from dhlnn_cli.training.experiment import Experiment


@dataclass(frozen=True)
class Published:
    """`figure` is in the money of a first `price` at expiry, or else in percent of the option's
    value. `with_gains`, each method's mean gains on the stock follow its own."""

    name: str
    market: SimulatedMarket
    problem: Problem
    figure: str
    in_percent: bool = False
    price: float = 100
    with_gains: bool = False

    def matches(self, experiment: Experiment) -> bool:
        problem = experiment.problem
        # The keys of the other measures only set the scale of a band, or another column.
        own = {"shortfall": "es_level", "mean_std": "std_weight"}.get(problem.risk.objective)
        unused = {"aversion", "es_level", "std_weight"} - {own}
        risk = replace(problem.risk, **{key: getattr(self.problem.risk, key) for key in unused})
        return experiment.market == self.market and replace(problem, risk=risk) == self.problem

    def ours(self, rows: pd.DataFrame) -> str:
        """Return the median over any seeds."""
        if self.in_percent:
            return f"{100 * (rows['objective'] / rows['model_value'] - 1).median():.1f}"
        years = self.problem.liability.steps * self.market.dt
        unit = self.price * math.exp(self.market.rate * years)
        figure = f"{unit ** self.problem.risk.measure().degree * rows['objective'].median():.3f}"
        if not self.with_gains:
            return figure
        return f"{figure} (gains {unit * rows['mean_gains'].median():z.1f})"


def _buehler(name: str, risk: Risk, cost: float, figure: str) -> Published:
    market = Heston(volatility=0.2, kappa=1, theta=0.04, vol_of_vol=2, rho=-0.7)
    problem = Problem.of(European(), cost, risk, hedges=(VarianceSwap(cost=cost),))
    return Published(f"Buehler et al.: {name}, at a price of 100", market, problem, figure)


def _cao(days: int, figure: str) -> Published:
    market = GBM(volatility=0.2, drift=0.05, steps_per_year=250)
    problem = Problem.of(European(steps=days), 0.01, Risk(objective="mean_std"), charge_close=True)
    return Published(
        f"Cao et al.: {days} days, cost in % of the premium", market, problem, figure, True
    )


def _cao_gamma(name: str, risk: Risk, figures: str) -> Iterator[Published]:
    """Their price is 10, and each option is on 100 shares."""
    market = GBM(volatility=0.3, steps_per_year=252)
    for cost, figure in zip((0.005, 0.01, 0.02), figures.split(), strict=True):
        problem = Problem.of(Flow(), 0, risk, hedges=(Rolling(cost=cost),))
        label = f"Cao et al.'s flow: {name}, options cost {100 * cost:g}%"
        yield Published(label, market, problem, figure, price=1000)


def _carbonneau(how_often: str, steps_per_year: int, figures: str) -> Iterator[Published]:
    market = GBM(volatility=0.15, drift=0.07, rate=0.03, steps_per_year=steps_per_year)
    option = Ratchet(steps=10 * steps_per_year, premium=0.17689)
    for objective, figure in zip(("quadratic", "semi_quadratic"), figures.split(), strict=True):
        problem = Problem.of(option, 0, risk := Risk(objective=objective))
        label = f"Carbonneau: {how_often}, {risk.measure().title}"
        yield Published(label, market, problem, figure, with_gains=True)


def _equal_risk(side: str, quantity: int, figure: str) -> Published:
    market = GBM(volatility=0.1952, drift=0.0692, rate=0.02, steps_per_year=260)
    option = European(side="put", steps=60, quantity=quantity, premium=0)
    problem = Problem.of(option, 0, Risk(objective="shortfall", es_level=0.95))
    return Published(f"Carbonneau and Godin: {side}, shortfall at 0.95", market, problem, figure)


def _neagu(figure: str) -> Published:
    keys = {"omega": 0.000182162, "alpha": 0.000265646, "gamma": 0.342757, "beta": 0.706114}
    keys |= {"mean": 0.0053341, "variance": 0.00196126, "volatility": 0.1937}
    market = build(Garch, keys | {"steps_per_year": 12, "reveal": False}, "market.")
    problem = Problem.of(European(steps=12), 0, Risk(objective="semi_quadratic"))
    return Published("Neagu et al.: root semi-square", market, problem, figure)


PUBLISHED = (
    _buehler("shortfall at 0.5", Risk(objective="shortfall", es_level=0.5), 0, "1.94"),
    _buehler("shortfall at 0.99", Risk(objective="shortfall", es_level=0.99), 0, "3.49"),
    _buehler(
        "shortfall at 0.99 with costs", Risk(objective="shortfall", es_level=0.99), 0.01, "5.51"
    ),
    _buehler("variance", Risk(objective="variance"), 0, "0.20"),
    _cao(20, "137"),
    _cao(60, "95"),
    *_cao_gamma("mean + 1.645 sd", Risk(objective="mean_std", std_weight=1.645), "5.44 8.36 12.73"),
    *_cao_gamma(
        "shortfall at 0.95", Risk(objective="shortfall", es_level=0.95), "6.78 10.02 15.37"
    ),
    *_carbonneau("yearly", 1, "14.8 4.4"),
    *_carbonneau("monthly", 12, "4.9 1.5"),
    _equal_risk("short", -1, "4.2991"),
    _equal_risk("long", 1, "-2.8119"),
    _neagu("0.811"),
)


def published_table(settings: Iterable[tuple[Experiment, pd.DataFrame]]) -> TextTable:
    """Build it from each setting's config and rows of `metrics.csv`. It has no rows if none
    matches."""
    found = []
    for experiment, rows in settings:
        for one in (one for one in PUBLISHED if one.matches(experiment)):
            tested = rows[
                (rows["test_volatility"] == one.market.volatility)
                & (rows["epoch"] == experiment.epochs)
            ]
            if not tested.empty:
                figures = {
                    str(name): one.ours(each) for name, each in tested.groupby("method", sort=False)
                }
                found.append((one, figures))
    methods = list(dict.fromkeys(name for _, figures in found for name in figures))
    return TextTable(
        "The objective as its paper counts it, beside the published figures",
        ["set-up", "published", *methods],
        [
            [one.name, one.figure, *(figures.get(name, "") for name in methods)]
            for one, figures in found
        ],
    )
