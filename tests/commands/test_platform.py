"""Locks, limits and devices on machines unlike this one."""

import errno
import fcntl
import os
import re
import shutil
import socket
import tomllib
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from packaging.requirements import Requirement

from dhlnn_cli import api, locking
from dhlnn_cli.commands.launching import launcher, worker
from dhlnn_cli.errors import UserError
from dhlnn_cli.runs.folder import locked
from dhlnn_cli.training import hardware, memory
from tests.support import tiny

pytestmark = pytest.mark.usefixtures("no_figures")

pytestmark = pytest.mark.usefixtures("no_figures")
SWEEP = ("sweep", "method=bsdh", "cost=0,0.1", "option.steps=2", "eval.paths=50", "out=s")


@pytest.fixture(params=[errno.ENOSYS, errno.ENOLCK])
def no_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, os.strerror(request.param))

    monkeypatch.setattr(fcntl, "flock", flock)
    monkeypatch.setattr(locking, "LEASE_SECONDS", 1.0)


@pytest.mark.slow
def test_without_flock_a_living_holder_keeps_its_folder_and_a_dead_one_loses_it(no_flock):
    folder, lease = Path("a"), Path("a/.lock.lease")
    with locked(folder):
        marker = lease.read_text()
        with pytest.raises(UserError, match="Another process"), locked(folder):
            pass
    assert socket.gethostname() in marker
    lease.write_text(marker.replace(socket.gethostname(), "another-node"))
    with locked(folder):
        assert "another-node" not in lease.read_text()


@pytest.mark.parametrize("blocked", ["000_bsdh_cost-0.0/.lock/", "000_bsdh_cost-0.0"])
@pytest.mark.slow
def test_a_cell_that_cannot_be_locked_fails_with_the_cause(cli, blocked):
    cli(*SWEEP)
    shutil.rmtree("s/cells/000_bsdh_cost-0.0")
    place = Path("s/cells", blocked)
    place.mkdir(parents=True) if blocked.endswith("/") else place.touch()
    assert re.search(r"cost-0.0: failed. \w+Error: ", cli(*SWEEP, status=1).out)
    assert "failed" in Path("s/report.html").read_text()


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step", {"job/memory.max": "5000", "job/step/memory.max": "max"}),
        ("0::/", {"memory.max": "5000"}),
        ("4:cpu:/\n3:memory:/a/b", {"memory/a/memory.limit_in_bytes": "5000"}),
        ("3:memory:/docker/hidden", {"memory/memory.limit_in_bytes": "5000"}),
    ],
)
def test_memory_limits_of_control_groups(tmp_path, membership, limits):
    files = {f"sys/fs/cgroup/{name}": text for name, text in limits.items()}
    for name, text in {"proc/self/cgroup": membership, **files}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text + "\n")
    assert memory.memory_limit(tmp_path) == 5000


@pytest.mark.slow
def test_workers_must_fit_in_memory(cli, monkeypatch):
    monkeypatch.setattr(memory, "memory_limit", lambda: 10**9)
    monkeypatch.setattr("joblib.cpu_count", lambda: 8)
    parallel = (*SWEEP, "hydra/launcher=joblib")
    assert "n_jobs=1" in cli(*parallel, "hydra.launcher.n_jobs=2", status=2).err
    assert "holds 1 cell at once, and not 2" in cli(*parallel).out


@pytest.mark.parametrize(("jobs", "expected"), [(-1, (4, 1)), (2, (2, 2))])
@pytest.mark.slow
def test_workers_share_only_the_cores_allowed(cli, monkeypatch, jobs, expected):
    started = []

    def pool(settings, own, _):
        started.append((settings["n_jobs"], own.threads))
        return SimpleNamespace(run=lambda _: {})

    monkeypatch.setattr(launcher, "Pool", pool)
    monkeypatch.delenv("LOKY_MAX_CPU_COUNT")
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2, 3}, raising=False)
    monkeypatch.setattr("joblib.externals.loky.backend.context._cpu_count_cgroup", lambda n: n)
    cli(*SWEEP, "seed=range(3)", "hydra/launcher=joblib", f"hydra.launcher.n_jobs={jobs}", status=1)
    assert started == [expected]


def test_workers_take_the_gpus_in_turn(monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    assert [hardware.choose_device("auto", number).index for number in range(3)] == [0, 1, 0]
    assert hardware.choose_device("cuda:0", 1).index == 0
    with locking.holding(tmp_path / "0", wait=False), locking.holding(tmp_path / "2", wait=False):
        assert worker._number_in(tmp_path) == 1
    assert worker._number_in(tmp_path) == 1


def process_settings():
    return (
        torch.are_deterministic_algorithms_enabled(),
        torch.is_deterministic_algorithms_warn_only_enabled(),
        torch.get_num_threads(),
        torch.get_rng_state().tolist(),
        dict(os.environ),
    )


def test_the_api_leaves_its_callers_settings(monkeypatch):
    """The CPU does the work, under the settings for a GPU."""
    before, during, evaluate = process_settings(), [], api.evaluate

    def watched(*arguments):
        during.append(torch.are_deterministic_algorithms_enabled())
        return evaluate(*arguments)

    monkeypatch.setattr(api, "computing_on", lambda _: hardware.computing_on(torch.device("cuda")))
    monkeypatch.setattr(api, "evaluate", watched)
    api.train(**tiny(train={"epochs": 1, "paths": 50, "threads": 2})).evaluate()
    assert (during, process_settings()) == ([True], before)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    assert hardware.choose_device("cuda").type == "cuda"
    assert process_settings() == before


def test_no_pytorch_is_allowed_whose_weights_only_can_run_code():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (wanted,) = (one for one in map(Requirement, project["dependencies"]) if one.name == "torch")
    assert list(wanted.specifier.filter(["2.5.1", "2.9.1", "2.10.0"])) == ["2.10.0"]
