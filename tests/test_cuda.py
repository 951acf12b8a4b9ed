"""The GPU against the CPU. `make gpu` runs these, and they skip elsewhere."""

import os
from pathlib import Path

import numpy as np
import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.training.hardware import computing_on
from tests.support import LEARNED, METHODS, TINY, metrics, tiny
from tests.support.commands import start

pytestmark = [pytest.mark.cuda, pytest.mark.usefixtures("no_figures")]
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


@pytest.mark.parametrize("method", METHODS)
def test_each_method_agrees_with_the_cpu(method):
    on_gpu, on_cpu = (api.train(**tiny(method=method, device=name)) for name in ("auto", "cpu"))
    assert on_gpu.model.weights.is_cuda == (method in LEARNED)
    assert list(on_gpu.evaluate()["price"]) == pytest.approx(
        list(on_cpu.evaluate()["price"]), rel=0.01
    )


@pytest.mark.usefixtures("own_parts")
@pytest.mark.filterwarnings("error:.*deterministic")
@pytest.mark.parametrize("cell", CELLS)
def test_a_seed_fixes_the_weights_and_they_score_alike_on_the_cpu(cell):
    first, again = (api.train(**tiny(**cell, device="cuda")) for _ in range(2))
    assert first.model.weights.is_cuda
    assert first.model.weights.equal(again.model.weights)
    first.save("model.pt")
    on_cpu = api.load("model.pt").evaluate(device="cpu")
    for column in ("price", "objective"):
        assert list(first.evaluate()[column]) == pytest.approx(list(on_cpu[column]), rel=1e-3)


@pytest.mark.usefixtures("own_parts")
@pytest.mark.parametrize("name", ["algorithm_one", "recurrent", "adversarial"])
def test_a_users_method_agrees_with_the_cpu(name):
    config = tiny(plugins=ROOT / f"examples/methods/{name}.py", method=name)
    on_gpu, on_cpu = (api.train(**config, device=one).evaluate() for one in ("cuda", "cpu"))
    assert list(on_gpu["price"]) == pytest.approx(list(on_cpu["price"]), rel=0.01)


@pytest.mark.usefixtures("own_parts")
def test_a_recurrent_network_keeps_its_positions(cli):
    """The option has a formula, since a regressed delta differs by 5e-4 with the rounding alone."""
    own = f"plugins={ROOT / 'examples/own_parts.py'}"
    cli("train", own, "policy.network=gru", *TINY, "eval.export=true", "device=cpu", "out=cpu")
    cli("evaluate", "cpu", own, "device=cuda", "out=gpu")
    now, then = (np.load(Path(run, "paths.npz"))["positions"] for run in ("gpu", "cpu"))
    np.testing.assert_allclose(now, then, rtol=1e-4, atol=1e-5)


def test_a_recurrent_layer_keeps_its_precision():
    """TensorFloat-32, which cuDNN would use, errs by about 5e-4."""
    torch.manual_seed(0)
    layer, inputs = torch.nn.GRU(16, 64).double(), torch.randn(30, 1000, 16).double()
    expected = layer(inputs)[0]
    with computing_on(torch.device("cuda")):
        found = layer.float().cuda()(inputs.float().cuda())[0]
    assert (found.cpu() - expected).abs().max() < 5e-5


@pytest.mark.parametrize("device", ["cpu", "cuda"])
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
