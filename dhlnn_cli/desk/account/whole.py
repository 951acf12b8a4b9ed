"""Each underlying of an account is a task that can fail alone, unless they share an index."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from dhlnn_cli.data.symbols import root_key
from dhlnn_cli.desk.account.answers import Answer, Answers, Together
from dhlnn_cli.desk.account.last_dates import check_last_day, last_day
from dhlnn_cli.desk.account.together import JointHedge, shares_steps
from dhlnn_cli.desk.contract.beta import common_returns
from dhlnn_cli.desk.contract.decision import Decision, decision_for
from dhlnn_cli.desk.contract.expected_results import ExpectedResults
from dhlnn_cli.desk.contract.situation import Situation, Sources, assess
from dhlnn_cli.desk.history import PriceFile, series_named, with_keys
from dhlnn_cli.desk.legs.futures import product_of
from dhlnn_cli.desk.legs.positions import Names
from dhlnn_cli.desk.legs.questions import masked
from dhlnn_cli.desk.price_set import PriceSet
from dhlnn_cli.desk.settings import Settings, for_name
from dhlnn_cli.errors import TrainingDivergedError, UserError, first_few
from dhlnn_cli.markets.assets import MAX_ASSETS
from dhlnn_cli.training.hardware import cpu_threads

T = TypeVar("T")
RunAll = Callable[[list[Callable[[], Any]]], list[Any]]
"""It returns the result of each task, in their order."""
Draw = Callable[[Decision], bytes] | None
MAX_UNDERLYINGS, MAX_HELD = 100, 1000


def attempt(work: Callable[[], T]) -> T | str:
    """Return the cause in place of a result, so that one underlying never hides the others."""
    try:
        with cpu_threads(1):
            return work()
    except (UserError, TrainingDivergedError) as error:
        return str(error)
    except Exception as error:
        return f"It failed with {type(error).__name__}: {error}. Run it alone, with underlying."


def check_count(names: Names) -> None:
    for found, most, what in (
        (names.with_options, MAX_UNDERLYINGS, "options on"),
        (names.held, MAX_HELD, "shares alone of"),
    ):
        if len(found) > most:
            raise UserError(
                f"The book has {what} {len(found):,} underlyings, and may have {most:,}. Split"
                " it, or choose one with underlying."
            )


def file_for(prices: PriceSet, settings: Settings, name: str) -> PriceFile:
    terms = settings.keys_for(name)[0]
    by_name = settings.values.get("tickers", {}).keys() - {None}
    return prices.file_of(name, terms if by_name else with_keys(terms, tickers=()))


@dataclass
class WholeAccount:
    names: Names
    settings: Settings
    sources: Sources
    draw: Draw

    def __post_init__(self) -> None:
        names, terms = self.names, self.settings.shared
        check_count(names)
        self.index = self._index_name() if terms.index_cost is not None else None
        self.traded = list(dict.fromkeys(filter(None, [*names.with_options, self.index])))
        if len(self.traded) > MAX_ASSETS and self.index:
            raise UserError(
                f"index_cost trains at most {MAX_ASSETS} underlyings together, the index among"
                f" them, and these are {len(self.traded)}. Remove it, or split the book."
            )
        if len(names.with_options) > 1:
            self.settings = self.settings.for_several(self.traded)
        elif self.index:
            self.settings = self.settings.only_for(names.with_options[0], self.index)
        if self.index:
            self.settings = self.settings.with_value("cost", self.index, terms.index_cost)
        series = self.sources.prices.series(terms)
        priced = [*self.traded, *(one.name for one in series)]
        plain = {name: one for name, one in names.plain.items() if name != self.index}
        self.sources = replace(self.sources, priced=frozenset(map(root_key, priced)), read=plain)
        # Here, so that the prices are read once and not by each worker.
        every = dict.fromkeys([*self.traded, *names.held])
        self.files = {
            name: attempt(partial(file_for, self.sources.prices, self.settings, name))
            for name in every
        }
        read = [one.whole for one in self.files.values() if isinstance(one, PriceFile)]
        self.last_day = last_day(series or read)

    def _index_name(self) -> str:
        """Return the book's own name for it, if the book holds it."""
        assert self.sources.index is not None
        series = self.sources.index.whole
        own = (
            one for one in self.names.with_options + self.names.held if series_named(one, [series])
        )
        return next(own, str(self.settings.shared.index))

    def _situation(self, name: str) -> Situation:
        if isinstance(file := self.files[name], str):
            raise UserError(file)
        terms = self.settings.with_value("underlying", None, name).keys_for(name)[0]
        warnings = check_last_day(file.whole, self.last_day, bool(terms.price))
        situation = assess(file, terms, self.sources)
        situation.today.warnings.extend(warnings)
        return situation

    def _finished(self, decision: Decision) -> Answer:
        """All that takes time is worked out here, in the worker."""
        _ = decision.sensitivity, decision.warnings
        return Answer(decision, self.draw(decision) if self.draw and decision.method else None)

    def _alone(self, name: str) -> Answer:
        return self._finished(decision_for(self._situation(name), self.settings.keys_for(name)[1]))

    def _jointly(self, joint: JointHedge) -> tuple[list[Answer], ExpectedResults]:
        decisions, expected = joint.decide()
        return list(map(self._finished, decisions)), expected

    def _group(self, answers: Answers) -> dict[str, Situation]:
        """Return those that can be trained with the index, which comes last."""
        if not self.index:
            return {}
        found = {name: attempt(partial(self._situation, name)) for name in self.traded}
        if isinstance(index := found.pop(self.index), str):
            answers.errors[self.index] = index
            return {}
        if index.instrument.kind == "index":
            answers.errors[self.index] = index.instrument.notes[0]
            return {}
        hedged = {
            name: one
            for name, one in found.items()
            if isinstance(one, Situation) and one.traded and one.legs
        }
        # One of them sets the steps: the one whose days suit the most others, and the index.
        longest = max(
            (one for one in (*hedged.values(), index) if shares_steps(index, one)),
            key=lambda one: sum(shares_steps(other, one) for other in hedged.values()),
        )

        def joins(name: str, one: Situation) -> bool:
            (own, own_model), (shared, model) = map(self.settings.keys_for, (name, None))
            alike = (own.risk_tolerance, own.threshold) == (shared.risk_tolerance, shared.threshold)
            returns = attempt(partial(common_returns, [one.today.file, index.today.file]))
            return (
                alike
                and own_model == model
                and shares_steps(one, longest)
                and not isinstance(returns, str)
            )

        group = {name: one for name, one in hedged.items() if joins(name, one)}
        is_skipped = root_key(self.index) in map(root_key, index.terms.skip)
        if is_skipped or not (group and joins(self.index, index)):
            group = {}
        if alone := [name for name in hedged if name not in group]:
            answers.own_warnings.append(
                f"Hedged without the index: {', '.join(alone)}. To be trained together, they"
                " and the index need common dates, the same days ahead, and one method and"
                " risk_tolerance."
            )
        return group and group | {self.index: replace(index, traded=True)}

    def answers(self, run_all: RunAll) -> Answers:
        answers = Answers({}, notes=list(self.names.notes))
        group = self._group(answers)
        found = self._together(group, answers, run_all) if group else {}
        alone = [name for name in self.files if name not in (*found, *answers.errors)]
        results = run_all([partial(attempt, partial(self._alone, name)) for name in alone])
        found |= dict(zip(alone, results, strict=True)) | answers.errors
        kindred = _claim_kindred(found)
        for name in self.traded:
            if isinstance(one := found[name], str):
                answers.errors[name] = for_name(one, name)
            else:
                answers.by_name[name] = one
        if not answers.by_name and len(causes := {str(found[one]) for one in self.traded}) == 1:
            raise UserError(causes.pop())
        held = [one for one in self.names.held if one not in self.traded]
        self._count({one: found[one] for one in held if product_of(one) not in kindred}, answers)
        return answers

    def _together(
        self, group: dict[str, Situation], answers: Answers, run_all: RunAll
    ) -> dict[str, Answer | str]:
        """If that fails, it is the index's error, and the others are left to be hedged alone."""
        joint = JointHedge(list(group.values()), self.settings.keys_for(None)[1])
        tasks = (partial(self._jointly, joint), joint.without_index)
        results = run_all([partial(attempt, task) for task in tasks])
        if failure := next((one for one in results if isinstance(one, str)), None):
            return {str(self.index): failure}
        (each, expected), baseline = results
        answers.together = Together(
            list(group), str(self.index), joint.risk_tolerance, expected.beside(baseline)
        )
        return dict(zip(group, each, strict=True))

    def _count(self, held: dict[str, Answer | str], answers: Answers) -> None:
        """Add the shares with no options to the totals, and warn of what those lack."""
        uncounted = []
        for name, one in held.items():
            if isinstance(one, Answer):
                answers.held[name] = one.decision
            else:
                cause = "there are no prices of it." if isinstance(self.files[name], str) else one
                shown = masked(name)
                uncounted.append(f"The totals leave out {shown}: {for_name(cause, shown)}")
        answers.own_warnings += first_few(uncounted)
        if answers.errors:
            answers.own_warnings.append(f"The totals leave out {', '.join(answers.errors)}.")
        currencies = {one.situation.instrument.currency for one in answers.counted.values()}
        if len(currencies) > 1:
            answers.own_warnings.append(
                f"The totals add sums in {' and '.join(sorted(currencies))}, unconverted."
            )


def _claim_kindred(found: dict[str, Answer | str]) -> set[str]:
    """Return the products that hedge an index. Two answers that count the same one both fail."""
    owners: dict[str, list[str]] = {}
    for name, one in found.items():
        for kin in one.decision.situation.instrument.kindred if isinstance(one, Answer) else ():
            owners.setdefault(kin, []).append(name)
    for kin, names in owners.items():
        for name in names if len(names) > 1 else ():
            found[name] = (
                f"{kin.upper()} would count as the hedge of both {names[0]} and {names[1]}. Give"
                " instrument for one of them alone."
            )
    return set(owners)
