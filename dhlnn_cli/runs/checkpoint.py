"""`checkpoint.pt` holds a model as tensors and plain values, so that loading one runs no code."""

import dataclasses
import io
import pickle
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from dhlnn_cli.atomic import atomic_file
from dhlnn_cli.devices import CPU
from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.base import Leverage, Regime
from dhlnn_cli.options.delta_network import DeltaNetwork
from dhlnn_cli.options.plugin import PluginOption
from dhlnn_cli.options.regression import Regression
from dhlnn_cli.plugins.definition import MODULE
from dhlnn_cli.runs.formats import FORMAT_VERSION, stored_experiment
from dhlnn_cli.training.adam import Adam
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.methods.base import Weights
from dhlnn_cli.training.model import Model, Validation

FILE = "checkpoint.pt"
FORMAT = "dhlnn"
MAX_BYTES = 2 * 2**30


def save_checkpoint(model: Model, path: Path) -> None:
    regression = getattr(model.experiment.option, "regression", None)
    contents = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "config": model.experiment.to_config(),
        "data_fingerprint": model.fingerprint,
        "regression": regression and dataclasses.asdict(regression),
        "asset_names": model.experiment.asset_names,
        "hedge_fit": model.experiment.hedge_with.fit,
        **_fold_contents(model),
        "earlier_folds": [_fold_contents(fold) for fold in model.earlier],
    }
    # Through memory, since torch reports a full disk as an obscure RuntimeError.
    buffer = io.BytesIO()
    torch.save(contents, buffer)
    with atomic_file(path) as file:
        file.write(buffer.getbuffer())


def _fold_contents(model: Model) -> dict[str, Any]:
    return {
        "test_from": model.test_from,
        "regime": dataclasses.asdict(model.regime),
        "train_volatility": model.train_volatility,
        "epoch": model.epoch,
        "weights": _on_cpu(model.weights),
        "adam": dataclasses.asdict(model.adam.copy(CPU)),
        "history": [list(entry) for entry in model.history],
        "drawn": list(model.drawn),
        "snapshots": {epoch: _on_cpu(weights) for epoch, weights in model.snapshots.items()},
        "validation": model.validation and dataclasses.asdict(model.validation),
    }


def _on_cpu(weights: Weights) -> Weights:
    """A module's `state_dict` is there already."""
    return weights.cpu() if isinstance(weights, torch.Tensor) else weights


def locate_checkpoint(path: str | Path) -> Path:
    """Return the file itself, or the one in a run's folder."""
    file = Path(path).expanduser()
    file = file / FILE if file.is_dir() else file
    if not file.is_file():
        raise UserError(f"{file} does not exist. Give the {FILE} in a run's folder.")
    return file


def load_checkpoint(path: str | Path) -> Model:
    file = locate_checkpoint(path)
    foreign = UserError(f"{file} is not a dhlnn checkpoint. Give the {FILE} in a run's folder.")
    damaged = UserError(f"{file} is cut off or damaged. Copy it again, or train again.")
    contents = _read(file, foreign, damaged)
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise foreign
    version = contents.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise UserError(
            f"{file} has the newer format {version}, and this release reads up to"
            f" {FORMAT_VERSION}. Upgrade dhlnn."
        )
    try:
        model = _model(contents)
    except UserError as error:
        raise UserError(f"{file} has a config that this release cannot use. {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError):
        raise damaged from None
    _check_plugins(file, model.experiment)
    if not all(map(_weights_fit, model.folds)):
        shape, own = model.experiment.policy, getattr(model.experiment.method, "plugin", None)
        if plugin := own or shape.part("network", shape.network):
            raise UserError(
                f"The weights in {file} do not fit the {plugin} as it is defined now. Give the code"
                " that it was trained with, or train again."
            )
        raise damaged
    return model


def is_damaged(file: Path) -> bool:
    """Whether it is cut off or fails its checksums, as against missing or of another program."""
    damaged = UserError()
    try:
        _read(file, UserError(), damaged)
    except UserError as error:
        return error is damaged and file.exists()
    return False


def _check_plugins(file: Path, experiment: Experiment) -> None:
    if missing := [str(part) for part in experiment.plugin_parts if not part.definition]:
        raise UserError(
            f"{file} needs the {', the '.join(missing)}, and holds no code. Give the file that"
            f" defines {'them' if len(missing) > 1 else 'it'} as plugins=FILE."
        )
    for part in experiment.plugin_parts:
        if part.is_module != part.code.source.startswith(MODULE):
            kind = "class" if part.is_module else "function"
            raise UserError(
                f"{file} was made when the {part} was a {kind}. Give the code that it was trained"
                " with, or train again."
            )
        for key in sorted(dict(part.keys).keys() - part.code.defaults.keys()):
            raise UserError(
                f"{file} was trained with the key {key}, which the {part} has no longer. Give the"
                " code that it was trained with, or train again."
            )


def _read(file: Path, foreign: UserError, damaged: UserError) -> Any:
    try:
        with file.open("rb") as stream:
            if not b"PK\x03\x04".startswith(stream.read(4)):
                raise foreign
        with zipfile.ZipFile(file) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise foreign
            # torch.load skips the checksums, and would take a flipped bit for a weight.
            if archive.testzip():
                raise damaged
        with warnings.catch_warnings(action="ignore"):
            return torch.load(file, map_location="cpu", weights_only=True)
    except PermissionError:
        raise UserError(f"{file} cannot be read. Check its permissions.") from None
    except (pickle.UnpicklingError, RuntimeError):
        raise foreign from None
    except (zipfile.BadZipFile, EOFError, OSError, UnicodeError):
        raise damaged from None


def _model(contents: dict[str, Any]) -> Model:
    experiment = stored_experiment(contents["config"], contents["format_version"])
    experiment = experiment.on_assets(contents.get("asset_names", ("0",)))
    if isinstance(option := experiment.option, PluginOption):
        kind = DeltaNetwork if "weights" in contents["regression"] else Regression
        option = dataclasses.replace(option, regression=kind(**contents["regression"]))
        experiment = dataclasses.replace(experiment, option=option)
    hedge_with = dataclasses.replace(experiment.hedge_with, fit=contents.get("hedge_fit", ()))
    experiment = dataclasses.replace(experiment, hedge_with=hedge_with)
    *earlier, latest = (
        _fold(fold, experiment, contents["data_fingerprint"])
        for fold in (*contents.get("earlier_folds", ()), contents)
    )
    return dataclasses.replace(latest, earlier=tuple(earlier))


def _validation(stored: dict[str, Any] | None) -> Validation | None:
    if not stored:
        return None
    by_epoch = {int(epoch): float(loss) for epoch, loss in stored["losses"].items()}
    optimal = None if stored["optimal"] is None else float(stored["optimal"])
    return Validation(
        by_epoch, float(stored["delta"]), optimal, _validation(stored.get("held_out"))
    )


def _regime(stored: dict[str, Any]) -> Regime:
    leverage = Leverage(**stored["leverage"]) if stored.get("leverage") else None
    return dataclasses.replace(Regime(**stored), leverage=leverage)


def _fold(contents: dict[str, Any], experiment: Experiment, fingerprint: str | None) -> Model:
    return Model(
        experiment=experiment,
        regime=_regime(contents["regime"]),
        train_volatility=float(contents["train_volatility"]),
        fingerprint=fingerprint,
        epoch=int(contents["epoch"]),
        weights=contents["weights"],
        adam=Adam(**contents["adam"]),
        history=tuple((float(loss), float(seconds)) for loss, seconds in contents["history"]),
        snapshots=dict(contents["snapshots"]),
        test_from=contents.get("test_from"),
        drawn=tuple(map(int, contents.get("drawn", ()))),
        validation=_validation(contents.get("validation")),
    )


def _weights_fit(model: Model) -> bool:
    method, context = model.experiment.method, model.experiment.context(model.regime)
    return all(method.fits(context, one) for one in (model.weights, *model.snapshots.values()))
