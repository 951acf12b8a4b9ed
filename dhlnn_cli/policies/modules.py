"""A user's `torch.nn.Module` on one flat weight vector, with the derivatives of `network`.

The vector holds the parameters that train, and then a gain and an offset for each output. Whatever
else the module has is built from a fixed seed, so that a checkpoint need not hold it.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel

from dhlnn_cli.errors import plugin_code
from dhlnn_cli.plugins.part import PluginPart

CHUNK_POINTS = 30_000  # steps times paths in one call: larger arrays fall out of the cache
KEPT_POINTS = 600_000  # beyond these, a pass is run again rather than kept for its gradient
SAMPLE_PATHS = 32
INPUT_REACH = 4.0  # on [-1, 1], a layer as PyTorch starts it is nearly linear, and slow to bend
FIRST_SPREAD = 0.2  # of an output around its start: with more, the first band is crossed
NARROW = 24  # inputs to a layer


@contextmanager
def _differentiable(twice: bool = False) -> Iterator[None]:
    """Turn autograd on, without the fused recurrent and attention kernels, which have no second
    derivative."""
    backends = torch.backends
    before = backends.mkldnn.enabled, backends.cudnn.enabled
    # cuDNN cannot go backwards at all through a recurrent layer that is not in training mode.
    backends.mkldnn.enabled, backends.cudnn.enabled = before[0] and not twice, False  # type: ignore[assignment]
    try:
        with torch.inference_mode(False), torch.enable_grad():
            if twice:
                with sdpa_kernel(SDPBackend.MATH):
                    yield
            else:
                yield
    finally:
        backends.mkldnn.enabled, backends.cudnn.enabled = before


def built(plugin: PluginPart, inputs: int, outputs: int, steps: int, seed: int) -> nn.Module:
    """Build it in evaluation mode, since a linearisation needs a function of the weights alone."""
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.device("cpu"):
        torch.default_generator.manual_seed(seed)
        module = plugin(inputs, outputs)
        if not isinstance(module, nn.Module):
            raise plugin.fault(f"gives {type(module).__name__}. Return a torch.nn.Module.")
        with plugin_code(f"The {plugin}"), torch.no_grad():
            module.float().eval()(torch.zeros(steps, 2, inputs))  # lazy layers take their shapes
    return module


@lru_cache(maxsize=8)
def _template(
    plugin: PluginPart,
    code: object,
    sizes: tuple[int, int, int],
    dtype: torch.dtype,
    device: torch.device,
) -> nn.Module:
    """Return a cached module. `code` keeps a function that was defined again from meeting its old
    one."""
    with torch.inference_mode(False):
        return built(plugin, *sizes, seed=0).to(device, dtype)


def _trained(module: nn.Module) -> dict[str, Tensor]:
    return {name: one for name, one in module.named_parameters() if one.requires_grad}


def _unit(parameter: Tensor) -> float:
    """Return a parameter's scale. Adam moves every weight alike, so a wide layer's count for
    less."""
    return min(NARROW / parameter[0].numel(), 1) if parameter.dim() > 1 else 1


class ModuleNetwork:
    def __init__(self, plugin: PluginPart, inputs: int, outputs: int, steps: int) -> None:
        self.plugin, self.outputs, self.steps = plugin, outputs, steps
        self.sizes = (inputs, outputs, steps)

    def layers(self, weights: Tensor) -> list[Tensor]:
        return [weights]

    def initial_weights(
        self, generator: torch.Generator, sample: Tensor, outputs: list[float]
    ) -> Tensor:
        """Return the module's weights, with the gains and offsets that keep it near `outputs`."""
        trainable = _trained(built(self.plugin, *self.sizes, generator.initial_seed()))
        if not trainable:
            raise self.plugin.fault("has no parameter to train. Give it a layer.")
        parts = [one.detach().flatten() / _unit(one) for one in trainable.values()]
        weights = torch.cat([*parts, sample.new_ones(self.outputs), sample.new_zeros(self.outputs)])
        picks = torch.arange(self.steps * SAMPLE_PATHS, device="cpu") % sample.shape[1]
        found = self.evaluate(weights, sample[:, picks])
        gains = (FIRST_SPREAD / found.std(1)).clamp_max(1)
        return torch.cat([*parts, gains, weights.new_tensor(outputs) - gains * found.mean(1)])

    def evaluate(self, weights: Tensor, inputs: Tensor) -> Tensor:
        """Go from [inputs, steps * n_paths] to [outputs, ...], in the weights' precision."""
        with (
            _differentiable(),
            torch.set_grad_enabled(inputs.requires_grad or weights.requires_grad),
        ):
            weights = weights.to(inputs.device, copy=True)
            passes = map(self.function(weights), self.chunks(self.by_path(inputs), weights.dtype))
            return _flat(list(passes)).to(inputs)

    def linearise(self, weights: Tensor, inputs: Tensor) -> "ModuleLinearisation":
        return ModuleLinearisation(self, weights.to(inputs.device), inputs)

    def by_path(self, values: Tensor) -> Tensor:
        """Go from [k, steps * n_paths] to [steps, n_paths, k]."""
        return values.view(len(values), self.steps, -1).permute(1, 2, 0)

    def chunks(self, by_path: Tensor, dtype: torch.dtype) -> Iterator[Tensor]:
        for chunk in by_path.split(max(CHUNK_POINTS // self.steps, 1), 1):
            yield chunk.to(dtype, copy=True, memory_format=torch.contiguous_format)

    def function(self, weights: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the map from [steps, n_paths, inputs] to [steps, n_paths, outputs]."""
        plugin = self.plugin
        module = _template(plugin, plugin.code, self.sizes, weights.dtype, weights.device)
        shapes = _trained(module)
        sizes = [one.numel() for one in shapes.values()]
        *parts, gains, offsets = weights.split([*sizes, self.outputs, self.outputs])
        pairs = zip(shapes.items(), parts, strict=True)
        named = {name: part.view_as(one) * _unit(one) for (name, one), part in pairs}

        def run(inputs: Tensor) -> Tensor:
            with plugin_code(f"The {plugin}"):
                outputs = torch.func.functional_call(module, named, INPUT_REACH * inputs)
            shape = (*inputs.shape[:2], self.outputs)
            if not isinstance(outputs, Tensor) or outputs.shape != shape:
                plugin.array(outputs, inputs, {"[steps, n_paths, outputs]": shape}, "outputs")
            return torch.addcmul(offsets, gains, outputs.to(gains))

        return run


def _flat(chunks: Sequence[Tensor]) -> Tensor:
    return torch.cat([chunk.permute(2, 0, 1) for chunk in chunks], 2).flatten(1)


def _dot(first: list[Tensor], second: list[Tensor]) -> Tensor:
    """Return an inner product to differentiate, since `grad_outputs` would spend a second importing
    SymPy."""
    return torch.stack(
        [(one * other).sum() for one, other in zip(first, second, strict=True)]
    ).sum()


class ModuleLinearisation:
    """A module's outputs [outputs, steps * n_paths], and their Jacobian J in the weights."""

    def __init__(self, network: ModuleNetwork, weights: Tensor, inputs: Tensor) -> None:
        self.network, self.like, self.by_path = network, inputs, network.by_path(inputs)
        self._twice, self._transposed = False, None
        with _differentiable():
            self.weights = weights.clone().requires_grad_()
        self._run(keep=inputs.shape[1] <= KEPT_POINTS)

    def _chunks(self, values: Tensor) -> Iterator[Tensor]:
        return self.network.chunks(values, self.weights.dtype)

    def _run(self, keep: bool) -> None:
        with _differentiable(self._twice), torch.set_grad_enabled(keep):
            run = self.network.function(self.weights)
            passes = list(map(run, self._chunks(self.by_path)))
        self._passes = passes if keep else None
        self.outputs = self._flat(passes)

    def _flat(self, chunks: Sequence[Tensor]) -> Tensor:
        return _flat([chunk.detach() for chunk in chunks]).to(self.like)

    def at(self, columns: Tensor) -> "ModuleLinearisation":
        """Restrict it to these points, which are every step of some paths."""
        part = copy.copy(self)
        part.by_path = self.by_path[:, columns[: len(columns) // self.network.steps]]
        part._twice, part._transposed = True, None
        part._run(keep=True)
        return part

    def jvp(self, tangent: list[Tensor]) -> Tensor:
        """Return J tangent as the gradient of J' u in u, so that no pass runs forwards."""
        if not self._twice:
            self._twice = True
            self._run(keep=True)
        assert self._passes is not None
        with _differentiable(twice=True), plugin_code(f"The {self.network.plugin}"):
            if self._transposed is None:
                free = [torch.zeros_like(one, requires_grad=True) for one in self._passes]
                (product,) = torch.autograd.grad(
                    _dot(self._passes, free), self.weights, create_graph=True
                )
                self._transposed = free, product  # type: ignore[assignment]
            free, product = self._transposed  # type: ignore[misc]
            return self._flat(
                torch.autograd.grad(product @ tangent[0].clone(), free, retain_graph=True)
            )

    def vjp(self, cotangent: Tensor, gradient: list[Tensor]) -> None:
        """Write J' cotangent into `gradient`."""
        by_path = self.network.by_path(cotangent)
        with _differentiable(self._twice), plugin_code(f"The {self.network.plugin}"):
            passes = self._passes or (
                self.network.function(self.weights)(one) for one in self._chunks(self.by_path)
            )
            parts = [
                torch.autograd.grad(_dot([one], [chunk]), self.weights, retain_graph=True)[0]
                for one, chunk in zip(passes, self._chunks(by_path), strict=True)
            ]
        torch.sum(torch.stack(parts), 0, out=gradient[0])
