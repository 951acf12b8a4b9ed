"""Keys from a file, and a value for each underlying."""

import json
from pathlib import Path

import pytest

from dhlnn_cli import api
from dhlnn_cli.desk.settings import Settings, with_settings
from tests.support.desk import ask, command


def of(name, text="lot: 1", **keys):
    Path("desk.yaml").write_text(text)
    layers = with_settings({"book": "book.csv", "settings": "desk.yaml", **keys})
    return Settings.of(*layers).keys_for(name)[0]


@pytest.mark.parametrize(
    "text",
    [
        "keep: {ON: 1000, BRK.B: 5}",
        "keep:\n  ON: 1000\n  BRK.B: 5",
        "keep: [ON:1000, BRK.B:5]",
        "keep:\n- ON: 1000\n- BRKB: 5",
        "\ufeffkeep: {'on': 1e3, NYSE:BRK.B: 5}  # mine\r\n",
    ],
)
def test_each_way_to_give_a_value_by_name(text):
    assert [of(name, text).keep for name in ("ON", "BRK B", "ACME")] == [1000, 5, None]


def test_colons_of_times_and_dividends_name_nothing():
    assert of("ACME", "close: 16:00").close == 16
    assert [of(name, close=["13:00", "SPX:16:15"]).close for name in ("A", "SPX")] == [13, 16.25]
    assert of("7203", keep=["7203:100"]).keep == 100
    paid = (("2024-03-15", 0.2), ("2024-06-14", 0.3))
    for keys in (
        {"dividends": ["2024-03-15:0.2", "2024-06-14:0.3"]},
        {"dividends": ["ACME:2024-03-15:0.2", "BOLT:2024-04-01:9", "ACME:2024-06-14:0.3"]},
        {"dividends": dict(paid)},
        {"text": "dividends: {ACME: {2024-03-15: 0.2, 2024-06-14: 0.3}}"},
    ):
        assert of("ACME", **keys).dividends == paid


def test_the_command_line_comes_before_the_file():
    text = "cost: {default: 1bp, ACME: 2bp, BOLT: 3bp}\nfee:\n"
    names = ("ACME", "BOLT", "CORE")
    assert [of(name, text, cost=["BOLT:9bp"]).cost for name in names] == [2e-4, 9e-4, 1e-4]
    assert [of(name, text, cost="5bp").cost for name in names] == [5e-4] * 3


def test_a_file_serves_the_command_and_one_underlying(cli):
    text = "volatility: {default: 25%, BOLT: 40%}\nformat: json\nmethod: {CORE: unhedged}"
    Path("desk.yaml").write_text(text)
    words = [one for one in command() if one != "method=bsdh"]
    whole = json.loads(cli(*words, "settings=desk.yaml", "method=[ACME:bsdh,BOLT:bsdh]").out)
    each = whole["underlyings"].values()
    assert [(one["volatility"], one["method"]) for one in each] == [
        (0.25, "bsdh"),
        (0.4, "bsdh"),
        (0.25, "unhedged"),
    ]
    alone = ask(volatility=None, settings="desk.yaml", underlying="BOLT")
    assert alone["trade"] == whole["underlyings"]["BOLT"]["trade"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cost: [1bp", "not valid YAML"),
        ("cost: 1bp\ncost: 2bp", "it has cost twice"),
        ("a: &a [1]\nb: *a", "alias"),
        ("cost=1bp", "has no keys"),
        ("", "has no keys"),
        ("plugins: mine.py", "cannot give plugins"),
        ("keeep: {ACME: 5}", "Did you mean keep?"),
        (
            "keep: {ACMEE: 5}",
            "keep names ACMEE, which the position does not hold. Did you mean ACME",
        ),
        ("skip: [ZINC]", "skip names ZINC"),
        ("keep: [ACME:5, ACME:6]", "2 values for ACME"),
        ("keep: {ACME: 5, acme: 6}", "names an underlying twice"),
        ("keep: {ACME: many}", "keep=many is not valid"),
        ("price: 101", "'price=[ACME:101]'"),
        ("dividends: {2024-03-15: 0.2}", "dividends is of one underlying"),
        ("deliverable: 50", "Give its root or its row"),
        ("instrument: SPY", "not known to follow any"),
        ("earnings_move: 5%", "goes with earnings"),
    ],
)
def test_mistakes(cli, text, message):
    Path("desk.yaml").write_text(text)
    assert message in cli(*command(), "settings=desk.yaml", status=2).err
    assert not Path("outputs").exists()


def test_a_name_that_has_left_the_book_only_warns():
    assert "keep names MKT, which" in ask(keep={"MKT": 5})["warnings"][0]
    with pytest.raises(api.UserError, match=r"settings=gone\.yaml cannot be read"):
        ask(settings="gone.yaml")
