"""Plain words for the cells whose figures could mislead."""

from collections.abc import Mapping

from dhlnn_cli.evaluation.scores import Score

MIN_PAYING_SHARE = 0.01
MIN_EFFECTIVE_PATHS = 50
MIN_BLOCKS = 8


def cautions(scores: Mapping[str, Score], shown: list[str], paying_share: float) -> list[str]:
    """`scores` is by method, with the optimum where known. Only those `shown` are in the table."""
    found = []
    if paying_share < MIN_PAYING_SHARE:
        found.append(
            f"The payoff is zero on {1 - paying_share:.2%} of paths, so this cell is degenerate:"
            " there is next to nothing to hedge. Move option.strike nearer to 1."
        )
    losses = {name: score.paired["entropic_loss"] for name, score in scores.items()}
    unhedged = losses.pop("unhedged")
    benefit = unhedged - min(losses.values(), key=lambda loss: loss.value)
    heavy = scores["unhedged"].figures["effective_paths"] < _least(scores["unhedged"])
    # An error inflated by a few disastrous unhedged paths is no sign that hedging is useless.
    if benefit.value <= max(
        0 if heavy else benefit.margin, 0.002 * scores["unhedged"].figures["pnl_std"], 1e-9
    ):
        found.append(
            "Not hedging is as good as the best method here, within the error of the entropic loss."
            " Hedging pays at a lower cost or a higher risk.aversion."
        )
    few = [
        f"{name} (about {scores[name].figures['effective_paths']:.0f})"
        for name in shown
        if scores[name].figures["effective_paths"] < _least(scores[name])
    ]
    if few:
        found.append(
            f"A few paths carry the entropic loss of {', '.join(few)}, so that figure and its error"
            " are unreliable. Lower risk.aversion, or read the shortfall."
        )
    if unhedged.independent_samples < MIN_BLOCKS:
        found.append(
            "The test paths hold only a few independent stretches, so the standard errors are rough"
            " and probably too small. Add data."
        )
    return found


def _least(score: Score) -> float:
    return min(MIN_EFFECTIVE_PATHS, score.figures["test_paths"] / 2)
