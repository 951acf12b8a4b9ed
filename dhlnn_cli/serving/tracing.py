"""A band's step becomes a graph of plain operations, which PyTorch or ONNX can keep and run."""

import io
import logging
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from operator import attrgetter
from typing import Any

import numpy as np
import torch
from torch import Tensor

from dhlnn_cli.errors import UserError
from dhlnn_cli.policies.lattice import Lattice
from dhlnn_cli.policies.network_band import NetworkBand
from dhlnn_cli.serving.step import OUTPUTS, Step

OPSET = 20
Runner = Callable[[Sequence[np.ndarray]], Sequence[np.ndarray]]


class BandModule(torch.nn.Module):
    """On a lattice the network's outputs are the same for any points, so only those are kept."""

    def __init__(self, step: Step, sample: Sequence[Tensor]) -> None:
        super().__init__()
        assert isinstance(step.policy, NetworkBand)
        self.step, self.policy = step, step.policy
        paths, _ = step.paths(dict(zip(step.names, sample, strict=True)))
        policy = self.policy
        (nodes,) = policy.bands(paths).nodes
        fixed = isinstance(nodes, Lattice)
        self.outputs = policy.architecture.evaluate(policy.weights, nodes.inputs) if fixed else None

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        """A bad input gives NaN, which the clamps and lookups on the way would hide."""
        given = dict(zip(self.step.names, inputs, strict=True))
        sound = (given["price"] > 0) & (given["volatility"] > 0)
        for one in inputs:
            sound = sound & (one.abs() < math.inf)
        outputs = self._decide({name: one.where(sound, 1.0) for name, one in given.items()})
        return tuple(one.where(sound, math.nan) for one in outputs)

    def _decide(self, given: dict[str, Tensor]) -> tuple[Tensor, ...]:
        policy = self.policy
        paths, step = self.step.paths(given)
        held = (0, given["held"][None])  # which spares it the way along the paths
        bands = policy.bands(paths, held)
        if (outputs := self.outputs) is None:
            outputs = policy.architecture.evaluate(policy.weights, bands.nodes[0].inputs)
        (turn,) = bands.forward(outputs, training=False)
        return self.step.by_rule(turn.rule, step, given["held"])


@contextmanager
def _quietly() -> Iterator[None]:
    """The exporters report on their own work, which is no concern of a user's."""
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(logging.NOTSET)


def _traced(step: Step, sample: Sequence[Tensor]) -> torch.export.ExportedProgram:
    """Whatever no input changes is worked out here, and what no output needs is dropped."""
    module, inputs = BandModule(step, sample), tuple(sample)
    module(*inputs)  # so that every table is worked out and kept before the trace
    shapes = ({0: torch.export.Dim("points")},) * len(inputs)
    whole = torch.export.export(module, inputs, dynamic_shapes=(shapes,))
    folded = _folded(whole.run_decompositions({}).module(check_guards=False))
    program = torch.export.export(folded, inputs, dynamic_shapes=shapes)
    for node in program.graph.nodes:
        node.meta.pop("stack_trace", None)  # which names this computer's folders
    return program


def _folded(module: torch.fx.GraphModule) -> torch.fx.GraphModule:
    graph, known = module.graph, dict[torch.fx.Node, Any]()
    for node in list(graph.nodes):
        if node.target is torch.ops.aten._assert_tensor_metadata.default:
            graph.erase_node(node)
        elif node.op == "get_attr":
            known[node] = attrgetter(node.target)(module)
        elif node.op == "call_function" and all(one in known for one in node.all_input_nodes):
            arguments, options = torch.fx.map_arg((node.args, node.kwargs), known.__getitem__)
            known[node] = node.target(*arguments, **options)
    for node, value in known.items():
        if isinstance(value, Tensor) and not all(one in known for one in node.users):
            module.register_buffer(
                name := f"folded_{node.name}", value.detach().contiguous().clone()
            )
            with graph.inserting_before(node):
                node.replace_all_uses_with(graph.get_attr(name))
    graph.eliminate_dead_code()
    return torch.fx.GraphModule(module, graph)


def as_pt2(step: Step, sample: Sequence[Tensor]) -> tuple[bytes, Runner]:
    """Return the file, and a function that runs what can be read back from that."""
    with _quietly():
        torch.export.save(_traced(step, sample), file := io.BytesIO())
        module = torch.export.load(io.BytesIO(file.getvalue())).module()
    return file.getvalue(), lambda inputs: [x.numpy() for x in module(*map(torch.tensor, inputs))]


@cache
def _tail_series() -> list[float]:
    """Expand log(erfc(z) exp(z²) / t) / (t - 1) in the powers of 2 t - 1, for t = 2 / (2 + z)."""
    from scipy.special import erfcx

    def quotient(place: np.ndarray) -> np.ndarray:
        t = (place + 1) / 2
        return np.log(erfcx(2 / t - 2) / t) / (t - 1)

    series = np.polynomial.Chebyshev.interpolate(quotient, 12)
    return [float(one) for one in np.polynomial.chebyshev.cheb2poly(series.coef)]


def _log_tail(z: Tensor) -> Tensor:
    """Return log erfc(z) for z >= 0, to about 1e-7.

    The exporter rounds constants to float32. In this form that leaves no step at zero, which the
    differences of a delta would magnify.
    """
    t, (*lower, highest) = 2 / (2 + z), _tail_series()
    place, series = 2 * t - 1, torch.full_like(t, highest)
    for one in reversed(lower):
        series = series * place + one
    return series * (t - 1) - z * z + t.log()


def _erfc(x: Tensor) -> Tensor:
    if x.dtype == torch.float32:
        return 1 - x.erf()
    tail = _log_tail(x.abs()).exp()
    return torch.where(x < 0, 2 - tail, tail)


def _log_ndtr(x: Tensor) -> Tensor:
    tail = _log_tail(x.abs() * 0.5**0.5)
    return torch.where(x < 0, tail, (2 - tail.exp()).log()) + np.log(0.5)


def as_onnx(step: Step, sample: Sequence[Tensor]) -> tuple[bytes, Runner]:
    try:
        import onnxruntime
        import onnxscript  # noqa: F401

        contents = _onnx_graph(step, sample)  # PyTorch may import a part that an old one lacks
    except ImportError as error:
        raise UserError(
            f"An .onnx file needs three more libraries, in recent versions ({error}). Run pip"
            " install --upgrade 'dhlnn[onnx]' onnxscript, or write a .pt2."
        ) from None
    session = onnxruntime.InferenceSession(contents, providers=["CPUExecutionProvider"])
    return contents, lambda inputs: session.run(None, dict(zip(step.names, inputs, strict=True)))


def _onnx_graph(step: Step, sample: Sequence[Tensor]) -> bytes:
    """ONNX has no normal tail, and its runtime no erf in float64, so those are spelt out."""
    aten = torch.ops.aten
    spelt_out: dict[Any, Callable[..., Tensor]] = {
        aten.erfc.default: _erfc,
        aten.special_log_ndtr.default: _log_ndtr,
        aten.take.default: lambda values, points: values.flatten().index_select(0, points),
    }
    with _quietly():
        program = _traced(step, sample).run_decompositions(spelt_out)
        exported = torch.onnx.export(
            program,
            input_names=step.names,
            output_names=OUTPUTS,
            opset_version=OPSET,
            verbose=False,
        )
        assert exported is not None
        for node in exported.model.graph:
            node.metadata_props.clear()
        return bytes(exported.model_proto.SerializeToString())
