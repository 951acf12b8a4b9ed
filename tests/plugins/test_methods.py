"""Users' own methods, as the commands and the API run them."""

import json
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from dhlnn_cli import api, extend
from dhlnn_cli.errors import TrainingDivergedError
from dhlnn_cli.plugins import registry
from dhlnn_cli.runs.checkpoint import load_checkpoint
from dhlnn_cli.training import own_fit
from dhlnn_cli.training.adam import Adam
from dhlnn_cli.training.methods.dhlnn_paper import PaperDHLNN
from tests.support import TINY, metrics, tiny
from tests.test_project import ROOT, python_example

pytestmark = pytest.mark.usefixtures("own_parts")

MINE = """
import torch
from dhlnn_cli import extend

@extend.method
def lazy(obs, *, width=0.1):
    return obs.held.clamp(obs.delta - width, obs.delta + width)

@extend.method
class plain(torch.nn.Module):
    def __init__(self, task):
        super().__init__()
        self.net = torch.nn.Linear(task.n_features, task.n_hedges)

    def forward(self, obs):
        return obs.delta + self.net(obs.features) / 10

@extend.method
class mine(plain):
    def __init__(self, task, *, rate=0.01):
        super().__init__(task)
        self.rate = rate

    def fit(self, task):
        optimiser = torch.optim.SGD(self.parameters(), 100 * self.rate)
        for paths in task.epochs():
            optimiser.zero_grad()
            (task.loss(self, paths) * (1 + torch.rand(()))).backward()
            optimiser.step()
"""
SHORT = (*TINY, "option.steps=8", "cost=0.002", "plugins=mine.py")


@pytest.fixture(autouse=True)
def _mine():
    Path("mine.py").write_text(MINE)


class Shifted(nn.Module):
    def __init__(self, task):
        super().__init__()
        self.shift = nn.Parameter(torch.zeros(()))

    def forward(self, obs):
        return obs.delta + self.shift


def trained(*, parent=Shifted, config=(), **members):
    method = extend.method(type("mine", (parent,), members))
    return api.train(**tiny(method=method, option={"steps": 5}) | dict(config))


def test_a_sweep_gives_them_all_that_a_built_in_method_gets(cli):
    methods = ("method=mine,plain,lazy,dhlnn", "method.rate=0.01,0.003")
    shown = cli("sweep", *methods, *SHORT, "out=run").out
    assert "mine rate=0.003" in shown
    rows = metrics("run", "summary.csv").query("method in ['mine', 'plain', 'lazy']")
    assert len(rows) == 4
    assert rows["gap"].notna().all()
    assert rows["entropic_loss"].is_unique
    cells = sorted(Path("run/cells").iterdir())
    assert {x.name for x in cells[0].iterdir()} == {x.name for x in cells[-1].iterdir()}
    history = metrics(cells[0], "history.csv")
    assert list(history["epoch"]) == [0, 1, 2]
    assert history["validation_loss"].is_unique
    stored = torch.load(cells[0] / "checkpoint.pt", weights_only=True)
    assert list(stored["weights"]) == ["net.weight", "net.bias"]

    for cell in (cells[0], cells[3]):
        cli("evaluate", cell, "plugins=mine.py", f"out=again_{cell.name}")
        pd.testing.assert_frame_equal(metrics(f"again_{cell.name}"), metrics(cell), rtol=1e-6)
    table = Path("run/summary.md").read_text()
    cli("report", "run")
    assert "plugins=FILE" in cli("evaluate", cells[0], status=2).err
    assert "mine" not in registry.defined("method")
    cli("report", "run")
    assert Path("run/summary.md").read_text() == table


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_every_launcher_gives_the_same_figures(cli, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "2")
    found = []
    for launcher in ("basic", "cores", "joblib", "submitit_local"):
        cli("sweep", "method=mine,lazy", *SHORT, f"hydra/launcher={launcher}", f"out={launcher}")
        found.append(list(metrics(launcher, "summary.csv")["entropic_loss"]))
    np.testing.assert_allclose(found[1:], found[:1] * 3, rtol=1e-6)


@pytest.mark.usefixtures("no_figures")
def test_each_fold_has_its_own_weights(cli, price_file):
    market = ("market=prices", f"market.path={price_file}", "market.folds=2")
    cli("train", "method=plain", *market, *SHORT, "out=run")
    first, second = load_checkpoint("run").folds
    assert not first.weights["net.bias"].equal(second.weights["net.bias"])
    assert list(metrics("run", "history.csv")["fold"]) == [1, 1, 1, 2, 2, 2]
    assert cli("hedge", "run", price_file, "plugins=mine.py", "start=2021-04-14", "out=advice").out


@pytest.mark.parametrize(
    "keys",
    [
        ("market=correlated", "option=basket"),
        ("option=flow", "hedge_with=rolling", "eval.attribution=true"),
        ("market=heston", "hedge_with=option", "frictions.fee=0.0001", "frictions.lot=0.01"),
    ],
)
def test_the_figures_of_other_problems(cli, keys):
    cli("train", "method=plain", *keys, *SHORT, "out=run")
    assert Path("run/band.png").exists()
    assert Path("run/region.png").exists() == ("option=basket" in keys)


@pytest.mark.usefixtures("no_figures")
def test_an_interrupted_cell_ends_as_an_unbroken_one(cli, monkeypatch):
    keys = ("train", "method=mine", *SHORT, "train.epochs=4")
    cli(*keys, "out=whole")
    with monkeypatch.context() as patch:
        of_epoch = own_fit.Fit.of_epoch

        def interrupted(self, epoch):
            if epoch == 2:
                raise KeyboardInterrupt
            return of_epoch(self, epoch)

        patch.setattr(own_fit.Fit, "of_epoch", interrupted)
        cli(*keys, "out=broken", status=130)
    assert load_checkpoint("broken").epoch == 2
    cli(*keys, "out=broken")
    pd.testing.assert_frame_equal(metrics("broken"), metrics("whole"))


@pytest.mark.usefixtures("no_figures")
def test_a_changed_source(cli):
    cli("train", "method=mine", *SHORT, "out=run")
    again = ("evaluate", "run", "plugins=mine.py")
    Path("mine.py").write_text(MINE.replace("/ 10", "/ 11"))  # in the class that it derives from
    refusal = cli("train", "method=mine", *SHORT, "out=run", status=2).err
    assert "the source of the method mine has changed" in refusal
    assert "source of the method mine has changed" in cli(*again).err
    Path("mine.py").write_text(MINE.replace("n_hedges)", "n_hedges, bias=False)"))
    assert "do not fit the method mine as it is defined now" in cli(*again, status=2).err
    Path("mine.py").write_text(MINE + "\n@extend.method\ndef mine(obs, rate=1): return obs.delta")
    assert "when the method mine was a class" in cli(*again, status=2).err


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (("method=lazzy",), "Did you mean lazy?"),
        (("method=lazy", "method.widht=1"), "Did you mean method.width?"),
        (("method=lazy", "method.width=wide"), "method.width=wide is not valid"),
        (("method=plain", "method.batch_size=0"), "method.batch_size=0 is not valid"),
        (("method=mine", "method.learning_rate=1"), "is a key of method="),
        (("method=lazy", "method.width=inf"), None),
    ],
)
@pytest.mark.usefixtures("no_figures")
def test_its_keys_are_checked(cli, keys, message):
    assert (message or "") in cli("train", *keys, *SHORT, status=2 if message else 0).err


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("obs.delta[:, 0]", "The method bad gives positions of the shape [24]"),
        ("(obs.delta - 0.5).sqrt()", "The method bad gives nan at step 1"),
        ("obs.delta - obs.prices.mean()", "The method bad mixes paths"),
        ("obs.states['variance']", "asks for the state variance"),
    ],
)
def test_a_faulty_rule_is_refused_before_any_cell_runs(cli, body, message):
    Path("mine.py").write_text(f"{MINE}\n@extend.method\ndef bad(obs): return {body}")
    assert message in cli("sweep", "method=dhlnn,bad", *SHORT, "out=run", status=2).err
    assert not list(Path().glob("run/cells/*/metrics.csv"))


def test_its_own_error_shows_its_own_line(cli):
    Path("mine.py").write_text(MINE.replace("optimiser.step()", "1 / 0"))
    failure = cli("train", "method=mine", *SHORT, status=1).err
    assert "mine.py" in failure
    assert failure.endswith("The method mine raised ZeroDivisionError: division by zero\n")


def through(task):
    for _ in task.epochs():
        pass


def beside_the_state(self, task):
    through(task)
    self.bias = 0.1


def resized(self, task):
    through(task)
    self.shift = nn.Parameter(torch.zeros(1, 1))


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"fit": lambda self, task: None}, "without ending an epoch"),
        ({"fit": lambda self, task: task.loss(self, next(task.epochs()))}, "without ending an"),
        ({"fit": lambda self, task: task.loss(self, task.sample(9))}, "without ending an epoch"),
        ({"fit": lambda self, task: (through(task), through(task))}, "a second time"),
        ({"fit": lambda self, task: task.evaluate(self)}, "tune it on the test paths"),
        ({"__init__": lambda self, task: task.sample(9)}, "Ask in fit"),
        ({"__init__": lambda self: None}, r"must start as def __init__\(self, task"),
        ({"forward": lambda self, obs: obs.delta.numpy()}, "have no gradient"),
        ({"fit": resized}, "size mismatch for shift"),
        ({"get_extra_state": lambda self: Path()}, "more than tensors and plain values"),
        (
            {"fit": beside_the_state, "bias": 0, "forward": lambda me, obs: obs.delta + me.bias},
            "outside its state_dict",
        ),
        (
            {"__init__": lambda me, task: nn.Module.__init__(me), "forward": lambda _, x: x.delta},
            "no parameter to train",
        ),
    ],
)
def test_a_faulty_module_is_named(members, message):
    with pytest.raises(api.UserError, match=message):
        trained(**members)


def test_a_name_or_a_class_that_cannot_be_a_method():
    with pytest.raises(api.UserError, match="clashes with a name of dhlnn's own"):
        extend.method(type("dhlnn", (Shifted,), {}))
    with pytest.raises(api.UserError, match=r"no torch\.nn\.Module"):
        trained(parent=object)


def test_weights_that_diverge():
    def fit(self, task):
        for paths in task.epochs():
            self.shift.data.fill_(torch.nan)
            task.loss(self, paths)

    with pytest.raises(TrainingDivergedError, match="method mine stopped being finite in epoch 1"):
        trained(fit=fit)


def test_a_long_first_epoch_is_noticed(monkeypatch):
    monkeypatch.setattr(own_fit, "LONG_EPOCH", 0)
    with pytest.warns(UserWarning, match="has not ended an epoch"):
        trained()


def test_it_may_stop_early_and_change_its_weights_last():
    def fit(self, task):
        for epoch, _ in enumerate(task.epochs()):
            self.shift.data.fill_(epoch + 1)
            if epoch == 2:
                break
        self.shift.data.fill_(0.05)

    sizes = {"train": {"epochs": 9, "paths": 50}, "eval": {"epochs": [2, 9], "paths": 200}}
    hedger = trained(fit=fit, config=sizes)
    assert len(hedger.model.history) == 3
    assert hedger.model.snapshots[2]["shift"] == 2
    assert hedger.policy.shift.item() == pytest.approx(0.05)
    rows = hedger.evaluate()
    assert list(rows.query("method == 'mine'")["epoch"]) == [2, 9]
    assert not [one for one in rows.attrs["warnings"] if "stopped" in one]


def test_a_seed_fixes_every_global_generator_and_leaves_them_alone():
    def fit(self, task):
        through(task)
        self.shift.data += (torch.rand(()) + np.random.rand() + random.random()) / 100

    state = torch.get_rng_state()
    shifts = [trained(fit=fit, config={"seed": seed}).policy.shift.item() for seed in (0, 0, 1)]
    assert shifts[0] == shifts[1] != shifts[2]
    assert torch.get_rng_state().equal(state)


def test_adam_trains_a_lazy_layer_to_beat_the_delta():
    def start(self, task):
        nn.Module.__init__(self)
        self.net = nn.LazyLinear(2)

    def forward(self, obs):
        below, above = self.net(obs.features).sigmoid().chunk(2, 1)
        return obs.held.clamp(obs.delta - below, obs.delta + above)

    method = {"name": "mine", "learning_rate": 0.2, "batch_size": 500}
    sizes = {
        "train": {"epochs": 10, "paths": 2000},
        "eval": {"paths": 5000},
        "option": {"steps": 10},
    }
    hedger = trained(__init__=start, forward=forward, config={"method": method, **sizes})
    assert hedger.evaluate()["gap"][0] < 0.25
    assert hedger.positions([100, 102]).shape == (2,)
    with pytest.raises(api.UserError, match="may remember the whole path"):
        hedger.decide(1, 5, 0.5)


@pytest.mark.usefixtures("no_figures")
def test_an_export_has_the_states_and_serves_as_scenarios(cli):
    keys = ("method=lazy", "option=lookback", *SHORT)
    cli("train", "market=heston", *keys, "eval.export=true", "out=run")
    arrays = np.load("run/paths.npz")
    assert arrays["variance"].shape == arrays["prices"].shape == (500, 9)
    np.testing.assert_allclose(arrays["volatility"] ** 2, arrays["variance"][:, :-1], atol=1e-4)
    np.testing.assert_array_equal(arrays["extreme"][:, -1], arrays["prices"][:, :-1].max(1))
    hedger = api.load("run", plugins="mine.py")
    again = hedger.positions(arrays["prices"][:, :-1], volatility=arrays["volatility"])
    np.testing.assert_allclose(again, arrays["positions"], atol=1e-4)
    read = ("market=scenarios", "market.path=run/paths.npz", "policy.features=[variance]")
    cli("train", *read, *keys, "out=again")
    notes = json.loads(Path("again/run.json").read_text())["notes"]
    assert notes[-1].endswith("from the file. States: extreme, volatility, variance.")


EXAMPLES = ROOT / "examples/methods"


@pytest.mark.parametrize("name", ["algorithm_one", "recurrent", "adversarial"])
@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_an_example_learns(name):
    config = {"train": {"epochs": 6, "paths": 1000}, "option": {"steps": 8}}
    hedger = api.train(plugins=EXAMPLES / f"{name}.py", method=name, **config)
    task = api.task(**config)
    paths, untrained = task.sample(5000), hedger.model.experiment.method.built(task)
    before, after = (task.loss(one, paths) for one in (untrained, hedger.policy))
    assert after < min(before, task.loss(lambda obs: obs.delta, paths))


def test_the_attack_hurts_more_than_noise_of_its_size():
    task, config = api.task(), tiny(plugins=EXAMPLES / "adversarial.py", method="adversarial")
    module, paths = api.train(**config).policy, task.sample(1000)
    attacked = module.attacked(task, paths)
    moves = (attacked.prices / paths.prices).log()
    assert moves.square().mean().sqrt().item() == pytest.approx(0.002, rel=1e-3)
    shuffled = paths.with_prices(paths.prices * moves.roll(1, 1).exp())
    assert task.risk(task.pnl(module, attacked)) > 1.2 * task.risk(task.pnl(module, shuffled))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_the_papers_algorithm_in_torch_func_takes_the_step_of_dhlnn_paper():
    shape = {"width": 8, "depth": 2, "lattice": False}
    config = {"policy": shape, "option": {"steps": 8}, "train": {"epochs": 1, "paths": 300}}
    model, task = api.train(method="dhlnn_paper", **config).model, api.task(**config)
    method, context = PaperDHLNN(tolerance=0), model.experiment.context(model.regime)
    paths = next(task.epochs())
    paths = paths.with_prices(paths.prices.double())
    task.epochs = lambda: [paths]
    weights = model.weights.double()
    bands, _ = method.policy(context, weights).linearise(paths.along())
    after, _ = method.train_epoch(context, weights, Adam.start(weights), paths.along(), 0, 1)

    registry.Plugins.of(EXAMPLES / "algorithm_one.py").load()
    example = registry.defined("method")["algorithm_one"].function
    module = example(task, units=8, scale=bands.learners[0].scale.item()).double()
    for layer, matrix in zip(
        module.net[::2], method.architecture(context).layers(weights), strict=True
    ):
        layer.weight.data, layer.bias.data = matrix[:, :-1].clone(), matrix[:, -1].clone()
    module.fit(task)
    layers = (torch.cat([one.weight, one.bias[:, None]], 1).flatten() for one in module.net[::2])
    step, expected = torch.cat(list(layers)) - weights, after - weights
    assert expected.abs().max() > 0.004
    assert (step - expected).norm() < 1e-4 * expected.norm()


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_the_guide_goes_from_a_file_to_five_seeds(cli):
    Path("mine.py").write_text(python_example("experiments/guides/own-method.md"))
    cli("sweep", "method=mine,lazy,dhlnn", "seed=range(5)", *SHORT, "out=run")
    assert set(metrics("run", "means.csv")["method"]) >= {"mine", "lazy", "dhlnn"}
