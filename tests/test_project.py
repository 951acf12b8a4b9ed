"""The layering, the manual's code, and what earlier releases wrote."""

import ast
import re
import shutil
from graphlib import TopologicalSorter
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest

from dhlnn_cli import api
from dhlnn_cli.instruments.option import HedgeOption
from dhlnn_cli.instruments.options import HedgeOptions
from dhlnn_cli.keys import flatten
from dhlnn_cli.markets.base import SimulatedMarket
from dhlnn_cli.markets.gbm import GBM
from dhlnn_cli.options.barrier import Barrier
from dhlnn_cli.options.base import Option, normal_cdf
from dhlnn_cli.options.spreads import CallSpread
from dhlnn_cli.schema import settings
from dhlnn_cli.training.experiment import GROUPS, Experiment
from tests.support import TINY, metrics, tiny

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures"
CORE = "plugins markets options liabilities instruments problem policies optimum task".split()
LAYERS = [
    *CORE,
    *"data recorded fitting training evaluation reports serving runs".split(),
    *("benchmark", "desk", "commands"),
]
NO_TABLES = [*CORE, "recorded", "fitting", "training", "evaluation"]


def imported_modules(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_backwards(layer):
    banned = [f"dhlnn_cli.{later}" for later in LAYERS[LAYERS.index(layer) + 1 :]]
    banned += ["hydra", "omegaconf", "rich"] + ["pandas", "pyarrow"] * (layer in NO_TABLES)
    modules = {
        name
        for file in (ROOT / "dhlnn_cli" / layer).rglob("*.py")
        for name in imported_modules(file)
    }
    assert modules
    assert [name for name in modules if name.startswith(tuple(banned))] == []


def test_every_folder_is_a_layer():
    folders = {file.parent.name for file in (ROOT / "dhlnn_cli").glob("*/__init__.py")}
    assert folders == {*LAYERS, "contrib", "hedging"}


def test_only_the_api_and_two_commands_import_the_desk():
    package = ROOT / "dhlnn_cli"
    importers = {
        file.relative_to(package).as_posix()
        for file in package.rglob("*.py")
        if not file.is_relative_to(package / "desk")
        and any(name.startswith("dhlnn_cli.desk") for name in imported_modules(file))
    }
    printing = "commands/terminal/advice.py"  # for hedge
    assert importers == {"api.py", "commands/hedge.py", "commands/replay.py", printing}


def test_no_module_is_in_a_circle_of_imports():
    files = (ROOT / "dhlnn_cli").rglob("*.py")
    graph = {
        ".".join(file.relative_to(ROOT).with_suffix("").parts): set(imported_modules(file))
        for file in files
    }
    assert len(list(TopologicalSorter(graph).static_order())) > 200


def test_the_benchmarks_import_names_that_exist():
    names = [
        (node.module, alias.name)
        for file in (ROOT / "benchmarks").glob("*.py")
        for node in ast.walk(ast.parse(file.read_text()))
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("dhlnn_cli", "tests"))
        for alias in node.names
    ]
    assert len(names) > 50
    missing = [(one, name) for one, name in names if not hasattr(import_module(one), name)]
    assert [(one, name) for one, name in missing if not find_spec(f"{one}.{name}")] == []


def python_example(page):
    return re.search(r"```python\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)[1]


@pytest.mark.slow
def test_the_api_example():
    names = {}
    exec(python_example("experiments/guides/trained-hedge.md"), names)
    assert names["positions"].shape == (3,)
    assert names["positions"][1] <= names["positions"][2]
    assert names["hedger"].evaluate()["gap"][0] < 0.01


@pytest.mark.usefixtures("own_parts")
def test_the_guides_own_parts(cli):
    Path("mine.py").write_text(python_example("experiments/guides/own-parts.md"))
    chosen = ("option=capped", "option.cap=0.03", "risk.objective=downside", "policy.network=small")
    assert "capped (strike 1.0, cap 0.03)" in cli("train", "plugins=mine.py", *chosen, *TINY).out


@pytest.mark.usefixtures("own_parts")
def test_the_readmes_own_method(cli):
    Path("mine.py").write_text(python_example("../README.md"))
    chosen = ("method=lazy", "method.width=0.05,0.1", "cost=0.002", "out=run")
    cli("sweep", "plugins=mine.py", *chosen, *TINY)
    rows = pd.read_csv("run/summary.csv").query("method == 'lazy'")
    assert rows["entropic_loss"].nunique() == 2


def test_every_link_in_the_manual_leads_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.+)", page.read_text(), re.M)
        return {re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings}

    links = [
        (page, (page.parent / file) if file else page, anchor)
        for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md"))
        for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())
    ]
    assert len(links) > 100
    assert [one for one in links if not one[1].exists()] == []
    assert [one for one in links if one[2] and one[2] not in anchors(one[1])] == []


def test_the_example_of_a_new_method(monkeypatch):
    names = {"__name__": __name__}
    exec(python_example("architecture.md"), names)
    try:
        rows = api.train(
            method={"name": "fixed_band", "width": 0.1}, eval={"paths": 2000}
        ).evaluate()
    finally:
        del names["FixedBand"].name
    assert rows["method"][0] == "fixed_band"
    assert 0 < rows["gap"][0] < 0.5


def test_an_option_and_a_market_of_ones_own_as_first_released():
    @settings
    class Twice(Option):
        name: ClassVar[str] = "twice"

        def reference(self, prices):
            return self.strike

        def payoff(self, prices):
            return 2 * (prices[-1] - self.strike).clamp_min(0)

        def delta(self, moneyness, deviation):
            return 2 * normal_cdf(moneyness)

        def premium(self, volatility, dt):
            return 2 * self.vanilla_value(self.strike, volatility * (self.steps * dt) ** 0.5)

    @settings
    class Daily(SimulatedMarket):
        name: ClassVar[str] = "daily"

        def simulate(self, n_paths, steps, generator):
            return GBM(volatility=self.volatility).simulate(n_paths, steps, generator)

    try:
        own, plain = (
            api.train(**tiny(method="bsdh", **parts)).evaluate()["pnl_mean"]
            for parts in ({"option": "twice", "market": "daily"}, {})
        )
        for key, message in (("rate", "only for zero interest"), ("steps_per_year", "its own")):
            with pytest.raises(api.UserError, match=message):
                api.train(option="twice", market={"name": "daily", key: 1})
    finally:
        del Twice.name, Daily.name
    assert list(own) == pytest.approx(list(2 * plain))


def test_the_manual_names_every_key():
    manual = "".join(page.read_text() for page in (ROOT / "docs").rglob("*.md"))
    markets = [Experiment(market=kind()) for kind in GROUPS["market"].kinds().values()]
    markets += [
        Experiment(option=Barrier(), hedge_with=HedgeOption()),
        Experiment(option=CallSpread(), hedge_with=HedgeOptions()),
    ]
    keys = {
        key for one in markets for key in flatten(one.to_config()) if not key.startswith("method.")
    }
    named = set(re.findall(r"`([\w.]+)", manual))
    assert [
        key for key in keys if not {key.removesuffix(".name"), key.rpartition(".")[2]} & named
    ] == []


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("format_*")), ids=lambda f: f.name)
def test_released_formats_still_open(cli, fixture):
    shutil.copytree(fixture, "old")
    cli("report", "old")
    assert list(metrics("old", "means.csv")["method"]) == ["dhlnn", "dhmlp", "bsdh", "unhedged"] * 2
    for cell in sorted(Path("old/cells").iterdir()):
        cli("evaluate", cell, f"out={cell.name}")
        figures = ["price", "entropic_loss"]
        np.testing.assert_allclose(metrics(cell.name)[figures], metrics(cell)[figures], atol=1e-7)
    assert (
        "2 of them done already"
        in cli(*Path("old/command.txt").read_text().split()[1:], "out=old").out
    )


def assert_same_positions(*runs):
    now, then = (np.load(Path(run, "paths.npz")) for run in runs)
    for name in {"positions", "hedge_positions"} & set(then):
        np.testing.assert_allclose(now[name], then[name], rtol=1e-4, atol=1e-5)


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    "name", ["books_format_3", "exotics_format_3", "heston_format_3", "heston_format_4"]
)
def test_released_books_second_hedges_and_varying_volatilities_still_open(cli, name):
    shutil.copytree(FIXTURES / name, "old")
    cli("report", "old")
    cells = sorted(Path("old/cells").iterdir())
    for cell in cells:
        cli("evaluate", cell, f"out={cell.name}")
        assert_same_positions(cell.name, cell)
    command = Path("old/command.txt").read_text().split()[1:]
    assert f"{len(cells)} of them done already" in cli(*command, "out=old").out


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    "cell",
    sorted([*FIXTURES.glob("format_2/cells/*"), *FIXTURES.glob("rules_format_2/cells/*")]),
    ids=lambda c: c.name,
)
def test_released_checkpoints_keep_their_positions(cli, cell):
    assert "weakens bsdh" in cli("evaluate", cell, "out=again").err
    assert_same_positions("again", cell)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("old", sorted(FIXTURES.glob("networks_format_*/*")), ids=lambda f: f.name)
def test_released_networks_keep_their_positions(cli, old):
    cli("evaluate", old, "out=again")
    assert_same_positions("again", old)


@pytest.mark.usefixtures("no_figures", "own_parts")
@pytest.mark.parametrize("name", ["own_format_6", "own_format_9"])
def test_a_released_checkpoint_with_own_parts_keeps_its_positions(cli, name):
    old = FIXTURES / name
    cli("evaluate", old, f"plugins={old / 'own_parts.py'}", "out=again")
    assert_same_positions("again", old)


@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("old", sorted(FIXTURES.glob("formulas_format_7/*")), ids=lambda f: f.name)
def test_released_baskets_and_option_hedges_keep_their_formulas(cli, old):
    cli("evaluate", old, "out=again")
    assert_same_positions("again", old)
    corrected = "option.rough_delta=false" if "basket" in old.name else "hedge_with.replicate=true"
    cli("evaluate", old, corrected, "out=corrected")
    if old.name in ("basket", "sold_option"):  # a learned band keeps its anchor even then
        assert_same_positions("corrected", old)
    else:
        with pytest.raises(AssertionError):
            assert_same_positions("corrected", old)


@pytest.mark.usefixtures("no_figures")
def test_a_released_folder_shows_its_objective_with_the_premium(cli):
    shutil.copytree(FIXTURES / "objective_format_7", "old")
    pnl = np.load("old/cells/000_dhlnn/paths.npz")["pnl"]
    figure = f" {1e4 * (1.5 * pnl.std() - pnl.mean()):.2f} ± "
    assert figure in cli("report", "old").out
    keys = Path("old/command.txt").read_text().split()[2:]
    assert figure in cli("train", *keys, "out=old/cells/000_dhlnn").out


@pytest.mark.usefixtures("no_figures")
def test_a_released_band_is_tested_beside_the_corrected_delta(cli):
    cell = FIXTURES / "format_2/cells/000_dhlnn"
    corrected = ("option.continuous_delta=false", "option.approximate_premium=false")
    assert "corrects" not in cli("evaluate", cell, *corrected, "out=again").err
    assert_same_positions("again", cell)
    cli("train", "method=bsdh", "option=lookback", "option.steps=15", "eval.paths=40", "out=new")
    assert metrics("again")["entropic_loss"][1] == metrics("new")["entropic_loss"][0]
    assert metrics("again")["price"][1] != pytest.approx(metrics(cell)["price"][1], rel=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("fixture", sorted(FIXTURES.glob("prices_format_*")), ids=lambda f: f.name)
def test_released_runs_on_prices_still_open(cli, fixture):
    """The file has a jump and a spike, which format 1 did not guard against."""
    shutil.copytree(fixture, "old")
    shutil.copy(FIXTURES / "prices.csv", ".")
    for record in Path("old").rglob("*.json"):
        record.write_text(record.read_text().replace("/tmp/desk", str(Path.cwd())))
    (cell,) = Path("old/cells").iterdir()
    cli("report", "old")
    cli("evaluate", cell, "market.path=prices.csv", "out=again")
    assert_same_positions("again", cell)
    command, written = Path("old/command.txt").read_text().split()[1:], metrics(cell)
    assert "1 of them done already" in cli(*command, "out=old").out

    # Trained anew in that folder, the cell keeps the defaults that it began with.
    for name in ("metrics.csv", "checkpoint.pt"):
        (cell / name).unlink()
    cli(*command, "out=old")
    figures = [name for name in written if not name.endswith("_se")]  # too few dates for those
    pd.testing.assert_frame_equal(
        metrics(cell)[: len(written)][figures], written[figures], rtol=1e-3
    )
