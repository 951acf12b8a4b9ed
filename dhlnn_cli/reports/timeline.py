"""A timeline shows a test on dated prices through time."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Timeline:
    """It holds rows of `folds.csv` and of `leads.csv`."""

    folds: pd.DataFrame
    spans: pd.DataFrame

    def of(self, method: str) -> "Timeline":
        return Timeline(*(rows[rows["method"] == method] for rows in (self.folds, self.spans)))
