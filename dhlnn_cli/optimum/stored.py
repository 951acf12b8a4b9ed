"""An optimum that takes seconds to solve is kept on disk, for every process and later command."""

from collections.abc import Callable
from pathlib import Path

from dhlnn_cli.cache import Arrays, cached, fingerprint
from dhlnn_cli.markets.law import Law
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.problem.problem import Problem

FOLDERS = ("optimum", "options", "liabilities", "instruments", "problem")


def stored(problem: Problem, law: Law, solve: Callable[[], Arrays]) -> Arrays:
    """The solvers' own code is part of the key. An own payoff's fit could not be, so it is solved
    anew."""
    if isinstance(problem.option, PluginOption):
        return solve()
    package = Path(__file__).parents[1]
    code = fingerprint(sorted(file for one in FOLDERS for file in package.glob(f"{one}/**/*.py")))
    risk = problem.risk if problem.risk.objective != "entropic" else problem.risk.aversion
    terms = (problem.option, problem.liability, problem.stocks, risk, problem.charge_close)
    return cached(repr((code, terms, law)), solve)
