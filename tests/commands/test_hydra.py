"""What Hydra's manual offers either works, or is refused by name."""

import argparse
import json
import os
import time
from pathlib import Path

import pytest
from hydra.experimental.callback import Callback

from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.composing.planning import plan_sweep
from tests.support import metrics, plan

pytestmark = pytest.mark.usefixtures("no_figures")

pytestmark = pytest.mark.usefixtures("no_figures")
QUICK = ("method=bsdh", "option.steps=2", "eval.paths=50")
TRACKED = "+hydra.callbacks.tracker._target_=tests.commands.test_hydra.Tracker"
EVENTS = []


def preset(text):
    Path("mine/experiment").mkdir(parents=True, exist_ok=True)
    Path("mine/experiment/own.yaml").write_text(f"# @package _global_\n{text}\n")
    return "--config-dir", "mine", "experiment=own"


class Tracker(Callback):
    def on_run_start(self, config, **_):
        EVENTS.append("run start")

    def on_run_end(self, config, job_return, **_):
        EVENTS.append("run end")

    def on_multirun_start(self, config, **_):
        EVENTS.append("sweep start")

    def on_multirun_end(self, config, **_):
        EVENTS.append(("sweep end", Path(config.hydra.sweep.dir, "report.html").exists()))

    def on_job_start(self, config, **_):
        EVENTS.append("job start")
        self.label = os.environ.get("LABEL")

    def on_job_end(self, config, job_return, **_):
        EVENTS.append("job end")
        completed = job_return.status.name == "COMPLETED"
        seen = {
            "cost": config.cost,
            "method": [config.method.name, config.hydra.runtime.choices.method],
            "overrides": list(job_return.overrides),
            "number": config.hydra.job.num,
            "loss": job_return.return_value["entropic_loss"] if completed else None,
            "label": self.label,
            "cwd": os.getcwd(),
        }
        Path(config.hydra.runtime.output_dir, "tracked.json").write_text(json.dumps(seen))


@pytest.fixture(autouse=True)
def _no_events():
    EVENTS.clear()


def tracked(folder):
    return json.loads(Path(folder, "tracked.json").read_text())


@pytest.mark.parametrize("key", ["cost", "++cost"])
def test_sweeper_params_replace_the_grid_and_yield_to_the_command_line(key):
    own = preset(f"hydra: {{sweeper: {{params: {{{key}: '0.01,0.03'}}}}}}")
    assert [cell.cost for cell in plan(*own, "method=bsdh")] == [0.01, 0.03]
    assert [cell.cost for cell in plan(*own, "method=bsdh", "++cost=0.05")] == [0.05]


def test_a_market_in_sweeper_params_brings_its_own_costs():
    own = preset("hydra: {sweeper: {params: {method: 'bsdh,leland', market: optiver}}}")
    expected = [(cost, name) for cost in (1e-4, 2e-4, 3e-4, 4e-4) for name in ("bsdh", "leland")]
    assert [(cell.cost, cell.method.name) for cell in plan(*own)] == expected


@pytest.mark.slow
def test_folders_and_mode_in_a_yaml_file(cli):
    folders = "run: {dir: 'one/${method.name}'}, sweep: {dir: many}"
    own = preset(f"hydra: {{{folders}}}")
    cli("train", *own, *QUICK)
    cli("train", *own, *QUICK, "hydra.run.dir=typed")
    cli("train", *preset(f"hydra: {{{folders}, mode: MULTIRUN}}"), *QUICK, "seed=0,1")
    assert metrics("one/bsdh").equals(metrics("typed"))
    assert set(metrics("many", "summary.csv")["seed"]) == {0, 1}
    assert not Path("outputs").exists()


@pytest.mark.slow
def test_interpolations_in_paths(cli, price_file, monkeypatch):
    monkeypatch.setenv("FILE", str(price_file))
    data = ("market=prices", "market.path=${oc.env:FILE}")
    cli("train", *QUICK, *data, "out=${now:%Y}/${method.name}_${hydra:runtime.choices.market}")
    assert Path(time.strftime("%Y"), "bsdh_prices/metrics.csv").exists()
    cli("train", *QUICK, "out=by/${hydra.job.override_dirname}")
    assert os.listdir("by") == ["eval.paths=50,method=bsdh,option.steps=2"]
    cli("sweep", *QUICK, "cost=0,0.1", "out=at/${now:%f}")
    assert len(list(Path("at").glob("*/cells/*"))) == 2
    cli("train", *QUICK, r"out=\${cost}")
    assert Path("${cost}/metrics.csv").exists()


def test_callbacks_and_job_settings_in_a_single_run(cli, tmp_path):
    settings = ("hydra.job.chdir=true", "+hydra.job.env_set.LABEL=x", "hydra.output_subdir=.hydra")
    cli("train", *QUICK, TRACKED, *settings, "cost=0.01", "out=a")
    assert ", ".join(EVENTS) == "run start, job start, job end, run end"
    seen = tracked("a")
    assert (seen["cost"], seen["label"], seen["cwd"]) == (0.01, "x", str(tmp_path / "a"))
    assert seen["loss"] == pytest.approx(metrics("a")["entropic_loss"][0])
    assert "cost=0.01" in Path("a/.hydra/overrides.yaml").read_text()
    assert (Path.cwd(), os.environ.get("LABEL")) == (tmp_path, None)
    cli("evaluate", "a", TRACKED, "cost=0.02", "out=b")
    assert tracked("b")["cost"] == 0.02


@pytest.mark.slow
def test_callbacks_see_each_cells_own_config(cli):
    grid = ("method=bsdh,leland", "cost=0.01,0.02", "hydra.sweeper.max_batch_size=3")
    command = ("sweep", *QUICK[1:], *grid, TRACKED, "+hydra.job.env_set.LABEL=n${hydra.job.num}")
    cli(*command, "out=s")
    assert ["sweep start", *["job start", "job end"] * 4, ("sweep end", True)] == EVENTS
    cells = sorted(Path("s/cells").iterdir())
    (cells[2] / "metrics.csv").unlink()
    cli(*command, "out=s")
    assert EVENTS.count("job start") == 5
    for number, cell in enumerate(cells):
        seen, row = tracked(cell), metrics(cell).iloc[0]
        assert (seen["cost"], seen["method"]) == (row["cost"], [row["method"]] * 2)
        assert (seen["number"], seen["label"]) == (number, f"n{number}")
        assert f"cost={row['cost']}" in seen["overrides"]


def test_callbacks_learn_of_a_failure(cli):
    diverging = ("method=dhntb", "method.learning_rate=1e20", "train.paths=200", "eval.paths=50")
    cli("train", *diverging, TRACKED, "out=a", status=1)
    assert (EVENTS[-1], tracked("a")["loss"]) == ("run end", None)


def test_hydras_logging(cli):
    assert "Done." in cli("train", *QUICK, "hydra.verbose=dhlnn").out
    cli("train", *preset("defaults: [override /hydra/job_logging: default]"), *QUICK, "out=a")
    assert "Done." in Path("a/dhlnn.log").read_text()
    assert "Done." not in cli("train", *QUICK).out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sweep hydra.sweep.subdir=${seed}", "hydra.sweep.subdir is not offered"),
        ("sweep out=${method.name}", "Name no swept key"),
        ("sweep hydra.sweeper.max_batch_size=0", "max_batch_size=0"),
        ("sweep hydra.sweeper._target_=my.Sweeper", "basic sweeper"),
        ("sweep +hydra.sweeper.params.out=a", "out cannot be in hydra.sweeper.params"),
        ("sweep --run", "--run"),
        ("train out=${method.nam}", "method.nam"),
        ("train seed=${hydra:job.num}", "hydra.job.num"),
        ("train +hydra.callbacks.x._target_=no.Such", "hydra.callbacks"),
        ("train hydra.job.env_copy=[NOT_SET]", "env_copy names 'NOT_SET'"),
        ("train --resolve", "need --cfg"),
        ("train -sc", "--shell-completion"),
        ("evaluate model.pt --config-name mine", "--config-name"),
    ],
)
def test_refusals(cli, arguments, message):
    assert message in cli(*arguments.split(), status=2).err
    assert os.listdir() == []


def test_help_texts_pass_the_check_of_python_3_14(cli, monkeypatch):
    add = argparse.ArgumentParser.add_argument

    def checked(parser, *names, **options):
        action = add(parser, *names, **options)
        if action.help:
            parser._get_formatter()._expand_help(action)
            assert "%%" not in action.help  # as 3.14 searches it
        return action

    monkeypatch.setattr(argparse.ArgumentParser, "add_argument", checked)
    assert "cost: 0.002" in cli("train", "--cfg", "job").out


@pytest.mark.parametrize(
    "keys",
    [
        "cost=0.002,1e-3 seed=0,1 method=dhlnn,bsdh market.volatility=0.1,0.2",
        "market.volatility=0.1,0.2 market.drift=${market.volatility} cost=0 method=bsdh",
        "++seed=5 seed=0,1 option={strike:1.1} option.steps=3,4 cost=0 method=bsdh",
        "seed=0,1 ++seed=5 cost=0,0.1 method=bsdh",
        "train.epochs=3,4 +hydra.sweeper.params.seed=${train.epochs} cost=0 method=bsdh",
    ],
)
def test_cells_that_share_a_composition_are_those_that_hydra_composes_alone(keys, monkeypatch):
    def jobs():
        return plan_sweep(Composer(keys.split()), use_grid=True).jobs

    shared = [(job.cell.experiment, job.overrides, job.dirname, job.choices) for job in jobs()]
    monkeypatch.setattr("dhlnn_cli.commands.composing.loader._numbers_among", lambda _: [])
    assert shared == [
        (job.cell.experiment, job.overrides, job.dirname, job.choices) for job in jobs()
    ]
    assert len(shared) > 1
