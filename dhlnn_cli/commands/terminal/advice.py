"""Today's trade in the terminal, for one underlying or for a whole account."""

from pathlib import Path

from dhlnn_cli.commands.terminal import console
from dhlnn_cli.desk.account import statement as account
from dhlnn_cli.desk.account.answers import Answers
from dhlnn_cli.desk.contract import statement


def _show(*parts: account.Part) -> None:
    """An empty line parts a table from the sentences after it."""
    for before, part in zip(("", *parts), parts, strict=False):
        if isinstance(part, str):
            console.say(*[""] * (not isinstance(before, str)), part)
        else:
            console.show(part)


def show_contract(answers: Answers, files: dict[str, str]) -> None:
    ((name, decision),) = answers.decisions.items()
    console.say(*statement.assumptions(decision))
    position, *expected = account.details(decision) or [""]
    _show(
        position,
        statement.greeks_table({name: answers.total}, answers.notional).without_empty_columns(),
        statement.shock_table(answers.total, answers.notional, "before", "after"),
        *expected,
    )
    console.warn(answers.warnings)
    orders = f" The order is in {Path(files['orders_file']).name}." if "page" in files else ""
    console.say(
        "",
        f"The table is in {files['table']}, and the band is drawn in {Path(files['figure']).name}."
        + orders * bool(decision.ordered),
        *statement.guidance(decision),
    )
    console.say(statement.instruction(decision), style="bold")


def show_account(answers: Answers, files: dict[str, str]) -> None:
    _show(
        *account.orders(answers),
        account.positions_table(answers),
        account.greeks_table(answers),
        statement.shock_table(answers.total, answers.notional, "before", "after"),
        *account.worth(answers),
        *account.notes(answers),
    )
    console.warn(answers.warnings)
    console.say(
        "", f"The orders are in {files['orders_file']}. For the bands, open {files['page']}"
    )
