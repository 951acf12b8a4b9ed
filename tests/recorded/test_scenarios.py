"""Paths from another simulator's file, and the rough Bergomi market."""

import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from pfhedge.stochastic import generate_rough_bergomi

from dhlnn_cli import api
from dhlnn_cli.contrib.rough_bergomi import rough_bergomi
from dhlnn_cli.data.scenarios import read_scenarios
from dhlnn_cli.errors import UserError
from dhlnn_cli.recorded.scenarios import Scenarios
from tests.support import TINY, gbm_paths, generator, metrics

PATHS = (100 * gbm_paths(60, 12, volatility=0.2).prices.T.numpy()).round(4)
FRAME = pd.DataFrame(PATHS)
DATES = pd.bdate_range("2024-01-02", periods=13, name="date")
SAVES = {
    "npy": lambda file: np.save(file, PATHS),
    "npy by time": lambda file: np.save(file, PATHS.T[..., None]),
    "npz": lambda file: np.savez_compressed(file, S=PATHS, seed=3),
    "savetxt": lambda file: np.savetxt(file, PATHS.T, header="0 1 2"),
    "bare": lambda file: FRAME.to_csv(file, header=False, index=False),
    "pandas": FRAME.to_csv,
    "pandas by time": FRAME.T.to_csv,
    "counted from 1": lambda file: (
        FRAME.rename(lambda x: x + 1).rename(columns=lambda x: x + 1).to_csv(file)
    ),
    "named corner": lambda file: FRAME.T.to_csv(file, index_label="step"),
    "no corner": lambda file: FRAME.to_csv(file, index_label=False),
    "shuffled ids": lambda file: FRAME.set_axis(
        np.random.default_rng(0).permutation(900)[:60] + 7000
    ).to_csv(file),
    "names": lambda file: FRAME.add_prefix("t").rename("path {}".format).to_csv(file, sep="\t"),
    "years": lambda file: (
        FRAME.T.set_axis((np.arange(13) / 365).round(4)).add_prefix("p").to_csv(file)
    ),
    "step and years": lambda file: (
        FRAME.T.add_prefix("p").set_index([np.arange(13), np.arange(13) / 365]).to_csv(file)
    ),
    "dates": lambda file: FRAME.T.set_axis(DATES).to_csv(file),
    "dates across": lambda file: FRAME.set_axis(DATES.strftime("%d/%m/%Y"), axis=1).to_csv(file),
    "dates as numbers": lambda file: FRAME.T.set_axis(DATES.strftime("%Y%m%d")).to_csv(file),
    "german": lambda file: FRAME.to_csv(file, sep=";", decimal=",", encoding="utf-16"),
    "workbook": lambda file: FRAME.to_excel(file, engine="openpyxl"),
    "parquet": lambda file: FRAME.rename(columns=str).iloc[::-1].iloc[::-1].to_parquet(file),
    "parquet by date": lambda file: FRAME.T.rename(columns=str).set_axis(DATES).to_parquet(file),
}


@pytest.mark.parametrize("save", SAVES.values(), ids=SAVES)
def test_every_layout_gives_the_same_paths(save):
    with open("paths", "wb") as file:
        save(file)
    np.testing.assert_allclose(read_scenarios(Path("paths"), None, None).prices, PATHS.T)


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_a_grid_of_first_prices_is_not_taken_for_an_axis(turn):
    spread = PATHS * np.linspace(0.8, 1.39, 60)[:, None]
    np.save("a.npy", turn(spread[np.argsort(spread[:, 0])]))
    np.testing.assert_allclose(read_scenarios(Path("a.npy"), None, None).prices, spread.T)


def changed(row, column, value):
    frame = FRAME.astype(object)
    frame.iloc[row, column] = value
    return frame


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (changed(4, 7, ""), "has no number in row 6, column 9"),
        (changed(4, 7, -3), "has -3 in row 6, column 9"),
        (changed(4, 7, "oops"), "row 6: 'oops'"),
        (FRAME.pct_change(axis=1).fillna(0), "as against a return"),
        (FRAME.assign(payoff=2.5), "Remove any column"),
        (FRAME.stack(), "one series of prices"),
        (FRAME.iloc[:, :12], "option.steps=11"),
        (FRAME[:30], "under 10 to train or to test on"),
        (pd.DataFrame(np.random.default_rng(0).uniform(99, 101, (60, 13))), "market.layout"),
    ],
)
def test_a_doubtful_file_is_refused(table, message):
    table.to_csv("paths.csv")
    with pytest.raises(UserError, match=message):
        Scenarios(path="paths.csv").open(12)


def test_files_that_cannot_be_read_are_refused():
    np.save("objects.npy", np.array([{}, {}]))
    np.savez("two.npz", a=PATHS, b=PATHS)
    np.save("cube.npy", np.ones((3, 4, 5, 2)))
    Path("cut.npy").write_bytes(Path("cube.npy").read_bytes()[:200])
    for name, message in [
        ("objects.npy", "Python objects"),
        ("cut.npy", "damaged"),
        ("two.npz", "under the name prices"),
        ("cube.npy", "a last axis for any several assets"),
        ("gone.npy", "does not exist"),
    ]:
        with pytest.raises(UserError, match=message):
            Scenarios(path=name).open(12)


def test_test_paths_are_never_trained_on_and_states_come_along():
    np.savez("a.npz", prices=PATHS, own=np.arange(60.0)[:, None] + 0 * PATHS[:, 1:], volatility=0.3)
    source = Scenarios(path="a.npz").open(10)
    train, (test,) = source.train_paths(100, generator()), source.test_paths(100, 5, 0)
    seen, held = (one.states["own"][0].long().tolist() for one in (train, test))
    assert (len(held), sorted(seen + held)) == (12, list(range(60)))
    np.testing.assert_allclose(test.prices.T, PATHS[held, :11] / 100, rtol=1e-6)
    assert source.regime.typical == pytest.approx(0.3)
    assert "only the first 10" in source.warnings[0]


@pytest.mark.slow
def test_exported_paths_train_a_hedge_near_the_optimum(cli):
    cli("train", "method=bsdh", "eval.paths=30000", "eval.export=true", "out=a")
    words = ("market=scenarios", "market.path=a/paths.npz", "train.epochs=12", "train.paths=5000")
    assert "24,000 to train on" in cli("train", *words, "out=b").out
    cli("evaluate", "b", "market=gbm", "eval.paths=20000", "seed=1", "out=c")
    assert metrics("c")["gap"][0] < 0.02
    assert "mean gains" in cli("sweep", *words[:2], *TINY, "method=dhntb,bsdh", "cost=0.002").out


@pytest.mark.parametrize("hurst", [0.05, 0.3, 0.5, 0.8])
def test_rough_bergomis_variance_has_its_closed_form_moments(hurst):
    eta, dt, count = 1.2, 1 / 50, 60_000
    drawn = rough_bergomi(20, count, dt, generator(), volatility=0.2, hurst=hurst, eta=eta)
    variance, spread = drawn["volatility"].double().square(), (dt * torch.arange(21)) ** (2 * hurst)
    np.testing.assert_allclose(variance.mean(1), 0.04, rtol=0.03)
    np.testing.assert_allclose(variance.log().var(1), eta**2 * spread, rtol=0.02, atol=1e-9)
    # Cov(Y_s, Y_t) = 2H ∫ ((s - u) (t - u))^(H - 1/2) du, after the substitution s - u = x^(1/a).
    s, t, a = 10 * dt, 20 * dt, hurst + 0.5
    x = (np.arange(10_000) + 0.5) / 10_000 * s**a
    exact = 2 * hurst * s**a / a * np.mean((t - s + x ** (1 / a)) ** (hurst - 0.5))
    assert variance[[10, 20]].log().cov()[0, 1] == pytest.approx(eta**2 * exact, rel=0.06)
    assert drawn["prices"][-1].mean() == pytest.approx(1, abs=4 * 0.13 / math.sqrt(count))
    outlook = drawn["outlook"][12].double().square()
    high = outlook > outlook.median()
    assert variance[-1, high].mean() == pytest.approx(outlook[high].mean().item(), rel=0.04)


def test_rough_bergomi_agrees_with_pfhedge():
    """Over one year, since pfhedge's kernel takes any horizon for one."""
    torch.manual_seed(0)
    spot, variance = generate_rough_bergomi(40_000, 51, alpha=-0.4, xi=0.04, dt=1 / 50)
    drawn = rough_bergomi(50, 40_000, 1 / 50, generator(), volatility=0.2)

    def figures(prices, variances):
        logs = variances.log()
        calls = [(prices[-1] - strike).clamp_min(0).mean() for strike in (0.9, 1.0, 1.1)]
        leverage = torch.corrcoef(torch.stack([prices[25].log(), logs[25]]))[0, 1]
        return [*calls, logs[-1].mean(), logs[-1].std(), logs.diff(dim=0).std(), leverage]

    ours = figures(drawn["prices"], drawn["volatility"].square())
    np.testing.assert_allclose(ours, figures(spot.T, variance.T), rtol=0.04)


def test_rough_bergomi_needs_no_plugin():
    config = {"train": {"epochs": 8, "paths": 2000}, "eval": {"paths": 5000}}
    api.train(market="rough_bergomi", policy={"features": "outlook"}, **config).save("rough.pt")
    rows = api.load("rough.pt").evaluate(eval={"volatilities": [0.1, 0.2]})
    assert rows["price"][0] < rows["price"][1] < rows["price"][7]
