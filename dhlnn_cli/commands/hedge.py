"""`dhlnn hedge` imports only what the form that is asked for needs."""

import json
import os
import re
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

from dhlnn_cli.commands.composing.keywords import parse_keywords, split_keywords
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.data.tables.files import readable
from dhlnn_cli.errors import UserError
from dhlnn_cli.plugins.registry import Plugins

RUN_FILES = ("checkpoint.pt", "run.json", "sweep.json")


def run(arguments: list[str]) -> int:
    for word in arguments:
        if word.startswith("plugins="):
            Plugins.of(word.partition("=")[2]).load()
    arguments = [word for word in arguments if not word.startswith("plugins=")]
    files = list(takewhile(_is_file, arguments[:2]))
    if not files or (len(files) == 1 and _is_checkpoint(files[0])):
        raise UserError(
            "dhlnn hedge needs a price file and a contract, or a checkpoint and a price file; see"
            " dhlnn hedge --help."
        )
    if len(files) == 1:
        from_contract(files[0], arguments[1:])
    else:
        from_checkpoint(files[0], files[1], arguments[2:])
    return 0


def _is_file(word: str) -> bool:
    """Tell it from a key, though a path may hold `=` too."""
    return not re.match(r"[+~-]*[\w.]+=", word) or os.path.exists(word)


def _is_checkpoint(word: str) -> bool:
    path = Path(word).expanduser()
    return path.suffix == ".pt" or any((path / name).exists() for name in RUN_FILES)


def from_contract(prices: str, words: list[str]) -> None:
    from dhlnn_cli.advice.contract.terms import split_keys

    terms, model_keys = split_keys(split_keywords(words))
    # PyTorch waits until the keys have passed.
    from dhlnn_cli.advice.contract import statement
    from dhlnn_cli.advice.contract.decision import decide
    from dhlnn_cli.advice.contract.records import output_files, record, write_decision
    from dhlnn_cli.runs.folder import new_folder

    table, figure = output_files(Path(terms.out or new_folder("hedge")).expanduser())
    with readable(prices) as path:
        decision = decide(path, terms, model_keys)
    write_decision(decision, table, figure)
    if terms.format == "json":
        console.warn(decision.warnings)
        files = {"table": str(table), "figure": str(figure)}
        print(json.dumps(record(decision) | files, indent=1, allow_nan=False))
        return
    console.say(*statement.assumptions(decision))
    console.show(statement.position_table(decision))
    console.show(statement.results_table(decision))
    console.warn(decision.warnings)
    console.say("", f"The table is in {table}, and the band is drawn in {figure.name}.")
    console.say(*statement.guidance(decision))
    console.say(statement.instruction(decision), style="bold")


def from_checkpoint(checkpoint: str, prices: str, words: list[str]) -> None:
    import numpy as np

    from dhlnn_cli.advice.checkpoint.life import Request, read_life
    from dhlnn_cli.advice.checkpoint.positions import (
        SEVERAL_ASSETS,
        advise,
        as_requested,
        refuse_chains,
    )
    from dhlnn_cli.advice.checkpoint.statement import instruction, introduction, text_table
    from dhlnn_cli.advice.table import hedge_file, write_hedge_table
    from dhlnn_cli.data.tables.dates import show_date
    from dhlnn_cli.evaluation.overrides import check_servable
    from dhlnn_cli.runs.checkpoint import load_checkpoint
    from dhlnn_cli.runs.folder import new_folder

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
