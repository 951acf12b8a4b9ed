"""Only what is surely a false price leaves a figure, and the user is told."""

import numpy as np
import pandas as pd
import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.data.prices.spikes import find_spikes
from dhlnn_cli.evaluation.backtest import Contender
from tests.support import TINY, daily_prices, generator, metrics, opened, stocks, tiny, with_implied

ZIGZAG = 0.01 * (-1) ** np.arange(200)
CRASH = 900  # the first row after it


def with_moves(moves):
    returns = ZIGZAG.copy()
    returns[100 : 100 + len(moves)] = moves
    return returns


@pytest.mark.parametrize(
    ("moves", "verdict"),
    [
        pytest.param([4.6, 0.01, -0.02, -4.61], "false", id="cents"),
        pytest.param([4.6, -5.2], "false", id="cents on the day of a crash"),
        pytest.param([-0.69, 0.01, 0.01, -0.01, 0.69], "false", id="a split on the wrong day"),
        pytest.param([-0.3, 0.31], "false", id="bad tick"),
        pytest.param([0.17, 0, 0, -0.17], "false", id="bad tick, carried over a holiday"),
        pytest.param([0.25, 0.01, -0.005, -0.25], "doubtful", id="a bid that is withdrawn"),
        pytest.param([-0.25, 0.24, -0.08, 0.07, -0.06], "doubtful", id="rebound into a panic"),
        pytest.param([-0.69], "real", id="split"),
        pytest.param([-0.3, 0.12], "real", id="crash and bounce"),
        pytest.param([-0.3, -0.2, 0.2], "real", id="a bounce within a crash"),
        pytest.param(np.log([0.7, 0.8, 0.75, 0.9, 1.38]), "real", id="one rally in a fall"),
        pytest.param([-0.2, -0.1, 0.1, 0.2], "real", id="a V of four days"),
        pytest.param([-0.16, -0.04, -0.03, 0.15], "real", id="a rebound that falls short"),
        pytest.param([-0.3, *ZIGZAG[:19], 0.3], "real", id="slow recovery"),
        pytest.param([-0.09, 0.09], "real", id="wild days"),
    ],
)
def test_what_is_a_spike(moves, verdict):
    spikes, pair = find_spikes(with_moves(moves)), [[100, 100 + len(moves) - 1]]
    assert spikes.pairs.tolist() == pair * (verdict == "false")
    assert len(spikes.doubtful) == (verdict == "doubtful")


@pytest.mark.parametrize("seed", range(20))
def test_no_spike_changes_the_level_and_no_heavy_tail_is_one(seed):
    random = np.random.default_rng(seed)
    returns = 0.01 * random.standard_t(3, 3000)
    assert not find_spikes(returns).pairs.size
    returns[random.integers(3000, size=300)] = random.choice([-0.3, 0.3, -0.7, 0.7], 300)
    for out, back in find_spikes(returns).pairs:
        assert abs(returns[out : back + 1].sum()) < abs(returns[out]) / 4


def crashed(table=None):
    table = daily_prices(1000) if table is None else table
    table.loc[table.index[CRASH:], *([table.columns[0]] if table.ndim == 2 else [])] *= 0.55
    return table


def holding_the_crash(source):
    paths = next(source.test_paths(10**4, 0, 0))
    return int((paths.prices.log().diff(dim=0).amin(0) < np.log(0.7)).sum())


def changed(history, rows, value):
    history.iloc[rows] = value
    return history


@pytest.mark.parametrize(
    ("flaw", "windows"),
    [
        pytest.param(lambda p: p, 30, id="none"),
        pytest.param(lambda p: p.drop(p.index[885:CRASH]), 30, id="halt"),
        pytest.param(lambda p: p.drop(p.index[850:CRASH]), 30, id="halt beyond the option's life"),
        pytest.param(lambda p: changed(p, slice(885, CRASH), p.iloc[884]), 30, id="flat halt"),
        pytest.param(lambda p: p.drop(p.index[CRASH + 1 : 960]), 30, id="halt after it"),
        pytest.param(lambda p: changed(p, slice(CRASH + 1, None), p.iloc[CRASH]), 30, id="ends"),
        pytest.param(lambda p: changed(p, CRASH - 1, 0), 30, id="zero"),
        pytest.param(lambda p: changed(p, CRASH - 1, -999), 30, id="code for none"),
        pytest.param(lambda p: changed(p, CRASH - 1, 100 * p.iloc[898]), 30, id="cents"),
        pytest.param(lambda p: changed(p, CRASH - 5, 2 * p.iloc[894]), 29, id="bad tick before"),
    ],
)
def test_no_flaw_takes_a_crash_out_of_the_test(flaw, windows):
    source = opened(flaw(crashed()))
    assert holding_the_crash(source) == windows
    assert (source.recording.prices[source.recording.rows(source.test, 30)] < 5000).all()


def test_nor_does_a_delisting_or_a_missing_quote():
    table = crashed(stocks(2, 1000))
    table.iloc[CRASH + 1 :, 0] = np.nan
    assert holding_the_crash(opened(table)) == 30
    table = crashed(with_implied(1000))
    table.iloc[CRASH - 5 : CRASH + 9, 1] = np.nan
    assert holding_the_crash(opened(table, implied_column="IV")) == 30


@pytest.mark.parametrize("seed", range(12))
def test_any_mixture_of_flaws_gives_sound_windows(seed):
    random, table = np.random.default_rng(seed), with_implied(700)
    for kind, at, length in random.integers([0, 30, 1], [7, 699, 40], (8, 3)):
        rows, close = table.index[at : at + length], table["Close"].iloc[at - 1]
        if kind < 5:
            value = (np.nan, close, 0, -3.5, 100 * close)[kind]
            table.loc[rows if kind < 2 else rows[:2], "Close"] = value
        elif kind == 5:
            table.loc[rows, "IV"] = np.nan
        else:
            table.loc[rows[0] :, "Close"] *= 0.6
    source = opened(table, implied_column="IV", test_fraction=0.4)
    test, train = next(source.test_paths(10**4, 0, 0)), source.train_paths(10**4, generator())
    for paths in (test, train):
        assert (paths.prices > 0).all()
        assert paths.volatility.isfinite().all()
    recording = source.recording
    rows = recording.rows(source.test, 30)
    assert (np.diff(rows, axis=0) >= 0).all()
    assert (rows[0] == recording.starts[source.test]).all()
    assert (recording.rows(source.train, 30) == recording.rows(source.train, 30, True)).all()


def test_the_account_of_a_halt_by_hand(cli):
    history = crashed()
    history.drop(history.index[885:CRASH]).to_csv("p.csv")
    keys = ("market=prices", "market.path=p.csv", "method=bsdh", "eval.export=true")
    warned = cli("train", *keys, "out=run").err
    move = history.iloc[CRASH] / history.iloc[884] - 1
    assert f"moves by {move:+.1%}" in warned
    assert f"on {history.index[CRASH].date()}. The test keeps 30 windows" in warned
    flaw = metrics("run", "flaws.csv").iloc[0]
    assert (flaw["flaw"], flaw["windows_left_out"], flaw["windows_tested"]) == ("hole", 0, 30)
    assert flaw["move"] == pytest.approx(move)

    paths = np.load("run/paths.npz")
    (at,) = np.flatnonzero(paths["date"] == str(history.index[880].date()))
    expected = history[880:911].mask(history.index[880:911].isin(history.index[885:CRASH])).ffill()
    np.testing.assert_allclose(paths["prices"][at], expected / expected.iloc[0], rtol=1e-6)
    assert np.flatnonzero(np.diff(paths["positions"][at]) == 0)[:15].tolist() == list(range(4, 19))
    # An option that expires in the halt is settled when the price is next known.
    (at,) = np.flatnonzero(paths["date"] == str(history.index[860].date()))
    assert paths["prices"][at, -2:] == pytest.approx(history.iloc[[884, CRASH]] / history.iloc[860])


@pytest.mark.parametrize("method", ["dhlnn", "dhmlp", "whalley_wilmott"])
def test_no_method_trades_in_a_halt_or_changes_before_it(method):
    history = crashed()
    source = opened(history.drop(history.index[885:CRASH]))
    market = {"name": "prices", "path": "prices.csv"}
    policy = api.train(**tiny(method=method, market=market)).model.policy()
    paths = next(source.test_paths(10**4, 0, 0))
    positions, before = Contender(policy).positions(paths)[0], paths.states["halted"].cumsum(0) == 0
    assert paths.states["halted"].sum() > 200
    assert not positions.diff(dim=0)[paths.states["halted"][1:]].any()
    torch.testing.assert_close(positions[before], policy.positions(paths)[0][before])


def test_missing_months_are_no_crash_and_raise_no_premium():
    history = daily_prices(1500)
    source = opened(history.drop(history.index[1300:1400]))
    assert "That leaves out 30 windows." in source.warnings[0]
    assert source.recording.volatility[1300] == pytest.approx(source.recording.volatility[1299])


def test_every_spike_is_listed_with_its_date_and_its_windows(cli):
    history, rows = daily_prices(1500), [200, 300, 400, 500, 600, 1300, 1400]
    history.iloc[rows] *= [3, 3, 3, 3, 3, 0.5, 100]
    history.to_csv("p.csv")
    warned = cli("train", *TINY, "market=prices", "market.path=p.csv", "out=run").err
    assert f"on {history.index[1400].date()} and back on" in warned.splitlines()[0]
    assert "leaves out 31 windows" in warned
    flaws = metrics("run", "flaws.csv")
    assert list(pd.to_datetime(flaws["from_date"])) == list(history.shift(-1, "B").index[rows])
    assert list(flaws["move"]) == pytest.approx(list(history.pct_change().iloc[rows]))
    assert set(flaws["windows_left_out"]) == {31}


def ending_with(moves):
    returns = np.concatenate([ZIGZAG, moves, ZIGZAG[:2]])
    dates = pd.bdate_range(end="2024-03-08", periods=len(returns) + 1, name="Date")
    estimate = (252 * pd.Series(returns**2).ewm(alpha=0.06).mean().iloc[-1]) ** 0.5
    return pd.Series(100 * np.exp(np.append(0, returns.cumsum())), dates, name="Close"), estimate


def ask(prices, **keys):
    contract = {"strike": 100, "expiry": "2024-04-19", "method": "bsdh", "eval.paths": 100}
    return api.hedge(prices, **contract, **keys)


def test_hedge_keeps_a_fall_and_rebound_in_its_volatility():
    prices, estimate = ending_with(np.log([0.85, 0.96, 0.97, 1.16]))
    assert ask(prices)["volatility"] == pytest.approx(estimate, rel=1e-4)


def test_hedge_keeps_a_crash_behind_a_zero():
    prices, _ = ending_with([0.01, -0.6])
    prices.iloc[-4] = 0
    answer = ask(prices)
    assert answer["volatility"] > 1
    assert "has the price 0 on 2024-03-05" in " ".join(answer["warnings"])


def test_hedge_names_a_bad_tick_with_both_estimates(cli):
    prices, estimate = ending_with([-0.3, 0.3])
    answer = ask(prices)
    assert answer["volatility"] == pytest.approx(0.01 * 252**0.5)
    (warning,) = (one for one in answer["warnings"] if "false price" in one)
    assert all(x in warning for x in ("-25.9%) on 2024-03-05", "at 15.9%", f"at {estimate:.1%}"))
    assert ask(prices, keep_spikes=True)["volatility"] == pytest.approx(estimate, rel=1e-4)

    prices.to_csv("p.csv")
    api.train(method="bsdh", market={"name": "prices", "path": "p.csv"}).save("rule.pt")
    command = ("hedge", "rule.pt", "p.csv", "start=2024-03-08", "out=h")
    assert warning.removeprefix("prices") in cli(*command).err
    assert "false price" not in cli(*command, "keep_spikes=true").err
    assert metrics("h", "hedge.csv")["volatility"][0] == pytest.approx(estimate, rel=1e-4)
