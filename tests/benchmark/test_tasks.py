"""The benchmark's tasks are frozen. A change to one needs a new version, and not new figures."""

import hashlib
import json
from pathlib import Path

import pytest

from dhlnn_cli.benchmark.tasks import STAND_IN, all_tasks, scored_tasks, task_config
from dhlnn_cli.evaluation.evaluate import tested_volatilities as volatilities_of
from dhlnn_cli.keys import flatten
from dhlnn_cli.optimum import solve, wealth
from dhlnn_cli.problem.account import settle
from dhlnn_cli.reports.published import PUBLISHED
from dhlnn_cli.task.rollout import rollout
from dhlnn_cli.task.scene import Scene
from dhlnn_cli.training.experiment import Experiment

FROZEN = Path(__file__).parents[1] / "fixtures/benchmark_1.json"


def experiment_of(name):
    return Experiment.from_config(task_config(name, STAND_IN))


def frozen(name):
    return json.loads(FROZEN.read_text())[name]


def keys_of(name):
    return hashlib.sha256(json.dumps(task_config(name, {}), sort_keys=True).encode()).hexdigest()[
        :16
    ]


def on_the_test_paths(name):
    """The first and the last of a seed's paths, and what a hedge that trades everything makes."""
    experiment, found = experiment_of(name), []
    source = experiment.open()
    (volatility,), observer = (
        volatilities_of(experiment, source),
        experiment.context(source.regime).observer,
    )
    for seed in (0, 2):
        paths = next(source.test_paths(experiment.eval.paths, seed, volatility)).select(slice(50))
        positions = rollout(Scene(observer, paths), lambda obs: 0 * obs.held + 0.1 + obs.step / 100)
        pnl = settle(experiment.problem, paths.double(), positions.double()).pnl
        found += [one.prices[-1, at].item() for one in paths.assets for at in (0, -1)]
        found += [pnl.mean().item(), pnl.std().item(), experiment.risk.measure().of(pnl).item()]
    return found


def optimum_of(name):
    experiment = experiment_of(name)
    (volatility,) = volatilities_of(experiment, experiment.open())
    return solve.optimal_risk(experiment.problem, experiment.optimal_law(volatility))


def test_the_tasks_are_those_of_version_1():
    assert all_tasks() == list(json.loads(FROZEN.read_text()))
    assert len(scored_tasks()) == 13


@pytest.mark.parametrize("name", all_tasks())
def test_a_task_keeps_its_keys_and_its_test_paths(name):
    assert keys_of(name) == frozen(name)["keys"]
    assert on_the_test_paths(name) == pytest.approx(frozen(name)["paths"], rel=1e-4, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", scored_tasks())
def test_a_task_keeps_its_optimum(name):
    assert optimum_of(name) == pytest.approx(frozen(name)["optimum"], rel=1e-4)


@pytest.mark.parametrize("name", all_tasks())
def test_a_task_leaves_no_key_to_a_default(name):
    free = ("method.", "policy.", "train.", "seed", "device", "eval.export", "eval.attribution")
    keys = {key for key in flatten(experiment_of(name).to_keys()) if not key.startswith(free)}
    assert keys - set(flatten(task_config(name, {}))) == set()


@pytest.mark.parametrize("name", all_tasks()[13:])
def test_an_open_task_is_a_published_set_up(name):
    figures = [one.figure for one in PUBLISHED if one.matches(experiment_of(name))]
    assert figures == [{"buehler_costs": "5.51", "cao_gamma": "8.36", "neagu": "0.811"}[name]]


def test_a_dear_optimum_is_solved_once_for_all_processes(monkeypatch):
    def value(**risk):
        solve._with_wealth.cache_clear()
        config = task_config("shortfall", STAND_IN)
        config["option"]["steps"], config["risk"] = 2, config["risk"] | risk
        experiment = Experiment.from_config(config)
        return solve._with_wealth(experiment.problem, experiment.law(0.15))

    first, induct, calls = value(), wealth.induct, []
    monkeypatch.setattr(wealth, "induct", lambda *given: calls.append(1) or induct(*given))
    again = value()
    assert (again.value, again.buffer, again.axis, calls) == (
        first.value,
        first.buffer,
        first.axis,
        [],
    )
    assert again.edges.equal(first.edges)
    assert value(es_level=0.5).value < first.value
