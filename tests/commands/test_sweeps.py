import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli.commands.composing.composer import CONF
from dhlnn_cli.reports.histograms import shared_bins
from dhlnn_cli.reports.tables import TextTable, write_csv
from tests.support import LEARNED, RULES, TINY, daily_prices, metrics, plan

PRESETS = sorted(one.stem for kind in ("paper", "atm") for one in CONF.glob(f"experiment/{kind}_*"))


@pytest.mark.slow
def test_the_default_grid_is_four_methods_over_the_markets_costs():
    methods = ("dhlnn", "dhntb", "dhmlp", "bsdh")
    expected = [(cost, method) for cost in (0.002, 0.004, 0.006, 0.008) for method in methods]
    assert [(cell.cost, cell.method.name) for cell in plan()] == expected
    assert [cell.cost for cell in plan("market=optiver", "method=bsdh")] == [1e-4, 2e-4, 3e-4, 4e-4]
    assert len(plan("cost=0.002", "method.inner_steps=2,3")) == 5


@pytest.mark.slow
def test_a_sweep_and_its_report(cli, monkeypatch):
    monkeypatch.setattr("dhlnn_cli.runs.drawing.Drawer.draw", lambda *_: None)
    grid = ("method=dhlnn,bsdh", "cost=0.002,0.008", "seed=0,1", "eval.volatilities=[0.1,0.2]")
    cli("sweep", *grid, "method.inner_steps=1,9", *TINY, "out=s")
    summary = metrics("s", "summary.csv")
    baselines = dict.fromkeys(["bsdh", "unhedged", *RULES], 8)
    assert summary["method"].value_counts().to_dict() == {"dhlnn": 16, **baselines}
    assert set(summary["method.inner_steps"].dropna()) == {1, 9}

    where = "cost == 0.008 and test_volatility == 0.1"
    by_seed = summary.query(f"{where} and method == 'bsdh'")["entropic_loss"]
    mean = metrics("s", "means.csv").query(f"{where} and method == 'bsdh'").iloc[0]
    assert mean["entropic_loss"] == pytest.approx(by_seed.mean())
    assert mean["entropic_loss_margin"] == pytest.approx(12.706 * by_seed.sem(), rel=1e-4)
    best = metrics("s", "ranking.csv").query(f"{where} and measure == 'entropic_loss'").iloc[0]
    assert (best["best"], best["runner_up"]) == ("dhlnn inner_steps=9", "dhlnn inner_steps=1")

    page = Path("s/report.html").read_text()
    assert page.rindex("<img") < page.index("<h2>Warnings") < page.index("Best method")
    assert set(re.findall(r'(?:src|href)="(.{10})', page)) == {"data:image"}
    figures = {
        "history.png",
        "pnl_histograms.png",
        "risk_vs_cost.png",
        "risk_vs_test_volatility.png",
    }
    assert {file.name for file in Path("s").glob("*.png")} == figures

    Path("s/report.html").unlink()
    shutil.move("s", "moved")
    cli("report", "moved")
    assert Path("moved/report.html").read_text() == page
    shutil.rmtree(min(Path("moved/cells").iterdir()))
    assert "11 of 12 cells are done" in cli("report", "moved").out
    assert list(metrics("moved", "summary.csv")["status"]).count("unfinished") == 1
    shutil.rmtree("moved/cells")
    assert "0 of 12 cells are done" in cli("report", "moved").out


def test_pairing_across_cells_matches_the_paths(cli):
    cli(
        "sweep",
        "method=whalley_wilmott,bsdh",
        "cost=0.002",
        "eval.paths=1500",
        "eval.export=true",
        "out=s",
    )
    terms = []
    for cell in sorted(Path("s/cells").iterdir()):
        paths = np.load(cell / "paths.npz")
        weights, gains = (
            np.exp(-100 * paths["pnl"]),
            (paths["positions"] * np.diff(paths["prices"])).sum(1),
        )
        terms.append(
            (np.log(weights.mean()) / 100 + gains.mean(), weights / weights.mean() / 100 + gains)
        )
    row = (
        metrics("s", "differences.csv")
        .query("method == 'whalley_wilmott' and other == 'bsdh'")
        .iloc[0]
    )
    assert row["entropic_loss"] == pytest.approx(terms[0][0] - terms[1][0])
    assert row["entropic_loss_margin"] == pytest.approx(
        1.96 * (terms[1][1] - terms[0][1]).std() / 1500**0.5, rel=0.01
    )


@pytest.mark.rendered
@pytest.mark.slow
def test_a_lead_over_a_twin_is_not_significant(cli):
    cli("sweep", "method=whalley_wilmott", "cost=0,0.004", "eval.paths=5000", "out=s")
    ranking = metrics("s", "ranking.csv").query("measure == 'entropic_loss'")
    assert list(ranking["significant"]) == [False, True]


@pytest.mark.parametrize(
    "preset",
    PRESETS,
)
@pytest.mark.slow
def test_presets_run_at_a_tiny_size(cli, preset, book, monkeypatch):
    small = [*TINY, "policy.width=8", "option.steps=4"]
    small += [f"market.path={book}"] * ("optiver" in preset)
    small += ["eval.epochs=[1,2]"] * ("convergence" in preset)
    monkeypatch.setattr("dhlnn_cli.runs.drawing.Drawer.draw", lambda *_: None)
    monkeypatch.setattr(
        "dhlnn_cli.reports.sweep_figures.draw_histograms", lambda path, *_: path.touch()
    )
    monkeypatch.setattr(
        "dhlnn_cli.reports.sweep_figures.draw_learning", lambda path, *_: path.touch()
    )
    costs = sorted({cell.cost for cell in plan(f"experiment={preset}", "method=bsdh")})
    assert len(costs) == (4 if "costs" in preset else 1)
    small += [f"cost={costs[0]},{costs[-1]}"] * ("costs" in preset)
    cli("sweep", f"experiment={preset}", *small, "out=s")
    summary = metrics("s", "summary.csv")
    rules = RULES if "optiver" in preset or "volatility" in preset else ()
    assert set(summary["method"]) == {*LEARNED, "bsdh", "unhedged", *rules}
    assert (summary["risk_aversion"] == 1).all() == preset.startswith("paper")
    assert (summary["option"] == "lookback").all() == ("lookback" in preset or "optiver" in preset)
    papers_delta = preset.startswith(("paper_lookback", "paper_optiver"))
    assert ("weakens bsdh" in Path("s/summary.md").read_text()) == papers_delta
    assert summary["cost"].nunique() == (2 if "costs" in preset else 1)
    axis = {"convergence": "epoch", "costs": "cost", "volatility": "test_volatility"}[
        preset.split("_")[-1]
    ]
    assert Path(f"s/risk_vs_{axis}.png").exists()


def test_one_outlier_does_not_flatten_a_histogram():
    sample = np.append(np.random.default_rng(0).normal(size=999), -1e6)
    bins = shared_bins({"dhlnn": sample, "unhedged": 100 * sample})
    assert -4 < bins[0] < -2
    assert 2 < bins[-1] < 4


@pytest.mark.slow
@pytest.mark.rendered
def test_users_text_stays_text(cli):
    names = ["<b>$\\frac$|x", "=1+1"]
    pd.DataFrame({name: daily_prices(300, seed) for seed, name in enumerate(names)}).to_csv("p.csv")
    tickers = f"market.tickers='{names[0]}','{names[1]}'"
    cli("sweep", "market=prices", "market.path=p.csv", tickers, "method=bsdh", "cost=0", "out=s")
    assert "&lt;b&gt;$" in Path("s/report.html").read_text()
    assert "<b>" not in Path("s/report.html").read_text() + Path("s/summary.md").read_text()
    table = TextTable("t", ["a_b"], [["*x*|50% & $y"]])
    assert r"\*x\*\|50% &amp; \$y" in table.markdown()
    assert r"\textless{}b\textgreater{}\$\textbackslash{}" in Path("s/summary.tex").read_text()
    write_csv(Path("t.csv"), pd.DataFrame({"name": names, "number": [-1, 2]}))
    assert Path("t.csv").read_text().splitlines()[1:] == [f"{names[0]},-1", "'=1+1,2"]
