"""Stocks and a cheap index, trained as one problem."""

import numpy as np
import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.desk.account.together import Underlyings
from tests.support import generator
from tests.support.desk import QUICK, ROWS, ask, closes, option, shares

JOINT = {"index": "MKT", "index_cost": "0.1bp", "volatility": None}


def test_the_deltas_are_those_of_each_underlying_alone():
    keys = {"exercise": "american", "rate": 0.05, "dividend": {"BOLT": 0.1}, "volatility": 0.3}
    keys |= {"dividends": {"ACME": {"2024-03-14": 2}}, "target": {"CORE": 40}}
    keys |= {"earnings": {"BOLT": "2024-03-12"}, "earnings_move": 0.08}
    alone, together = ask(**keys), ask(**JOINT | keys)
    assert together["together"]["underlyings"] == ["ACME", "BOLT", "CORE", "MKT"]
    for name, answer in alone["underlyings"].items():
        assert together["underlyings"][name]["shares"] == pytest.approx(answer["shares"], abs=0.05)
    assert together["underlyings"]["MKT"]["trade"] == 0


@pytest.mark.slow
def test_the_index_offsets_shares_that_must_be_kept_by_their_beta():
    rows = (shares("ACME", 1500), option("ACME", "C", 150, 10, -15), *ROWS[2:5])
    keys = {"keep": {"ACME": 1500}, "cost": {"default": "30bp", "BOLT": 0}, "method": "dhlnn"}
    answer = ask(*rows, **JOINT, **keys, **{"train.paths": 4000, "eval.paths": 10_000})
    acme, index = (answer["underlyings"][name] for name in ("ACME", "MKT"))
    assert acme["trade"] == 0
    assert index["trade"] == pytest.approx(-acme["greeks"]["beta_delta"], rel=0.05)
    losses = {name: one["entropic_loss"] for name, one in answer["together"]["expected"].items()}
    assert losses["dhlnn"] < 0.6 * losses["without_index"]
    saved = losses["without_index"] - losses["dhlnn"]
    assert f"MKT is expected to save {saved:,.0f} in" in " ".join(answer["notes"])


@pytest.mark.parametrize(
    ("rows", "keys"),
    [
        (ROWS[:2], {"shares": 50}),
        (ROWS, {"fee": 1, "method": "dhntb"}),
        (ROWS, {"method": "dhmlp"}),
        ((*ROWS, shares("MKT", 30), option("MKT", "P", 390, 12, 2)), {}),
    ],
    ids=["one stock", "fee", "no band", "options on the index"],
)
@pytest.mark.slow
def test_it_goes_with_the_other_keys(rows, keys):
    answer = ask(*rows, **JOINT | QUICK | {"method": "dhlnn"} | keys)
    assert list(answer["together"]["expected"]) == [
        keys.get("method", "dhlnn"),
        "without_index",
        "bsdh",
    ]
    assert answer["underlyings"]["ACME"]["shares_held"] == keys.get("shares", 200)
    assert answer["underlyings"]["MKT"]["shares_held"] == 30 * (len(rows) > len(ROWS))
    assert answer["underlyings"]["MKT"]["cost"] == 1e-5


def test_what_cannot_join_is_answered_alone():
    prices = closes()
    prices.loc[prices.index[:-12], "CORE"] = None
    keys = {"volatility": 0.25, "calendar": {"BOLT": "every_day"}, "prices": prices}
    answer = ask(*ROWS, option("DUNE", "C", 900, 5, 1), **JOINT | keys)
    assert answer["together"]["underlyings"] == ["ACME", "MKT"]
    assert "Hedged without the index: BOLT, CORE." in " ".join(answer["warnings"])
    assert [one["symbol"] for one in answer["orders"]] == ["ACME", "BOLT", "CORE"]
    assert "error" in answer["underlyings"]["DUNE"]
    apart = ask(**JOINT, market="heston")
    assert "Remove market" in apart["underlyings"]["MKT"]["error"]
    assert [one["symbol"] for one in apart["orders"]] == ["ACME", "BOLT", "CORE"]
    with pytest.raises(api.UserError, match="Name it, as in index=SPY"):
        ask(index_cost=0.0001)


def test_earnings_are_no_news_for_the_index():
    market = Underlyings(
        volatilities=(0.3, 0.2),
        correlation=0.8,
        carries=((0.05, 0.01), (0.05, 0.04)),
        news=(((1, 0.75),), ()),
    )
    paths = market.draw(50_000, 3, generator())
    returns = torch.stack([one.prices.log().diff(dim=0) for one in paths.assets], 1).numpy()
    assert [np.corrcoef(step)[0, 1] for step in returns] == pytest.approx([0.8, 0.4, 0.8], abs=0.02)
    assert returns[:, 0].std(1) == pytest.approx([0.3 / 365**0.5] * 3, rel=0.02)
    assert [one.dividend for one in paths.assets] == [0.01, 0.04]
