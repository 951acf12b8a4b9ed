"""What a command loads and composes before it works, and who draws its figures."""

import errno
import os
import re
import sys
from pathlib import Path

import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.types import RunMode
from omegaconf import OmegaConf

from dhlnn_cli.commands.composing.composer import Composer
from dhlnn_cli.commands.launching import drawing_aside
from dhlnn_cli.reports import run_figures
from tests.support import TINY, metrics
from tests.support.commands import start


def test_help_does_not_import_torch():
    process = start("--help", python=("-X", "importtime"))
    shown, imports = process.communicate()
    assert process.returncode == 0
    assert "dhlnn synth-book" in shown
    assert "dhlnn_cli" in imports
    assert "torch" not in imports


@pytest.mark.parametrize(
    ("words", "unused"),
    [
        ("train cots=1", {"torch", "pandas", "matplotlib"}),
        ("sweep method=dhlmn", {"torch", "pandas", "matplotlib"}),
        ("hedge", {"torch", "matplotlib"}),
        ("train cost=-1", {"matplotlib", "scipy"}),
    ],
)
@pytest.mark.slow
def test_a_refusal_loads_no_library_that_it_does_not_use(words, unused):
    process = start(*words.split(), python=("-X", "importtime"))
    loaded = set(re.findall(r"\| +(\w+)$", process.communicate()[1], re.M))
    assert process.returncode == 2
    assert "dhlnn_cli" in loaded
    assert not loaded & unused


@pytest.mark.slow
def test_remembered_configs_are_hydras_own():
    composer = Composer([])
    plain = ConfigLoaderImpl(composer.hydra.config_loader.get_search_path())
    for overrides in [
        ["cost=0.5", "method.inner_steps=3", "~eval.paths", "+extra=1"],
        [],
        ["market=prices", "method=dhmlp"],
        ["experiment=paper_costs", "hydra/launcher=basic"],
        ["experiment=paper_costs", "option=lookback"],
        ["market=prices", "method=dhmlp", "market.folds=3"],
        [],
    ]:
        expected = plain.load_configuration("config", overrides, RunMode.RUN)
        assert OmegaConf.to_yaml(composer.compose(overrides)) == OmegaConf.to_yaml(expected)


@pytest.fixture
def aside(monkeypatch):
    """As in a fresh command on two cores."""
    monkeypatch.setattr(drawing_aside, "usable_cores", lambda: 2)
    monkeypatch.setattr(drawing_aside, "sys", type(sys)("sys"))
    drawing_aside.sys.modules = {}


@pytest.mark.rendered
@pytest.mark.slow
def test_figures_drawn_aside_are_those_drawn_in_place(cli, request, monkeypatch):
    words = ("train", "method=whalley_wilmott", "eval.paths=200")
    cli(*words, "out=here")
    request.getfixturevalue("aside")
    drawn_here, draw = [], run_figures.draw_bands
    monkeypatch.setattr(run_figures, "draw_bands", lambda *given: drawn_here.append(draw(*given)))
    cli(*words, "out=aside")
    figures = [
        {one.name: one.read_bytes() for one in Path(x).glob("*.png")} for x in Path().glob("[ha]*")
    ]
    assert (len(figures[0]), drawn_here) == (3, [])
    assert figures[0] == figures[1]


def test_a_figure_that_fails_aside_is_drawn_again_and_reported(cli, aside, monkeypatch):
    here, draw = os.getpid(), run_figures.draw_bands
    monkeypatch.setattr(
        run_figures,
        "draw_bands",
        lambda *given: draw(*given) if os.getpid() == here else os._exit(1),
    )
    cli("train", *TINY, "out=a")
    assert len(list(Path("a").glob("*.png"))) == 3

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(run_figures, "draw_histograms", full)
    assert "No space left" in cli("train", *TINY, "out=b", status=1).err
    assert "failed" in Path("b/run.json").read_text()
    assert metrics("b").equals(metrics("a"))
