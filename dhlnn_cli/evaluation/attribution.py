"""`eval.attribution` splits each method's PNL over all the test paths, and over its worst ones."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

import torch

from dhlnn_cli.evaluation.backtest import Contender
from dhlnn_cli.evaluation.breakdowns import Row
from dhlnn_cli.markets.paths import Paths
from dhlnn_cli.problem.attribution import PARTS, attribute

SAMPLES = {"all": 1.0, "worst tenth": 0.1}


@torch.inference_mode()
def attribution_rows(
    contenders: Mapping[str, Sequence[Contender]],
    chunks: Iterable[Paths],
    device: torch.device,
    volatility: float,
) -> list[Row]:
    """Each name has a contender for each fold, as in a backtest."""
    columns = defaultdict(list)
    for chunk in chunks:
        paths = chunk.to(device)
        exact = paths.double()
        for name, by_fold in contenders.items():
            one = by_fold[int(chunk.labels.get("fold", [0])[0])]
            columns[name].append(attribute(one.problem, exact, one.positions(paths).double()).cpu())
    rows: list[Row] = []
    for name, each in columns.items():
        parts = torch.cat(each, 1)
        worst_first = parts[-1].argsort()
        for sample, share in SAMPLES.items():
            means = parts[:, worst_first[: math.ceil(share * len(worst_first))]].mean(1).tolist()
            figures = dict(zip((*PARTS, "pnl"), means, strict=True))
            rows.append({"test_volatility": volatility, "method": name, "paths": sample, **figures})
    return rows
