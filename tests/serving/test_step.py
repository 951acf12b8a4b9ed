"""`Hedger.decide` and `dhlnn export` give one step of a trained hedge, with no path behind it."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from scipy.special import ndtr

from dhlnn_cli import api
from tests.support import generator, tiny

STEPS = 10
FEES = {"fee": 2e-5, "minimum": 4e-5, "impact": 0.002}
CELLS = {
    "call": {},
    "fees": {"frictions": FEES, "charge_close": True, "limits": {"max": 0.9}},
    "lots": {"frictions": {"fee": 2e-5, "lot": 0.05}, "limits": {"min": 0.1}},
    "heston": {"market": "heston", "option": {"name": "straddle"}},
    "book": {"option": {"name": "book", "legs": [{"side": "put"}, {"name": "binary", "steps": 4}]}},
    "lookback": {"option": {"name": "lookback", "side": "put"}, "market": {"rate": 0.05}},
    "asian": {"option": {"name": "asian"}},
    "ratchet": {"option": {"name": "ratchet", "periods": 5}},
    "wealth": {"policy": {"wealth": True}, "frictions": {"fee": 2e-5}},
    "barrier": {"option": {"name": "barrier", "barrier": 0.99, "knock": "in"}},
    "american": {"option": {"side": "put", "exercise": "american"}, "market": {"rate": 0.3}},
}
ALONE = """
import json, sys, numpy, onnxruntime
session = onnxruntime.InferenceSession("hedge.onnx")
given = dict(numpy.load("inputs.npz"))
assert [one.name for one in session.get_inputs()] == json.load(open("hedge.json"))["inputs"]
numpy.save("outputs.npy", session.run(["lower", "upper", "position"], given))
assert not {"torch", "dhlnn_cli"} & set(sys.modules)
"""


def trained(name, **keys):
    cell = CELLS[name] | keys
    cell["option"] = {"steps": STEPS} | cell.get("option", {})
    return api.train(**tiny(**cell, risk={"aversion": 30}))


def pnl_so_far(prices, positions, held):
    """That of the short call in the cell `wealth`."""
    deviation = 0.1 * np.sqrt((STEPS - np.arange(STEPS)) / 365)
    d = np.log(prices) / deviation + deviation / 2
    value, trades = prices * ndtr(d) - ndtr(d - deviation), np.abs(positions - held)
    earned = (
        positions[:, :-1] * np.diff(prices)
        - (0.002 * trades * prices + 2e-5 * (trades > 0))[:, :-1]
    )
    return value[:, :1] - value + np.pad(earned.cumsum(1), ((0, 0), (1, 0)))


def along_paths(hedger, name):
    """Return every step's inputs on fresh paths, and the position that `positions` takes there."""
    paths = hedger.model.experiment.market.draw(150, STEPS, generator(7)).double()
    prices, steps = paths.prices.numpy().T[:, :-1], np.arange(STEPS)
    volatility = paths.volatility.expand(STEPS, 150).numpy().T
    positions = hedger.positions(prices, volatility=volatility)
    held = np.pad(positions, ((0, 0), (1, 0)))[:, :-1]
    given = {"price": prices, "steps_left": STEPS - steps, "held": held, "volatility": volatility}
    if name == "american":
        last_row = hedger.model.experiment.option.parts()[0].along(paths).last_row.numpy()
        given["exercised"] = steps > last_row[:, None]
        assert 0.02 < given["exercised"].mean() < 0.9
    given |= {
        "lookback": {"extreme": np.minimum.accumulate(prices, 1)},
        "asian": {"mean": (prices.cumsum(1) - 1) / steps.clip(1)},
        "ratchet": {"extreme": np.maximum.accumulate(prices[:, ::2], 1).repeat(2, 1)},
        "wealth": {"pnl": pnl_so_far(prices, positions, held)},
        "barrier": {"touched": np.minimum.accumulate(prices, 1) <= 0.99},
    }.get(name, {})
    return given, positions


@pytest.mark.parametrize(
    ("name", "method"),
    [
        *((name, "dhlnn") for name in CELLS),
        *(("lots", method) for method in ("dhmlp", "threshold", "optimal")),
        ("lookback", "whalley_wilmott"),
        ("wealth", "dhmlp"),
    ],
)
def test_a_step_is_that_of_the_whole_path(name, method):
    hedger = trained(name, method=method)
    given, positions = along_paths(hedger, name)
    lower, upper, position = advice = hedger.decide(**given)
    np.testing.assert_allclose(position, positions, atol=1e-6)
    assert advice["position"] is advice.position
    if method == "dhmlp":
        assert np.isnan(lower).all()
    elif name not in ("fees", "lots", "wealth"):
        np.testing.assert_allclose(position, given["held"].clip(lower, upper), atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "states", "message"),
    [
        ((1.0, 5, 0.0), {}, "needs the state extreme"),
        ((1.0, 5, 0.0), {"extreme": 1, "mean": 1}, "has no state mean"),
        ((101.0, 5, 0.0), {"extreme": 1}, "a share of the first one"),
        ((1.0, [5, 0], 0.0), {"extreme": 1}, "whole number from 1 to 10"),
        ((1.0, 5, np.nan), {"extreme": 1}, "finite"),
        (([1.0, 1.1], [1, 2, 3], 0.0), {"extreme": 1}, "broadcast"),
    ],
)
def test_a_wrong_input_is_named(arguments, states, message):
    with pytest.raises(api.UserError, match=message):
        trained("lookback").decide(*arguments, **states)


def flat(given):
    columns = np.broadcast_arrays(*given.values())
    return {name: one.ravel().astype(np.float32) for name, one in zip(given, columns, strict=True)}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fees", "heston", "lookback", "american", "wealth"])
def test_the_onnx_file_runs_without_this_package_or_pytorch(name, cli):
    hedger = trained(name)
    hedger.save("hedge.pt")
    assert cli("export", "hedge.pt", "hedge.onnx").out.startswith("Tracing the step")
    given, positions = along_paths(hedger, name)
    np.savez("inputs.npz", **flat(given))
    subprocess.run([sys.executable, "-c", ALONE], check=True)
    lower, upper, position = np.load("outputs.npy")
    np.testing.assert_allclose(position, positions.ravel(), atol=1e-4)
    np.testing.assert_allclose(
        [lower, upper], np.reshape(hedger.decide(**given)[:2], (2, -1)), atol=1e-4
    )
    assert str(Path(api.__file__).parent).encode() not in Path("hedge.onnx").read_bytes()
    opsets = {one.domain: one.version for one in onnx.load("hedge.onnx").opset_import}
    assert opsets[""] == json.loads(Path("hedge.json").read_text())["opset"] == 20
    session = onnxruntime.InferenceSession("hedge.onnx")
    assert_bad_inputs_give_nan(lambda inputs: session.run(None, inputs), given)


def assert_bad_inputs_give_nan(run, given):
    for name in given:
        inputs = {key: one[:4].copy() for key, one in flat(given).items()}
        inputs[name][1:] = np.nan, np.inf, -1 if name in ("price", "volatility") else -np.inf
        assert np.isnan(run(inputs)).tolist() == [[False, True, True, True]] * 3, name


def test_an_onnxscript_too_old_for_pytorch_is_named(cli, monkeypatch):
    def fails(*_):
        raise ModuleNotFoundError("No module named 'onnxscript._framework_apis.torch_2_11'")

    monkeypatch.setattr("dhlnn_cli.serving.tracing._onnx_graph", fails)
    trained("call").save("hedge.pt")
    assert "pip install --upgrade" in cli("export", "hedge.pt", "hedge.onnx", status=2).err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["call", "book", "asian", "barrier"])
def test_the_pt2_file_takes_any_number_of_points(name, cli):
    hedger = trained(name)
    hedger.save("hedge.pt")
    cli("export", "hedge.pt", "out/hedge.pt2")
    given, positions = along_paths(hedger, name)
    step, inputs = torch.export.load("out/hedge.pt2").module(), flat(given).values()
    for count in (1, positions.size):
        position = step(*(torch.tensor(one[:count]) for one in inputs))[2]
        np.testing.assert_allclose(position, positions.ravel()[:count], atol=1e-4)
    assert_bad_inputs_give_nan(lambda inputs: step(*map(torch.tensor, inputs.values())), given)
    record = json.loads(Path("out/hedge.json").read_text())
    assert record["inputs"] == list(given)
    assert (record["costs"]["cost"], record["trained"]["steps_left"]) == (0.002, [1, STEPS])


@pytest.mark.parametrize(
    ("keys", "file", "message"),
    [
        ({"method": "dhmlp"}, "hedge.onnx", "method=dhmlp is no learned band"),
        ({"hedge_with": "option"}, "hedge.pt2", "also trades hedge_with=option"),
        ({"market": "correlated"}, "hedge.pt2", "several assets"),
        ({"option": {"name": "flow"}}, "hedge.pt2", "option=flow"),
        ({}, "hedge.txt", "must end in .pt2 or .onnx"),
        ({}, "mine.pt2", "mine.json exists"),
    ],
)
def test_what_cannot_be_exported_is_named_and_leaves_no_file(keys, file, message, cli):
    trained("call", **keys).save("hedge.pt")
    Path("mine.json").write_text("{}")
    assert message in cli("export", "hedge.pt", file, status=2).err
    assert sorted(one.name for one in Path().glob("*.*")) == ["hedge.pt", "mine.json"]


def test_a_file_that_differs_from_the_checkpoint_is_not_written(cli, monkeypatch):
    def shifted(step, sample):
        return b"", lambda inputs: [
            step.decide(dict(zip(step.names, inputs, strict=True)))[2] + 0.001
        ]

    monkeypatch.setattr("dhlnn_cli.serving.export.FORMATS", {".pt2": shifted})
    trained("call").save("hedge.pt")
    assert "differs from the checkpoint" in cli("export", "hedge.pt", "hedge.pt2", status=2).err
    assert [one.name for one in Path().glob("*.*")] == ["hedge.pt"]
