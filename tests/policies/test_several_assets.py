"""Every method on several assets: its account, its gradient, its terms, and what it achieves."""

import shutil

import numpy as np
import pandas as pd
import pytest
import torch
from pfhedge.nn.functional import pl

from dhlnn_cli import api, extend
from dhlnn_cli.evaluation.region import regions
from dhlnn_cli.evaluation.staging import Stage
from dhlnn_cli.problem.account import settle
from dhlnn_cli.problem.cross_hedging import _parts_in_hedge
from tests.support import LEARNED, RULES, TINY, generator, metrics, tiny
from tests.support.assets import TWO_ASSETS, calls_on, cell, correlated_paths, stocks_and_index
from tests.support.gradients import assert_exact_gradient, paths_of
from tests.test_project import FIXTURES, assert_same_positions

pytestmark = pytest.mark.usefixtures("own_parts")
MATRIX = [[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]]
COSTS = [0.001, 0.004, 0.002]


def three(option, **keys):
    return cell(
        [0.2, 0.3, 0.25], MATRIX, option | {"steps": 6}, **{"assets": {"cost": COSTS}} | keys
    )


def test_the_account_matches_pfhedge():
    model = api.train(**tiny(**three({"name": "worst_of"}), method="bsdh")).model
    paths, positions = paths_of(model), torch.randn(3, 6, 50, generator=generator()).double()
    account = settle(model.experiment.problem, paths, positions)
    units = torch.cat([positions, positions[:, -1:]], 1).permute(2, 0, 1)
    paid = (paths.shown_prices[-1].amin(1) - 1).clamp_min(0)
    expected = pl(paths.shown_prices.permute(1, 2, 0), units, COSTS, paid)
    torch.testing.assert_close(account.pnl - account.premium, expected, rtol=0, atol=1e-8)


def test_a_stocks_part_in_the_hedge_is_its_regression_beside_the_later_ones():
    loadings = 0.4 * torch.randn(5, 2, generator=generator()).double()
    matrix = (loadings @ loadings.T).fill_diagonal_(1)
    for at, part in enumerate(_parts_in_hedge(list(loadings[..., None]))):
        torch.testing.assert_close(
            part[:, 0], torch.linalg.solve(matrix[at:, at:], loadings[at:])[0]
        )


@pytest.mark.parametrize("method", ["dhntb", "dhmlp"])
@pytest.mark.parametrize(
    "config",
    [
        three({"name": "worst_of", "side": "put"}),
        three({"name": "basket"}, assets={"traded": [0, 2], "impact": [0.01, 0, 0.002]}),
        three(calls_on([1, 2]), train={"epochs": 1, "paths": 50, "loss": "stepwise"}),
        three({"name": "spread"}, hedge_with="option"),
        three({"name": "autocall", "trigger": 0.98, "knock_in": 0.97}),
        three({"name": "best_of"}, policy={"width": 8, "depth": 2, "lattice": False}),
        stocks_and_index(2),
    ],
)
def test_the_gradient_matches_finite_differences(method, config, monkeypatch):
    assert_exact_gradient(method, config, monkeypatch)


@pytest.mark.parametrize(
    "method", [*LEARNED, *RULES, "bsdh", "separate", "tuned_band", "threshold"]
)
def test_each_asset_keeps_its_terms_and_no_trade_knows_a_later_price(method):
    assets = {"traded": [0, 2], "lot": [0.02, 0, 0.05], "fee": [1e-6, 0, 0]}
    config = three({"name": "best_of"}, assets=assets, limits={"max": 0.6})
    model = api.train(**tiny(method=method, **config)).model
    paths = paths_of(model, 200)
    positions = model.policy().positions(paths)
    for held, lot in zip(positions, (0.02, 0.05), strict=True):
        torch.testing.assert_close(held, (held / lot).round() * lot)
        assert held.min() < held.max() <= 0.6 + 1e-9
    for asset in range(3):
        later = paths.select(torch.arange(200))
        later.asset(asset).prices[4:] *= 1.03
        after = model.policy().positions(later)
        assert after[:, :4].equal(positions[:, :4])
        assert not after.equal(positions)


@pytest.mark.parametrize("option", ["worst_of", "basket", "autocall"])
def test_no_tensor_ignores_the_chosen_device(option):
    config = tiny(**three({"name": option}, assets={"traded": [0, 1]}))
    with torch.device("meta"):
        rows = api.train(**config, device="cpu").evaluate()
    assert rows.equals(api.train(**config).evaluate())


def test_a_users_network_and_feature_see_every_asset():
    @extend.feature
    def dispersion(prices, volatility):
        return (prices[:-1] / volatility).std(2)

    @extend.network
    def small(inputs, outputs):
        assert inputs == 6  # a moneyness for each, the time, the volatility and the feature
        return torch.nn.Linear(inputs, outputs)

    policy = {"network": "small", "features": ["dispersion"]}
    rows = api.train(**tiny(**three({"name": "basket"}, policy=policy))).evaluate()
    assert rows["entropic_loss"][0] < rows["entropic_loss"][1]


def test_an_option_on_one_asset_is_hedged_as_if_it_were_alone():
    config = cell([0.3, 0.2], 0.5, {"name": "lookback", "asset": 1}, method="bsdh")
    hedger, prices = api.train(**tiny(**config)), np.array([[50, 20], [51, 21], [49, 20.5]])
    alone = api.train(
        **tiny(option=config["option"] | {"asset": 0}, market={"volatility": 0.2}, method="bsdh")
    )
    assert not hedger.positions(prices)[:, 0].any()
    np.testing.assert_allclose(
        hedger.positions(prices)[:, 1], alone.positions(prices[:, 1]), rtol=1e-6
    )


@pytest.mark.usefixtures("no_figures")
def test_the_files_agree_with_each_other_and_with_python(cli):
    market = ("market=correlated", "market.volatilities=[0.2,0.3,0.25]", "market.names=[A,B,'=C']")
    keys = ("option=basket", "assets.cost=[0.001,0.5,0.003]", "assets.traded=[A,2]")
    said = cli("train", *market, *keys, *TINY, "eval.export=true", "out=run").out
    prices, positions = (np.load("run/paths.npz")[name] for name in ("prices", "positions"))
    assert (prices.shape, positions.shape) == ((500, 31, 3), (500, 30, 3))
    trades = np.abs(np.diff(positions, axis=1, prepend=0))
    table = metrics("run", "assets.csv").query("method == 'dhlnn'")
    assert table["asset"].tolist() == ["A", "'=C"]
    np.testing.assert_allclose(table["turnover"], trades.sum(1).mean(0)[[0, 2]])
    costs = (trades * prices[:, :-1]).sum(1).mean(0)[[0, 2]] * [0.001, 0.003]
    np.testing.assert_allclose(table["mean_cost"], costs)
    assert metrics("run")["turnover"][0] == pytest.approx(table["turnover"].sum())
    assert "By asset" in said
    assert "'=C" not in said

    hedger = api.load("run")
    np.testing.assert_allclose(hedger.positions(prices * [10, 20, 30]), positions, atol=1e-4)
    table = pd.DataFrame(prices[3, :5], columns=["A", "B", "=C"])
    np.testing.assert_allclose(hedger.positions(table.iloc[:, ::-1]), positions[3, :5], atol=1e-4)
    for wrong, message in ((table[["A", "B"]], "no column for =C"), (prices[0, :, 0], "rows, 3")):
        with pytest.raises(api.UserError, match=message):
            hedger.positions(wrong)
    table["A"].to_csv("a.csv")
    assert "hedges several assets" in cli("hedge", "run", "a.csv", status=2).err
    assert "cannot serve" in cli("evaluate", "run", "assets.traded=[B]", status=2).err


@pytest.mark.usefixtures("no_figures")
@pytest.mark.slow
def test_a_sweep_leaves_the_grid_of_costs_where_each_asset_has_its_own(cli):
    keys = ("market=correlated", "option=spread", "assets.cost=[0.001,0.003]", "option.steps=4")
    cli("sweep", *keys, "method=dhlnn,separate", "market.correlation=0.2,0.8", *TINY, "out=s")
    means = metrics("s", "means.csv")
    assert len(means) == 2 * 4
    assert set(means["market.correlation"]) == {0.2, 0.8}


@pytest.mark.parametrize("method", ["dhlnn", "bsdh"])
def test_a_model_keeps_its_correlation_when_the_markets_changes(method):
    config = cell([0.3, 0.2], 0.9, {"steps": 5}, 25, assets={"traded": [1]}, method=method)
    hedger = api.train(**tiny(**config))
    rows = hedger.evaluate(market={"correlation": 0.0}, eval={"paths": 5000}).set_index("method")
    assert rows["turnover"][method] > 0.5
    assert rows["entropic_loss"][method] > rows["entropic_loss"]["unhedged"]
    assert "0.90 between assets 0 and 1, where the market now has 0.00" in rows.attrs["warnings"][0]
    if method == "dhlnn":
        assert rows["turnover"]["bsdh"] == 0


def test_the_region_is_where_a_policy_stays_put():
    config = cell(
        [0.3, 0.2], 0.8, {"name": "basket", "steps": 3}, eval={"optimum": True, "paths": 500}
    )
    model = api.train(**config, train={"epochs": 10, "paths": 2000}).model
    stage = Stage.of(model, model.experiment, model.experiment.open(), 0.3, model.epoch)
    region = regions(stage)[1]
    paths = stage.paths(1, torch.zeros(2, 400))
    for name, (policy, _) in stage.policies.items():
        outline = torch.from_numpy(region.outlines[name])
        middle = outline.mean(1, keepdim=True)
        for factor, trades in ((0.9, False), (1.1, True)):
            held = middle + factor * (outline - middle)
            moved = (policy.step_from(paths, 1, held) - held).abs().amax(0) > 1e-6
            assert (moved == trades).float().mean() > 0.95
        assert outline.corrcoef()[0, 1] < -0.3  # one asset stands in for the other


@pytest.mark.rendered
@pytest.mark.parametrize("method", ["dhlnn", "dhmlp"])
@pytest.mark.slow
def test_two_assets_get_a_figure_of_their_region(cli, tmp_path, method):
    keys = ("market=correlated", "market.names=['$a$',B]", "option=spread", "option.steps=2")
    cli("train", *keys, f"method={method}", *TINY, "out=run")
    assert (tmp_path / "run/region.png").stat().st_size > 10_000


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("name", ["worst_of", "proxy", "autocall"])
def test_released_checkpoints_on_several_assets_keep_their_positions(cli, name):
    shutil.copytree(FIXTURES / "assets_format_7" / name, "old")
    cli("evaluate", "old", "out=again")
    assert_same_positions("again", "old")


@pytest.mark.slow
@pytest.mark.parametrize("name", TWO_ASSETS)
def test_it_comes_near_the_optimum_for_two_assets(name):
    rows = api.train(**TWO_ASSETS[name]).evaluate(eval={"optimum": True})
    assert -0.002 < rows["gap"][0] < 0.005


@pytest.mark.slow
def test_an_index_tidies_up_after_ten_stocks():
    losses = {
        method: api.train(**stocks_and_index(10), method=method).evaluate()["entropic_loss"]
        for method in ("dhlnn", "separate")
    }
    assert losses["dhlnn"][1] == pytest.approx(49.0e-4, abs=0.4e-4)  # as plain NumPy finds
    assert losses["dhlnn"][0] < 0.51 * losses["dhlnn"][1]
    assert losses["separate"][0] == pytest.approx(37.6e-4, abs=0.5e-4)


def test_each_asset_has_its_own_limits():
    limits = {"min": [0.4, None], "max": [None, 0.2]}
    hedger = api.train(**tiny(**cell([0.2, 0.3], 0.6, {"name": "basket"}, assets=limits)))
    prices = correlated_paths([0.2, 0.3], 0.6, 50, 20).shown_prices.transpose(0, 1).numpy()
    first, second = hedger.positions(prices).T
    assert (first.min(), second.max()) == pytest.approx((0.4, 0.2))
    assert second.min() < 0.1
    assert "min 0.4 and none, max none and 0.2" in repr(hedger)
