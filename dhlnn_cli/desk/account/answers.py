"""The answer for an account has one for each underlying, or the reason why there is none."""

from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property

from dhlnn_cli.desk.contract.decision import Decision
from dhlnn_cli.desk.contract.expected_results import ExpectedResults
from dhlnn_cli.desk.contract.shocks import Sensitivity
from dhlnn_cli.desk.settings import for_name

NAMED = 8


def _few(names: list[str]) -> str:
    return ", ".join(names[:NAMED]) + f" and {len(names) - NAMED} more" * (len(names) > NAMED)


@dataclass(frozen=True)
class Answer:
    """`figure` is a PNG file of the band, if one was asked for."""

    decision: Decision
    figure: bytes | None = None


@dataclass(frozen=True)
class Together:
    """The `names` that were trained with the `index`, and what is `expected` of them all."""

    names: list[str]
    index: str
    risk_tolerance: float
    expected: ExpectedResults


@dataclass
class Answers:
    """`held` has the shares with no options on them. It is not `whole` for one underlying alone."""

    by_name: dict[str, Answer]
    whole: bool = True
    errors: dict[str, str] = field(default_factory=dict)
    held: dict[str, Decision] = field(default_factory=dict)
    together: Together | None = None
    notes: list[str] = field(default_factory=list)
    own_warnings: list[str] = field(default_factory=list)

    @property
    def decisions(self) -> dict[str, Decision]:
        return {name: one.decision for name, one in self.by_name.items()}

    @property
    def counted(self) -> dict[str, Decision]:
        return self.decisions | self.held

    @cached_property
    def total(self) -> Sensitivity:
        return Sensitivity.total([one.sensitivity for one in self.counted.values()])

    @property
    def notional(self) -> float:
        """The largest sets the decimals of all sums of money."""
        return max((one.situation.notional for one in self.counted.values()), default=1e5)

    @property
    def moment(self) -> str | None:
        return max((one.situation.today.moment for one in self.counted.values()), default=None)

    @property
    def warnings(self) -> list[str]:
        each = {
            name: one.trade_warnings if self.whole else one.warnings
            for name, one in self.counted.items()
        }
        return self.own_warnings + self.named(each)

    def named(self, messages: dict[str, list[str]]) -> list[str]:
        """Give each message once, after the names that it is of, unless it is of all."""
        if not self.whole:
            return [text for own in messages.values() for text in own]
        names = defaultdict(list)
        for name, own in messages.items():
            for text in own:
                names[text].append(name)
        return [
            text
            if len(of) == len(messages) > 1
            else f"{_few(of)}: {for_name(text, of[0]) if len(of) == 1 else text}"
            for text, of in names.items()
        ]
