"""`policy.leverage`: the effect is found on chains that have it, and is not invented on others."""

import numpy as np
import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.recorded.chains import Chains
from dhlnn_cli.training.leverage import measured
from tests.recorded.test_chains import ON_CHAIN, market_of
from tests.support import TINY, generator, tiny
from tests.support.chains import flat_chain, heston_chain


def index_chain(seed=0):
    """Two years, on which the correction gains about as much as on a real index."""
    return heston_chain(500, seed, rho=-0.85)


def found_in(table):
    market_of(table)
    return measured(Chains(path="chain.csv").open(20))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_it_is_found_where_volatility_falls_as_the_price_rises(seed):
    assert found_in(index_chain(seed)).share > 0.9


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "chain",
    [lambda seed: heston_chain(250, seed, rho=0), lambda seed: flat_chain(120, seed)],
    ids=["volatility moves on its own", "volatility stays"],
)
@pytest.mark.slow
def test_it_is_not_invented(chain, seed):
    found = found_in(chain(seed))
    assert found.gain > 0  # as a fit always has, which must not be taken for the effect
    assert found.share == 0


def test_test_dates_have_no_say_in_it():
    table = heston_chain(120, rho=-0.8)
    market_of(table)
    first = measured(source := Chains(path="chain.csv", test_fraction=0.5).open(20))
    later = table["date"] > source.test_from
    table.loc[later, ["bid", "ask"]] *= 1.02
    market_of(table)
    assert measured(Chains(path="chain.csv", test_fraction=0.5).open(20)) == first


@pytest.mark.parametrize("method", ["dhlnn", pytest.param("dhmlp", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_learned_hedge_takes_it_up(method):
    market = market_of(index_chain(), test_fraction=0.3)
    config = {"method": method, "market": market, "cost": 0.0002}
    config |= {"train": {"epochs": 10, "paths": 1000}, "eval": {"validation_paths": 0}}
    rows = {
        share: api.train(**config, policy={"leverage": share}).evaluate() for share in ("auto", 0)
    }
    taken, left = (one.set_index("method")["gain"] for one in rows.values())
    assert taken[method] > 0.9 * taken["hull_white"] > 0.2
    assert left[method] < taken[method] / 2
    assert taken["bsdh"] == left["bsdh"] == 0
    assert any("takes 100% of Hull" in note for note in rows["auto"].attrs["notes"])


def test_a_share_lies_between_blacks_delta_and_hull_and_whites():
    config = tiny(market=market_of(heston_chain(80)))
    rule = api.train(**config | {"method": "hull_white"}).model
    paths = rule.experiment.open().train_paths(50, generator())
    black = rule.experiment.problem.liability.greeks(paths).delta
    config["policy"] = {**config.get("policy", {}), "leverage": 0.25}
    centre = api.train(**config).model.policy().problem.liability.greeks(paths).delta
    assert (centre - black).abs().max() > 0.005
    torch.testing.assert_close(centre, black.lerp(rule.policy().positions(paths)[0], 0.25))


@pytest.mark.usefixtures("no_figures")
def test_a_checkpoint_keeps_its_own_correction(cli):
    market_of(heston_chain(80))
    keys = ("policy.leverage=0.5", "hedge_with=option", "eval.export=true")
    assert "takes 50% of Hull" in cli("train", *ON_CHAIN, *TINY, *keys, "out=run").out
    cli("evaluate", "run", "out=again")
    first, second = (np.load(f"{name}/paths.npz")["positions"] for name in ("run", "again"))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ([*ON_CHAIN, "policy.leverage=1.5"], "policy.leverage"),
        ([*ON_CHAIN, "policy.leverage=-0.1"], "policy.leverage"),
        ([*ON_CHAIN, "policy.leverage=some"], "policy.leverage"),
        (["policy.leverage=0.5"], "Set market=chains"),
    ],
)
def test_a_share_out_of_range_is_refused(cli, keys, message):
    assert message in cli("train", *keys, status=2).err
