"""Rules that cancel only part of the net greek, since an option is dear to trade."""

from abc import abstractmethod

from torch import Tensor

from dhlnn_cli.instruments.base import Tradable
from dhlnn_cli.instruments.response import ByGreek, Response
from dhlnn_cli.liabilities.base import GreekName
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.policy import RulePolicy
from dhlnn_cli.policies.trade_rules import Clamp, Orders, Thresholds, TradeRule
from dhlnn_cli.problem.exposure import Exposures
from dhlnn_cli.problem.problem import Problem


class PartialHedge(RulePolicy):
    """A hedge of one `greek` with the further hedges, by a rule that has one `number`.

    The stocks keep within `stock_width` shares of the delta that is left.
    """

    def __init__(
        self, problem: Problem, greek: GreekName, number: float, stock_width: float
    ) -> None:
        super().__init__(problem)
        self.greek, self.number, self.stock_width = greek, number, stock_width

    @abstractmethod
    def rule(self, hedge: Tradable, paths: Paths, amount: Tensor, whole: bool) -> TradeRule:
        """The `amount` would cancel the greek. Unless `whole`, positions need not be lots."""

    def _band(
        self, tradable: Tradable, paths: Paths, amount: Tensor, width: float, whole: bool
    ) -> Clamp:
        within = tradable.allowed if whole else tradable.limits.apply
        return Clamp(self.problem, tradable, paths, within(amount - width), within(amount + width))

    def rules(self, paths: Paths) -> list[TradeRule]:
        problem, rules = self.problem, dict[int, TradeRule]()
        exposures = Exposures.of(problem, paths, self.greek)

        def trade(at: int, response: Response, left: ByGreek) -> Tensor:
            one, amount = problem.tradables[at], exposures.amount(response, response.ratios, left)
            if not one.optional:
                rules[at] = self._band(one, paths, amount, self.stock_width, whole=True)
                return rules[at].positions
            if most := one.most(problem.liability):
                amount = amount.clamp(-most, most)
            lapses = response.lapses(
                lambda: self.rule(one, paths, amount, whole=False).respond, one.allowed
            )
            rules[at] = self.rule(one, paths, amount if lapses is None else amount + lapses, True)
            return rules[at].positions

        exposures.in_turns(trade)
        return [rules[at] for at in sorted(rules)]


class Fraction(PartialHedge):
    """A rule that cancels a share of the net greek on each step."""

    def rule(self, hedge: Tradable, paths: Paths, amount: Tensor, whole: bool) -> TradeRule:
        share = amount.new_full((1, 1), self.number).expand_as(amount)
        return Orders(self.problem, hedge, paths, Thresholds(amount, amount, amount, amount, share))


class GreekBand(PartialHedge):
    """A rule that keeps the net greek within that of so many units of the hedge."""

    def rule(self, hedge: Tradable, paths: Paths, amount: Tensor, whole: bool) -> TradeRule:
        return self._band(hedge, paths, amount, self.number, whole)
