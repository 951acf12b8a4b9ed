"""Users' own parts, in Python: their numbers, and the checks that come before training."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from torch import nn

from benchmarks import parts
from dhlnn_cli import api, extend
from dhlnn_cli.errors import PluginError
from dhlnn_cli.markets.forecast import Forecast
from dhlnn_cli.markets.heston import Heston
from dhlnn_cli.policies import modules
from dhlnn_cli.policies.bands import positions_of
from dhlnn_cli.policies.rules import DeltaHedge
from dhlnn_cli.problem.objective import Objective
from dhlnn_cli.training import preparing
from dhlnn_cli.training.adam import Adam
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.loop import untrained
from dhlnn_cli.training.methods.dhlnn import sampled_paths
from tests.support import first_gradient, gbm_paths, generator, tiny

pytestmark = pytest.mark.usefixtures("own_parts")
MODULES = ("mlp", "gru16", "lstm16", "attention")
SHORT = {"steps": 8}


def walk(steps, n_paths, dt, generator, drift=0.0):
    returns = 0.1 * dt**0.5 * torch.randn(steps, n_paths, generator=generator) + drift * dt
    return torch.cat([torch.zeros(1, n_paths), returns.cumsum(0)]).exp()


def start(**config):
    experiment = api._configure(Experiment(), config)
    return untrained(experiment, experiment.open())


def on_module(name, method="dhlnn", **config):
    """In float64, and away from the initial weights."""
    model = start(policy={"network": name}, method=method, option=SHORT, **config)
    shift = 0.05 * torch.randn(len(model.weights), generator=generator(3))
    context = model.experiment.context(model.regime)
    return model.experiment.method, context, (model.weights + shift).double()


@pytest.mark.parametrize("name", MODULES)
def test_a_modules_jacobian_matches_finite_differences(name, monkeypatch):
    monkeypatch.setattr(modules, "CHUNK_POINTS", 80)
    method, context, weights = on_module(name)
    paths, direction = gbm_paths(25, 8), torch.randn(len(weights), generator=generator(5)).double()

    def at(size):
        return method.policy(context, weights + size * direction).linearise(paths)[1]

    network, expected = at(0), (at(1e-7).outputs - at(-1e-7).outputs) / 2e-7
    torch.testing.assert_close(network.jvp([direction]), expected, rtol=1e-5, atol=1e-6)
    slope, pulled = torch.rand(expected.shape, generator=generator()).double(), 0 * weights
    network.vjp(slope, [pulled])
    assert pulled @ direction == pytest.approx((slope * expected).sum().item(), rel=1e-5)
    columns, _ = sampled_paths(slope, 8, 6, 0)
    torch.testing.assert_close(
        network.at(columns).jvp([direction]), expected[:, columns], rtol=1e-5, atol=1e-6
    )


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.parametrize("method", ["dhlnn", "dhntb"])
def test_a_modules_gradient_matches_finite_differences(name, method, monkeypatch):
    monkeypatch.setattr(modules, "KEPT_POINTS", 100 if name == "gru16" else 10**6)
    whole = {"name": method, "module_batches": 1}
    method, context, weights = on_module(name, whole)
    paths = gbm_paths(150, 8)
    direction = torch.randn(len(weights), generator=generator(5)).double()

    def loss(size):
        positions = method.policy(context, weights + size * direction).positions(paths)
        return Objective(context.problem, paths, positions).loss.item()

    slope = (first_gradient(method, context, weights, paths) @ direction).item()
    assert abs(slope) > 1e-6
    assert slope == pytest.approx((loss(1e-8) - loss(-1e-8)) / 2e-8, rel=1e-3)


def test_the_inner_loop_on_a_module_descends_the_frozen_quadratic():
    """Its second gradient is the first plus J' h J step, with J from finite differences."""
    method, context, weights = on_module("gru16", {"curvature_paths": None, "module_batches": 1})
    paths, gradients, adam = gbm_paths(40, 8), [], Adam.start(weights)
    step = torch.randn(len(weights), generator=generator(5)).double()  # far past any linear range
    adam.step = lambda gradient, *_: gradients.append(gradient.clone()) or step.clone()
    replace(method, inner_steps=3).train_epoch(context, weights, adam, paths, 0, 1)
    first, second, third = gradients
    torch.testing.assert_close(third - second, second - first)

    bands, network = method.policy(context, weights).linearise(paths)
    turns = bands.forward(network.outputs)
    derivatives = bands.vjp(turns, context.objective(paths, positions_of(turns)), True)
    curvature = bands.damped(*derivatives, method.damping)
    up, down = (
        method.policy(context, weights + h * step).linearise(paths)[1] for h in (1e-7, -1e-7)
    )
    expected = (curvature * ((up.outputs - down.outputs) / 2e-7).square()).sum().item()
    assert ((second - first) @ step).item() == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_a_recurrent_module_comes_near_the_optimum():
    config = {"train": {"epochs": 4, "paths": 2500}, "eval": {"paths": 10_000}}
    assert api.train(policy={"network": parts.gru16}, **config).evaluate()["gap"][0] < 0.02


def test_a_module_with_buffers_dropout_and_lazy_layers_survives_a_checkpoint():
    @extend.network
    class Odd(nn.Module):
        def __init__(self, inputs, outputs):
            super().__init__()
            self.register_buffer("waves", torch.randn(inputs, 8))
            self.rest = nn.Sequential(nn.Dropout(0.5), nn.LazyLinear(outputs))
            self.unused = nn.Parameter(torch.zeros(3))

        def forward(self, inputs):
            return self.rest((inputs @ self.waves).sin())

    before = torch.random.get_rng_state()
    hedger, prices = api.train(**tiny(policy={"network": "Odd"}, seed=3)), [100, 101, 99.5]
    assert torch.random.get_rng_state().equal(before)
    hedger.save("odd.pt")
    modules._template.cache_clear()
    assert api.load("odd.pt").positions(prices).tolist() == hedger.positions(prices).tolist()


@pytest.mark.parametrize(
    ("name", "pays", "tolerance"),
    [
        ("european", lambda prices: (prices[-1] / prices[0] - 1).clamp_min(0), 0.02),
        ("asian", lambda prices: (prices[1:].mean(0) - 1).clamp_min(0), 0.035),
        ("lookback", lambda prices: prices.amax(0) - 1, 0.05),
    ],
)
def test_a_regressed_delta_and_premium_match_the_formulas(name, pays, tolerance, monkeypatch):
    monkeypatch.setattr(preparing, "FIT_POINTS", 160_000)
    monkeypatch.setattr(preparing, "VALUE_POINTS", 160_000)

    @extend.payoff
    def mine(prices):
        return pays(prices)

    market = {"rate": 0.05}
    own, known = (start(option={"name": one, **SHORT}, market=market) for one in ("mine", name))
    paths = next(known.experiment.open().test_paths(2000, 0, 0.1))
    deltas = [DeltaHedge(one.experiment.problem).positions(paths) for one in (own, known)]
    assert (deltas[0] - deltas[1]).square().mean().sqrt() < tolerance
    premiums = [one.experiment.problem.liability.premium(paths)[0].item() for one in (own, known)]
    assert premiums[0] == pytest.approx(premiums[1], rel=0.01)
    later = paths.prices.clone()
    later[4:] *= 1.03
    assert (
        own.policy()
        .positions(paths)[:, :4]
        .equal(own.policy().positions(replace(paths, prices=later))[:, :4])
    )


def test_an_own_payoff_is_valued_at_each_test_volatility_and_keeps_its_band():
    hedger = api.train(**tiny(option={"name": "own_call", "quantity": 2, **SHORT}))
    rows = hedger.evaluate(eval={"volatilities": [0.1, 0.3]})
    premiums = (rows["price"] - rows["entropic_loss"]).tolist()
    at_the_money = -2 * 0.1 * math.sqrt(8 / 365 / (2 * math.pi))
    assert premiums == pytest.approx([at_the_money] * 6 + [3 * at_the_money] * 6, rel=0.03)
    assert "regressed" in rows.attrs["warnings"][0]
    hedger.save("call.pt")
    assert api.load("call.pt").positions([1, 1.01]).tolist() == hedger.positions([1, 1.01]).tolist()
    with pytest.raises(api.UserError, match=r"other option\.steps"):
        hedger.evaluate(option={"steps": 9})


def test_a_state_that_shows_the_next_volatility_lowers_the_loss():
    config = {"market": "storms", "train": {"epochs": 15}, "eval": {"paths": 40_000}}
    blind, told = (api.train(**config, policy={"features": names}) for names in ([], ["storm"]))
    assert told.evaluate()["price"][0] < blind.evaluate()["price"][0] - 3e-5
    calm, stormy = (told.positions([1, 1.01], states={"storm": flag}) for flag in (0, 1))
    assert not np.allclose(calm, stormy)
    with pytest.raises(api.UserError, match="names storm"):
        told.evaluate(market="gbm")


@pytest.mark.parametrize("method", ["dhlnn", "dhlnn_paper", "dhntb", "dhmlp"])
@pytest.mark.parametrize("count", [1, 4])
def test_features_on_and_off_the_lattice_reach_the_policy(method, count):
    for lag in range(count):

        def move(prices, variance, *, lag=lag):
            return variance * prices[(torch.arange(len(prices)) - lag).clamp_min(0)]

        move.__name__ = f"move{lag}"
        extend.feature(move)
    policy = {"features": [f"move{lag}" for lag in range(count)], "width": 8}
    hedger = api.train(**tiny(market="heston", method=method, policy=policy, option=SHORT))
    low, high = (hedger.positions([1, 1.01], states={"variance": v}) for v in (0.008, 0.012))
    assert not np.allclose(low, high, atol=1e-7, rtol=0)


def test_a_drift_is_traded_and_shown_as_such():
    extend.market(walk)
    config = {"train": {"epochs": 15, "paths": 4000}, "eval": {"paths": 20_000}}
    rows = api.train(market={"name": "walk", "drift": 0.5}, cost=0.0, **config).evaluate()
    # Merton's bet of 0.5 shares more, for 30 days at a return of 50%.
    assert rows["mean_gains"][0] - rows["mean_gains"][1] == pytest.approx(0.25 * 30 / 365, rel=0.15)
    assert "bet on this market's drift" in rows.attrs["warnings"][0]


def test_a_forecast_follows_only_a_volatility_that_moves():
    steady = gbm_paths(5000, volatility=0.2).prices
    assert Forecast.fitted(steady, 1 / 365).along(steady).tolist() == [[pytest.approx(0.2, 0.01)]]
    wild = Heston(volatility=0.2, vol_of_vol=1.5).simulate(5000, 60, generator())
    forecast = Forecast.fitted(wild.prices, 1 / 365)
    known = forecast.along(wild.prices)
    assert torch.corrcoef(torch.stack([known[-1], wild.volatility[-1]]))[0, 1] > 0.7
    later = wild.prices.clone()
    later[20:] *= 1.1
    assert forecast.along(later)[:20].equal(known[:20])


@pytest.mark.parametrize(("scale", "name"), [(1, "mean_std"), (1e4, "variance")])
def test_an_own_measure_trains_and_scores_as_the_built_in_one(scale, name):
    @extend.measure
    def mine(pnl, *, weight=1.5):
        return (
            scale * pnl.var(correction=0)
            if scale > 1
            else weight * pnl.std(correction=0) - pnl.mean()
        )

    config = {"train": {"epochs": 10, "paths": 2000}, "eval": {"paths": 10_000}}
    hedgers = [api.train(risk={"objective": one}, **config) for one in ("mine", name)]
    own, known = (one.evaluate() for one in hedgers)
    assert hedgers[0].model.experiment.risk.measure().degree == 1 + (name == "variance")
    assert own["objective"][0] == pytest.approx(scale * known["objective"][0], rel=0.01)
    assert own["objective"][1] == pytest.approx(scale * known["objective"][1])
    assert own["objective_se"][1] == pytest.approx(scale * known["objective_se"][1], rel=0.2)


def test_keys_are_checked_by_defaults_and_annotations():
    @extend.payoff
    def keyed(prices, *, level: float = 1, days=5, flip=False, tag=None, lags=(1, 2), shape=abs):
        return shape(prices[-1] - level)

    def keys(**given):
        return api._configure(Experiment(), {"option": {"name": keyed, **given}}).to_config()[
            "option"
        ]

    assert keys(level=1.5, lags=[3], days=np.int64(2)) == {
        **{"name": "keyed", "level": 1.5, "days": 2, "flip": False, "tag": None, "lags": [3]},
        **{"steps": 30, "quantity": -1},
    }
    for given, message in [
        ({"days": 1.5}, "option.days=1.5 is not valid"),
        ({"days": True}, "should be a number"),
        ({"level": math.nan}, "should be a number"),
        ({"flip": "sideways"}, "valid boolean"),
        ({"levle": 2}, "Did you mean level"),
    ]:
        with pytest.raises(api.UserError, match=message):
            keys(**given)


class Through(nn.Module):
    def __init__(self, layer, width, outputs):
        super().__init__()
        self.layer, self.head = layer, nn.Linear(width, outputs)
        nn.init.zeros_(self.head.weight)

    def forward(self, inputs):
        found = self.layer(inputs)
        return self.head(found[0] if isinstance(found, tuple) else found)


def peek_once(prices):
    seen = prices[:-1].clone()
    seen[17] = prices[18]
    return seen


def around(change):
    return lambda steps, n_paths, dt, generator: change(walk(steps, n_paths, dt, generator))


def recurrent(width, **keys):
    return lambda inputs, outputs: Through(nn.GRU(inputs, 4, **keys), width, outputs)


FAULTS = [
    (
        "market",
        around(lambda prices: prices.T),
        r"shape \[2000, 31\]. Return \[steps \+ 1, n_paths\]",
    ),
    ("market", around(lambda prices: prices[1:]), r"shape \[30, 2000\]"),
    ("market", around(lambda prices: 100 * prices), "starts a path at 100"),
    ("market", around(lambda prices: 30 * prices - 29), "not positive at step"),
    ("market", around(lambda prices: (20 * prices - 19).sqrt()), "nan among its prices at step"),
    ("market", around(lambda prices: None), "gives NoneType"),
    ("market", around(lambda prices: {"spot": prices}), 'without "prices"'),
    ("market", around(lambda prices: {"prices": prices, "halted": prices}), "Rename it"),
    ("market", around(lambda prices: {"prices": prices, "volatility": 20}), "a fraction"),
    ("market", around(lambda prices: {"prices": prices, "x": prices[:5]}), "values of x"),
    ("market", lambda steps, n, dt, _: walk(steps, n, dt, None), "other paths from the same"),
    ("market", lambda steps, n, dt, _: walk(steps, n, dt, generator()), "same paths from every"),
    (
        "market",
        lambda *given: {"prices": walk(*given, drift=0.3), "expected_return": 0},
        "expected_return of 0, but",
    ),
    ("payoff", lambda prices: prices.T - 1, r"shape \[24, 31\]. Return \[n_paths\]"),
    ("payoff", lambda prices: (prices[-1] - 1).log(), "gives nan"),
    ("payoff", lambda prices: prices[-1] - prices[-1].mean(), "mixes paths"),
    ("payoff", lambda prices: prices[-1] * torch.rand(1), "other values for the same paths"),
    ("feature", lambda prices: prices.diff(dim=0), "looks ahead: its value at step 0"),
    ("feature", peek_once, "looks ahead: its value at step 17"),
    ("feature", lambda prices: prices - prices.mean(), "looks ahead"),
    ("feature", lambda prices: prices / prices.amax(0), "looks ahead"),
    ("feature", lambda prices: prices.roll(5, 0), "looks ahead"),
    ("feature", lambda prices: (prices[1:] < 0.9 * prices[:-1]).float(), "looks ahead"),
    ("feature", lambda prices: 1000 + prices[:-1] + 0.1 * prices[1:], "looks ahead"),
    ("feature", lambda prices, volatility: volatility.flip(0), "looks ahead"),
    ("feature", lambda prices: prices - prices.mean(1, keepdim=True), "mixes paths"),
    ("feature", lambda prices: prices[5:] - prices[:-5], r"shape \[26, 24\]"),
    ("feature", lambda prices: prices.log() / prices.log(), "nan among its values at step 0"),
    ("feature", lambda prices, skew: skew, "asks for the state skew"),
    ("network", recurrent(8, bidirectional=True), "looks ahead: its value at step 0"),
    ("network", recurrent(4, batch_first=True), "batch_first"),
    (
        "network",
        lambda inputs, outputs: Through(nn.TransformerEncoderLayer(inputs, 1, 4), inputs, outputs),
        "looks ahead",
    ),
    (
        "network",
        lambda inputs, outputs: nn.Linear(inputs, 1),
        r"Return \[steps, n_paths, outputs\]",
    ),
    ("network", lambda inputs, outputs: nn.GRU(inputs, outputs), "gives tuple"),
    ("network", lambda inputs, outputs: nn.ReLU(), "no parameter"),
    ("network", lambda inputs, outputs: "gru", "Return a torch.nn.Module"),
    ("measure", lambda pnl: -pnl, "Return a scalar"),
    ("measure", lambda pnl: pnl.mean(), "Change its sign"),
    ("measure", lambda pnl: (pnl < 0).double().mean(), "no gradient"),
    ("measure", lambda pnl: pnl.log().mean(), "gives nan"),
    ("measure", lambda pnl: (-pnl - 5).relu().mean(), "gradient of zero"),
]


@pytest.mark.parametrize(("kind", "function", "message"), FAULTS, ids=range(len(FAULTS)))
def test_a_faulty_part_is_refused_by_name_before_training(kind, function, message):
    function.__name__ = "faulty"
    getattr(extend, kind)(function)
    config = {
        "market": {"market": "faulty"},
        "payoff": {"option": "faulty"},
        "feature": {"policy": {"features": ["faulty"]}},
        "network": {"policy": {"network": "faulty"}},
        "measure": {"risk": {"objective": "faulty"}},
    }
    with pytest.raises(api.UserError, match=f"The {kind} faulty .*{message}"):
        start(**config[kind])


def by_fft(prices):
    kernel = 0.9 ** torch.arange(len(prices))[:, None]
    spectra = [torch.fft.rfft(one, 2 * len(prices), dim=0) for one in (prices.log(), kernel)]
    return torch.fft.irfft(spectra[0] * spectra[1], dim=0)[: len(prices)]


def by_autograd(prices):
    return torch.autograd.grad(prices.requires_grad_().square().sum(), prices)[0]


SOUND = [
    by_fft,
    by_autograd,
    lambda prices: prices.cummax(0).values - prices,
    lambda prices: np.log(prices.numpy()),
    lambda prices: prices.sub_(1),
    lambda prices: prices > 1,
    lambda prices: torch.ones_like(prices),
    lambda prices, volatility: prices[:-1].log() / volatility,
    lambda prices, volatility: prices.log() / volatility,
]


@pytest.mark.parametrize("function", SOUND, ids=range(len(SOUND)))
def test_a_sound_feature_passes_and_leaves_the_paths_alone(function):
    function.__name__ = "sound"
    extend.feature(function)
    rows = [api.train(**tiny(policy={"features": names})).evaluate() for names in (["sound"], [])]
    assert rows[0]["price"][1] == rows[1]["price"][1]


def test_a_state_that_holds_the_next_move_gets_a_warning():
    @extend.market
    def leaky(steps, n_paths, dt, generator):
        prices = walk(steps, n_paths, dt, generator)
        return {"prices": prices, "average": prices[1:]}

    (warning, *_) = api.train(**tiny(market=leaky)).evaluate().attrs["warnings"]
    assert "average" in warning
    assert "next step" in warning


@pytest.mark.slow
def test_no_tensor_of_an_own_part_ignores_the_chosen_device():
    @extend.payoff
    def highest(prices):
        return prices.amax(0) - 1

    @extend.measure
    def tail(pnl):
        return (-pnl - 0.05).relu().mean() - pnl.mean()

    policy = {"network": "gru16", "features": ["variance"]}
    config = tiny(market="heston", option={"name": highest, **SHORT}, policy=policy)
    with torch.device("meta"):
        rows = api.train(**config, risk={"objective": tail}, device="cpu").evaluate()
    assert rows.equals(api.train(**config, risk={"objective": tail}).evaluate())


def test_names_that_clash_are_refused():
    def define(kind, name, function):
        function.__name__ = name
        getattr(extend, kind)(function)

    for kind, name, function, message in [
        ("market", "heston", around(abs), "a name of dhlnn's own"),
        ("market", "rough_bergomi", around(abs), "rough_bergomi of dhlnn"),
        ("market", "own_gbm", around(abs), "parts.py. Rename one"),
        ("payoff", "asian", lambda prices: 0, "a name of dhlnn's own"),
        ("payoff", "sized", lambda prices, quantity=1: 0, "key quantity"),
        ("measure", "entropic", lambda pnl: 0, "a name of dhlnn's own"),
        ("feature", "mlp", lambda prices: 0, "clashes with the network mlp"),
        ("network", "half", lambda inputs: 0, r"def half\(inputs, outputs"),
    ]:
        with pytest.raises(api.UserError, match=message):
            define(kind, name, function)


def test_a_fault_in_a_users_function_keeps_its_cause():
    @extend.payoff
    def broken(prices):
        return int("strike")

    with pytest.raises(PluginError, match="payoff broken raised ValueError") as caught:
        start(option=broken)
    assert caught.value.__cause__.__traceback__.tb_frame.f_code.co_name == "broken"
