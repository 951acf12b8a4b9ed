"""How much history one stock needs: each method's lead over delta hedging, stock by stock.

By default on 20 US stocks. With a wide table of prices as the argument, each of its columns is
tested on its last rows instead, and no figure is drawn.
"""

import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.stats import t as student

from benchmarks.support import OUT, processes, publish, twenty_stocks
from dhlnn_cli import api
from dhlnn_cli.evaluation.backtest import Contender, backtest
from dhlnn_cli.evaluation.baselines import rules_for
from dhlnn_cli.reports.style import colour, dashes, marker, panels, set_title
from dhlnn_cli.reports.tables import TextTable

NETWORKS = {
    "dhlnn": {},
    "dhntb": {"method": "dhntb"},
    "dhmlp": {"method": "dhmlp"},
    "dhlnn (train.loss=final)": {"train": {"loss": "final"}},
}
RULES = ("whalley_wilmott", "zakamouline")
YEARS = (1, 2, 3, 5, 10, 20)
TEST_ROWS, LONG_TEST_ROWS = 750, 1250


def leads(test_rows, history):
    """In bp by method: over `bsdh`, and over the first rule with and without the mean gains."""
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        os.environ["DHLNN_CACHE"] = folder
        history.to_csv(path := Path(folder, "prices.csv"))
        market = {"name": "prices", "path": path, "test_fraction": test_rows / len(history)}
        models = {name: api.train(market=market, **keys).model for name, keys in NETWORKS.items()}
        experiment = models["dhlnn"].experiment
        paths = experiment.open().test_paths(experiment.eval.paths, 0, 0)
    policies = {name: model.policy() for name, model in models.items()}
    rules = rules_for(experiment.problem, simulated=False)
    policies |= {name: rules[name](experiment.problem) for name in (*RULES, "bsdh")}
    contenders = {name: [Contender(policy)] for name, policy in policies.items()}
    outcomes = pd.Series(backtest(contenders, paths, torch.device("cpu")).outcomes)
    loss = outcomes.map(lambda one: 1e4 * experiment.risk.measure().of(one.pnl).item())
    fair = loss + outcomes.map(lambda one: 1e4 * one.control_variate.mean().item())
    found = {"bsdh": loss["bsdh"] - loss, "rule": loss[RULES[0]] - loss}
    return pd.DataFrame({**found, "fair": fair[RULES[0]] - fair}).drop("bsdh")


def measured(pool, slices, test_rows):
    """For each length of history and method: the mean over the stocks, its margin and the worst."""
    found = {}
    for length, histories in slices.items():
        by_method = pd.concat(pool.map(partial(leads, test_rows), histories))
        by_method = by_method.groupby(level=0, sort=False)
        margin = student.ppf(0.975, len(histories) - 1) * by_method.sem()
        found[length] = pd.concat(
            {"mean": by_method.mean(), "margin": margin, "worst": by_method.min()}, axis=1
        )
    return pd.concat(found, names=["length", "method"])


def table(title, unit, figures):
    def lead(row, over):
        return f"{row['mean', over]:z.1f} ± {row['margin', over]:.1f}"

    rows = [
        [
            *(str(length), method, lead(row, "bsdh"), f"{row['worst', 'bsdh']:.0f}"),
            *(lead(row, "rule"), lead(row, "fair")),
        ]
        for (length, method), row in figures.iterrows()
    ]
    leads = ["lead over bsdh", "worst stock", f"over {RULES[0]}", "that, without the mean gains"]
    return TextTable(f"{title}, in bp with 95% intervals", [unit, "method", *leads], rows)


def draw(figures):
    headings = {
        "bsdh": "over delta hedging",
        "rule": "over whalley_wilmott, with dhlnn's 95% interval",
        "fair": "the same, without the mean gains on the stock",
    }
    title = "Lead in entropic loss against the years of one stock's history: means of 20 stocks"
    with panels(OUT / "lead_against_years.png", 3, 3, title) as all_axes:
        for axes, (over, heading) in zip(all_axes, headings.items(), strict=True):
            for label in (*NETWORKS, *RULES):
                own = figures.xs(label, level="method")
                mean, margin = own["mean", over], own["margin", over]
                style = {"color": colour(label), "linestyle": dashes(label, [*NETWORKS, *RULES])}
                axes.plot(mean, marker=marker(label), markersize=4, label=label, **style)
                if label == "dhlnn" and over != "bsdh":
                    axes.fill_between(YEARS, mean - margin, mean + margin, alpha=0.15, **style)
            axes.set(xscale="log", xlabel="years to train on", ylabel="lead, bp")
            axes.set_xticks(YEARS, map(str, YEARS))
            axes.minorticks_off()
            set_title(axes, heading)


def main():
    source = sys.argv[1] if sys.argv[1:] else twenty_stocks()
    stocks = [one.dropna() for _, one in pd.read_csv(source, index_col=0).items()]
    with processes(os.cpu_count()) as pool:
        if sys.argv[1:]:
            slices = {
                rows: [one[-rows - TEST_ROWS :] for one in stocks if len(one) >= rows + TEST_ROWS]
                for rows in (600, 1500)
            }
            figures = measured(pool, slices, TEST_ROWS)
            return publish("history_of_file", table(Path(source).name, "rows", figures))
        # Each stock has dates of its own, so that no one crisis decides the mean.
        slices = {
            rows: [one[1500 + 230 * i :][: rows + TEST_ROWS] for i, one in enumerate(stocks)]
            for rows in (600, 1500)
        }
        short = table("Short histories", "rows", measured(pool, slices, TEST_ROWS))
        cuts = 252 * max(YEARS) + 105 * np.arange(len(stocks))
        slices = {
            years: [
                one[cut - 252 * years : cut + LONG_TEST_ROWS]
                for cut, one in zip(cuts, stocks, strict=True)
            ]
            for years in YEARS
        }
        by_years = measured(pool, slices, LONG_TEST_ROWS)
    publish("history", short, table("By the years before one test", "years", by_years))
    return draw(by_years)


if __name__ == "__main__":
    main()
