"""Users' own parts on the command line: files, keys, workers, checkpoints and changed sources."""

import importlib
import shutil
from pathlib import Path

import pandas as pd
import pytest
import yaml

from dhlnn_cli import api
from dhlnn_cli.commands.launching import launcher
from dhlnn_cli.plugins import registry
from tests.support import TINY, metrics, plan

pytestmark = pytest.mark.usefixtures("own_parts")
EXAMPLE = Path(__file__).parents[2] / "examples" / "own_parts.py"
MEASURE = """
@extend.measure
def downside(pnl, *, level=0.0):
    return (level - pnl).clamp_min(0).square().mean()
"""
ALL = ("market=cev", "option=cliquet", "policy.network=gru", "policy.features=[momentum]")
QUICK = (*TINY, "option.steps=10", "option.period=5")


@pytest.fixture(autouse=True)
def mine():
    Path("mine.py").write_text(EXAMPLE.read_text() + MEASURE)


def edit(old, new, file="mine.py"):
    text = Path(file).read_text()
    assert old in text
    Path(file).write_text(text.replace(old, new))


@pytest.mark.slow
@pytest.mark.rendered
def test_the_example_trains_evaluates_and_hedges(cli):
    shown = cli("train", f"plugins={EXAMPLE}", *ALL, *QUICK, "out=a")
    assert "bsdh (regressed)" in shown.out
    assert "mean gains" in shown.out
    assert all(Path("a", f"{name}.png").stat().st_size for name in ("band", "history"))
    cli("evaluate", "a", f"plugins={EXAMPLE}", "out=b")
    pd.testing.assert_frame_equal(metrics("a"), metrics("b"))
    prices = EXAMPLE.with_name("prices.csv")
    assert "Now:" in cli("hedge", "a", prices, f"plugins={EXAMPLE}", "start=2024-03-01").out


@pytest.mark.slow
def test_the_config_shows_and_takes_their_keys(cli):
    def shown(*words):
        return yaml.safe_load(cli("train", "plugins=mine.py", *words, "--cfg", "job").out)

    config = shown(*ALL, "risk.objective=downside", "market.beta=0.7")
    assert (config["market"]["beta"], config["option"]["cap"]) == (0.7, 0.03)
    assert (config["policy"]["gru"], config["policy"]["momentum"]) == ({"width": 16}, {"days": 5})
    assert config["risk"]["downside"] == {"level": 0.0}
    for key in ("policy.gru.width", "policy.width", "policy.network.width"):
        assert shown(*ALL, f"{key}=64")["policy"]["gru"] == {"width": 64}
    assert shown(*ALL, "policy.days=2")["policy"]["momentum"] == {"days": 2}
    assert "gru" not in shown()["policy"]
    assert shown("market=rough_bergomi")["market"]["hurst"] == 0.1


def test_a_parts_key_goes_to_the_cells_that_have_the_part():
    words = ("method=dhlnn", "cost=0.002", "policy.network=builtin,gru", "policy.gru.width=4,8")
    cells = plan("plugins=mine.py", *words)
    assert [[dict(own.keys) for own in one.policy.plugins] for one in cells] == [
        [],
        [{"width": 4}],
        [{"width": 8}],
    ]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("plugins=gone.py", "gone.py does not exist"),
        ("plugins=gone.away", "neither a file nor a module"),
        ("plugins=.", "is not a .py file"),
        ("market=cev", "add plugins=FILE"),
        ("policy.network=gru", "add plugins=FILE"),
        ("risk.objective=downside", "add plugins=FILE"),
        ("policy.features=[momentum]", "neither a feature nor a state"),
        ("plugins=mine.py market=cve", "Did you mean cev"),
        ("plugins=mine.py market.beta=0.7", "a key of market=garch or cev only"),
        ("plugins=mine.py market=cev market.bta=1", "Did you mean market.beta"),
        ("plugins=mine.py market=cev market.beta=high", "market.beta=high is not valid"),
        ("plugins=mine.py policy.gru.width=8", "a key of the network gru"),
        ("plugins=mine.py policy.network=gru policy.gru.wdth=8", "Did you mean width"),
        ("plugins=mine.py policy.features=[momentum,momentum]", "twice"),
        ("plugins=mine.py option=cliquet method=optimal", "not known for option=cliquet"),
        ("plugins=mine.py market=cev hedge_with=option", "has no option prices"),
        ("plugins=mine.py,copy.py", "Rename one"),
    ],
)
def test_a_mistake_is_refused_before_any_folder_is_made(cli, words, message):
    shutil.copy("mine.py", "copy.py")
    assert message in cli("train", *words.split(), "out=a", status=2).err
    assert not Path("a").exists()


def test_a_fault_shows_the_users_own_traceback(cli):
    edit("prices[::period]", "prices[::perod]")
    error = cli("train", "plugins=mine.py", "option=cliquet", status=1).err
    assert "in cliquet\n    resets = prices[::perod]" in error
    assert "dhlnn_cli" not in error
    edit("import torch", "import torch(")
    assert "SyntaxError" in cli("train", "plugins=mine.py", status=1).err


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
def test_a_checkpoint_runs_no_code_and_notices_a_changed_source(cli):
    edit("import torch\n", "import torch\nopen('ran', 'w').close()\n")
    command = ("train", "plugins=mine.py", *ALL, *QUICK, "out=a")
    cli(*command)
    Path("ran").unlink()
    assert "needs the market cev, the payoff cliquet" in cli("evaluate", "a", status=2).err
    assert not Path("ran").exists()

    edit("def downside", "# A remark, and another part.\ndef downside2")
    assert "finished run already" in cli(*command).out
    assert "source" not in cli("evaluate", "a", "plugins=mine.py").err
    edit("self.memory(inputs)[0]", "2 * self.memory(inputs)[0]")
    assert "source of the network gru has changed" in cli("evaluate", "a", "plugins=mine.py").err
    assert "source of the network gru has changed" in cli(*command, status=2).err
    with pytest.warns(UserWarning, match="network gru has changed"):
        api.load("a", plugins="mine.py")
    edit("torch.nn.GRU", "torch.nn.LSTM")
    assert "do not fit the network gru" in cli("evaluate", "a", "plugins=mine.py", status=2).err


def test_a_source_takes_in_the_constants_and_the_modules_that_a_part_uses(monkeypatch):
    Path("helper_of_mine.py").write_text("def twice(x):\n    return 2 * x\n")
    Path("more.py").write_text(
        "from dhlnn_cli import extend\nfrom helper_of_mine import twice\nCAPS = {}\n"
        "CAPS['call'] = 0.1\nOTHER = 1\n@extend.payoff\ndef capped(prices):\n"
        "    return twice(prices[-1]).clamp_max(CAPS['call'])\n"
    )

    def source():
        registry.Plugins.of("more.py").load()
        return registry.defined("payoff")["capped"].source

    first = source()
    edit("OTHER = 1", "OTHER = 2", "more.py")
    assert source() == first
    edit("0.1", "0.2", "more.py")
    assert (second := source()) != first
    edit("2 * x", "3 * x", "helper_of_mine.py")
    assert source() != second


@pytest.mark.slow
def test_a_sweep_in_fresh_workers_resumes_and_reports_with_no_code(cli, monkeypatch):
    monkeypatch.setattr(launcher, "can_fork", lambda *_: False)
    words = ("plugins=mine.py", "market=cev", "market.beta=0.5,0.7", "risk.objective=downside")
    words += ("policy.network=gru", "policy.gru.width=4", "method=dhlnn", "cost=0.002", *TINY)
    cli("sweep", *words, "hydra.launcher.n_jobs=2", "out=a")
    whole = metrics("a", "summary.csv")
    assert list(whole["market.beta"]) == [0.5] * 3 + [0.7] * 3
    cell = sorted(Path("a/cells").iterdir())[1]
    for name in ("metrics.csv", "checkpoint.pt"):
        (cell / name).unlink()
    assert "1 of them done already" in cli("sweep", *words, "out=a").out
    pd.testing.assert_frame_equal(metrics("a", "summary.csv"), whole, rtol=1e-4)

    registry.Plugins().load(alone=True)
    assert "downside, bp²" in cli("report", "a").out
    edit("volatility * prices[step]", "1.1 * volatility * prices[step]")
    assert "source of the market cev has changed" in cli("sweep", *words, "out=a", status=2).err


@pytest.mark.usefixtures("no_figures")
def test_a_module_and_an_installed_package_offer_parts(cli, monkeypatch):
    Path("site/desk-1.dist-info").mkdir(parents=True)
    Path("site/desk-1.dist-info/METADATA").write_text("Name: desk\nVersion: 1\n")
    Path("site/desk-1.dist-info/entry_points.txt").write_text("[dhlnn.plugins]\nown = desk_parts\n")
    shutil.move("mine.py", "site/desk_parts.py")
    Path("my_measures.py").write_text(
        f"from dhlnn_cli import extend{MEASURE}".replace("downside", "low")
    )
    monkeypatch.syspath_prepend("site")
    importlib.invalidate_caches()
    registry.load_installed.cache_clear()
    cli("train", "market=cev", "plugins=my_measures", "risk.objective=low", *TINY, "out=a")
    assert metrics("a")["market"][0] == "cev"
