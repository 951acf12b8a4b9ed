"""Networks that see their PNL so far."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from dhlnn_cli import api
from dhlnn_cli.evaluation.backtest import Contender
from dhlnn_cli.markets.paths import PNL_SO_FAR
from dhlnn_cli.policies.rules import DeltaHedge
from dhlnn_cli.policies.wealth import wealth_scale
from dhlnn_cli.problem.account import settle
from dhlnn_cli.problem.ledger import Ledger
from dhlnn_cli.problem.objective import Objective
from dhlnn_cli.problem.risk import Risk
from dhlnn_cli.training.experiment import Experiment
from tests.support import TINY, gbm_paths, generator, metrics, plan, tiny
from tests.test_combinations import completions, config_of  # noqa: F401

pytestmark = pytest.mark.usefixtures("own_parts")
SEEING = {"risk": {"objective": "shortfall"}, "policy": {"wealth": True}}
CASES = [
    "market=gbm limits market.rate",
    "market=heston hedge_with=variance_swap frictions",
    "market=correlated option=basket",
    "option=flow hedge_with=rolling",
    "option=american policy.network",
    "market=correlated option=autocall",
    "market=prices option=lookback",
    "method=dhmlp frictions",
    "method=dhmlp option=flow hedge_with=rolling",
]


def policy_and_paths(case, completions):  # noqa: F811
    """Its weights are shaken, so that every input matters."""
    config = config_of([*case.split(), "policy.wealth"], completions)
    model = api.train(**config | {"cost": 1e-4, "risk": {"aversion": 300}}).model
    weights = model.weights + 0.1 * torch.randn(len(model.weights), generator=generator(3))
    source = model.experiment.open()
    paths = source.train_paths(50, generator()).double()
    return Contender(replace(model, weights=weights).policy()), paths


@pytest.mark.parametrize("case", CASES)
def test_it_sees_what_its_own_positions_have_made(case, completions):  # noqa: F811
    policy, paths = policy_and_paths(case, completions)
    positions = policy.positions(paths)
    pnl = Ledger(policy.problem, paths).along(positions)
    told, richer = (policy.positions(paths.with_states(**{PNL_SO_FAR: x})) for x in (pnl, pnl + 1))
    torch.testing.assert_close(told, positions)
    assert (richer - positions).abs().max() > 1e-3


@pytest.mark.parametrize("case", [one for one in CASES if "hedge_with" not in one])
def test_it_knows_no_later_price(case, completions):  # noqa: F811
    policy, paths = policy_and_paths(case, completions)
    factors = torch.tensor([1, 1, 1, 0.8, 1.1])[:, None] ** torch.tensor([1, -1]).repeat(25)
    moved = paths.with_each(lambda one: replace(one, prices=one.prices * factors))
    before, after = policy.positions(paths), policy.positions(moved)
    torch.testing.assert_close(after[:, :3], before[:, :3])
    assert not after[:, 3].equal(before[:, 3])


@pytest.mark.parametrize("traded", [None, [0]])
def test_with_no_formula_the_greeks_show_most_of_the_hedging_error(traded):
    cell = {"market": "correlated", "option": "basket", "assets": {"traded": traded}}
    experiment = api._configure(Experiment(), cell)
    problem, paths = experiment.problem, experiment.open().train_paths(1000, generator())
    positions = DeltaHedge(problem).positions(paths)
    final = settle(problem, paths, positions).pnl
    missed = Ledger(problem, paths).along(positions)[-1] - final
    assert missed.std() < 0.45 * final.std()
    assert missed.mean().abs() < 0.1 * final.std()


def test_the_input_is_centred_where_the_measure_bends():
    normal = torch.randn(20_000, generator=generator()) * 3 - 5
    for risk, middle in (
        (Risk(objective="shortfall"), -5 - 3 * 1.2816),
        (Risk(objective="variance"), -5),
    ):
        assert wealth_scale(risk.measure(), normal) == pytest.approx((middle, 3), abs=0.1)


def test_the_sharper_control_variate_keeps_the_gradient_and_cuts_its_noise():
    problem = api._configure(Experiment(), SEEING | {"option": {"steps": 10}}).problem
    paths = gbm_paths(60_000, 10)
    positions = 0.5 * DeltaHedge(problem).positions(paths)
    objective = Objective(problem, paths, positions)
    plain = objective.gradient()[0, -1]
    objective.given((Ledger(problem, paths).along(positions) / 0.005).tanh())
    sharper = objective.gradient()[0, -1]
    assert sharper.std() < 0.9 * plain.std()
    for side in (paths.prices[-2] > 1, paths.prices[-2] < 1):
        change = (sharper - plain)[side]
        assert change.mean().abs() < 3 * change.std() / len(change) ** 0.5


@pytest.mark.parametrize(
    ("keys", "sees", "noted"),
    [
        ({}, False, False),
        ({"risk": {"objective": "shortfall"}}, False, True),
        ({"risk": {"objective": "shortfall"}, "policy": {"wealth": False}}, False, False),
        ({"risk": {"objective": "quadratic"}}, True, False),
        ({"risk": {"objective": "quadratic"}, "method": "leland"}, False, False),
    ],
)
def test_auto_sees_it_for_the_quadratic_objectives_and_else_says_so(keys, sees, noted):
    hedger = api.train(**tiny(**keys))
    assert bool(hedger.model.regime.wealth) == sees
    assert any("policy.wealth=true" in one for one in hedger.evaluate().attrs["notes"]) == noted


@pytest.mark.rendered
def test_a_run_shows_the_far_tail_and_the_band_against_the_pnl(cli):
    keys = ("risk.objective=shortfall", "policy.wealth=true", "option.steps=3", *TINY)
    said = cli("train", *keys, "eval.optimum=true", "eval.export=true", "out=run").out
    losses = -torch.from_numpy(np.load("run/paths.npz")["pnl"])
    row = metrics("run").iloc[0]
    assert row["worst_loss"] == pytest.approx(losses.max().item())
    assert row["shortfall_99"] == pytest.approx(losses.topk(5).values.mean().item())
    assert f" {1e4 * row['worst_loss']:.2f} " in said
    assert Path("run/wealth.png").stat().st_size > 10_000
    assert (
        "option.premium=None"
        in cli("evaluate", "run", "option.premium=0.01", "eval.optimum=false").err
    )


def test_a_premium_replaces_the_models():
    fair, given = (
        api.train(**tiny(method="bsdh", option={"premium": one})).evaluate().iloc[0]
        for one in (None, 0.02)
    )
    assert given["pnl_mean"] - fair["pnl_mean"] == pytest.approx(0.02 - 0.011437, abs=1e-6)
    assert given["price"] == pytest.approx(fair["price"])
    with pytest.raises(api.UserError, match="both set the premium"):
        api.train(option={"premium": 0.02, "premium_volatility": 0.2})


@pytest.mark.usefixtures("no_figures")
def test_a_users_parts_keep_the_names_that_these_features_took(cli):
    Path("mine.py").write_text(
        "from dhlnn_cli import extend\n"
        "@extend.measure\ndef quadratic(pnl): return -3 * pnl.mean()\n"
        "@extend.feature\ndef wealth(prices, *, power=2): return prices**power\n"
        "@extend.payoff\ndef ratchet(prices, *, premium=0.5): return premium * prices[-1]\n"
    )
    keys = ("risk.objective=quadratic", "policy.features=[wealth]", "policy.wealth.power=3")
    keys += ("option=ratchet", "option.premium=0.25", "option.steps=5", *TINY)
    assert "its PNL," not in cli("train", "plugins=mine.py", *keys, "out=run").out
    row = metrics("run").iloc[0]
    assert row["objective_with_premium"] == pytest.approx(-3 * row["pnl_mean"])
    assert row["model_value"] == pytest.approx(0.25, abs=1e-3)
    cli("evaluate", "run", "plugins=mine.py", "out=again")
    assert metrics("again")["pnl_mean"][0] == pytest.approx(row["pnl_mean"])


@pytest.mark.slow
def test_it_comes_near_the_optimum_where_the_blind_band_does_not():
    tested = {"eval": {"optimum": True, "validation_paths": 0}}
    seeing, blind = (
        api.train(**SEEING | tested | {"policy": {"wealth": one}}).evaluate().iloc[0]
        for one in (True, False)
    )
    assert seeing["gap"] < 0.02 + 2 * seeing["gap_se"] < 0.12 < blind["gap"]
    assert seeing["shortfall_99"] > blind["shortfall_99"]


@pytest.mark.slow
@pytest.mark.usefixtures("no_figures")
@pytest.mark.parametrize(
    ("preset", "author", "published", "delta"),
    [
        ("neagu", "Neagu", ["0.811"], 0.905),
        ("carbonneau", "Carbonneau:", ["14.8", "4.4", "4.9", "1.5"], None),
        ("equal_risk", "Carbonneau and", ["4.2991", "-2.8119"], None),
    ],
)
def test_the_presets_meet_their_published_rows(cli, preset, author, published, delta):
    assert all(one.sees_wealth for one in plan(f"experiment={preset}"))
    keys = (f"experiment={preset}", "method=bsdh", f"eval.paths={400_000 if delta else 200}")
    rows = [line for line in cli("sweep", *keys).out.splitlines() if line.startswith(author)]
    figures = [row.partition("  ")[2].split() for row in rows]
    assert [one[0] for one in figures] == published
    assert delta is None or float(figures[0][1]) == pytest.approx(delta, abs=0.03)
