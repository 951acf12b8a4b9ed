"""pfhedge's hedgers and ours behind one interface, on the default cell."""

import torch
from pfhedge.instruments import BrownianStock, EuropeanOption
from pfhedge.nn import BlackScholes, Clamp, EntropicRiskMeasure, Hedger, MultiLayerPerceptron

from dhlnn_cli.devices import CPU
from dhlnn_cli.training.draws import EpochPaths
from dhlnn_cli.training.experiment import Experiment
from dhlnn_cli.training.hardware import computing_on
from dhlnn_cli.training.loop import next_epoch, untrained

CELL = Experiment()


class Ours:
    def __init__(
        self, seed, method, epochs=50, paths=10_000, steps=30, threads=1, ahead=False, **policy
    ):
        config = CELL.to_config() | {"method": {"name": method}, "seed": seed}
        config["policy"] |= policy
        config["train"] |= {"epochs": epochs, "paths": paths, "threads": threads}
        config["option"]["steps"] = steps
        experiment = Experiment.from_config(config)
        source = experiment.market.open(steps)
        self.epochs, self.model = epochs, untrained(experiment, source)
        self.paths = EpochPaths(experiment, source, CPU, self.model.regime)
        if ahead:  # as in a run that has a core to spare
            self.paths.__enter__()

    def train_epoch(self):
        with computing_on(CPU):
            self.model = next_epoch(self.model, self.paths)

    def positions(self, paths):
        return self.model.policy().positions(paths)


class PeerBand(torch.nn.Module):
    """The no-transaction band of Imaki et al., from pfhedge's parts."""

    def __init__(self, option):
        super().__init__()
        self.delta, self.clamp = BlackScholes(option), Clamp()
        self.widths = MultiLayerPerceptron(3, 2, n_layers=4, n_units=64)

    def forward(self, features):
        market, held = features[..., :-1], features[..., -1:]
        below, above = torch.nn.functional.leaky_relu(self.widths(market)).chunk(2, -1)
        delta = self.delta(market)
        return self.clamp(held, min=delta - below, max=delta + above)


class Peer:
    """`Hedger.fit` without its validation pass. An epoch is 10,000 paths in `updates` batches."""

    def __init__(self, seed, network, epochs=100, updates=1):
        torch.manual_seed(seed)
        stock = BrownianStock(sigma=CELL.market.volatility, cost=CELL.cost, dt=1 / 365)
        self.option = EuropeanOption(stock, maturity=CELL.option.steps / 365)
        if network == "band":
            model = PeerBand(self.option)
        else:
            model = MultiLayerPerceptron(4, 1, n_layers=4, n_units=64)
        inputs = ["log_moneyness", "time_to_maturity", "volatility", "prev_hedge"]
        self.hedger = Hedger(model, inputs, criterion=EntropicRiskMeasure(CELL.risk.aversion))
        self.optimizer = torch.optim.Adam(self.hedger.parameters())
        self.epochs, self.updates = epochs, updates

    def train_epoch(self):
        self.hedger.fit(
            self.option,
            n_epochs=self.updates,
            n_paths=CELL.train.paths // self.updates,
            optimizer=self.optimizer,
            verbose=False,
            validation=False,
        )
        assert self.option.underlier.spot.shape[1] == CELL.option.steps + 1

    @torch.no_grad()
    def positions(self, paths):
        self.option.underlier.register_buffer("spot", paths.prices.T.contiguous())
        return self.hedger.compute_hedge(self.option)[:, 0, :-1].T


PEER = "pfhedge band"
CONTENDERS = {
    PEER: lambda seed: Peer(seed, "band"),
    "pfhedge band, 10 batches": lambda seed: Peer(seed, "band", updates=10),
    "pfhedge MLP": lambda seed: Peer(seed, "mlp"),
    "pfhedge MLP, 10 batches": lambda seed: Peer(seed, "mlp", updates=10),
    "dhmlp": lambda seed: Ours(seed, "dhmlp"),
    "dhntb, at every point": lambda seed: Ours(seed, "dhntb", lattice=False, threads=None),
    "dhntb": lambda seed: Ours(seed, "dhntb"),
    "dhlnn_paper": lambda seed: Ours(seed, "dhlnn_paper"),
    "dhlnn, on one core": lambda seed: Ours(seed, "dhlnn"),
    "dhlnn": lambda seed: Ours(seed, "dhlnn", ahead=True),
}
