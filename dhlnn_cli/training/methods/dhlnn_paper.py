"""Algorithm 1 as printed, with frozen risk weights and a quadratic cost in the inner loop."""

from dataclasses import replace
from typing import Annotated, ClassVar

from pydantic import Field
from torch import Tensor

from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.policies.bands import positions_of
from dhlnn_cli.policies.network_band import NetworkBand
from dhlnn_cli.problem.account import trades_of
from dhlnn_cli.schema import Count, settings
from dhlnn_cli.training.adam import Adam
from dhlnn_cli.training.losses import LossName
from dhlnn_cli.training.methods.base import Context, LearningRate
from dhlnn_cli.training.methods.dhlnn import NestedMethod


@settings
class PaperDHLNN(NestedMethod):
    """The nested loop whose inner steps descend -sum p V along the paths, with the cost c P
    trade²."""

    name: ClassVar[str] = "dhlnn_paper"
    auto_loss: ClassVar[LossName] = "final"
    inner_steps: Annotated[Count, Field(le=10_000)] = 5
    learning_rate: LearningRate = 1e-3

    def policy(self, context: Context, weights: Tensor) -> NetworkBand:
        """The paper's band follows no formula to other volatilities."""
        return super().policy(replace(context, shape=replace(context.shape, carry=False)), weights)

    def train_epoch(
        self, context: Context, weights: Tensor, adam: Adam, paths: Paths, epoch: int, epochs: int
    ) -> tuple[Tensor, Tensor]:
        bands, network = self.policy(context, weights).linearise(paths)
        objective = context.objective(paths, positions_of(bands.forward(network.outputs)))

        def gradient_at(moved: Tensor) -> Tensor:
            turns = bands.forward(network.outputs + moved)
            trades = trades_of(context.problem, paths, positions_of(turns))
            return bands.vjp(turns, objective, trades=trades)[0]

        rate = self.rate(context)
        change = self.inner_loop(self.architecture(context), network, adam, gradient_at, rate)
        return weights + change, objective.loss
