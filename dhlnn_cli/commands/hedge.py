"""`dhlnn hedge`."""

import os
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from dhlnn_cli.advice.option_life import Request, read_life
from dhlnn_cli.advice.positions import advise, as_requested
from dhlnn_cli.advice.table import (
    hedge_table,
    instruction,
    introduction,
    text_table,
    write_hedge_table,
)
from dhlnn_cli.commands.plumbing import terminal
from dhlnn_cli.commands.plumbing.keywords import parse_keywords
from dhlnn_cli.data.tables.dates import show_date
from dhlnn_cli.data.tables.files import kept_copy
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.overrides import check_servable
from dhlnn_cli.runs.checkpoint import load_checkpoint
from dhlnn_cli.runs.folder import new_folder


def run(arguments: list[str]) -> int:
    if len(arguments) < 2:
        raise UserError("dhlnn hedge needs a checkpoint and a price file; see dhlnn hedge --help.")
    request = parse_keywords(Request, arguments[2:])
    model = load_checkpoint(arguments[0])
    with TemporaryDirectory() as folder:
        path = kept_copy(os.path.expanduser(arguments[1]), Path(folder))
        life = read_life(Path(path), request, model)
    experiment = as_requested(life, request)
    advice = advise(life, experiment, request.position)

    option = experiment.option
    table = hedge_table(life, option.steps, advice)
    file = write_hedge_table(Path(request.out or new_folder("hedge")).expanduser(), table)

    terminal.say(*life.notes, introduction(life, experiment))
    if model.earlier and model.learns:
        before = show_date(np.datetime64(str(life.model.test_from)))
        terminal.say(f"This is the model that was trained on the dates before {before}.")
    terminal.show(text_table(table, experiment))
    # The strike is judged in `advise`, by how far it is from the trained one.
    terminal.warn(check_servable(model, replace(experiment, option=model.experiment.option)))
    terminal.warn([*life.warnings, *advice.warnings])
    terminal.say("", f"The table is in {file}")
    terminal.say(instruction(table.iloc[-1], option), style="bold")
    return 0
