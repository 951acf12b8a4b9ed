"""`dhlnn evaluate SWEEP` sets training against test."""

import shutil
from pathlib import Path

import pytest
from matplotlib.figure import Figure
from scipy.stats import t

from dhlnn_cli import api
from dhlnn_cli.runs.drawing import Drawer
from tests.runs.test_growth import sweep
from tests.support import metrics

MARKETS = ["gbm", "heston", "garch"]
SHORTFALL = "risk.objective=shortfall"  # whose paired figure is the table's own


@pytest.fixture(autouse=True)
def _no_figures_of_cells(monkeypatch):
    monkeypatch.setattr(Drawer, "draw", lambda *_: None)


def models(out="e"):
    return metrics(out, "train_vs_test.csv")[lambda rows: rows["method"].str.startswith("dh")]


@pytest.mark.slow
def test_each_model_meets_each_market_under_its_own_seed(cli, monkeypatch):
    keys = f"method=dhlnn cost=0.002 market=gbm,heston,garch market.rho=-0.2 seed=3,4 {SHORTFALL}"
    sweep(cli, keys)
    drawn = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: drawn.append(figure))
    assert "Training against test" in cli("evaluate", "s", "market=gbm,heston,garch", "out=e").out
    rows = metrics("e", "summary.csv").query("method == 'dhlnn'")
    assert len(rows.drop_duplicates(["market", "train_market", "seed"])) == len(rows) == 18
    assert (rows["seed"] == rows["train_seed"]).all()
    found = rows.set_index(["market", "train_market", "seed"])["expected_shortfall"].sort_index()
    trained = metrics("s", "summary.csv").query("method == 'dhlnn'")
    for row in trained.itertuples():
        assert found[row.market, row.market, row.seed] == pytest.approx(row.expected_shortfall)
    alone = api.load("s/cells/000_dhlnn_gbm_seed-3").evaluate(
        market={"name": "heston", "rho": -0.2}
    )
    assert found["heston", "gbm", 3] == pytest.approx(alone["expected_shortfall"][0])

    (heat_map,) = drawn[0].axes
    assert [one.get_text() for one in heat_map.get_xticklabels()] == [
        f"market {x}" for x in MARKETS
    ]
    shades, table = heat_map.collections[0].get_array(), models().set_index(["market", "method"])
    for x, market in enumerate(MARKETS):
        for y, training in enumerate(MARKETS):
            excess = found[market, training] - found[market, market]
            row = table.loc[market, f"dhlnn train_market={training}"]
            assert row["excess"] == pytest.approx(excess.mean(), abs=1e-12)
            assert shades[y, x] == row["excess"] * (abs(row["excess"]) > row["excess_margin"])
            margin = t.ppf(0.975, 1) * excess.sem()
            assert row["excess_margin"] == pytest.approx(margin, rel=1e-3, abs=1e-12)
    assert "zakamouline" in Path("e/summary.md").read_text()


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("trained", "tested", "column", "references"),
    [
        ("cost=0.002,0.008", "cost=0.002,0.008", "cost", ["train_cost=0.002", "train_cost=0.008"]),
        (
            "cost=0.002 market.volatility=0.1,0.3",
            "eval.volatilities=[0.1,0.3]",
            "test_volatility",
            ["train_volatility=0.1", "train_volatility=0.3"],
        ),
    ],
)
def test_any_key_of_the_training_goes_against_its_test(cli, trained, tested, column, references):
    sweep(cli, f"method=dhlnn {trained}")
    cli("evaluate", "s", tested, "out=e")
    rows = models().drop_duplicates(column)
    assert list(rows["reference"]) == [f"dhlnn {one}" for one in references]
    assert (len(models()), rows["reference_matched"].all()) == (4, True)


@pytest.mark.usefixtures("no_figures")
def test_where_no_model_was_trained_for_the_test_the_best_is_the_reference(cli):
    sweep(cli, "method=dhlnn cost=0.002 market=gbm,heston")
    assert "best: " in cli("evaluate", "s", "market=merton", "out=e").out
    assert not models()["reference_matched"].any()
    assert sorted(models()["excess"] > 0) == [False, True]


@pytest.mark.usefixtures("no_figures")
def test_ranges_in_training_do_not_part_the_tests(cli):
    sweep(cli, "method=dhlnn cost=0.002 market.ranges=null,{volatility:[0.05,0.3]}")
    cli("evaluate", "s", "eval.volatilities=[0.2]", "out=e")
    assert len(metrics("e", "means.csv").query("method == 'bsdh'")) == 1
    assert models()["method"].nunique() == 2


@pytest.mark.usefixtures("no_figures")
def test_it_grows_with_its_sweep_and_leaves_out_what_is_not_done(cli):
    sweep(cli, "method=dhlnn cost=0.002 seed=0,1")
    Path("s/cells/001_dhlnn_seed-1/metrics.csv").unlink()
    assert "Left out 1 cell" in cli("evaluate", "s", "market=gbm,merton", "out=e").err
    sweep(cli, "method=dhlnn cost=0.002 seed=0,1")
    assert "4 cells in e, 2 of them done" in cli("evaluate", "s", "market=gbm,merton", "out=e").out
    assert set(metrics("e", "means.csv").query("method == 'dhlnn'")["seeds"]) == {2}
    shutil.rmtree("s/cells")
    assert "No cell of s is done" in cli("evaluate", "s", status=2).err


@pytest.mark.usefixtures("no_figures")
def test_a_recording_and_a_simulator_each_keep_their_own_keys_for_every_model(cli, price_file):
    markets = f"market=gbm,prices market.path={price_file} market.steps_per_year=300"
    sweep(cli, f"method=dhlnn cost=0.002 risk.aversion=10 {markets}")
    assert "not tested" not in cli("evaluate", "s", "market=gbm,prices", "out=e").err
    assert (len(models()), models()["reference_matched"].all()) == (4, True)
