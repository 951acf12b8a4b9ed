"""Run one cell into its folder, taking up whatever an earlier attempt left."""

import logging
import os
import platform
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.metadata import version
from typing import Any

import pandas as pd
import torch
import yaml

from dhlnn_cli import __version__
from dhlnn_cli.atomic import write_text
from dhlnn_cli.errors import TrainingDivergedError, UserError
from dhlnn_cli.evaluation.band_profile import band_profiles
from dhlnn_cli.evaluation.evaluate import Evaluation, evaluate
from dhlnn_cli.evaluation.overrides import check_servable
from dhlnn_cli.markets.base import Progress, Source
from dhlnn_cli.reports.run_report import write_run_report
from dhlnn_cli.runs import checkpoint
from dhlnn_cli.runs.folder import RUN, Cell, locked, status_of, write_record
from dhlnn_cli.runs.results import save_results
from dhlnn_cli.training.hardware import choose_device
from dhlnn_cli.training.loop import Model, train_epochs, untrained

log = logging.getLogger("dhlnn")
log.setLevel(logging.INFO)
log.propagate = False
logging.raiseExceptions = False  # a full disk must not bury its own message under the log's


def run_cell(cell: Cell, source: Source | None = None, on_epoch: Progress | None = None) -> None:
    """The caller holds the folder's lock. A failure is recorded in the folder, then raised."""
    record: dict[str, Any] = {"status": "unfinished", **cell.identity()}
    with _logging_to(cell):
        try:
            source = source or cell.experiment.market.open(cell.experiment.option.steps)
            _run(cell, source, record, on_epoch)
        except Exception as error:
            record_failure(cell, record, error)
            raise


def record_failure(cell: Cell, record: dict[str, Any], error: Exception) -> None:
    """As far as the disk allows, since a full one may be the failure."""
    with suppress(OSError), (cell.folder / "run.log").open("a", encoding="utf-8") as file:
        traceback.print_exception(error, file=file)
    with suppress(OSError):
        summary = f"{type(error).__name__}: {error}".splitlines()[0]
        write_record(cell.folder / RUN, {**record, "status": "failed", "error": summary})


def run_in_sweep(cell: Cell) -> None:
    """Run a cell whose failure must not stop the others."""
    # After a kill, a worker of the earlier attempt may still be finishing this very cell.
    with suppress(Exception), locked(cell.folder, wait=True):
        if status_of(cell.folder) != "done":
            run_cell(cell)


@contextmanager
def _logging_to(cell: Cell) -> Iterator[None]:
    handler = logging.FileHandler(cell.folder / "run.log", encoding="utf-8", delay=True)
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
    log.disabled = False  # Hydra's logging set-up disables the loggers that it finds
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        with suppress(OSError):
            handler.close()


def _run(cell: Cell, source: Source, record: dict[str, Any], on_epoch: Progress | None) -> None:
    experiment, folder = cell.experiment, cell.folder
    device = choose_device(experiment.device)
    versions = {name: version(name) for name in ("torch", "numpy", "pandas", "hydra-core")}
    record |= {
        "versions": {"dhlnn": __version__, "python": platform.python_version(), **versions},
        "device": str(device),
        "pid": os.getpid(),
        "threads": torch.get_num_threads(),
        "data_fingerprint": source.fingerprint,
        "notes": list(source.notes),
    }
    write_record(folder / RUN, record)
    config = yaml.safe_dump(experiment.to_config(), sort_keys=False, allow_unicode=True)
    write_text(folder / "config.yaml", config)
    for note in source.notes:
        log.info(note)

    warnings = list(source.warnings)
    if cell.checkpoint:
        model = checkpoint.load_checkpoint(cell.checkpoint)
        warnings += check_servable(model, experiment)
        if model.experiment.market == experiment.market and model.fingerprint != source.fingerprint:
            warnings.append(
                "The data have changed since training, so the figures will differ and some test"
                " paths may have been trained on."
            )
    else:
        model = _train(cell, source, device, on_epoch)
    evaluation = evaluate(model, experiment, source, device)
    warnings += evaluation.warnings
    for warning in warnings:
        log.warning(warning)
    _write(cell, model, source, evaluation, warnings)
    # Last, so that a folder marked done is whole.
    write_record(folder / RUN, {**record, "status": "done", "warnings": warnings})
    log.info("Done.")


def _train(cell: Cell, source: Source, device: torch.device, on_epoch: Progress | None) -> Model:
    file, folds, epochs = cell.folder / checkpoint.FILE, len(source.folds), cell.experiment.epochs
    if file.exists():
        model = checkpoint.load_checkpoint(file)
        if model.fingerprint != source.fingerprint:
            raise UserError(f"{file} was trained on data that have changed since. Remove it.")
        log.info("Resuming after %s.", _place(model, folds).lower())
    else:
        model = untrained(cell.experiment, source)
    before, saved_at = model, time.monotonic()
    try:
        for trained in train_epochs(model, source, device):
            before, model = model, trained
            if model.history:
                log.info("%s: loss %.6g after %.2f s.", _place(model, folds), *model.history[-1])
            if time.monotonic() - saved_at >= cell.experiment.train.checkpoint_seconds:
                checkpoint.save_checkpoint(model, file)
                saved_at = time.monotonic()
            if on_epoch:
                on_epoch(len(model.earlier) * epochs + model.epoch, folds * epochs)
    except TrainingDivergedError:
        # The newest weights gave the bad loss. The ones before are the last known to be good.
        checkpoint.save_checkpoint(before, file)
        raise
    except KeyboardInterrupt:
        checkpoint.save_checkpoint(model, file)
        raise
    checkpoint.save_checkpoint(model, file)
    return model


def _place(model: Model, folds: int) -> str:
    return f"Epoch {model.epoch}" + f" of fold {len(model.folds)}" * (folds > 1)


def _history(model: Model) -> pd.DataFrame:
    rows, earlier_seconds = [], 0.0
    for number, fold in enumerate(model.folds, 1):
        for epoch, (loss, seconds) in enumerate(fold.history, 1):
            rows.append((epoch, loss, earlier_seconds + seconds, number))
        earlier_seconds = rows[-1][2] if rows else 0
    history = pd.DataFrame(rows, columns=["epoch", "loss", "seconds", "fold"])
    return history if model.earlier else history.drop(columns="fold")


def _write(
    cell: Cell, model: Model, source: Source, evaluation: Evaluation, warnings: list[str]
) -> None:
    save_results(cell.folder, evaluation)
    volatility, epoch = evaluation.rows[0]["test_volatility"], evaluation.rows[-1]["epoch"]
    profiles = band_profiles(model, cell.experiment, source, volatility, epoch)
    write_run_report(
        cell.folder, cell.experiment, evaluation, _history(model), profiles, source.notes, warnings
    )
