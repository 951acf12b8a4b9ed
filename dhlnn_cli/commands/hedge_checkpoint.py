"""`dhlnn hedge CHECKPOINT PRICES` runs a saved model along the prices."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from dhlnn_cli.advice.checkpoint.life import Request, read_life
from dhlnn_cli.advice.checkpoint.positions import advise, as_requested, refuse_chains
from dhlnn_cli.advice.checkpoint.statement import instruction, introduction, text_table
from dhlnn_cli.advice.table import hedge_file, write_hedge_table
from dhlnn_cli.commands.composing.keywords import parse_keywords
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.data.tables.dates import show_date
from dhlnn_cli.data.tables.files import readable
from dhlnn_cli.evaluation.overrides import check_servable
from dhlnn_cli.runs.checkpoint import load_checkpoint
from dhlnn_cli.runs.folder import new_folder


def from_checkpoint(checkpoint: str, prices: str, words: list[str]) -> None:
    request = parse_keywords(Request, words)
    model = load_checkpoint(checkpoint)
    refuse_chains(model)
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
