"""A figure shows today's band against the price, with the present position."""

from pathlib import Path
from tempfile import TemporaryDirectory

from dhlnn_cli.desk.contract.decision import Decision
from dhlnn_cli.desk.contract.statement import describe_leg, instruction, price_text
from dhlnn_cli.reports.style import colour, panels, set_title

LEGS_NAMED = 2


def as_png(decision: Decision) -> bytes:
    with TemporaryDirectory() as folder:
        draw_decision(path := Path(folder, "band.png"), decision)
        return path.read_bytes()


def draw_decision(path: Path, decision: Decision) -> None:
    situation, curves, method = decision.situation, decision.curves, decision.method or "bsdh"
    legs, price, size = situation.legs, situation.today.price, situation.instrument.size
    book = " and ".join(map(describe_leg, legs)) if len(legs) <= LEGS_NAMED else f"{len(legs)} legs"
    book = book or "no options"
    name = situation.holding.underlying
    title = f"{f'{name}: {book}' if name else book.capitalize()}, as of {situation.today.moment}"
    with panels(path, 1, 1, title) as (axes,):
        prices, shade = curves.prices, colour(method)
        if (edges := decision.edges) is None:
            axes.plot(prices, curves.target / size, color=shade, label="what to hold")
        else:
            axes.plot(prices, edges.T / size, color=shade)
            label = f"{method} band: no trade"
            axes.fill_between(prices, *edges / size, color=shade, alpha=0.15, label=label)
        if curves.inner is not None:
            edge, _ = axes.plot(prices, curves.inner.T / size, "-.", color=shade, linewidth=1)
            edge.set_label("from outside it, trade to here")
        if decision.optimal and decision.optimal.band is not None and method != "optimal":
            edge, _ = axes.plot(prices, decision.optimal.band.T / size, "k--", linewidth=0.9)
            edge.set_label("optimal band")
        label = "delta" + ", with the volatility slope" * bool(situation.slope.value)
        label += ", plus the target" * bool(situation.target)
        aim = (curves.delta + situation.target) / size
        axes.plot(prices, aim, color=colour("bsdh"), linewidth=1, label=label)

        held, after = situation.shares / size, decision.shares_after / size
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
        of = f" of {situation.instrument.symbol}" * bool(situation.terms.instrument)
        axes.set(xlabel="price", ylabel=f"{situation.instrument.noun}s{of}")
        set_title(axes, instruction(decision))
