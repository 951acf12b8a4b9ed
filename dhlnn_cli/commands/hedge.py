"""`dhlnn hedge` imports only what the form that is asked for needs."""

import json
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import takewhile
from pathlib import Path
from typing import TYPE_CHECKING, Any

from dhlnn_cli.commands.composing.keywords import parse_keywords, split_keywords
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.data.tables.files import readable
from dhlnn_cli.errors import UserError
from dhlnn_cli.plugins.registry import Plugins

if TYPE_CHECKING:
    from dhlnn_cli.desk.settings import Settings

RUN_FILES = ("checkpoint.pt", "run.json", "sweep.json")


def without_plugins(arguments: list[str]) -> list[str]:
    """Load those that are named, and return the other words."""
    for word in arguments:
        if word.startswith("plugins="):
            Plugins.of(word.partition("=")[2]).load()
    return [word for word in arguments if not word.startswith("plugins=")]


def run(arguments: list[str]) -> int:
    arguments = without_plugins(arguments)
    files = list(takewhile(is_file, arguments[:2]))
    if not files or (len(files) == 1 and _is_checkpoint(files[0])):
        raise UserError(
            "dhlnn hedge needs a price file and a contract, or a checkpoint and a price file; see"
            " dhlnn hedge --help."
        )
    if len(files) == 1:
        return from_contract(files[0], arguments[1:])
    from_checkpoint(files[0], files[1], arguments[2:])
    return 0


def is_file(word: str) -> bool:
    """Tell it from a key, though a path may hold `=` too."""
    return not re.match(r"[+~-]*[\w.]+=", word) or os.path.exists(word)


def _is_checkpoint(word: str) -> bool:
    path = Path(word).expanduser()
    return path.suffix == ".pt" or any((path / name).exists() for name in RUN_FILES)


@contextmanager
def errors_as_json(words: list[str]) -> Iterator[list[dict[str, Any]]]:
    """Yield the layers of keys. A script that asks for JSON gets any mistake in that form too."""
    from dhlnn_cli.desk.settings import error_record, with_settings

    in_json = "format=json" in words
    try:
        layers = with_settings(split_keywords(words))
        in_json = [one["format"] for one in layers if "format" in one][-1:] == ["json"]
        yield layers
    except UserError as error:
        if in_json:
            print(json.dumps(error_record(str(error)), indent=1))
        raise


def from_contract(prices: str, words: list[str]) -> int:
    from dhlnn_cli.desk.settings import Settings

    with errors_as_json(words) as layers:
        return _answer(prices, Settings.of(*layers))


def _answer(prices: str, settings: "Settings") -> int:
    """PyTorch has waited until the keys passed."""
    from dhlnn_cli.atomic import new_folder
    from dhlnn_cli.commands.terminal.advice import show_account, show_contract
    from dhlnn_cli.desk.account import statement
    from dhlnn_cli.desk.account.hedging import hedge
    from dhlnn_cli.desk.account.records import Files, record
    from dhlnn_cli.desk.contract.figure import as_png

    terms = settings.shared
    files = Files(Path(terms.out or new_folder("hedge")).expanduser())
    with readable(prices) as path:
        answers = hedge(path, settings, as_png, partial(on_all_cores, "Hedging", settings))
    written = files.write(answers)
    if terms.format == "json":
        console.warn(answers.warnings)
        print(json.dumps(record(answers) | written, indent=1, allow_nan=False))
    else:
        (show_account if answers.whole else show_contract)(answers, written)
    for error in statement.errors(answers):
        print(f"Error: {error}", file=sys.stderr)
    return 2 if answers.errors else 0


def on_all_cores(label: str, settings: "Settings", tasks: list[Callable[[], Any]]) -> list[Any]:
    """A fork can use neither a GPU nor a pool of threads.

    A GPU trains one underlying about as fast as one core does, so `auto` gives several the cores.
    """
    from dhlnn_cli.commands.launching.processes import helpful, share_out
    from dhlnn_cli.training.hardware import auto_on_cpu, usable_cores
    from dhlnn_cli.training.memory import PROCESS_BYTES, memory_limit

    keys = settings.keys_for(None)[1]
    on_cpu = keys.get("device", "auto") in ("auto", "cpu")
    forks = on_cpu and str(keys.get("train.threads", 1)) == "1"
    cores = max(min(usable_cores(), memory_limit() // PROCESS_BYTES), 1) if forks else 1
    with auto_on_cpu(helpful(len(tasks), cores) > 1):
        return share_out(tasks, cores, console.progress_bar(label))


def from_checkpoint(checkpoint: str, prices: str, words: list[str]) -> None:
    import numpy as np

    from dhlnn_cli.atomic import new_folder
    from dhlnn_cli.dates import show_date
    from dhlnn_cli.desk.checkpoint.life import Request, read_life
    from dhlnn_cli.desk.checkpoint.positions import (
        SEVERAL_ASSETS,
        advise,
        as_requested,
    )
    from dhlnn_cli.desk.checkpoint.statement import instruction, introduction, text_table
    from dhlnn_cli.desk.table import hedge_file, write_hedge_table
    from dhlnn_cli.evaluation.overrides import check_servable
    from dhlnn_cli.runs.checkpoint import load_checkpoint
    from dhlnn_cli.serving.paths import refuse_chains

    request = parse_keywords(Request, words)
    model = load_checkpoint(checkpoint)
    refuse_chains(model)
    if len(model.experiment.asset_names) > 1:
        raise UserError(SEVERAL_ASSETS)
    with readable(prices) as path:
        life = read_life(path, request, model)
    experiment = as_requested(life, request)
    rows, warnings = advise(life, experiment, request.position)

    table = rows.frame()
    file = hedge_file(Path(request.out or new_folder("hedge")).expanduser())
    write_hedge_table(file, table)

    console.say(*life.notes, introduction(life, experiment))
    if model.earlier and model.learns:
        before = show_date(np.datetime64(str(life.model.test_from)))
        console.say(f"This is the model that was trained on the dates before {before}.")
    console.show(text_table(table, experiment))
    # The strike is judged in `advise`, by how far it is from the trained one.
    console.warn(check_servable(model, replace(experiment, option=model.experiment.option)))
    console.warn([*life.warnings, *warnings])
    console.say("", f"The table is in {file}")
    console.say(instruction(table.iloc[-1], experiment.option), style="bold")
