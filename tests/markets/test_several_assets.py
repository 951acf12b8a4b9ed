"""Markets with several assets: correlated ones, users' own, scenario files and histories."""

import numpy as np
import pandas as pd
import pytest
import torch

from dhlnn_cli import api, extend
from dhlnn_cli.markets.assets import correlation_states
from dhlnn_cli.markets.correlated import Correlated
from dhlnn_cli.markets.paths import CORRELATION, LOADINGS
from dhlnn_cli.recorded.prices import Prices
from dhlnn_cli.recorded.scenarios import Scenarios
from tests.support import TINY, generator, metrics, stocks, tiny
from tests.support.assets import correlated_paths, three_stocks

pytestmark = pytest.mark.usefixtures("own_parts", "no_figures")
MATRIX = [[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]]


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (0.4, [0.4] * 3),
        ([0.9, 0.5, -1], [0.45, -0.9, -0.5]),
        (MATRIX, [0.5, -0.3, 0.2]),
        (1, [1] * 3),
    ],
)
def test_correlated_paths_have_their_moments(given, expected):
    paths = correlated_paths([0.1, 0.2, 0.4], given, 40_000, 5, rate=0.05, steps_per_year=5)
    returns = paths.shown_prices.log().diff(dim=0).flatten(0, 1).T
    assert (returns.std(1) * 5**0.5).tolist() == pytest.approx([0.1, 0.2, 0.4], rel=0.01)
    assert returns.corrcoef()[[0, 0, 1], [1, 2, 2]].tolist() == pytest.approx(expected, abs=0.01)
    assert paths.shown_prices[-1].mean(0).tolist() == pytest.approx([np.exp(0.05)] * 3, abs=0.008)


@pytest.mark.parametrize("seed", range(8))
def test_the_factors_rebuild_a_matrix_of_few_factors(seed):
    random = np.random.default_rng(seed)
    loadings = random.normal(size=(count := random.integers(2, 30), min(seed % 3 + 1, count - 1)))
    loadings *= random.uniform(0.3, 1, (count, 1)) / np.linalg.norm(loadings, axis=1, keepdims=True)
    matrix = torch.tensor(loadings @ loadings.T).fill_diagonal_(1)
    found = correlation_states(matrix)[LOADINGS][..., 0]
    assert found.shape[1] <= loadings.shape[1]
    assert ((found @ found.T).fill_diagonal_(1) - matrix).abs().max() < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("market.correlation=1.2", "not from -1 to 1"),
        ("market.correlation=high", "not from -1 to 1"),
        ("market.correlation=[[1,0.5],[0.4,1]]", "symmetric"),
        ("market.correlation=[[0.04,0.03],[0.03,0.09]]", "1 all along its diagonal"),
        ("market.correlation=[[1,0.5],[0.5]]", "unequal length"),
        ("market.correlation=[0.5,0.5,0.5]", "has 3 entries, and market.volatilities has 2"),
        ("market.volatilities=[0.2,0.2,0.2] market.correlation=-0.6", "negative variance"),
        ("market.volatilities=[20,30]", "market.volatilities=20"),
        (f"market.volatilities=[{','.join(['0.2'] * 51)}]", "51 assets, and 50 is the most"),
        ("market.names=[A,B,C]", "3 names for 2 assets"),
        ("market.names=[A,A]", "the name A twice"),
        ("assets.cost=[0.001]", "assets.cost has 1 value, and the market has 2 assets"),
        ("assets.lot=[0.1,0.1,0.1]", "set frictions.lot for all"),
        ("assets.traded=[2]", "unknown asset 2"),
        ("assets.traded=[0,0]", "twice"),
        ("market.names=[ACME,BOLT] option.asset=acme", "Did you mean ACME?"),
        ("market.names=[1,0] option.asset=1", "the name of one asset and the number of another"),
        ("option=book option.legs=[{asset:X}]", "unknown asset X"),
        ("option=basket option.weights=[1,2,3]", "3 weights, and the market has 2"),
        ("option=basket option.weights=[1,-1]", "option=spread"),
        ("option=basket +option.asset=1", "option=basket has no key asset"),
        ("+market.volatility=0.3", "Did you mean volatilities?"),
        ("option=autocall option.steps=3", "4 dates in 3 steps"),
        ("market=gbm option=worst_of", "needs several assets"),
        ("market=gbm option.asset=1", "This market has one"),
        ("hedge_with=option assets.traded=[1]", "Add that asset to assets.traded"),
    ],
)
def test_bad_keys_are_named(cli, words, message):
    market = ["market=correlated"] * ("market=" not in words)
    assert message in cli("train", *market, *words.split(), status=2).err


def test_one_correlated_asset_is_gbm():
    rows = [
        api.train(**tiny(market=market)).evaluate()[["entropic_loss", "optimal_price"]]
        for market in ({"name": "correlated", "volatilities": [0.2]}, {"volatility": 0.2})
    ]
    pd.testing.assert_frame_equal(*rows, rtol=1e-3)


def test_a_test_volatility_moves_every_asset():
    assert Correlated().at_volatility(0.4).volatilities == (0.4, 0.6)


@pytest.mark.slow
def test_a_users_market_gives_its_names_volatilities_and_correlation(cli):
    extend.market(three_stocks)
    keys = ("market=three_stocks", "option.asset=BOLT", "assets.traded=[CORE,ACME]")
    cli("train", *keys, *TINY, "eval.export=true", "out=run")
    regime, exported = api.load("run").model.regime, np.load("run/paths.npz")
    assert regime.volatilities == pytest.approx((0.2, 0.3, 0.4), rel=0.01)
    assert regime.correlation[0] == pytest.approx((1, 0.5, 0.5), abs=0.01)
    assert exported["assets"].tolist() == ["ACME", "BOLT", "CORE"]
    assert np.abs(exported["positions"]).any((0, 1)).tolist() == [True, False, True]
    assert "unknown asset DUNE" in cli("train", keys[0], "option.asset=DUNE", status=2).err
    assert "keeps the correlation" in cli("evaluate", "run", "market.correlation=0.1", "out=e").err


def test_a_users_market_may_give_each_assets_volatility():
    @extend.market
    def told(steps, n_paths, dt, generator):
        return three_stocks(steps, n_paths, dt, generator) | {"volatility": [0.1, 0.2, 0.5]}

    @extend.market
    def turned(steps, n_paths, dt, generator):
        return three_stocks(steps, n_paths, dt, generator)["prices"].movedim(2, 0)

    model = api.train(**tiny(market="told", option="basket")).model
    assert model.regime.volatilities == pytest.approx((0.1, 0.2, 0.5))
    with pytest.raises(api.UserError, match=r"Return \[steps \+ 1, n_paths, assets\]"):
        api.train(market="turned")


def scenario_prices(scattered):
    prices = three_stocks(12, 300, 1 / 365, generator())["prices"].transpose(0, 1).numpy()
    starts = np.random.default_rng(0).uniform(0.5, 2, (300, 1, 3)) if scattered else 1
    return prices * starts * [20, 150, 7]


@pytest.mark.parametrize("scattered", [False, True])
@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 0, 2), (0, 2, 1), (2, 0, 1), (2, 1, 0), (1, 2, 0)])
def test_a_scenario_file_is_read_right_or_refused_in_any_order_of_axes(axes, scattered):
    prices = scenario_prices(scattered)
    np.save("paths.npy", prices.transpose(axes))
    if axes[2] != 2:
        with pytest.raises(api.UserError, match="Put the axes in that order"):
            Scenarios(path="paths.npy").open(12)
        return
    read = Scenarios(path="paths.npy").open(12).paths.shown_prices.transpose(0, 1)
    np.testing.assert_allclose(read, prices / prices[:, :1], rtol=1e-6)


@pytest.mark.slow
def test_an_export_is_a_scenario_file(cli):
    market = ("market=correlated", "market.names=[ACME,BOLT]", "option=spread")
    cli("train", *market, *TINY, "eval.export=true", "out=run")
    said = cli("evaluate", "run", "market=scenarios", "market.path=run/paths.npz", "out=again").out
    assert "Assets: ACME, BOLT" in said
    assert set(metrics("again", "assets.csv")["asset"]) == {"ACME", "BOLT"}
    np.save("three.npy", scenario_prices(False))
    keys = ("market=scenarios", "market.path=three.npy", "option.steps=12")
    assert "cannot serve 0, 1, 2" in cli("evaluate", "run", *keys, status=2).err


def joint(history, steps=30, **keys):
    history.to_csv("prices.csv")
    return Prices(path="prices.csv", joint=True, **keys).open(steps)


def test_joint_windows_are_the_files_own_common_dates():
    history = stocks(3, 500)
    history.iloc[[100, 450], 0] = np.nan
    history.iloc[:30, 2] = np.nan
    source = joint(history, tickers=["CCC", "AAA"])
    paths, common = next(source.test_paths(1000, 0, 0)), history[["CCC", "AAA"]].dropna()
    assert source.asset_names == ("CCC", "AAA")
    for path, date in enumerate(source.recording.labels(paths.labels["window"].numpy())["date"]):
        window = common[date:][:31]
        np.testing.assert_allclose(paths.shown_prices[:, path], window / window.iloc[0], rtol=1e-6)
    assert paths.n_paths > 50


@pytest.mark.parametrize("entries", [10**7, 1000])
def test_the_trailing_correlation_follows_the_data_and_knows_no_later_price(entries, monkeypatch):
    monkeypatch.setattr("dhlnn_cli.recorded.joint_prices.MOST_ENTRIES", entries)
    history = stocks(3, 1200)
    history["BBB"] = (history["AAA"] * history["BBB"]) ** 0.5
    before = joint(history, test_fraction=0.5)
    assert before.regime.correlation[0][1:] == pytest.approx((0.5**0.5, 0), abs=0.08)
    history.iloc[900:, 2] = (
        history["AAA"].iloc[900:] * history["CCC"].iloc[899] / history["AAA"].iloc[899]
    )
    after = joint(history, test_fraction=0.5)
    old, new = (next(one.test_paths(1000, 0, 0)).states[CORRELATION] for one in (before, after))
    assert new[..., :300].equal(old[..., :300])
    assert new[0, 2, -1] > 0.8
    assert after.regime == before.regime


def test_a_false_price_in_one_series_takes_its_date_from_all(cli):
    history = stocks(2, 600)
    history.iloc[520, 1] *= 10
    source = joint(history)
    assert max(one.shown_prices.max() for one in source.test_paths(1000, 0, 0)) < 1.5
    assert "BBB jumps" in " ".join(source.warnings)


def test_a_crash_across_a_hole_stays_in_the_test():
    history = stocks(2, 700)
    history.iloc[620:, 1] *= 0.4
    history.iloc[605:620, 1] = np.nan
    source = joint(history)
    assert min(one.asset(1).prices.min() for one in source.test_paths(1000, 0, 0)) < 0.5
    assert "no common date" in " ".join(source.warnings)


def test_closes_that_are_stamped_at_other_hours_still_meet(tmp_path):
    (folder := tmp_path / "closes").mkdir()
    for hours, (name, closes) in enumerate(stocks(2, 400).items()):
        closes.rename("Close").shift(5 * hours, "h").to_csv(folder / f"{name}.csv")
    assert len(Prices(path=str(folder), joint=True).open(30).test) > 40


@pytest.mark.parametrize(
    ("count", "apart", "message"),
    [
        (2, True, "only 20 dates in common.*BBB starts last"),
        (1, False, "two series or more"),
        (51, False, "50 is the most"),
    ],
)
def test_series_that_cannot_be_joined(count, apart, message):
    history = (
        stocks(1, 300)["AAA"].to_frame()
        if count == 1
        else pd.concat([stocks(2, 300).iloc[:, at % 2] + at for at in range(count)], axis=1)
    )
    history.columns = ["AAA", "BBB", *(f"S{at}X" for at in range(count))][:count]
    if apart:
        history.iloc[160:, 0] = history.iloc[:140, 1] = np.nan
    with pytest.raises(api.UserError, match=message):
        joint(history)


def test_a_joint_walk_forward_trains_on_nothing_later():
    def first_fold(history):
        history.to_csv("prices.csv")
        market = {"name": "prices", "path": "prices.csv", "joint": True, "folds": 2}
        return api.train(**tiny(market=market, option="worst_of")).model.folds

    history = stocks(3, 800)
    before = first_fold(history)
    history.iloc[641:] *= np.exp(np.random.default_rng(1).normal(0, 0.01, (159, 3)).cumsum(0))
    after = first_fold(history)
    assert after[0].weights.equal(before[0].weights)
    assert not after[1].weights.equal(before[1].weights)
