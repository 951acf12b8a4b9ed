"""`dhlnn hedge`."""

import json
import os
import re
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from dhlnn_cli.advice.contract import statement
from dhlnn_cli.advice.contract.decision import decide
from dhlnn_cli.advice.contract.records import output_files, record, write_decision
from dhlnn_cli.advice.contract.terms import split_keys
from dhlnn_cli.advice.option_life import Request, read_life
from dhlnn_cli.advice.positions import advise, as_requested
from dhlnn_cli.advice.table import (
    hedge_file,
    hedge_table,
    instruction,
    introduction,
    text_table,
    write_hedge_table,
)
from dhlnn_cli.commands.plumbing import terminal
from dhlnn_cli.commands.plumbing.keywords import parse_keywords, split_keywords
from dhlnn_cli.data.tables.dates import show_date
from dhlnn_cli.data.tables.files import readable
from dhlnn_cli.errors import UserError
from dhlnn_cli.evaluation.overrides import check_servable
from dhlnn_cli.runs.checkpoint import load_checkpoint
from dhlnn_cli.runs.folder import new_folder

RUN_FILES = ("checkpoint.pt", "run.json", "sweep.json")


def run(arguments: list[str]) -> int:
    files = list(takewhile(_is_file, arguments[:2]))
    if not files or (len(files) == 1 and _is_checkpoint(files[0])):
        raise UserError(
            "dhlnn hedge needs a price file and a contract, or a checkpoint and a price file; see"
            " dhlnn hedge --help."
        )
    if len(files) == 1:
        _from_contract(files[0], arguments[1:])
    else:
        _from_checkpoint(files[0], files[1], arguments[2:])
    return 0


def _is_file(word: str) -> bool:
    """As against a key, though a path may hold `=` too."""
    return not re.match(r"[+~-]*[\w.]+=", word) or os.path.exists(word)


def _is_checkpoint(word: str) -> bool:
    path = Path(word).expanduser()
    return path.suffix == ".pt" or any((path / name).exists() for name in RUN_FILES)


def _from_contract(prices: str, words: list[str]) -> None:
    terms, model_keys = split_keys(split_keywords(words))
    table, figure = output_files(Path(terms.out or new_folder("hedge")).expanduser())
    with readable(prices) as path:
        decision = decide(path, terms, model_keys)
    write_decision(decision, table, figure)
    if terms.format == "json":
        terminal.warn(decision.warnings)
        files = {"table": str(table), "figure": str(figure)}
        print(json.dumps(record(decision) | files, indent=1, allow_nan=False))
        return
    terminal.say(*statement.assumptions(decision))
    terminal.show(statement.prospects_table(decision))
    terminal.warn(decision.warnings)
    terminal.say("", f"The table is in {table}, and the band is drawn in {figure.name}.")
    terminal.say(*statement.guidance(decision))
    terminal.say(statement.instruction(decision), style="bold")


def _from_checkpoint(checkpoint: str, prices: str, words: list[str]) -> None:
    request = parse_keywords(Request, words)
    model = load_checkpoint(checkpoint)
    with readable(prices) as path:
        life = read_life(path, request, model)
    experiment = as_requested(life, request)
    advice = advise(life, experiment, request.position)

    option = experiment.option
    table = hedge_table(life, option.steps, advice)
    file = hedge_file(Path(request.out or new_folder("hedge")).expanduser())
    write_hedge_table(file, table)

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
