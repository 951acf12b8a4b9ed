"""The optimum for two assets, against closed forms and against the solver for one."""

import math

import numpy as np
import pytest

from dhlnn_cli import api
from dhlnn_cli.optimum import two_assets
from dhlnn_cli.optimum.solve import optimal_risk
from dhlnn_cli.training.experiment import Experiment
from tests.support import generator, tiny
from tests.support.assets import TWO_ASSETS, cell


def price(config):
    experiment = api._configure(Experiment(), config)
    return optimal_risk(experiment.problem, experiment.law(experiment.market.volatility))


@pytest.mark.parametrize(
    "option", [{"name": "spread"}, {"name": "worst_of", "side": "put"}, {"name": "best_of"}]
)
def test_with_no_cost_and_no_aversion_it_is_the_closed_form(option):
    """The premium is Margrabe's or Stulz's, as the options' own tests show."""
    config = cell([0.2, 0.3], 0.6, option | {"steps": 3}, 0.01, cost=0)
    config["market"] |= {"rate": 0.05, "dividend": 0.02, "steps_per_year": 52}
    experiment = api._configure(Experiment(), config)
    premium = experiment.problem.liability.premium(experiment.market.draw(1, 3, generator()))
    assert price(config) == pytest.approx(premium.item(), rel=5e-4)


@pytest.mark.parametrize(
    "keys", [{}, {"charge_close": True}, {"limits": {"min": -0.3, "max": 0.45}}], ids=str
)
def test_with_no_correlation_it_is_the_sum_of_two_optima(keys):
    legs = [{"strike": 1.01, "steps": 3}, {"side": "put", "quantity": -0.7, "steps": 4}]
    book = {
        "name": "book",
        "steps": 4,
        "legs": [leg | {"asset": at} for at, leg in enumerate(legs)],
    }
    together = price(cell([0.2, 0.3], 0, book, assets={"cost": [0.001, 0.003]}, **keys))
    apart = [
        price(
            {
                "market": {"volatility": volatility},
                "option": book | {"legs": [leg]},
                "cost": cost,
                "risk": {"aversion": 50},
            }
            | keys
        )
        for volatility, leg, cost in zip([0.2, 0.3], legs, [0.001, 0.003], strict=True)
    ]
    assert together == pytest.approx(sum(apart), abs=1e-5)


def test_a_proxy_tends_to_hendersons_price():
    def at(steps):
        config = cell([0.3, 0.2], 0.9, {"steps": steps}, 25, cost=0, assets={"traded": [1]})
        config["market"]["steps_per_year"] = steps * 365 / 20
        return price(config)

    deviation, tilt, normal = (
        0.3 * math.sqrt(20 / 365),
        25 * (1 - 0.9**2),
        np.linspace(-7, 7, 20001),
    )
    paid = np.maximum(np.exp(deviation * normal - deviation**2 / 2) - 1, 0)
    henderson = np.log(np.average(np.exp(tilt * paid), weights=np.exp(-(normal**2) / 2))) / tilt
    coarse, fine = at(10), at(20)
    assert henderson < fine < coarse
    assert 2 * fine - coarse == pytest.approx(henderson, rel=0.003)


@pytest.mark.parametrize("name", ["worst-of put", "dear stock, cheap index", "proxy"])
@pytest.mark.slow
def test_its_policy_earns_its_price(name):
    config = TWO_ASSETS[name] | {"option": TWO_ASSETS[name]["option"] | {"steps": 4}}
    row = api.train(**config, method="optimal").evaluate().iloc[0]
    assert row["gap"] == 0
    assert row["price"] == pytest.approx(row["optimal_price"], abs=3.5 * row["price_se"])


def test_it_is_solved_only_on_request_and_only_once(monkeypatch):
    calls, induct = [], two_assets.induct
    monkeypatch.setattr(two_assets, "induct", lambda *given: calls.append(1) or induct(*given))
    hedger = api.train(**tiny(**cell([0.21, 0.3], 0.5, {"name": "basket", "steps": 2})))
    assert math.isnan(hedger.evaluate()["gap"][0])
    assert not calls
    first = hedger.evaluate(eval={"optimum": True})
    two_assets._solved.cache_clear()
    assert hedger.evaluate(eval={"optimum": True}).equals(first)
    assert first["optimal_price"][0] > 0
    assert len(calls) == 1


@pytest.mark.parametrize(
    ("config", "reason"),
    [
        (cell([0.2] * 3, 0.5, {"name": "basket"}), "at most two assets"),
        (cell([0.2] * 2, 0.5, {"name": "basket", "steps": 61}), "at most 60 steps"),
        (cell([0.2] * 2, 0.5, {"name": "asian"}), "on last prices"),
        (cell([0.2] * 2, 0.5, {}, assets={"fee": [0, 1e-4]}), "proportional costs"),
        (cell([0.4] * 2, 0.2, {}, 100, assets={"traded": [1]}), "too rare"),
    ],
)
def test_where_it_is_not_known(config, reason):
    with pytest.raises(api.UserError, match=reason):
        api.train(**config, method="optimal")
    rows = api.train(**tiny(**config, method="bsdh")).evaluate(eval={"optimum": True})
    assert reason in " ".join(rows.attrs["warnings"])


@pytest.mark.slow
def test_for_alike_assets_its_hedge_earns_the_price_that_it_claims():
    """Each can stand in for the other there, so the bands reach beyond the holdings' grid."""
    basket = {"name": "basket", "weights": [0.3, 0.7], "steps": 12}
    config = cell([0.3, 0.3], 0.97, basket, 20, cost=0.005)
    own = api.train(**config, method="optimal").evaluate().iloc[0]
    assert own["price"] == pytest.approx(own["optimal_price"], abs=3 * own["price_se"])
