"""Whatever the objective, a report's figures are that measure of the exported PNL."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import t

from dhlnn_cli import api
from dhlnn_cli.problem.measures.base import Measure
from tests.support import daily_prices, metrics

pytestmark = pytest.mark.usefixtures("no_figures", "own_parts")
OWN = """
from dhlnn_cli import extend
@extend.measure
def mse(pnl): return pnl.square().mean()
@extend.measure
def downside(pnl): return pnl.clamp_max(0).square().mean()
"""
# Each has its heading, its power of money, and its value.
OBJECTIVES = {
    "entropic": ("entropic loss", 1, lambda pnl: logsumexp(-100 * pnl, b=1 / len(pnl)) / 100),
    "shortfall": ("expected shortfall", 1, lambda pnl: -np.sort(pnl)[: len(pnl) // 10].mean()),
    "mean_std": ("mean loss plus deviations", 1, lambda pnl: 1.5 * pnl.std() - pnl.mean()),
    "variance": ("variance", 2, np.var),
    "quadratic": ("root mean square", 1, lambda pnl: np.mean(pnl**2) ** 0.5),
    "semi_quadratic": ("root semi-square", 1, lambda pnl: np.mean(pnl.clip(max=0) ** 2) ** 0.5),
    "mse": ("mse", 2, lambda pnl: np.mean(pnl**2)),
    "downside": ("downside", 2, lambda pnl: np.mean(pnl.clip(max=0) ** 2)),
}
COLUMNS = {"entropic": "entropic_loss", "shortfall": "expected_shortfall"}
RIVALS = ("zakamouline", "whalley_wilmott", "leland", "bsdh", "unhedged")


def test_every_built_in_objective_is_among_them():
    assert {name for name in Measure.kinds() if name not in OBJECTIVES} == set()


def table(file, heading):
    """The first Markdown table with a column under that heading, as its cells by their method."""
    for block in Path(file).read_text().split("\n\n"):
        head, *rows = ([x.strip() for x in line.split("|")[1:-1]] for line in block.splitlines())
        if found := [at for at, one in enumerate(head) if one.startswith(f"{heading}, bp")]:
            return {row[0]: row[found[0]] for row in rows[1:]}
    raise AssertionError(f"{file} has no {heading}")


@pytest.mark.parametrize("market", ["gbm", "prices"])
@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_the_table_the_ranking_and_the_verdict(cli, objective, market):
    heading, degree, measure = OBJECTIVES[objective]
    Path("own.py").write_text(OWN)
    daily_prices(2500).to_csv("prices.csv")
    keys = ("plugins=own.py", f"risk.objective={objective}", f"method={','.join(RIVALS)}")
    keys += (f"market={market}", *["market.path=prices.csv"] * (market == "prices"))
    paths = 4000 if market == "gbm" else 400
    keys += (
        "cost=0.004",
        "risk.aversion=100",
        "option.steps=10",
        f"eval.paths={paths}",
        "eval.export=true",
    )
    said = cli("sweep", *keys, "out=s").out
    cells = dict(zip(RIVALS, sorted(Path("s/cells").iterdir()), strict=True))
    risks = {name: measure(np.load(cell / "paths.npz")["pnl"]) for name, cell in cells.items()}

    shown, means = table("s/summary.md", heading), metrics("s", "means.csv").set_index("method")
    for name, risk in risks.items():
        assert float(shown[name].split()[0]) == pytest.approx(1e4**degree * risk, abs=0.006)
        assert means["objective_with_premium"][name] == pytest.approx(risk)
        assert shown[name] in said
        assert shown[name] in table(cells[name] / "metrics.md", heading).values()

    best, runner_up, *_ = sorted(risks, key=risks.get)
    column = COLUMNS.get(objective, "objective")
    (ranked,) = metrics("s", "ranking.csv")[lambda x: x["measure"] == column].itertuples()
    assert (ranked.best, ranked.runner_up) == (best, runner_up)
    lead = risks[runner_up] - risks[best]
    if (objective, market) == ("entropic", "gbm"):  # that lead has a control variate
        assert ranked.lead == pytest.approx(lead, abs=1e-4)
    else:
        assert ranked.lead == pytest.approx(lead)
    tie = ranked.lead < 0.01 * (risks["bsdh"] - risks[best])
    assert ranked.significant == (ranked.lead > ranked.lead_margin and not tie)
    assert re.search(rf"By {heading}, (\w+ and )?{best} ", said)
    if market == "prices":
        rule = min(RIVALS[:3], key=risks.get)
        assert f"{rule} (best rule)" in table(cells["bsdh"] / "metrics.md", heading)


def test_the_released_column_still_has_no_premium(cli):
    Path("own.py").write_text(OWN)
    keys = ("method=bsdh", "eval.paths=500", "eval.export=true", "out=a")
    cli("train", "plugins=own.py", "risk.objective=mse", *keys)
    exported = np.load("a/paths.npz")
    bare = exported["pnl"] - exported["premium"]
    assert metrics("a")["objective"][0] == pytest.approx(np.mean(bare**2))


def test_a_runs_tables_give_the_95_percent_interval(cli):
    said = cli("train", "method=whalley_wilmott", "eval.paths=4000", "out=a").out
    row = metrics("a").iloc[0]
    for name, unit in (("entropic_loss", 1e4), ("expected_shortfall", 1e4), ("gap", 100)):
        margin = t.ppf(0.975, 1999) * row[f"{name}_se"]
        assert row[f"{name}_margin"] == pytest.approx(margin, rel=1e-4)
        assert f"± {unit * margin:.{1 if name == 'gap' else 2}f}" in said
    assert "± is a 95% interval" in said


def test_a_recorded_runs_breakdowns_give_it_too(cli):
    daily_prices(2500).to_csv("prices.csv")
    keys = {"name": "prices", "path": "prices.csv", "folds": 2, "test_fraction": 0.5}
    api.train(method="bsdh", market=keys, option={"steps": 5}).save("rule.pt")
    said = cli("evaluate", "rule.pt", "out=a").out
    for name in ("folds.csv", "quartiles.csv"):
        row = metrics("a", name).iloc[0]
        assert row["entropic_loss_margin"] > 1.96 * row["entropic_loss_se"]
        assert f"{1e4 * row['entropic_loss']:.2f} ± {1e4 * row['entropic_loss_margin']:.2f}" in said
