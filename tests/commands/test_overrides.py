"""No word of a command line is lost, and each key goes to the choices that have it."""

from pathlib import Path

import pytest

from dhlnn_cli import api
from dhlnn_cli.commands.composing.keywords import split_keywords
from dhlnn_cli.errors import UserError
from tests.support import TINY, metrics, plan

pytestmark = pytest.mark.usefixtures("no_figures")
ONE = ("method=bsdh", "cost=0.002")


def test_two_dictionaries_of_one_key_both_count(cli):
    said = cli("train", "option={side:put}", "option={strike:0.98}", *ONE, "eval.paths=50").out
    assert said.startswith("Short European put at 0.98 ")


@pytest.mark.parametrize(
    ("words", "dotted"),
    [
        ("option=lookback option={side:put}", "option=lookback option.side=put"),
        ("option={side:put} option=lookback", "option=lookback option.side=put"),
        ("risk.aversion=5 risk={aversion:7} risk.aversion=9", "risk.aversion=9"),
        ("risk.aversion=5 risk={aversion:7,es_level:0.5}", "risk.aversion=7 risk.es_level=0.5"),
        (
            "eval={volatilities:[0.1,0.2]} eval={paths:9}",
            "eval.volatilities=[0.1,0.2] eval.paths=9",
        ),
        ("method={inner_steps:3}", "method.inner_steps=3"),
        ("market={volatility:0.2},{volatility:0.3}", "market.volatility=0.2,0.3"),
        ("option=book option={legs:[{side:put}]}", "option=book option.legs=[{side:put}]"),
        ("++limits={min:0} ++limits={max:1}", "limits.min=0 limits.max=1"),
    ],
)
@pytest.mark.slow
def test_a_dictionary_is_its_dotted_keys(words, dotted):
    assert plan("cost=0.002", *words.split()) == plan("cost=0.002", *dotted.split())


def test_two_swept_dictionaries_multiply():
    cells = plan("limits={min:0.0},{min:0.1}", "limits={max:0.8},{max:0.9}", *ONE)
    limits = [(one.limits.min, one.limits.max) for one in cells]
    assert limits == [(0, 0.8), (0, 0.9), (0.1, 0.8), (0.1, 0.9)]


def test_evaluate_reads_dictionaries_alike(cli):
    cli("train", *ONE, "eval.paths=50", "eval.volatilities=[0.1]", "out=a")
    cli("evaluate", "a", "market=heston", "market={volatility:0.3}", "market={rho:0}", "out=b")
    assert set(map(tuple, metrics("b")[["market", "test_volatility"]].values)) == {("heston", 0.3)}


def test_lists_by_name_add_up_for_the_desk():
    given = split_keywords(["keep=[JPM:10]", "keep=[KO:5]", "skip=[A]", "skip=[B]"])
    assert given == {"keep": ["JPM:10", "KO:5"], "skip": ["B"]}


@pytest.mark.parametrize(
    ("group", "choices", "key", "values"),
    [
        ("option", "european,barrier", "barrier", [0.95, 0.9]),
        ("market", "gbm,heston", "rho", [-0.5, 0.0]),
        ("hedge_with", "none,option", "cost", [0.03]),
    ],
)
@pytest.mark.slow
def test_a_key_goes_to_the_choices_that_have_it(group, choices, key, values):
    cells = plan(f"{group}={choices}", f"{group}.{key}={','.join(map(str, values))}", *ONE)
    assert [getattr(getattr(one, group), key, None) for one in cells] == [None, *values]


@pytest.mark.usefixtures("own_parts")
def test_so_does_that_of_an_own_part():
    Path("own.py").write_text(
        "from dhlnn_cli import extend\n"
        "@extend.payoff\n"
        "def capped(prices, *, cap=0.05): return (prices[-1] - 1).clamp(0, cap)\n"
    )
    cells = plan("plugins=own.py", "option=european,capped", "option.cap=0.02", *ONE)
    assert [one.to_keys()["option"].get("cap") for one in cells] == [None, 0.02]


@pytest.mark.slow
def test_and_in_evaluate(cli):
    cli("train", *TINY, "option.steps=4", "out=a")
    cli("evaluate", "a", "market=gbm,heston", "market.rho=-0.5,0", "out=b")
    rows = metrics("b", "summary.csv").query("method == 'dhlnn'")
    assert list(rows["market.rho"].fillna(9)) == [9, -0.5, 0]


def test_a_key_that_no_choice_has_is_refused():
    with pytest.raises(UserError, match="key of option=barrier only"):
        plan("option=european,asian", "option.barrier=0.9", *ONE)


@pytest.mark.parametrize(
    "words",
    [
        "train market=correlated option=basket assets.traded=[]",
        "sweep market=correlated option=basket assets={traded:[]}",
        "sweep market=correlated assets.traded=[0],[]",
        "train market=optiver market.stocks=[]",
        "train market=prices market.tickers=[]",
    ],
)
def test_an_empty_selection_is_refused(cli, words):
    assert "chooses nothing" in cli(*words.split(), status=2).err


def test_also_in_a_preset_and_in_python():
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/none.yaml").write_text("# @package _global_\nassets: {traded: []}\n")
    with pytest.raises(UserError, match="chooses nothing"):
        plan("--config-dir", "mine", "experiment=none")
    with pytest.raises(UserError, match=r"assets\.traded=\[\] chooses nothing"):
        api.train(market="correlated", option="basket", assets={"traded": ()})
