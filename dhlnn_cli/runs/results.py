"""A finished run's numbers on disk: `metrics.csv` and `samples.npz`."""

import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

from dhlnn_cli.atomic import atomic_file
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.evaluate import Evaluation
from dhlnn_cli.evaluation.scores import MEASURES, Estimate, Score
from dhlnn_cli.reports.tables import write_csv


def save_results(folder: Path, evaluation: Evaluation) -> None:
    write_csv(folder / "metrics.csv", pd.DataFrame(evaluation.rows))
    scores = evaluation.scores
    arrays = {
        "pnl_sample": np.stack([score.sample for score in scores]),
        "independent_samples": np.array(scores[0].paired[MEASURES[0]].independent_samples),
    }
    for measure in MEASURES:
        estimates = [score.paired[measure] for score in scores]
        arrays[measure] = np.array([estimate.value for estimate in estimates])
        arrays[f"{measure}_replicates"] = np.stack([estimate.replicates for estimate in estimates])
    for name, contents in (("samples.npz", arrays), ("paths.npz", evaluation.export)):
        if contents:
            with atomic_file(folder / name) as file:
                np.savez(file, allow_pickle=False, **contents)


def load_results(folder: Path) -> pd.DataFrame:
    """The rows of `metrics.csv`, each with its `score`."""
    try:
        rows = pd.read_csv(folder / "metrics.csv")
        with (folder / "samples.npz").open("rb") as file:
            arrays = dict(np.load(file, allow_pickle=False))
        count = int(arrays["independent_samples"])
        scores = [
            Score(
                {},
                {
                    name: Estimate(arrays[name][row], arrays[f"{name}_replicates"][row], count)
                    for name in MEASURES
                },
                sample,
            )
            for row, sample in enumerate(arrays["pnl_sample"])
        ]
        rows[list(MEASURES)].astype(float)
        return rows.assign(score=pd.Series(scores, rows.index, dtype=object))
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        raise UserError(
            f"metrics.csv or samples.npz in {folder} is damaged. Remove both, and run the"
            " command again."
        ) from None
