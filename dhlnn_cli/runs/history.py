"""`history.csv`: a row for each epoch of each fold, and one from before the first update."""

import math
from pathlib import Path

import pandas as pd

from dhlnn_cli.errors import UserError
from dhlnn_cli.training.loop import Model, Validation

COLUMNS = "epoch loss seconds fold validation_loss validation_bsdh validation_gap".split()


def history_table(model: Model) -> pd.DataFrame:
    rows: list[tuple[float, ...]] = []
    earlier_seconds = 0.0
    for number, fold in enumerate(model.folds if model.learns else (), 1):
        validation = fold.validation or Validation({}, math.nan)
        for epoch, (loss, seconds) in enumerate(((math.nan, 0.0), *fold.history)):
            scored = validation.losses.get(epoch, math.nan)
            figures = (scored, validation.delta, validation.gap(scored))
            rows.append((epoch, loss, earlier_seconds + seconds, number, *figures))
        earlier_seconds = rows[-1][2]
    history = pd.DataFrame(rows, columns=COLUMNS)
    return history if model.earlier else history.drop(columns="fold")


def load_history(folder: Path) -> pd.DataFrame:
    """Formats 1 and 2 have no validation, so those columns are empty."""
    file = folder / "history.csv"
    try:
        history = pd.read_csv(file, dtype=float)
    except ValueError:
        raise UserError(f"{file} is damaged. Remove it, and run the command again.") from None
    return history.reindex(columns=[name for name in COLUMNS if name != "fold" or name in history])
