"""A GPU against the CPU. The imitated one serves everywhere, and `make gpu` takes a real one."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.problem.measures.base import Measure
from dhlnn_cli.training.experiment import GROUPS
from dhlnn_cli.training.hardware import computing_on
from tests.support import LEARNED, METHODS, SMALLEST, TINY, metrics, tiny
from tests.support.commands import start
from tests.support.imitated_gpu import imitated_gpu
from tests.test_combinations import FEATURES, completions, config_of  # noqa: F401

pytestmark = pytest.mark.usefixtures("no_figures", "own_parts")
ROOT = Path(__file__).parents[1]
CELLS = [
    {"market": "heston", "hedge_with": "variance_swap", "risk": {"objective": "shortfall"}},
    {"market": "merton", "option": "straddle", "hedge_with": "options"},
    {"market": "correlated", "option": "worst_of"},
    {"market": "correlated", "option": "basket", "risk": {"objective": "mean_std"}},
    {
        "market": {"name": "prices", "path": ROOT / "tests/fixtures/prices.csv"},
        "option": {"steps": 5},
    },
    {"option": "flow", "hedge_with": "rolling"},
    {"option": "asian", "method": "dhmlp"},
    {"risk": {"objective": "shortfall"}, "policy": {"wealth": True}, "frictions": {"fee": 1e-4}},
    {"option": "ratchet", "method": "dhmlp", "risk": {"objective": "quadratic"}},
    {"market": "correlated", "option": "basket", "risk": {"objective": "semi_quadratic"}},
    {"option": {"steps": 5}, "risk": {"objective": "quadratic"}, "eval": {"optimum": True}},
    {"option": {"name": "barrier", "steps": 8}, "frictions": {"fee": 1e-4}},
    {"option": {"side": "put", "exercise": "american"}, "market": {"rate": 0.05}},
    {"plugins": ROOT / "examples/own_parts.py", "market": "cev", "policy": {"network": "gru"}},
]
# Each kind of market, contract and hedge meets both kinds of network, and each method meets one.
KINDS = [
    *(f"market={name}" for name in "merton heston garch PLUGIN scenarios prices optiver".split()),
    *(f"option={name}" for name in "straddle binary lookback barrier asian ratchet".split()),
    *("option=american", "option=PLUGIN", "option=flow", "option=book", "option=call_spread"),
    *(f"market=correlated option={name}" for name in "basket spread best_of autocall".split()),
    *("market=JOINT option=worst_of", "market=correlated assets.traded", "market=chains"),
    *("hedge_with=option", "hedge_with=options", "hedge_with=rolling hedge_with.fee"),
    *("market=heston hedge_with=variance_swap", "market=PLUGIN hedge_with=state"),
    *("market=chains hedge_with=option policy.leverage", "frictions charge_close limits"),
    *("market.rate option.premium_volatility eval.attribution", "policy.features train.noise"),
    *(f"objective={name} train.loss" for name in ("shortfall", "variance", "quadratic")),
    *(f"objective={name} policy.wealth" for name in ("mean_std", "semi_quadratic")),
]
SETTINGS = [
    *(f"method={method} {kind}" for kind in KINDS for method in ("dhlnn", "dhmlp")),
    *(f"method={name}" for name in (*METHODS, "tuned_band", "PLUGIN")),
    *(
        f"method={name} hedge_with=option"
        for name in "delta_vega delta_gamma static fraction gamma_band PLUGIN".split()
    ),
    *("method=hull_white market=chains", "method=separate market=correlated"),
    *("method=dhntb policy.network", "method=dhlnn policy.network", "method=PLUGIN market=prices"),
]


@pytest.fixture(params=["imitated", pytest.param("real", marks=pytest.mark.cuda)])
def gpu(request):
    if request.param == "real":
        yield None
    else:
        with imitated_gpu() as imitation:
            yield imitation


def setting(words, needs):
    """The keys of `api.train` for some of the `FEATURES`, or for other choices of a group."""
    config = config_of([word for word in words.split() if word in FEATURES], needs)
    for group, name in (word.split("=") for word in words.split() if word not in FEATURES):
        group, key = ("risk", group) if group == "objective" else (group, "name")
        legs = {"legs": [{"steps": 2}, {"side": "put"}]} if name == "book" else {}
        config[group] = config.get(group, {}) | {key: name, **legs}
    return config | {"train": config["train"] | {"epochs": 2}}


def test_the_settings_have_every_built_in_kind():
    named = {*" ".join(SETTINGS).split(), "market=gbm", "option=european", "hedge_with=none"}
    groups = {**GROUPS, "objective": Measure}
    kinds = {f"{group}={name}" for group, base in groups.items() for name in base.kinds()}
    assert kinds - named == {"objective=entropic"}


@pytest.mark.slow
@pytest.mark.parametrize("words", SETTINGS)
def test_every_kind_trains_and_tests_as_on_the_cpu(gpu, words, completions):  # noqa: F811
    config = setting(words, completions)
    on_gpu, on_cpu = (api.train(**config, device=one).evaluate() for one in ("cuda", "cpu"))
    for column in ("pnl_std", "turnover"):
        assert list(on_gpu[column]) == pytest.approx(list(on_cpu[column]), 1e-3 if gpu else 0.05)


@pytest.mark.slow
@pytest.mark.usefixtures("gpu")
def test_the_commands_run_on_it(cli):
    prices, contract = ROOT / "examples/prices.csv", ("strike=175", "expiry=2024-03-15")
    cli("sweep", *SMALLEST, "cost=0.002", "hydra/launcher=basic", "out=sweep")
    cli("train", *SMALLEST, "eval.export=true", "out=run")
    assert '"device": "cuda' in Path("run/run.json").read_text()
    cli("evaluate", "run", "market=heston", "eval.volatilities=[0.2]")
    cli("export", "run", "step.pt2")
    dates = ("day_count=act365", "rate=5%", "exercise=american", "dividends=[2024-03-12:0.5]")
    assert "Now:" in cli("hedge", prices, *contract, *dates, *TINY).out
    assert "bsdh" in cli("replay", prices, *contract, "start=2024-03-04", *TINY).out


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.usefixtures("gpu")
def test_each_method_agrees_with_the_cpu(method):
    on_gpu, on_cpu = (api.train(**tiny(method=method, device=name)) for name in ("auto", "cpu"))
    assert on_gpu.model.weights.is_cuda == (method in LEARNED)
    assert list(on_gpu.evaluate()["price"]) == pytest.approx(
        list(on_cpu.evaluate()["price"]), rel=0.01
    )


@pytest.mark.filterwarnings("error:.*deterministic")
@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.slow
@pytest.mark.usefixtures("gpu")
def test_a_seed_fixes_the_weights_and_they_score_alike_on_the_cpu(cell):
    first, again = (api.train(**tiny(**cell, device="cuda")) for _ in range(2))
    assert first.model.weights.is_cuda
    assert first.model.weights.equal(again.model.weights)
    first.save("model.pt")
    on_cpu = api.load("model.pt").evaluate(device="cpu")
    for column in ("price", "objective"):
        assert list(first.evaluate()[column]) == pytest.approx(list(on_cpu[column]), rel=1e-3)


@pytest.mark.parametrize("name", ["algorithm_one", "recurrent", "adversarial"])
@pytest.mark.slow
@pytest.mark.usefixtures("gpu")
def test_a_users_method_agrees_with_the_cpu(name):
    config = tiny(plugins=ROOT / f"examples/methods/{name}.py", method=name)
    on_gpu, on_cpu = (api.train(**config, device=one).evaluate() for one in ("cuda", "cpu"))
    assert list(on_gpu["price"]) == pytest.approx(list(on_cpu["price"]), rel=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("gpu")
def test_a_recurrent_network_keeps_its_positions(cli):
    """The option has a formula, since a regressed delta differs by 5e-4 with the rounding alone."""
    own = f"plugins={ROOT / 'examples/own_parts.py'}"
    cli("train", own, "policy.network=gru", *TINY, "eval.export=true", "device=cpu", "out=cpu")
    cli("evaluate", "cpu", own, "device=cuda", "out=gpu")
    now, then = (np.load(Path(run, "paths.npz"))["positions"] for run in ("gpu", "cpu"))
    np.testing.assert_allclose(now, then, rtol=1e-4, atol=1e-5)


@pytest.mark.cuda
def test_a_recurrent_layer_keeps_its_precision():
    """TensorFloat-32, which cuDNN would use, errs by about 5e-4."""
    torch.manual_seed(0)
    layer, inputs = torch.nn.GRU(16, 64).double(), torch.randn(30, 1000, 16).double()
    expected = layer(inputs)[0]
    with computing_on(torch.device("cuda")):
        found = layer.float().cuda()(inputs.float().cuda())[0]
    assert (found.cpu() - expected).abs().max() < 5e-5


@pytest.mark.parametrize("device", ["cpu", "cuda"])
@pytest.mark.cuda
def test_parallel_workers_train_for_a_users_measure(device):
    Path("mine.py").write_text(
        "from dhlnn_cli import extend\n@extend.measure\ndef mse(pnl): return pnl.square().mean()\n"
    )
    keys = ("plugins=mine.py", "risk.objective=mse", "method=dhlnn,dhntb", "cost=0.002", *TINY)
    sweep = start(
        *("sweep", *keys, f"device={device}", "hydra.launcher.n_jobs=2", "out=s"),
        env=os.environ | {"LOKY_MAX_CPU_COUNT": "2"},
    )
    output = sweep.communicate()
    assert set(metrics("s", "summary.csv")["status"]) == {"done"}, output
