"""`dhlnn bench`, as a researcher with one file uses it."""

import re
from pathlib import Path

import pandas as pd
import pytest

from dhlnn_cli import api
from dhlnn_cli.benchmark import scores
from dhlnn_cli.benchmark.entries import entered
from dhlnn_cli.benchmark.tasks import all_tasks
from dhlnn_cli.runs.drawing import Drawer
from tests.support import TINY, metrics

ROOT = Path(__file__).parents[2]
BRIEF = ("train.epochs=3", "train.paths=1000")
MINE = """
import torch
from dhlnn_cli import extend

@extend.method
def picky(obs, *, width=0.05):
    assert obs.prices.shape[1] == 1 and obs.time_left > 0 and obs.held.shape[1] == 1
    if obs.step == 25:
        raise ValueError("too long a life")
    return obs.held.clamp(obs.delta - width, obs.delta + width)

@extend.method
class greedy(torch.nn.Module):
    def __init__(self, task, *, extra=0):
        super().__init__()
        self.extra = extra

    def forward(self, obs):
        return obs.delta

    def fit(self, task):
        for _ in task.epochs():
            pass
        for start in range(0, self.extra, 100_000):
            task.sample(min(self.extra - start, 100_000))
"""


@pytest.fixture(autouse=True)
def _mine(monkeypatch, own_parts):
    monkeypatch.setattr(Drawer, "draw", lambda *_: None)
    Path("mine.py").write_text(MINE)


def bench(cli, keys, out="b", **expected):
    return cli("bench", "plugins=mine.py", *keys.split(), f"out={out}", **expected)


@pytest.mark.slow
def test_the_scores_are_those_of_the_cells_and_the_shipped_ones_stand_beside_them(cli):
    shown = bench(cli, f"method=dhlnn,zakamouline tasks=[call,dear_put] seed=0,1 {' '.join(BRIEF)}")
    found, label = metrics("b", "scores.csv"), "dhlnn train.epochs=3 train.paths=1000"
    assert (
        list(found)[:10]
        == (
            "task method seed gap gap_se objective training_paths seconds paths_to_target"
            " seconds_to_target"
        ).split()
    )
    (folder,) = Path("b/cells").glob("*dhlnn*dear_put_seed-1")
    row = found.set_index(["task", "method", "seed"]).loc["dear_put", label, 1]
    assert list(row[["gap", "gap_se", "objective"]]) == list(
        metrics(folder).loc[0, ["gap", "gap_se", "objective"]]
    )
    history = metrics(folder, "history.csv")
    first = history.index[history["validation_gap"] <= 0.05][0]
    assert (row["training_paths"], row["paths_to_target"]) == (3000, 1000 * first)
    assert row["seconds_to_target"] == history["seconds"][first]

    # A rule meets the shipped run's test paths, whatever the processor.
    shipped = pd.read_csv(scores.SHIPPED).set_index(["task", "method", "seed"])["gap"]
    for one in found.query("method == 'zakamouline'").itertuples():
        assert one.gap == pytest.approx(shipped[one.task, one.method, one.seed], abs=1e-4)
    board = metrics("b", "leaderboard.csv").set_index("method")
    assert (board["shipped"]["dhlnn"], board["shipped"][label]) == (True, False)
    assert board["score"].is_monotonic_increasing
    assert "over 2 of the 13 tasks" in shown.out
    page = Path("b/report.html").read_text()
    assert (page.count("<img"), "Gaps by task" in page) == (2, True)
    cli("report", "b")
    assert Path("b/report.html").read_text() == page


@pytest.mark.slow
def test_a_failure_or_a_refusal_on_one_task_hides_no_other(cli):
    shown = bench(cli, "method=picky,delta_vega tasks=[call,lookback] seed=0", status=1).out
    assert "picky, failed on call. PluginError: The method picky raised ValueError: too" in shown
    found = metrics("b", "scores.csv").set_index(["method", "task"])
    assert list(found["status"]["picky"]) == ["failed", "done"]
    assert list(found["status"]["delta_vega"]) == ["refused"] * 2
    board = metrics("b", "leaderboard.csv").set_index("method")
    assert board["tasks"]["picky"] == 1
    assert board["worst_gap"]["picky"] == pytest.approx(board["worst_gap"]["unhedged"], rel=0.2)
    bench(cli, "method=delta_vega tasks=[call] seed=0", "refused")


@pytest.mark.slow
def test_a_method_that_passes_its_budget_is_stopped(cli):
    keys = "method=greedy method.extra=497000,497001 tasks=[lookback] seed=0"
    shown = bench(cli, f"{keys} {' '.join(BRIEF)}", status=1).out
    assert "would draw 500,001 training paths, and its budget is 500,000" in shown
    found = metrics("b", "scores.csv")
    assert (list(found["status"]), found["training_paths"][0]) == (["done", "failed"], 500_000)


def test_an_entry_has_one_name_on_every_task():
    own = {"method": {"name": "dhlnn", "inner_steps": 3}, "policy": {"wealth": True}}
    names = {entered(task, own)[1]["entry"] for task in all_tasks()}
    assert names == {"dhlnn inner_steps=3 policy.wealth=true"}
    rule = {"method": {"name": "leland"}, "train": {"epochs": 3}}
    assert entered("call", rule)[1]["entry"] == "leland"


def test_the_budget_holds_for_every_kind_of_method():
    for method, keys in (("dhntb", {"epochs": 3}), ("threshold", {"paths": 1001})):
        with pytest.raises(api.UserError, match="its budget is 1,000"):
            api.train(method=method, train={"paths": 400, "budget": 1000, **keys})
    reused = {"paths": 400, "epochs": 3, "budget": 400, "fresh_paths": False}
    assert api.train(train=reused, option={"steps": 3}).model.drawn == (0, 400, 400, 400)


@pytest.mark.slow
def test_it_resumes_grows_and_merges(cli):
    bench(cli, "method=bsdh tasks=[call] seed=0")
    assert "1 of them done already" in bench(cli, "method=bsdh tasks=[call,binary] seed=0").out
    bench(cli, "method=leland tasks=[binary,call] seed=0", "other")
    cli("report", "b", "other", "out=both")
    board = metrics("both", "leaderboard.csv").query("not shipped")
    assert (list(board["method"]), list(board["tasks"])) == (["bsdh", "leland"], [2, 2])
    assert board["score"].iloc[0] == 1
    assert "the benchmark" in cli("sweep", "method=bsdh", "out=b", status=2).err
    cli("train", "method=bsdh", *TINY, "out=run")
    assert "merge only with each other" in cli("report", "b", "run", status=2).err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("tasks=[call,feee]", "Unknown task feee. Did you mean fee?"),
        ("tasks=[]", "chooses nothing"),
        ("methd=dhntb", "Did you mean method?"),
        ("task=call", "Write tasks="),
        ("cost=0.01", "cost would change the benchmark's tasks"),
        ("market=heston", "market would change"),
        ("risk={aversion:1}", "risk.aversion would change"),
        ("++eval.paths=10", "eval.paths would change"),
        ("train={budget:1000000}", "train.budget would change"),
        ("experiment=buehler", "experiment would change"),
        ("train.epochs=51", "would draw 510,000 training paths"),
        ("method=dhlnn method.inner_steps=0", "method.inner_steps=0 is not valid"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(cli, keys, message):
    assert message in bench(cli, keys, status=2).err
    assert not Path("b").exists()


@pytest.mark.slow
def test_no_config_file_reaches_a_task(cli):
    Path("conf").mkdir()
    Path("conf/mine.yaml").write_text(
        "defaults: [config, _self_]\ncost: 0.5\nrisk: {aversion: 1}\n"
    )
    cli("bench", "-cd", "conf", "-cn", "mine", "method=bsdh", "tasks=[call]", "seed=0", "out=b")
    (folder,) = Path("b/cells").iterdir()
    assert list(metrics(folder).loc[0, ["cost", "risk_aversion"]]) == [0.001, 50]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "keys"),
    [("pfhedge_band", "train.epochs=4"), ("ppo", "method.paths=20000 train.paths=5000")],
)
def test_the_outside_entries_learn(cli, name, keys):
    file = ROOT / f"examples/methods/{name}.py"
    cli(
        "bench",
        f"plugins={file}",
        f"method={name}",
        *keys.split(),
        "tasks=[dear_put]",
        "seed=0",
        "out=b",
    )
    (row,), (folder,) = metrics("b", "scores.csv").to_dict("records"), Path("b/cells").iterdir()
    history = metrics(folder, "history.csv")
    assert (len(history), row["training_paths"]) == (5, history["paths"].iloc[-1])
    assert row["gap"] < 0.8 * min(history["validation_gap"][0], 1)


@pytest.mark.slow
def test_the_guides_method_gets_its_place(cli):
    guide = (ROOT / "docs/experiments/guides/own-method.md").read_text()
    Path("mine.py").write_text(re.search(r"```python\n(.*?)```", guide, re.S)[1])
    shown = bench(cli, "method=mine tasks=[call,proxy] seed=0 train.epochs=2").out
    assert re.search(r"mine train.epochs=2 scores [\d.]+%, and ranks \d+ of 1\d", shown)
