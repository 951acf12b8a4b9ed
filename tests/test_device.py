"""What a run asks of a GPU, on the imitated one, and that the imitation can tell."""

import inspect
import os
import subprocess
import sys
import textwrap
import threading
from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import pairwise
from types import SimpleNamespace
from unittest.mock import patch

import pytest
import torch

from dhlnn_cli import api, extend
from dhlnn_cli.commands.launching import launcher
from dhlnn_cli.devices import CPU, fetched, running_sum
from dhlnn_cli.errors import TrainingDivergedError, UserError
from dhlnn_cli.evaluation import backtest, evaluate
from dhlnn_cli.evaluation.validation import Validator
from dhlnn_cli.markets.timetable import Timetable
from dhlnn_cli.runs.configuring import configure
from dhlnn_cli.training import draws, memory
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import cpu_threads
from dhlnn_cli.training.loop import train_epochs, untrained
from dhlnn_cli.training.methods.dhlnn import NestedMethod
from tests.support import LEARNED, gbm_paths, generator, tiny
from tests.support.imitated_gpu import GPU, imitated_gpu
from tests.test_cuda import CELLS, ROOT

pytestmark = pytest.mark.usefixtures("no_figures", "own_parts")
TEN = {"market": {"name": "correlated", "volatilities": [0.2] * 10}, "option": "basket"}
WEALTH = {"risk": {"objective": "shortfall"}, "policy": {"wealth": True}}


@pytest.fixture
def gpu():
    with imitated_gpu() as imitation:
        yield imitation


@pytest.mark.parametrize(
    "fault",
    [
        lambda there, here: there + here,
        lambda there, here: torch.stack([there.sum(), here.sum()]),
        lambda there, here: here.add_(there.sum()),
        lambda there, here: here[there.long()],
        lambda there, here: there[1:].exp().numpy(),
        lambda there, here: there.cumsum(0),
        lambda there, here: torch.rand(2, generator=generator(), device=there.device),
        lambda there, here: torch.autograd.grad(there.requires_grad_().sum(), there)[0] * here,
        lambda there, here: torch.nn.Linear(3, 1).to(there.device)(here),
    ],
)
@pytest.mark.usefixtures("gpu")
def test_the_imitation_refuses_what_the_cpu_allows(fault):
    fault(torch.ones(3), torch.ones(3))
    with pytest.raises((RuntimeError, TypeError), match=r"cuda|GPU"):
        fault(torch.ones(3, device="cuda"), torch.ones(3))


@pytest.mark.parametrize(
    "read", [float, bool, torch.Tensor.tolist, torch.Tensor.cpu, torch.nonzero, lambda x: x[x > 0]]
)
def test_the_imitation_counts_each_wait(gpu, read):
    with gpu.counting():
        read(torch.ones(1))
        read(torch.ones(1, device="cuda") * torch.tensor(2))
    assert len(gpu.reads) == 1


def planted(function, sound, faulty):
    function = inspect.unwrap(function)
    source, names = textwrap.dedent(inspect.getsource(function)), dict(function.__globals__)
    assert source.count(sound) == 1
    exec(source.replace(sound, faulty), names)
    return names[function.__name__]


@pytest.mark.usefixtures("gpu")
def test_a_tensor_left_on_the_cpu_in_the_inner_loop_is_caught(monkeypatch):
    zeros = ("torch.zeros_like(network.outputs)", "torch.zeros(network.outputs.shape)")
    monkeypatch.setattr(NestedMethod, "inner_loop", planted(NestedMethod.inner_loop, *zeros))
    api.train(**tiny(device="cpu"))
    with pytest.raises(RuntimeError, match="same device"):
        api.train(**tiny(device="cuda"))


@pytest.mark.parametrize("kept", ["hedge_orders])", "account.premium", "append(array"])
@pytest.mark.usefixtures("gpu")
def test_a_result_left_on_the_device_in_the_backtest_is_caught(monkeypatch, kept):
    monkeypatch.setattr(evaluate, "backtest", planted(backtest.backtest, f"{kept}.cpu()", kept))
    hedger = api.train(**tiny(method="bsdh", eval={"paths": 100, "export": True}))
    hedger.evaluate(device="cpu")
    with pytest.raises((RuntimeError, TypeError), match="cuda"):
        hedger.evaluate(device="cuda")


@pytest.mark.parametrize(
    "cell",
    [
        *({"method": method} for method in LEARNED),
        *(
            pytest.param(cell, marks=pytest.mark.slow)
            for cell in (
                *CELLS,
                TEN,
                WEALTH,
                {"frictions": {"impact": 0.01, "lot": 0.05}},
                {"plugins": ROOT / "examples/methods/recurrent.py", "method": "recurrent"},
            )
        ),
    ],
    ids=lambda cell: " ".join(cell),
)
def test_an_epoch_and_its_validation_wait_for_the_device_at_most_three_times(gpu, cell):
    sizes = {"train": {"epochs": 3, "paths": 1000}, "eval": {"paths": 100}}
    experiment = configure(Experiment(), sizes | cell)
    source, ends = experiment.open(), []
    model = untrained(experiment, source)
    validator = partial(Validator, model.experiment, device=GPU)
    with gpu.counting():
        train_epochs(model, source, GPU, validator, lambda _: ends.append(len(gpu.reads)))
    start, end = next(pairwise(ends))
    assert 2 <= end - start <= 3, Counter(gpu.reads[start:end])


@pytest.mark.parametrize("cell", [{}, WEALTH], ids=["one loop an epoch", "two"])
@pytest.mark.usefixtures("gpu")
def test_the_mask_ends_the_inner_loop_where_the_cpu_does(cell):
    def trained(tolerance, device):
        keys = {"option": {"steps": 5}, "train": {"epochs": 3, "paths": 1000}, "device": device}
        return api.train(method={"tolerance": tolerance}, **keys, **cell).model

    there, here, whole = trained(0.1, "cuda"), trained(0.1, "cpu"), trained(0, "cpu")
    assert 6 < there.adam.updates == here.adam.updates < whole.adam.updates
    torch.testing.assert_close(there.weights.cpu(), here.weights, rtol=0, atol=1e-3)
    assert (there.adam.mean.cpu() - here.adam.mean).norm() < 0.01 * here.adam.mean.norm()


@pytest.mark.parametrize("closes", [False, True])
@pytest.mark.usefixtures("gpu")
def test_the_masked_counterfactuals_give_the_cpus_gradient(monkeypatch, closes):
    monkeypatch.setattr("dhlnn_cli.policies.counterfactual.MOST_POINTS", 300)
    keys = {"frictions": {"fee": 1e-4, "lot": 0.1}, "charge_close": closes, "method": "dhntb"}
    there, here = (
        api.train(**keys, train={"epochs": 1, "paths": 500}, device=device).model.adam.mean.cpu()
        for device in ("cuda", "cpu")
    )
    assert (there - here).norm() < 1e-4 * here.norm()


@pytest.mark.usefixtures("gpu")
def test_positions_that_are_not_finite_stop_a_fit_at_the_epochs_end():
    @extend.method
    class probing(torch.nn.Module):
        def __init__(self, task):
            super().__init__()

        def forward(self, obs):
            return obs.delta

        def fit(self, task):
            for paths in task.epochs():
                task.pnl(lambda obs: obs.delta / 0, paths)

    with pytest.raises(TrainingDivergedError, match=r"positions of the method probing.* epoch 1"):
        api.train(**tiny(method=probing))


def test_several_tensors_come_back_in_one_read(gpu):
    sent = [torch.tensor(True), torch.arange(6.0).view(2, 3).T, torch.tensor(0.1).double()]
    back = fetched(*(one.cuda() for one in sent), sent[1])
    assert len(gpu.reads) == 1
    for one, other in zip(back, [*sent, sent[1]], strict=True):
        torch.testing.assert_close(one, other, rtol=0, atol=0)


@pytest.mark.usefixtures("gpu")
def test_running_sums_on_the_device_have_a_fixed_order():
    weights = (8 * torch.randn(1000, generator=generator())).double().exp()
    found = running_sum(weights.cuda()).cpu()
    torch.testing.assert_close(found, weights.cumsum(0), rtol=0, atol=1e-14 * weights.sum())
    weekend = Timetable((1.0, 1.0), (1.0, 3.0), (0.0, 0.0)).apply(gbm_paths(5, 2)).to(GPU)
    assert (365 * weekend.years[:, 0]).tolist() == pytest.approx([0, 1, 4])


@pytest.mark.parametrize(
    ("device", "threads", "ahead"), [(GPU, 1, True), (CPU, 2, True), (CPU, 1, False)]
)
@pytest.mark.usefixtures("gpu")
def test_the_next_paths_are_drawn_meanwhile_and_are_the_same(monkeypatch, device, threads, ahead):
    def watched(*arguments):
        paths = draw(*arguments)
        aside[arguments[-1]] = threading.current_thread() is not threading.main_thread()
        drawn[arguments[-1]].set()
        return paths

    experiment, draw = configure(Experiment(), tiny(market="heston")), draws.epoch_paths
    source, aside, drawn = experiment.open(), {}, [threading.Event() for _ in range(2)]
    monkeypatch.setattr(draws, "epoch_paths", watched)
    before = threading.active_count()
    with cpu_threads(threads), draws.EpochPaths(experiment, source, device, source.regime) as of:
        first = of(0)
        assert drawn[1].wait(30 * ahead) == ahead
        for epoch, paths in enumerate((first, of(1))):
            assert paths.prices.device == device
            assert paths.prices.cpu().equal(draw(experiment, source, epoch).prices)
    assert (aside, threading.active_count()) == ({0: False, 1: ahead}, before)


@pytest.mark.parametrize("cell", [{}, {"hedge_with": "option"}, TEN])
def test_a_spare_core_changes_no_bit_of_the_weights(cell):
    with cpu_threads(2):
        helped = api.train(**tiny(**cell)).model.weights
    assert helped.equal(api.train(**tiny(**cell)).model.weights)


@pytest.mark.usefixtures("gpu")
def test_a_users_market_is_called_from_one_thread():
    @extend.market
    def still(steps, n_paths, dt, generator, *, volatility=0.1):
        threads.add(threading.current_thread())
        moves = volatility * dt**0.5 * torch.randn(steps, n_paths, generator=generator)
        return torch.cat([torch.zeros(1, n_paths), moves.cumsum(0)]).exp()

    threads = set()
    assert api.train(**tiny(market=still)).model.weights.is_cuda
    assert threads == {threading.main_thread()}


def test_a_cell_must_fit_in_what_other_programs_leave_of_the_gpu(gpu):
    experiment = Experiment()
    experiment = replace(experiment, train=replace(experiment.train, paths=500_000))
    memory.check_memory(experiment, GPU, training=True)
    gpu.free = 10**9
    with pytest.raises(UserError, match=r"there are 1\.0 GB. Lower train.paths"):
        memory.check_memory(experiment, GPU, training=True)


@pytest.mark.usefixtures("gpu")
def test_a_gpu_that_is_full_or_taken_gets_a_message(cli):
    with patch.object(torch.cuda, "mem_get_info", side_effect=RuntimeError("out of memory\n...")):
        assert "cuda cannot be used (out of memory). Choose" in cli("train", status=2).err


@pytest.mark.parametrize("device", ["auto", "cuda:0"])
@pytest.mark.parametrize(("free", "workers"), [(16e9, 6), (3.5e9, 3)])
def test_workers_share_a_gpu_as_far_as_its_memory_goes(
    cli, gpu, monkeypatch, device, free, workers
):
    def started(self, fork):
        raise UserError(f"{self.count} workers, forked: {fork}")

    gpu.free = int(free)
    monkeypatch.setattr(launcher.Cores, "started", started)
    monkeypatch.setattr("joblib.cpu_count", lambda: 6)
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**11)
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(available=10**11))
    assert f"{workers} workers, forked: False" in cli("sweep", f"device={device}", status=2).err


@pytest.mark.slow
def test_make_gpu_fails_without_one():
    command = ["make", "-C", ROOT, "gpu", f"PYTHON={sys.executable}"]
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    ended = subprocess.run(command, capture_output=True, text=True, env=hidden)
    assert (ended.returncode, "PyTorch finds no GPU" in ended.stderr) == (2, True)
