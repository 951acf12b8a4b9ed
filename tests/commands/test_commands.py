import json
import os
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from omegaconf import OmegaConf

from dhlnn_cli import api
from dhlnn_cli.commands.composing.composer import CONF, Composer
from dhlnn_cli.training.experiment import GROUPS, Experiment
from tests.support import METHODS, RULES, TINY, metrics, tiny

CONTRACT = (
    "method market option strike cost risk_aversion train_volatility test_volatility epoch seed"
    " entropic_loss entropic_loss_se expected_shortfall expected_shortfall_se pnl_mean pnl_std"
    " price turnover optimal_price gap"
).split()


NEEDS = {
    "state": {"market": "rough_bergomi"},
    "delta_vega": {"hedge_with": "option"},
    "variance_swap": {"market": "heston"},
}
NEEDS |= {name: {"market": "chains", "hedge_with": "option"} for name in ("delta_gamma", "static")}
NEEDS |= {name: {"hedge_with": "rolling"} for name in ("fraction", "gamma_band")}
NEEDS["hull_white"] = {"market": "chains"}
NEEDS |= {name: {"market": "correlated"} for name in ("basket", "spread", "worst_of", "best_of")}


@pytest.mark.parametrize(
    ("group", "name"), [(group, name) for group, base in GROUPS.items() for name in base.kinds()]
)
def test_each_yaml_file_lists_the_defaults_of_its_class(group, name):
    kind, composer = GROUPS[group].kinds()[name], Composer([])
    needs = NEEDS.get(name, {})
    config = composer.compose([f"{group}={name}", *(f"{k}={v}" for k, v in needs.items())])
    if name == "book":
        config.option.legs, name = [{}], {"name": name, "legs": [{}]}
    if name == "state":
        config.hedge_with.state, name = "outlook", {"name": name, "state": "outlook"}
    expected = api._configure(Experiment(), {group: name, **needs})
    assert composer.experiment(config) == expected
    assert set(config[group]) == set(expected.to_config()[group])
    assert isinstance(getattr(expected, group), kind)


@pytest.mark.rendered
def test_a_run_folder(cli):
    grid = ("eval.volatilities=[0.1,0.2]", "eval.epochs=[1,2]", "eval.export=true")
    result = cli("train", *TINY, *grid)
    (folder,) = Path("outputs").iterdir()
    assert str(folder) in result.out
    assert "optimal price 139.01 bp" in result.out
    assert "\x1b" not in result.out + result.err
    rows = metrics(folder)
    assert list(rows.columns[:20]) == CONTRACT
    assert list(rows["method"]) == ["dhlnn", "bsdh", "unhedged", *RULES] * 4
    assert list(rows["epoch"][::6]) == [1, 2, 1, 2]
    assert list(metrics(folder, "history.csv"))[:4] == [
        "epoch",
        "loss",
        "seconds",
        "validation_loss",
    ]
    for name in ("pnl_histogram.png", "history.png", "band.png"):
        assert (folder / name).read_bytes().startswith(b"\x89PNG")
    assert f"{1e4 * rows['entropic_loss'][0]:.2f} ±" in (folder / "metrics.md").read_text()
    assert json.loads((folder / "run.json").read_text())["versions"]["torch"] == torch.__version__
    assert torch.load(folder / "checkpoint.pt", weights_only=True)["format_version"] == 11

    paths = np.load(folder / "paths.npz")
    prices, positions = paths["prices"], paths["positions"]
    costs = 0.002 * (abs(np.diff(positions, prepend=0)) * prices[:, :-1]).sum(1)
    pnl = (
        paths["premium"]
        + (positions * np.diff(prices)).sum(1)
        - costs
        - (prices[:, -1] - 1).clip(0)
    )
    np.testing.assert_allclose(paths["pnl"], pnl, atol=1e-15)
    assert rows["entropic_loss"][6] == pytest.approx(np.log(np.exp(-100 * pnl).mean()) / 100)
    assert rows["expected_shortfall"][6] == pytest.approx(-np.sort(pnl)[:50].mean())


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize("method", METHODS)
def test_evaluate_reproduces_training(cli, method):
    cli(
        "train",
        *TINY,
        f"method={method}",
        "option=lookback",
        "eval.epochs=[1,2]",
        "seed=3",
        "out=a",
    )
    os.rename("a/checkpoint.pt", "alone.pt")
    cli("evaluate", "alone.pt", "out=b")
    assert metrics("a").equals(metrics("b"))


@pytest.mark.slow
def test_evaluate_takes_overrides(cli, book, monkeypatch):
    cli("train", *TINY, "market.volatility=0.2", "eval.volatilities=[0.2,0.3]", "out=a")
    assert "trained with cost=0.002" in cli("evaluate", "a", "cost=0.01", "market=gbm", "out=b").err
    assert list(metrics("b").iloc[0][["cost", "train_volatility"]]) == [0.01, 0.2]
    assert metrics("b")["turnover"][0] < metrics("a")["turnover"][0]
    cli("evaluate", "a", "market.volatility=0.25", "out=one")
    assert set(metrics("one")["test_volatility"]) == {0.25}
    cli("evaluate", "a", "market=merton", "eval.volatilities=null", "out=c")
    assert list(metrics("c").iloc[0][["market", "test_volatility"]]) == ["merton", 0.2]
    result = cli("evaluate", "a", "market=optiver", f"market.path={book}", "out=d")
    assert list(metrics("d").iloc[0][["cost", "risk_aversion", "train_volatility"]]) == [
        1e-4,
        300,
        0.2,
    ]
    assert "quartile" in result.out

    cli(
        "train",
        *TINY,
        "market=optiver",
        f"market.path={os.path.relpath(book)}",
        "cost=half_spread",
        "out=e",
    )
    monkeypatch.chdir("e")
    cli("evaluate", "checkpoint.pt", "out=again")
    assert metrics("again").equals(metrics("."))


def test_evaluate_guards_the_split(cli, price_file):
    api.train(**tiny(market={"name": "prices", "path": price_file})).save("model.pt")
    Path("shorter.csv").write_text("\n".join(price_file.read_text().splitlines()[:300]))
    assert "test dates" in cli("evaluate", "model.pt", "market.path=shorter.csv").err
    assert "training paths" in cli("evaluate", "model.pt", "market.test_fraction=0.5", status=2).err


def test_evaluate_compares_several_checkpoints(cli):
    for name, cost in (("a", 0.002), ("b", 0.01)):
        api.train(**tiny(cost=cost)).save(f"{name}.pt")
    cli("evaluate", "a.pt", "b.pt", "cost=0.004", "out=both")
    assert list(metrics("both", "means.csv")["method"]) == [
        "dhlnn train_cost=0.002",
        "dhlnn train_cost=0.01",
        "bsdh",
        "unhedged",
    ]
    assert metrics("both", "summary.csv")["checkpoint"].count() == 2


@pytest.mark.parametrize(
    "override",
    [
        "option=lookback",
        "option.side=put",
        "method=dhmlp",
        "policy.width=8",
        "train.epochs=9",
        "eval.epochs=[1]",
    ],
)
def test_evaluate_refuses_what_the_weights_cannot_serve(cli, override):
    api.train(**tiny()).save("model.pt")
    assert "This checkpoint" in cli("evaluate", "model.pt", override, status=2).err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("trian", "Did you mean train?"),
        ("train method=dhlmn", "Did you mean dhlnn?"),
        ("train option.strik=1", "Did you mean option.strike?"),
        ("train epochs=1", "Did you mean train.epochs?"),
        ("train +colour=red", "Unknown key colour"),
        ("train market.path=x", "optiver or prices"),
        ("train market=optiver", "kaggle.com"),
        ("train cost=-1", "cost=-1"),
        ("train cost=nan", "cost=nan"),
        ("train cost=cheap", "cost=cheap"),
        ("train cost=half_spread", "needs market=optiver"),
        ("train risk.aversion=inf", "finite"),
        ("train risk.es_level=1", "less than 1"),
        ("train option.steps=2.5", "integer"),
        ("train train.epochs=true", "number"),
        ("train eval.epochs=[60]", "training ends at 50"),
        ("train limits.min=1 limits.max=0", "must be below"),
        ("train train.paths=1e12", "GB of memory"),
        ("train eval.paths=1e12", "Lower eval.paths"),
        ("train device=gpu", "Unknown device"),
        ("train device=cuda:99", "no such GPU"),
        ("train cost=0.1,0.2", "dhlnn sweep"),
        ("train method=null", "must be a string"),
        ("sweep hydra/launcher=basic hydra.launcher.n_jobs=2", "hydra/launcher=cores"),
        ("sweep method=bsdh hydra/launcher=joblib hydra.launcher.n_jobs=0", "-1 for every core"),
        ("train cost", "key=value"),
        ("train cost=${nothing}", "nothing"),
        ("train --bogus", "--bogus"),
        ("train experiment=paper_cost", "Did you mean paper_costs?"),
        ("sweep cost=0.002,-1", "cost=-1"),
        ("sweep method=bsdh,optimal market=heston", "does not apply"),
        ("sweep seed=range(1000000000)", "10,000 cells"),
        ("sweep method.nothing=1", "Unknown key method.nothing"),
        ("evaluate", "needs a checkpoint"),
        ("evaluate missing.pt", "does not exist"),
        ("report .", "neither a sweep's folder nor a run's"),
        ("synth-book book stock=2", "Did you mean stocks?"),
    ],
)
def test_mistakes_end_in_one_line_before_anything_is_written(cli, arguments, message):
    assert message in cli(*arguments.split(), status=2).err
    assert not Path("outputs").exists()


class Payload:
    def __reduce__(self):
        return os.mkdir, ("ran",)


def test_bad_checkpoints(cli):
    api.train(**tiny()).save("good.pt")
    good, contents = Path("good.pt").read_bytes(), torch.load("good.pt")
    Path("cut.pt").write_bytes(good[:3000])
    Path("empty.pt").touch()
    Path("flipped.pt").write_bytes(good[:9000] + bytes([good[9000] ^ 1]) + good[9001:])
    Path("text.pt").write_text("hello")
    with zipfile.ZipFile("archive.pt", "w") as archive:
        archive.writestr("a", "b")
    torch.save({"weight": torch.ones(2)}, "foreign.pt")
    torch.save(contents | {"history": Payload()}, "code.pt")
    torch.save(contents | {"format_version": 12}, "newer.pt")
    torch.save(contents | {"weights": torch.ones(3)}, "short.pt")
    method = {"name": "dhlnn", "_target_": "os.mkdir", "path": "ran"}
    torch.save(contents | {"config": contents["config"] | {"method": method}}, "target.pt")
    for names, message in [
        ("cut empty flipped short", "cut off or damaged"),
        ("text archive foreign code", "not a dhlnn checkpoint"),
        ("newer", "Upgrade dhlnn"),
        ("target", "cannot use"),
    ]:
        for name in names.split():
            assert message in cli("evaluate", f"{name}.pt", status=2).err
    assert not Path("ran").exists()


@pytest.mark.parametrize("name", ["my runs/é=1,2 (it's) ~${x}", "~/a=b"])
@pytest.mark.slow
def test_paths_work_as_typed(cli, name, monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    cli("synth-book", f"{name}/book", "stocks=1", "buckets=30")
    data = ("market=optiver", f"market.path={name}/book/book_train.parquet/stock_id=0")
    cli("sweep", *TINY, *data, "method=bsdh", "cost=0", f"out={name}/sweep")
    cli("evaluate", f"{name}/sweep/cells/000_bsdh/checkpoint.pt", f"out={name}/again")
    cli("report", f"{name}/sweep")
    assert metrics(Path(name, "again").expanduser())["market"][0] == "optiver"


@pytest.mark.slow
def test_hydra_flags(cli):
    assert OmegaConf.create(cli("train", "cost=1e-3", "--cfg", "job").out).cost == 0.001
    assert "max_num_timeout: 10" in cli("sweep", "hydra/launcher=slurm", "--cfg", "hydra").out
    assert str(CONF) in cli("train", "--info", "searchpath").out
    assert "--multirun" in cli("train", "--hydra-help").out
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/dear.yaml").write_text("# @package _global_\ncost: 1e-2\n")
    cli(
        "sweep",
        "--config-dir",
        "mine",
        "experiment=dear",
        "method=bsdh",
        *TINY,
        "hydra.sweep.dir=a",
    )
    assert set(metrics("a", "summary.csv")["cost"]) == {0.01}
    cli("train", "-m", "seed=0,1", "method=bsdh", *TINY, "out=b")
    assert len(metrics("b", "summary.csv")) == 4
