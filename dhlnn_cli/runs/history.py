"""`history.csv`: a row for each epoch of each fold, and one from before the first update."""

import math
from pathlib import Path

import pandas as pd

from dhlnn_cli.errors import UserError
from dhlnn_cli.training.loop import Model, Validation

COLUMNS = (
    "epoch loss seconds fold validation_loss validation_bsdh validation_gap held_out_loss"
    " held_out_bsdh"
).split()
UNKNOWN = Validation({}, math.nan)


def history_table(model: Model) -> pd.DataFrame:
    rows: list[tuple[float, ...]] = []
    earlier_seconds = 0.0
    for number, fold in enumerate(model.folds if model.learns else (), 1):
        validation = fold.validation or UNKNOWN
        held_out = validation.held_out or UNKNOWN
        for epoch, (loss, seconds) in enumerate(((math.nan, 0.0), *fold.history)):
            scored = validation.losses.get(epoch, math.nan)
            figures = (scored, validation.delta, validation.gap(scored))
            unseen = (held_out.losses.get(epoch, math.nan), held_out.delta)
            rows.append((epoch, loss, earlier_seconds + seconds, number, *figures, *unseen))
        earlier_seconds = rows[-1][2]
    history = pd.DataFrame(rows, columns=COLUMNS)
    return history if model.earlier else history.drop(columns="fold")


def load_history(folder: Path) -> pd.DataFrame:
    """The columns that an older format lacks are empty."""
    file = folder / "history.csv"
    try:
        history = pd.read_csv(file, dtype=float)
    except ValueError:
        raise UserError(f"{file} is damaged. Remove it, and run the command again.") from None
    return history.reindex(columns=[name for name in COLUMNS if name != "fold" or name in history])
