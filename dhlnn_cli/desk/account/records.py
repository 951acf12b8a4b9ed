"""The answers for scripts, and the files that keep them."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from dhlnn_cli.atomic import atomic_file, make_folder, write_text
from dhlnn_cli.desk.account import statement
from dhlnn_cli.desk.account.answers import Answers
from dhlnn_cli.desk.contract import records
from dhlnn_cli.desk.contract.orders import is_basket, orders_of, write_basket
from dhlnn_cli.desk.settings import error_record
from dhlnn_cli.desk.table import hedge_file, write_hedge_table
from dhlnn_cli.errors import UserError

HELD_KEYS = ("price", "shares_held", "beta", "greeks")


def record(answers: Answers) -> dict[str, Any]:
    """Return plain values, as JSON holds them."""
    each = {name: records.record(one) for name, one in answers.counted.items()}
    if not answers.whole:
        return next(iter(each.values())) | {"warnings": answers.warnings}
    failed = {name: error_record(cause) for name, cause in answers.errors.items()}
    together = answers.together
    sentences = [one for one in statement.worth(answers) if isinstance(one, str)]
    return {
        "date": answers.moment,
        "orders": [order for one in answers.decisions.values() for order in orders_of(one)],
        **answers.total.record(),
        "underlyings": dict(
            sorted(({name: each[name] for name in answers.by_name} | failed).items())
        ),
        "other_shares": {
            name: {key: each[name][key] for key in HELD_KEYS} for name in answers.held
        },
        "together": together
        and {
            "underlyings": together.names,
            "risk_tolerance": together.risk_tolerance,
            "expected": {name: asdict(one) for name, one in together.expected.by_method.items()},
        },
        "notes": [*sentences, *statement.notes(answers)],
        "warnings": answers.warnings,
    }


@dataclass(frozen=True)
class Files:
    """The files under `out`. Only earlier ones of the same kind are ever replaced."""

    out: Path

    def __post_init__(self) -> None:
        if self.figure.exists() and not self.table.exists():
            raise UserError(
                f"{self.figure} exists and is not an earlier hedge figure. Choose another out."
            )

    @property
    def table(self) -> Path:
        return hedge_file(self.out)

    @property
    def figure(self) -> Path:
        return self.table.with_suffix(".png")

    def _beside(self, name: str) -> Path:
        """Where `out` names a table, the other files start with its name."""
        return self.table.with_name(f"{self.out.stem}_" * (self.table == self.out) + name)

    def write(self, answers: Answers) -> dict[str, str]:
        """Return the files by their kinds. A contract with no name gets no order and no page."""
        decisions, written = list(answers.decisions.values()), {}
        make_folder(self.table.parent)
        if not answers.whole:
            write_hedge_table(self.table, records.hedge_row(decisions[0]))
            with atomic_file(self.figure) as file:
                file.write(next(iter(answers.by_name.values())).figure or b"")
            written = {"table": self.table, "figure": self.figure}
        if answers.whole or decisions[0].situation.instrument.symbol:
            basket, page = self._beside("orders.csv"), self._beside("account.html")
            mark = statement.PAGE_MARK.encode()
            for path, is_ours in (
                (basket, is_basket),
                (page, lambda one: mark in one.read_bytes()),
            ):
                if path.exists() and not is_ours(path):
                    refusal = f"{path} exists and is not an earlier one of dhlnn's"
                    if answers.whole:
                        raise UserError(f"{refusal}. Choose another out.")
                    answers.own_warnings.append(f"{refusal}, so no orders are written.")
                    break
            else:
                write_basket(basket, decisions)
                write_text(page, statement.as_page(answers))
                written |= {"orders_file": basket, "page": page}
        return {kind: str(path) for kind, path in written.items()}
