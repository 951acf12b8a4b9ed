"""`dhlnn hedge PRICES` gives today's trade for a real contract."""

import json
from pathlib import Path

from dhlnn_cli.advice.contract.terms import split_keys
from dhlnn_cli.commands.composing.keywords import split_keywords
from dhlnn_cli.commands.terminal import console
from dhlnn_cli.data.tables.files import readable


def from_contract(prices: str, words: list[str]) -> None:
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
