"""An account's answers in words and tables, for the terminal and for the page."""

from dhlnn_cli.desk.account.answers import Answers
from dhlnn_cli.desk.contract import statement
from dhlnn_cli.desk.contract.decision import Decision
from dhlnn_cli.desk.contract.orders import orders_table
from dhlnn_cli.reports import page
from dhlnn_cli.reports.tables import TextTable

Part = TextTable | str
PAGE_MARK = "<!-- dhlnn hedge -->"


def orders(answers: Answers) -> list[Part]:
    table = orders_table(list(answers.decisions.values()))
    parts: list[Part] = [table if table.rows else "No orders."]
    if answers.errors:
        parts.append(f"No answer, and so no order, for {', '.join(answers.errors)}.")
    return parts


def errors(answers: Answers) -> list[str]:
    return [f"{name}: {cause}" for name, cause in answers.errors.items()]


def _line(name: str, decision: Decision) -> list[str]:
    situation = decision.situation
    band = " to ".join(map(situation.in_shares, decision.band or ()))
    trade = f"{decision.trade:+,.10g}" if decision.trade else "none"
    return [
        name + f" in {situation.instrument.symbol}" * bool(situation.terms.instrument),
        f"{situation.today.price:,.7g}",
        f"{situation.volatility:.0%}" if situation.legs else "",
        f"{situation.shares / situation.instrument.size:z,.10g}",
        situation.in_shares(decision.delta) if situation.legs else "",
        band,
        trade if situation.traded else "not traded",
    ]


def positions_table(answers: Answers) -> TextTable:
    rows = [_line(name, one) for name, one in answers.counted.items()]
    rows += [[name, *[""] * 5, "failed"] for name in answers.errors]
    title = "Shares of each underlying" + f" on {answers.moment}" * bool(answers.moment)
    return TextTable(title, ["", "price", "vol", "held", "delta hedge", "band", "trade"], rows)


def greeks_table(answers: Answers) -> TextTable:
    rows = {name: one.sensitivity for name, one in answers.counted.items()}
    return statement.greeks_table(rows | {"in all": answers.total}, answers.notional)


def worth(answers: Answers) -> list[Part]:
    """Say what the bands are worth, and what trading the index adds to that."""
    results, notional = [one.expected for one in answers.decisions.values()], answers.notional
    if not (together := answers.together):
        return list(statement.worth(results, notional))
    expected = together.expected
    own = next(one for name, one in expected.by_method.items() if name != "without_index")
    saved = expected.by_method["without_index"].entropic_loss - own.entropic_loss
    counted = any(statement.pays_fees(one.situation) for one in answers.decisions.values())
    return [
        statement.results_table(expected, notional, counted),
        statement.ENTROPIC,
        f"{', '.join(together.names)} are trained together, at a risk tolerance of"
        f" {statement.money(together.risk_tolerance, notional)}. Hedging with"
        f" {together.index} is expected to {'save' if saved >= 0 else 'add'}"
        f" {statement.money(abs(saved), notional)} in entropic loss.",
        *statement.worth([*results, expected], notional),
    ]


def notes(answers: Answers) -> list[str]:
    each = {
        name: [
            *[f"{statement.rates_and_costs(one.situation)}."] * bool(one.situation.legs),
            *one.situation.position_notes,
            *one.notes,
            *statement.why_outside(one),
        ]
        for name, one in answers.decisions.items()
    }
    styles = {one.situation.terms.exercise for one in answers.decisions.values() if one.method}
    general = [statement.EXERCISE["european"]] * ("european" in styles)
    return [*answers.named(each), *answers.notes, *general]


def details(decision: Decision) -> list[Part]:
    """Return one underlying's legs, and what its hedge is expected to cost and risk."""
    situation, expected = decision.situation, decision.expected
    parts: list[Part] = [statement.position_table(decision)] if situation.legs else []
    if expected.by_method:
        table = statement.results_table(
            expected, situation.notional, statement.pays_fees(situation)
        )
        parts += [table, statement.ENTROPIC, *statement.worth([expected], situation.notional)]
    return parts


def _html(parts: list[Part]) -> list[str]:
    return [one.html() if isinstance(one, TextTable) else page.paragraph(one) for one in parts]


def as_page(answers: Answers) -> str:
    shocks = [
        statement.shock_table(answers.total, answers.notional, when) for when in ("before", "after")
    ]
    sections = [
        PAGE_MARK,
        *_html(orders(answers)),
        page.listing("Errors", errors(answers)),
        page.listing("Warnings", answers.warnings),
        *_html([positions_table(answers), greeks_table(answers), *shocks, *worth(answers)]),
        page.listing("Notes", notes(answers)),
    ]
    for name, answer in answers.by_name.items():
        decision = answer.decision
        assumed = _html([*details(decision), *statement.assumptions(decision), *decision.warnings])
        sections += [
            page.heading(name),
            page.answer(statement.instruction(decision)),
            page.paragraph(" ".join(statement.guidance(decision))),
            "" if answer.figure is None else page.figure(answer.figure, f"The band of {name}."),
            page.folded(f"The legs of {name}, and what was assumed", assumed),
        ]
    return page.page("The account" + f" on {answers.moment}" * bool(answers.moment), sections)
