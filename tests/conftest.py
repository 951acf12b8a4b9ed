import gc
import os
import sys
from dataclasses import dataclass
from unittest.mock import patch

import pytest
import torch
from matplotlib.figure import Figure

from dhlnn_cli.commands.main import main
from dhlnn_cli.data.order_books.synthetic import BookShape, write_synthetic_book
from dhlnn_cli.plugins import registry
from dhlnn_cli.runs.drawing import Drawer
from dhlnn_cli.training import delta_fit, preparing
from tests.support import daily_prices
from tests.support.commands import LONG_SWEEP

# Tests run side by side, and these sizes gain nothing from threads.
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
torch.set_num_threads(1)


def pytest_configure(config):
    """The other tests mix their own CPU tensors with a model's, and count the CPU's workers."""
    if config.getoption("markexpr") != "cuda":
        os.environ["CUDA_VISIBLE_DEVICES"] = ""


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("needs a GPU, and pytest -m cuda")


def pytest_collection_finish():
    """As the command does, spare the garbage collector the libraries' objects."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True)
def _own_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("DHLNN_CACHE", str(tmp_path / ".cache"))
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # a test of parallel cells asks for them
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _render_on_request(request, monkeypatch):
    """Rendering would be half of the suite's time. Figures are still built, and saved empty."""
    if not request.node.get_closest_marker("rendered"):
        monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


@dataclass
class Result:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys):
    """Runs `dhlnn` in this process, and checks the exit status."""

    def run(*arguments, status=0):
        result = Result(main([str(argument) for argument in arguments]), *capsys.readouterr())
        assert result.status == status, result.err
        if status == 2:
            assert len(result.err.splitlines()) <= 2, result.err
        return result

    return run


@pytest.fixture
def no_figures(monkeypatch):
    """Not even built, for a test whose many runs differ in nothing that a figure would mind."""
    monkeypatch.setattr(Drawer, "draw", lambda *_: None)
    monkeypatch.setattr("dhlnn_cli.reports.sweep_report.sweep_figures", lambda *_: [])


@pytest.fixture(scope="session")
def unbroken_sweep(tmp_path_factory):
    """The folder of `LONG_SWEEP`, run in one go and cell by cell."""
    folder = tmp_path_factory.mktemp("whole")
    with patch.object(Figure, "savefig"):
        assert main([*LONG_SWEEP, "hydra/launcher=basic", f"out={folder}"]) == 0
    return folder


@pytest.fixture(scope="session")
def book(tmp_path_factory):
    folder = tmp_path_factory.mktemp("book")
    write_synthetic_book(folder, BookShape(stocks=2, buckets=60))
    return folder


@pytest.fixture(scope="session")
def price_file(tmp_path_factory):
    file = tmp_path_factory.mktemp("prices") / "acme.csv"
    daily_prices(600).to_csv(file)
    return file


@pytest.fixture
def own_parts(monkeypatch):
    """Parts that a test defines are forgotten after it. Payoffs are regressed on fewer paths."""
    registry.available()
    monkeypatch.setattr(registry, "_defined", dict(registry._defined))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(preparing, "FIT_POINTS", 30_000)
    monkeypatch.setattr(preparing, "VALUE_POINTS", 30_000)
    monkeypatch.setattr(preparing, "NETWORK_POINTS", 10_000)
    monkeypatch.setattr(delta_fit, "UPDATES", 20)
