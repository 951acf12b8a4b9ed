"""Run one cell into its folder, taking up whatever an earlier attempt left."""

import logging
import os
import platform
import time
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from importlib.metadata import version
from typing import Any

import torch
import yaml

from dhlnn_cli import __version__
from dhlnn_cli.atomic import write_text
from dhlnn_cli.errors import TrainingDivergedError
from dhlnn_cli.evaluation.band_profile import band_profiles
from dhlnn_cli.evaluation.breakdowns import Row
from dhlnn_cli.evaluation.evaluate import evaluate, tested_epochs, tested_volatilities
from dhlnn_cli.evaluation.net_bands import net_bands
from dhlnn_cli.evaluation.overrides import check_servable, unlike_market
from dhlnn_cli.evaluation.region import regions
from dhlnn_cli.evaluation.staging import Stage
from dhlnn_cli.evaluation.units import in_bp
from dhlnn_cli.evaluation.validation import Validator
from dhlnn_cli.markets.base import Progress, Source
from dhlnn_cli.recorded.base import Replay
from dhlnn_cli.reports.run_report import write_run_report
from dhlnn_cli.reports.tables import write_csv
from dhlnn_cli.runs import checkpoint
from dhlnn_cli.runs.drawing import Drawer
from dhlnn_cli.runs.folder import RUN, Cell, check_same_data, read_record, write_record
from dhlnn_cli.runs.invocation import now
from dhlnn_cli.runs.results import history_table, save_results
from dhlnn_cli.runs.sharing import Shared
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import choose_device, computing_on
from dhlnn_cli.training.loop import train_epochs, untrained
from dhlnn_cli.training.model import Model
from dhlnn_cli.training.preparing import with_leverage

log = logging.getLogger("dhlnn")
log.setLevel(logging.INFO)
logging.raiseExceptions = False  # a full disk must not bury its own message under the log's


def run_cell(
    cell: Cell,
    source: Source | None = None,
    on_epoch: Progress | None = None,
    worker: int | None = None,
    drawer: Drawer | None = None,
    shared: Shared | None = None,
    invoked: Mapping[str, Any] | None = None,
) -> Row:
    """The caller holds the folder's lock. A failure is recorded in the folder, then raised.

    `invoked` goes into `run.json`. Returns the last row of `metrics.csv` for the cell's own method.
    """
    shared = shared or Shared()
    with _logging_to(cell):
        started = read_record(cell.folder / RUN).get("started") or now()
        how = {**(invoked or {}), "started": started, "finished": None}
        try:
            source = source or shared.open(cell.experiment)
            check_same_data(cell, source.fingerprint)
            device = choose_device(cell.experiment.device, worker)
            with computing_on(device):
                return _run(cell, source, device, on_epoch, drawer or Drawer(), shared, how)
        except Exception as error:
            record_failure(cell, error, **how)
            raise


def cause_of(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".splitlines()[0]


def record_failure(cell: Cell, error: Exception, **how: Any) -> None:
    """Record it as far as the disk allows, since a full one may be the failure."""
    with suppress(OSError):
        cell.folder.mkdir(parents=True, exist_ok=True)
        with (cell.folder / "run.log").open("a", encoding="utf-8") as file:
            traceback.print_exception(error, file=file)
    with suppress(OSError):
        earlier = read_record(cell.folder / RUN)
        earlier.pop("format_version", None)  # the config is written anew, in today's
        failed = {"status": "failed", "error": cause_of(error)}
        write_record(cell.folder / RUN, {**earlier, **cell.identity(), **how, **failed})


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


def _run(
    cell: Cell,
    source: Source,
    device: torch.device,
    on_epoch: Progress | None,
    drawer: Drawer,
    shared: Shared,
    how: dict[str, Any],
) -> Row:
    folder, warnings = cell.folder, list(source.warnings)
    if cell.checkpoint:
        model = checkpoint.load_checkpoint(cell.checkpoint)
        warnings += _unlike_training(model, cell.experiment, source)
    elif (folder / checkpoint.FILE).exists():
        model = checkpoint.load_checkpoint(folder / checkpoint.FILE)
        log.info("Resuming after %s.", _place(model, len(source.folds)).lower())
        cell, notices = _with_threads_of(model, cell)
        warnings += notices
    else:
        model = untrained(cell.experiment, source)
    notes = notes_on(cell, source)
    record = _begin(cell, source, device, notes, how)

    if not cell.checkpoint:
        model = _train(cell, model, source, device, on_epoch)
    experiment, history = cell.experiment, history_table(model)
    at = (tested_volatilities(experiment, source)[0], tested_epochs(experiment, model)[-1])
    stage = Stage.of(model, experiment, source, *at)
    drawer.draw("draw_training", folder, experiment, history)
    if experiment.problem.renews:
        drawer.draw("draw_daily_policy", folder, experiment, net_bands(stage))
    else:
        drawer.draw("draw_policy", folder, experiment, band_profiles(stage), regions(stage))
        if stage.sees_wealth:
            drawer.draw("draw_wealth", folder, experiment, band_profiles(stage, against_pnl=True))
    if isinstance(source, Replay) and (view := source.view):
        drawer.draw("draw_reading", folder, view)
    evaluation = evaluate(model, experiment, source, device, shared.outcomes)
    drawer.draw("draw_test", folder, experiment, replace(evaluation, export=None))
    warnings += evaluation.warnings
    for warning in warnings:
        log.warning(warning)
    save_results(folder, evaluation)
    write_run_report(folder, experiment, evaluation, history, notes, warnings)
    drawer.finish()
    # Last, so that a folder marked done is whole.
    record |= {"training_paths": max(model.drawn, default=None), "warnings": warnings}
    write_record(folder / RUN, record | {"status": "done", "finished": now()})
    log.info("Done.")
    return [row for row in evaluation.rows if row["method"] == experiment.method.name][-1]


def notes_on(cell: Cell, source: Source) -> list[str]:
    """Return what was read, and if the cell trains, what the keys at `auto` come to."""
    if cell.checkpoint:
        return list(source.notes)
    regimes = [with_leverage(cell.experiment, fold) for fold in source.folds]
    return [*source.notes, *cell.experiment.loss_notes(regimes), *cell.experiment.wealth_notes]


def _unlike_training(model: Model, experiment: Experiment, source: Source) -> list[str]:
    warnings = check_servable(model, experiment) + unlike_market(model, experiment, source)
    if model.experiment.market == experiment.market and model.fingerprint != source.fingerprint:
        warnings.append(
            "The data have changed since training, so the figures will differ and some test"
            " paths may have been trained on."
        )
    return warnings


def _with_threads_of(model: Model, cell: Cell) -> tuple[Cell, list[str]]:
    """Another number of threads would sum in another order than the unbroken run."""
    experiment, threads = cell.experiment, model.experiment.train.threads
    if threads == experiment.train.threads:
        return cell, []
    experiment = replace(experiment, train=replace(experiment.train, threads=threads))
    notice = (
        f"This run keeps train.threads={threads or 'null'}, with which it began. Choose another"
        " out to change that."
    )
    return replace(cell, experiment=experiment), [notice]


def _begin(
    cell: Cell, source: Source, device: torch.device, notes: list[str], how: dict[str, Any]
) -> dict[str, Any]:
    versions = {name: version(name) for name in ("numpy", "pandas", "hydra-core")}
    versions["torch"] = str(torch.__version__)  # with its build, such as +cu130
    record = {
        "status": "unfinished",
        **how,
        **cell.identity(),
        "versions": {"dhlnn": __version__, "python": platform.python_version(), **versions},
        "device": str(device),
        "pid": os.getpid(),
        "threads": torch.get_num_threads(),
        "data_fingerprint": source.fingerprint,
        "notes": notes,
    }
    write_record(cell.folder / RUN, record)
    config = yaml.safe_dump(cell.experiment.to_config(), sort_keys=False, allow_unicode=True)
    write_text(cell.folder / "config.yaml", config)
    for note in notes:
        log.info(note)
    return record


def _train(
    cell: Cell, model: Model, source: Source, device: torch.device, on_epoch: Progress | None
) -> Model:
    experiment = cell.experiment
    file, folds, epochs = cell.folder / checkpoint.FILE, len(source.folds), experiment.epochs
    validator = (
        partial(Validator, model.experiment, device=device) if experiment.validation_paths else None
    )
    before, saved_at = model, time.monotonic()

    def report(trained: Model) -> None:
        nonlocal before, model, saved_at
        before, model = model, trained
        if model.history:
            loss, seconds = model.history[-1]
            log.info("%s: loss %s bp after %.2f s.", _place(model, folds), in_bp(loss), seconds)
        if time.monotonic() - saved_at >= experiment.train.checkpoint_seconds:
            checkpoint.save_checkpoint(model, file)
            write_csv(cell.folder / "history.csv", history_table(model))  # for whoever watches
            saved_at = time.monotonic()
        if on_epoch:
            on_epoch(len(model.earlier) * epochs + model.epoch, folds * epochs)

    try:
        model = train_epochs(model, source, device, validator, report)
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
