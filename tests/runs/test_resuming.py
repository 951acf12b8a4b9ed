"""What a later command keeps of a run, and what it notices has changed."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import norm

from dhlnn_cli import api, extend
from dhlnn_cli.data.scenarios import read_scenarios
from dhlnn_cli.data.tables import packing
from dhlnn_cli.errors import UserError
from dhlnn_cli.training.checks import check_on_device
from dhlnn_cli.training.hardware import computing_on
from tests.support import TINY, gbm_paths, metrics, tiny

pytestmark = pytest.mark.usefixtures("no_figures")
MONTHLY = ("market.steps_per_year=12", "option.steps=24", "market.volatility=0.2")
PATHS = 100 * gbm_paths(60, 12, volatility=0.3).prices.numpy()
DATES = pd.bdate_range("2024-01-02", periods=13)


def test_another_market_keeps_the_length_of_a_step(cli):
    said = cli("train", *MONTHLY, "risk.aversion=10", *TINY, "out=run")
    assert "a life of 2 years" in said.out
    cli("evaluate", "run", "market=merton", "market.jump_rate=0", "out=again")
    by_api = api.load("run").evaluate(market={"name": "merton", "jump_rate": 0})
    for rows in (metrics("again"), by_api):
        assert rows["model_value"][0] == pytest.approx(2 * norm.cdf(0.1 * 2**0.5) - 1, 1e-5)
        assert rows["optimal_price"][0] == pytest.approx(metrics("run")["optimal_price"][0], 1e-3)
        assert rows["life"][0] == pytest.approx(2)
    shorter = cli("evaluate", "run", "market.steps_per_year=365", "out=short")
    assert "24 steps last 24 days, and in training they lasted 2 years" in shorter.err


def test_a_report_warns_of_different_lives(cli):
    keys = ("sweep", "method=bsdh", "cost=0.002", *TINY)
    said = cli(*keys, "market.steps_per_year=12,365", "risk.aversion=10", "out=mixed")
    assert "live from 30 days to 2.5 years" in said.err
    assert "2.5 years" in Path("mixed/report.html").read_text()
    assert "differ in length" not in cli(*keys, "option.steps=5,10", "out=meant").err


def test_a_simulated_market_takes_the_volatility_and_the_step_of_a_file(cli):
    np.save("paths.npy", gbm_paths(400, volatility=0.3).prices.T)
    keys = ("market=scenarios", "market.path=paths.npy", "market.steps_per_year=252")
    cli("train", *keys, *TINY, "out=run")
    cli("evaluate", "run", "market=gbm", "out=again")
    trained, tested = metrics("run").iloc[0], metrics("again").iloc[0]
    assert tested["test_volatility"] == trained["train_volatility"]
    assert tested["test_volatility"] == pytest.approx(0.3 * (252 / 365) ** 0.5, 0.03)
    assert tested["life"] == pytest.approx(30 / 252)


def frame(dates=DATES):
    return pd.DataFrame(PATHS).add_prefix("path").assign(date=dates).set_index("date").reset_index()


def moved(table, name, place):
    names = table.columns.drop(name).tolist()
    return table[[*names[:place], name, *names[place:]]]


TABLES = {
    "newest first": frame()[::-1],
    "shuffled": frame().sample(frac=1, random_state=0),
    "day first": frame(DATES.strftime("%d/%m/%Y"))[::-1],
    "dates as numbers": frame(DATES.strftime("%Y%m%d"))[::-1],
    "dates last": moved(frame(), "date", 99)[::-1],
    "dates within": moved(frame(DATES.strftime("%Y%m%d")), "date", 3)[::-1],
    "steps counting down": frame(range(13)).rename(columns={"date": "step"})[::-1],
    "days left": frame(range(12, -1, -1)).rename(columns={"date": "left"}),
    "steps last": moved(frame(range(1, 14)).rename(columns={"date": "step"}), "step", 99),
    "a column of text": frame().assign(source="desk model"),
    "dates as headings": pd.DataFrame(PATHS.T, columns=DATES.date).iloc[:, ::-1].assign(tag="base"),
}


@pytest.mark.parametrize("name", TABLES)
def test_a_table_of_scenarios_runs_by_its_dates(name):
    TABLES[name].to_csv("paths.csv", index=False)
    np.testing.assert_allclose(read_scenarios(Path("paths.csv"), None, None).prices, PATHS)
    if name in ("newest first", "dates last", "dates as headings"):
        TABLES[name].rename(columns=str).to_parquet("paths.parquet", index=False)
        np.testing.assert_allclose(read_scenarios(Path("paths.parquet"), None, None).prices, PATHS)


def test_scenarios_that_cannot_be_read_get_a_remedy_that_works(monkeypatch):
    np.save("paths.npy", PATHS[::-1])
    with pytest.raises(UserError, match="seem to run backwards"):
        read_scenarios(Path("paths.npy"), None, None)
    np.save("paths.npy", PATHS)
    monkeypatch.setattr(packing, "MAX_BYTES", PATHS.nbytes)
    with pytest.raises(UserError, match=r"Save fewer paths.*float32"):
        read_scenarios(Path("paths.npy"), None, None)
    np.save("paths.npy", PATHS.astype("float32"))
    assert read_scenarios(Path("paths.npy"), None, None).prices.shape == PATHS.shape


CAPPED = """from dhlnn_cli import extend
{}

@extend.payoff
def capped(prices):
    {}
    return (prices[-1] - 1).clamp(0, {})
{}
"""
PLUGINS = {
    "an imported value": (CAPPED.format("from desk import CAP", "", "CAP", ""), "CAP = 0.05"),
    "everything imported": (CAPPED.format("from desk import *", "", "CAP", ""), "CAP = 0.05"),
    "an import within": (CAPPED.format("", "import desk", "desk.CAP", ""), "CAP = 0.05"),
    "a later change": (CAPPED.format("T = {'cap': 1}", "", "T['cap']", "T.update(cap=0.05)"), ""),
    "a value from a file": (
        CAPPED.format("CAP = float(open('desk.py').read())", "", "CAP", ""),
        "0.05",
    ),
}


@pytest.mark.slow
@pytest.mark.usefixtures("own_parts")
@pytest.mark.parametrize("name", PLUGINS)
def test_any_change_to_what_a_part_rests_on_is_noticed(cli, name, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(cap, remark=""):
        sys.modules.pop("desk", None)
        for file, text in zip(("capped.py", "desk.py"), PLUGINS[name], strict=True):
            Path(file).write_text(remark * (file == "capped.py") + text.replace("0.05", cap))

    train = ("train", "plugins=capped.py", "option=capped", "option.steps=4", *TINY, "out=run")
    write("0.05")
    cli(*train)
    write("0.05", "# A remark, and a value that the payoff does not use.\nOTHER = 1\n")
    assert "finished run already" in cli(*train).out
    write("0.1")
    assert "source of the payoff capped has changed" in cli(*train, status=2).err
    assert "has changed since training" in cli("evaluate", "run", "plugins=capped.py").err

    write("0.05")
    record = json.loads(Path("run/run.json").read_text())
    (sources,) = (one for one in record["config"].values() if "payoff capped" in str(one))
    sources["payoff capped"] = sources["payoff capped"].partition("-")[0]
    Path("run/run.json").write_text(json.dumps(record))
    assert "finished run already" in cli(*train).out  # as an earlier release recorded it
    sys.modules.pop("desk", None)


def test_the_table_gives_the_price_by_the_objective(cli):
    for command in ("train", "sweep"):
        keys = ("method=bsdh", "cost=0.002", "risk.objective=shortfall", *TINY)
        cli(command, *keys, f"out={command}")
        row = metrics(command, "metrics.csv" if command == "train" else "summary.csv").iloc[0]
        assert row["objective"] == pytest.approx(row["expected_shortfall"] + row["model_value"])
        text = Path(command, "metrics.md" if command == "train" else "summary.md").read_text()
        assert f"{1e4 * row['objective']:.2f}" in text
        assert f"{1e4 * row['price']:.2f}" not in text


@pytest.mark.usefixtures("own_parts")
def test_own_parts_are_tried_on_the_runs_device():
    """The meta device stands in for a GPU: it too takes neither NumPy nor the CPU's tensors."""

    @extend.payoff
    def by_numpy(prices):
        return np.maximum(prices[-1].numpy() - 1, 0)

    @extend.feature
    def on_the_cpu(prices):
        return prices * torch.linspace(1, 2, len(prices))[:, None]

    @extend.feature
    def anywhere(prices):
        return prices * torch.linspace(1, 2, len(prices), device=prices.device)[:, None]

    def check(**config):
        model = api.train(**tiny(method="bsdh", **config)).model
        check_on_device(model, model.experiment, model.experiment.open(), torch.device("meta"))

    check(policy={"features": [anywhere]})
    for config in ({"option": by_numpy}, {"policy": {"features": [on_the_cpu]}}):
        with pytest.raises(UserError, match=r"works on the CPU, but fails on meta.*device=cpu"):
            check(**config)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v")
def test_a_limit_on_the_address_space_gets_the_usual_refusal():
    command = f"ulimit -v 3000000; exec {sys.executable} -m dhlnn_cli train train.paths=2000000"
    ended = subprocess.run(["bash", "-c", command], capture_output=True, text=True)
    assert (ended.returncode, "Lower train.paths" in ended.stderr) == (2, True), ended.stderr


def test_a_refusal_of_the_allocator_names_the_keys():
    with pytest.raises(UserError, match=r"Lower train\.paths"), computing_on(torch.device("cpu")):
        torch.empty(2**50)


@pytest.mark.slow
@pytest.mark.parametrize("finished", [True, False])
def test_a_cell_whose_checkpoint_is_cut_short_is_trained_again(cli, finished):
    sweep = ("sweep", "method=dhlnn,bsdh", "cost=0.002,0.004", *TINY, "out=all")
    cli(*sweep)
    whole, (cell,) = metrics("all", "summary.csv"), Path("all/cells").glob("*dhlnn*0.004")
    file = cell / "checkpoint.pt"
    file.write_bytes(file.read_bytes()[:1000])
    if not finished:
        (cell / "metrics.csv").unlink()
        assert "1 setting cannot be ranked yet" in " ".join(cli("report", "all").out.split())
        assert set(metrics("all", "ranking.csv")["cost"]) == {0.002}
    assert "trained again" in cli(*sweep).err
    pd.testing.assert_frame_equal(metrics("all", "summary.csv"), whole)
    assert api.load(cell).model.epoch == 2


def test_small_mistakes_get_their_own_words(cli):
    assert "write market=gbm,heston with" in cli("sweep", "market=[gbm,heston]", status=2).err
    keys = ("prices.csv", "strike=1", "expiry=2024-04-19", "eval.export=true")
    assert "applies to dhlnn train" in cli("hedge", *keys, status=2).err
    shown = repr(api.train(**tiny()))
    assert shown.startswith("<Hedger dhlnn. ")
    assert len(shown) < 120
