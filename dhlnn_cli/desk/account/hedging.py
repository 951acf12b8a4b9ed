"""A command is about one underlying or about a whole account, as its book and its keys show."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from dhlnn_cli.desk.account.answers import Answer, Answers
from dhlnn_cli.desk.account.last_dates import last_day
from dhlnn_cli.desk.account.whole import Draw, RunAll, WholeAccount
from dhlnn_cli.desk.contract.decision import decide
from dhlnn_cli.desk.contract.holding import known_of, opened_book
from dhlnn_cli.desk.contract.situation import Sources
from dhlnn_cli.desk.history import PriceFile
from dhlnn_cli.desk.legs.positions import Names
from dhlnn_cli.desk.legs.questions import Known
from dhlnn_cli.desk.legs.reader import read_names
from dhlnn_cli.desk.legs.sections import BookFile
from dhlnn_cli.desk.price_set import PriceSet
from dhlnn_cli.desk.settings import Settings
from dhlnn_cli.errors import UserError


def one_by_one(tasks: list[Callable[[], Any]]) -> list[Any]:
    return [task() for task in tasks]


def hedge(path: Path, settings: Settings, draw: Draw, run_all: RunAll = one_by_one) -> Answers:
    prices = PriceSet(path)
    with opened_book(settings.shared) as book:
        names = _names(book, settings, prices)
        settings = settings.among(names.with_options)
        terms, held = settings.shared, names.with_options + names.held
        series = prices.series(terms) if settings.named or terms.skip or len(held) > 1 else []
        warnings = settings.check_names(
            [*held, *filter(None, [terms.index])], [one.name for one in series]
        )
        chosen = [terms.underlying] if terms.underlying else names.with_options
        # One series with another name may be that of any of them.
        unnamed = len(series) == 1 and not any(prices.find(name, terms) for name in chosen)
        if terms.index_cost is None and (len(chosen) < 2 or (unnamed and not settings.named)):
            name = chosen[0] if len(chosen) == 1 else None
            decision = decide(path, *settings.keys_for(name), name, book)
            answer = Answer(decision, draw and draw(decision))
            label = decision.situation.holding.underlying or decision.situation.instrument.symbol
            return Answers({label: answer}, whole=False, own_warnings=warnings)
        if not (book and chosen):
            raise UserError("index_cost needs a book that names its underlyings. Give book=FILE.")
        if terms.underlying:
            names = Names(chosen)
        sources = Sources(prices, book, prices.index_of(terms))
        answers = WholeAccount(names, settings, sources, draw).answers(run_all)
    answers.own_warnings[:0] = warnings
    return answers


def _names(book: BookFile | None, settings: Settings, prices: PriceSet) -> Names:
    """The book is read for them only if they matter."""
    terms = settings.shared
    if not book or (terms.underlying and not (settings.named or terms.skip or terms.tickers)):
        return Names([terms.underlying] if terms.underlying else [])
    return read_names(book, known_at_end(settings, prices))


def known_at_end(settings: Settings, prices: PriceSet) -> Known:
    """Return what a reader knows on the last day of the prices, before any name is chosen."""
    terms = settings.shared
    series = prices.series(terms)
    if not series and prices.path.is_file():
        with suppress(UserError):  # then the keys have chosen one, which can be read
            series = [PriceFile.read(prices.path, terms).whole]
    day, price = last_day(series), series[0].prices[-1] if series else 0
    return known_of(terms, np.datetime64("today") if day is None else day, max(price, 1e-9))
