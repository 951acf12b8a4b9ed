"""No single row decides a hedge, and a crash stays in the test."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch

from dhlnn_cli.evaluation.cautions import worse_than_delta
from dhlnn_cli.evaluation.intervals import Estimate
from dhlnn_cli.markets.base import Regime
from dhlnn_cli.policies.shape import PolicySettings
from dhlnn_cli.problem.measures.entropic import capped_entropic_weights, entropic_weights
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.recorded.guards import Guards, less_excess
from dhlnn_cli.recorded.optiver import Optiver
from dhlnn_cli.recorded.prices import Prices
from dhlnn_cli.runs.formats import UNGUARDED
from dhlnn_cli.training.experiment import GROUPS, Experiment, Train
from tests.support import (
    LEARNED,
    TINY,
    daily_prices,
    first_gradient,
    generator,
    metrics,
    opened,
    stocks,
)

pytestmark = pytest.mark.usefixtures("no_figures")

ZIGZAG = 0.01 * (-1) ** np.arange(200)


def largest_move(paths):
    return paths.prices.log().diff(dim=0).abs().max().item()


def test_clipping_by_hand():
    returns = ZIGZAG.copy()
    returns[[50, 150]] = 0.079, -0.7
    excess = Guards().excess(returns, 0.01)
    assert np.flatnonzero(excess).tolist() == [150]
    clipped = less_excess(np.exp(np.append(0, returns.cumsum())), excess)
    np.testing.assert_allclose(np.diff(np.log(clipped)), returns.clip(-0.08), rtol=5e-3)
    assert not Guards(clip_deviations=None).excess(returns, 0.01).any()


def test_a_run_of_bad_rows_lifts_the_limit_threefold_at_most():
    returns = np.append(ZIGZAG, np.full(100, 0.9))
    assert (returns - Guards().excess(returns, 0.01)).max() == pytest.approx(3 * 8 * 0.01)


def test_the_cap_by_hand():
    pnl = torch.tensor([0.0] * 99 + [-5])
    assert entropic_weights(pnl, 10)[-1] > 0.999
    assert capped_entropic_weights(pnl, 10, 3)[-1] == pytest.approx(np.e**3 / (99 + np.e**3))


def test_the_cap_leaves_ordinary_losses_alone_at_any_aversion():
    pnl = torch.randn(2000, generator=generator())
    for aversion in (0.1, 1, 10):
        assert capped_entropic_weights(pnl, aversion, 3).equal(entropic_weights(pnl, aversion))


def test_a_crash_is_clipped_in_training_and_whole_in_the_test():
    history = daily_prices(1000)
    history[300:] /= 2
    history[900:] /= 2
    source = opened(history)
    assert "1 training step clipped at 8 deviations, and 0 windows" in "".join(source.notes)
    assert 0.07 < largest_move(source.train_paths(10**4, generator())) < 0.11
    assert largest_move(next(source.test_paths(10**4, 0, 0))) > 0.66


def test_spikes_are_left_out_on_both_sides_unless_kept():
    history = daily_prices(1000)
    whole = opened(history)
    history[300:303] *= 100
    history.iloc[900] /= 100
    source = opened(history)
    assert (len(whole.train) - len(source.train), len(whole.test) - len(source.test)) == (33, 31)
    assert "0 training steps clipped at 8 deviations, and 64 windows" in "".join(source.notes)
    assert source.recording.volatility[source.recording.starts].max() < 0.3
    assert len(opened(history, keep_spikes=True).test) == len(whole.test)


def test_overnight_gaps_are_not_clipped():
    hours = pd.date_range("2021-01-04", periods=24 * 300, freq="h", name="Date")
    hours = hours[(hours.hour >= 9) & (hours.hour < 16) & (hours.day_of_week < 5)]
    returns = np.random.default_rng(0).normal(0, 0.001, len(hours))
    returns[hours.hour == 9] *= 12
    source = opened(pd.Series(100 * np.exp(returns.cumsum()), hours, name="Close"))
    assert "0 training steps clipped" in "".join(source.notes)
    assert largest_move(source.train_paths(10**4, generator())) > 0.025


def test_the_order_book_is_guarded(book):
    rows = pd.read_parquet(book / "book_train.parquet/stock_id=0/part-0.parquet")
    prices = rows.filter(like="price").columns
    for since, until, note in [(300, 600, "and 0 windows"), (300, 360, "and 60 windows")]:
        bad = rows.copy()
        bad.loc[rows["seconds_in_bucket"].between(since, until), prices] *= 2
        pd.concat([bad, rows.assign(time_id=rows["time_id"] + 10_000)]).to_parquet("book.parquet")
        source = Optiver(path="book.parquet").open(30)
        assert note in "".join(source.notes)
        assert ("at second 314 of time_id" in "".join(source.warnings)) == (until == 360)
        assert largest_move(source.train_paths(1000, generator())) < 0.1
        assert (largest_move(next(source.test_paths(1000, 0, 0))) > 0.6) == (until == 600)


def gradient_on(table, method, objective, loss, market):
    table.to_csv("prices.csv")
    experiment = Experiment(
        method=GROUPS["method"].kinds()[method](),
        market=Prices(path="prices.csv", **market),
        risk=Risk(objective=objective, aversion=10),
        policy=PolicySettings(width=8, depth=2),
        train=Train(loss=loss),
    )
    source = experiment.open()
    context = experiment.context(Regime(0.1, 0.16, 0.25, 1 / 252))
    weights = experiment.method.initial_weights(context, generator()).double()
    paths = source.train_paths(10**4, generator()).double()
    return first_gradient(experiment.method, context, weights, paths)


@pytest.mark.parametrize(
    ("guard", "objective", "loss", "until"),
    [
        ("clip_deviations", "entropic", "final", None),
        ("clip_deviations", "shortfall", "final", None),
        ("clip_deviations", "entropic", "stepwise", None),
        ("exponent_cap", "entropic", "final", None),
        ("keep_spikes", "entropic", "final", 301),
        ("keep_spikes", "shortfall", "stepwise", 301),
    ],
)
@pytest.mark.parametrize("method", LEARNED)
@pytest.mark.slow
def test_each_guard_alone_keeps_a_false_jump_from_steering_any_method(
    method, guard, objective, loss, until
):
    clean, bad = stocks(4, 1000), stocks(4, 1000)
    bad.iloc[300:until, 0] *= 10
    expected = gradient_on(clean, method, objective, loss, UNGUARDED)
    guarded, unguarded = (
        (gradient_on(bad, method, objective, loss, market) - expected).norm() / expected.norm()
        for market in (UNGUARDED | {guard: getattr(Guards(), guard)}, UNGUARDED)
    )
    assert guarded < unguarded / 4


def test_the_markets_cap_reaches_the_entropic_weights():
    pnl = torch.tensor([0.0] * 99 + [-5])
    problem = Experiment(market=Prices(), risk=Risk(aversion=10)).problem
    _, weights = problem.risk.measure(problem.exponent_cap).descent(pnl)
    assert weights[-1] == pytest.approx(np.e**3 / (99 + np.e**3))


def test_worst_windows_name_the_ticker_and_the_day(cli):
    table = stocks(3, 600)
    table.iloc[550:, 1] *= 1.4
    table.to_csv("p.csv")
    keys = ("market=prices", "market.path=p.csv", "eval.export=true", "method=bsdh")
    cli("train", *keys, "out=run")
    worst = metrics("run", "worst.csv").query("method == 'bsdh'")
    assert worst["pnl"].tolist() == pytest.approx(np.sort(np.load("run/paths.npz")["pnl"])[:100])
    first = worst.iloc[0]
    assert (first["ticker"], first["largest_move_date"]) == ("BBB", str(table.index[550].date()))
    assert first["largest_move"] == pytest.approx(table["BBB"].pct_change().iloc[550])
    assert table.index[520] <= pd.Timestamp(first["date"]) < table.index[550]
    weights = np.exp(-10 * np.load("run/paths.npz")["pnl"].astype(float))
    assert first["share"] == pytest.approx(weights.max() / weights.sum())


def test_worst_buckets_of_an_order_book(cli, book):
    cli("train", *TINY, "market=optiver", f"market.path={book}", "out=run")
    worst = metrics("run", "worst.csv")
    assert set(worst["stock_id"]) == {0, 1}
    assert worst["time_id"].isin(pd.read_parquet(book / "book_train.parquet")["time_id"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["entropic", "shortfall"])
def test_a_hedge_that_loses_to_delta_is_named(cli, objective):
    stocks(4, 2000).to_csv("p.csv")
    keys = ("train", "market=prices", "market.path=p.csv", f"risk.objective={objective}", *TINY)
    keys += ("market.test_fraction=0.6", "eval.paths=5000")
    warning = "worse than bsdh on the " + objective.replace("sh", "expected sh")
    spoilt = ("method=dhntb", "method.learning_rate=3", "cost=0", "risk.aversion=100")
    assert warning in cli(*keys, *spoilt).err
    assert warning not in cli(*keys, "cost=0.01").err


@pytest.mark.parametrize(("excess", "warned"), [(0.004, False), (0.006, True)])
def test_a_wild_hedge_does_not_hide_behind_its_own_interval(excess, warned):
    def scored(value, spread):
        loss = Estimate(value, value + spread * np.linspace(-1, 1, 500), 10)
        return SimpleNamespace(paired={"entropic_loss": loss}, figures={"pnl_std": 0.01})

    scores = {"bsdh": scored(0, 0), "dhntb": scored(excess, 0.1)}
    found = worse_than_delta(scores, "dhntb", Risk().measure(), simulated=False)
    assert ["though not significantly" in one for one in found] == [True] * warned
