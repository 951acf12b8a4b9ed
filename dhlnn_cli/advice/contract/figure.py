"""This module draws today's band against the price, with the present position."""

from pathlib import Path

from dhlnn_cli.advice.contract.decision import Decision
from dhlnn_cli.advice.contract.statement import describe_leg, instruction, price_text
from dhlnn_cli.reports.style import colour, panels, set_title

LEGS_NAMED = 2


def draw_decision(path: Path, decision: Decision) -> None:
    situation, curves, method = decision.situation, decision.curves, decision.experiment.method.name
    legs, price, held = situation.legs, situation.today.price, situation.shares
    book = " and ".join(map(describe_leg, legs)) if len(legs) <= LEGS_NAMED else f"{len(legs)} legs"
    with panels(path, 1, 1, f"{book.capitalize()}, as of {situation.today.moment}") as (axes,):
        prices, shade = curves.prices, colour(method)
        if (edges := decision.edges) is None:
            axes.plot(prices, curves.target, color=shade, label=f"what {method} would hold")
        else:
            axes.plot(prices, edges.T, color=shade)
            label = f"{method} band: no trade"
            axes.fill_between(prices, *edges, color=shade, alpha=0.15, label=label)
        if curves.inner is not None:
            edge, _ = axes.plot(prices, curves.inner.T, "-.", color=shade, linewidth=1)
            edge.set_label("from outside it, trade to here")
        if decision.optimal and decision.optimal.band is not None and method != "optimal":
            edge, _ = axes.plot(prices, decision.optimal.band.T, "k--", linewidth=0.9)
            edge.set_label("optimal band")
        label = "delta" + ", with the volatility slope" * bool(decision.situation.slope.value)
        axes.plot(prices, curves.delta, color=colour("bsdh"), linewidth=1, label=label)

        after = decision.shares_after
        axes.plot(price, held, "ko", markerfacecolor="white", zorder=4, label="held now")
        if decision.trade:
            axes.plot([price, price], [held, after], "k-", linewidth=1)
            axes.plot(price, after, "ko", markersize=4, zorder=5, label="after the trade")
        for trigger, side in zip(decision.triggers, (-1, 1), strict=True):
            if trigger:
                axes.plot([price, trigger.price], [after, after], "k:", linewidth=1)
                axes.plot(trigger.price, after, "k|", markersize=9)
                axes.annotate(
                    f"{trigger.action} {'<' if side < 0 else '>'}"
                    f" {price_text(decision, trigger.price)}",
                    (trigger.price, after),
                    xytext=(8 * side, 0),
                    textcoords="offset points",
                    horizontalalignment="right" if side < 0 else "left",
                    verticalalignment="center",
                    bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
                )
        axes.set(xlabel="price", ylabel="shares")
        set_title(axes, instruction(decision))
