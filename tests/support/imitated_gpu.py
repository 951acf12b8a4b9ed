"""A GPU's rules on the CPU's arithmetic.

Each storage is marked as on the device or not. PyTorch's functions then compute as usual, report
`cuda:0` for marked tensors, and raise where CUDA would. They also refuse a running sum of floats,
whose order CUDA does not fix. The imitation knows nothing of a kernel's rounding or speed.
"""

import sys
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)
MEMORY = 16 * 10**9
PROPERTIES = {"device": GPU, "is_cuda": True, "is_cpu": False}
# These take only a shape or a type from their other tensors, or are there to cross devices.
CROSSING = """copy_ expand_as view_as reshape_as broadcast_tensors atleast_3d is_same_size
    _has_compatible_shallow_copy_type __set__ grad backward""".split()
WITH_CPU_SCALARS = """add sub rsub mul div rdiv truediv pow rpow lt le gt ge eq ne and or where
    maximum minimum fill masked_fill index_fill foreach_add""".split()
RUNNING_SUMS = ("cumsum", "cumprod", "logcumsumexp")
READS = """item _local_scalar_dense is_nonzero equal allclose nonzero nonzero_numpy argwhere
    masked_select bincount _unique2 unique_dim unique_consecutive""".split()


def on_device(tensor):
    return getattr(_storage(tensor), "on_device", False)


def _storage(tensor):
    with torch._C.DisableTorchFunction(), torch._C._DisableFuncTorch():
        return torch.func.debug_unwrap(tensor).untyped_storage()


def _tensors(value):
    if isinstance(value, Tensor):
        return [value]
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple) and value and not isinstance(value[0], float):
        return [tensor for one in value for tensor in _tensors(one)]
    return []


def _mark(result, but=()):
    spared = {id(_storage(one)) for one in but}
    for tensor in _tensors(result):
        if id(storage := _storage(tensor)) not in spared:
            storage.on_device = True
    return result


def _mixed(name):
    return RuntimeError(f"Expected all tensors to be on the same device, in {name}: cuda:0 and cpu")


class ImitatedGPU(TorchFunctionMode):
    """`reads` has the place in the package of each wait for the device, while `counting`."""

    def __init__(self):
        super().__init__()
        self.reads, self.free = [], MEMORY

    def read(self):
        frame = sys._getframe()
        while frame.f_back and "dhlnn_cli" not in frame.f_code.co_filename:
            frame = frame.f_back
        self.reads.append(f"{frame.f_code.co_qualname}:{frame.f_lineno}")

    def counting(self):
        return _HiddenReads(self)

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.__name__, dict(kwargs or {})
        if name == "__get__":
            return self._property(function, args[0])
        if name in ("to", "cpu", "cuda", "type_as"):
            return self._moved(name, *args, **kwargs)
        given = _tensors([args, kwargs])
        there, here = ([one for one in given if on_device(one) == side] for side in (True, False))
        target = kwargs.get("device")
        to_gpu = bool(there) if target is None else torch.device(target).type == "cuda"
        if to_gpu and kwargs.get("generator"):
            raise RuntimeError("Expected a 'cuda' device type for generator but found 'cpu'")
        if to_gpu and target is not None:
            kwargs["device"] = CPU
        if name in ("as_tensor", "asarray") and args and isinstance(args[0], Tensor):
            return self._moved("to", args[0], GPU if to_gpu else CPU, kwargs.get("dtype"))
        if there:
            self._check(name, args, there, here)
        result = function(*args, **kwargs)
        if name == "grad":  # each gradient lies where its input does
            pairs = zip(result, _tensors(args[1]), strict=True)
            _mark([gradient for gradient, of in pairs if on_device(of)])
        elif to_gpu:
            if name == "as_tensor":
                result = result.clone()  # an array's memory stays on the CPU
            _mark(result, but=here)
        return result

    def _property(self, getter, tensor):
        name = getattr(getter.__self__, "__name__", "")
        if not on_device(tensor):
            return getter(tensor)
        return PROPERTIES[name] if name in PROPERTIES else _mark(getter(tensor))

    def _moved(self, name, tensor, *args, copy=False, **kwargs):
        was = on_device(tensor)
        if args and isinstance(args[0], Tensor):
            args = (GPU if on_device(args[0]) else CPU, args[0].dtype, *args[1:])
        device, dtype, _, layout = (
            torch._C._nn._parse_to(*args, **kwargs)
            if name in ("to", "type_as")
            else (torch.device(name), None, None, None)
        )
        will_be = was if device is None else device.type == "cuda"
        if was and not will_be:
            self.read()
        result = tensor.to(
            dtype or tensor.dtype,
            copy=copy or was != will_be,
            memory_format=layout or torch.preserve_format,
        )
        return _mark(result) if will_be else result

    def _check(self, name, args, there, here):
        plain = name.strip("_")
        if name in ("numpy", "__array__"):
            raise TypeError("can't convert cuda:0 device type tensor to numpy. Use Tensor.cpu()")
        if plain in RUNNING_SUMS and there[0].is_floating_point():
            raise RuntimeError(f"{name} of floats has no fixed order on a GPU")
        first_is_here = bool(args) and any(one is args[0] for one in here)
        if name == "tolist" or (name in ("copy_", "__setitem__") and first_is_here):
            self.read()
        if not here or name in CROSSING:
            return
        if name in ("__getitem__", "__setitem__"):
            # A device's tensor may be indexed from the CPU, and a slice is copied across.
            index, values = _tensors(args[1]), _tensors(args[2:])
            apart = any(on_device(one) == first_is_here and one.dim() for one in values)
            if (first_is_here and any(map(on_device, index))) or (index and apart):
                raise _mixed(name)
            return
        in_place = name.startswith("__i") or (name.endswith("_") and not name.endswith("__"))
        scalars = not any(one.dim() for one in here) and not (in_place and first_is_here)
        if not (scalars and {plain, plain.removeprefix("i"), plain[1:]} & {*WITH_CPU_SCALARS}):
            raise _mixed(name)


class _HiddenReads(TorchDispatchMode):
    """Beneath the functions, it also sees a tensor that is taken for a number, or as a mask."""

    def __init__(self, gpu):
        super().__init__()
        self.gpu = gpu

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        name, given = operator.overloadpacket.__name__, _tensors(args)
        masks = _tensors(args[1:2]) if name.strip("_") in ("index", "index_put") else []
        waits = name in READS or any(one.dtype == torch.bool for one in masks)
        waits |= (name == "where" and len(args) == 1) or (
            name == "repeat_interleave" and isinstance(args[-1 if len(args) < 2 else 1], Tensor)
        )
        if waits and any(map(on_device, given)):
            self.gpu.read()
        with torch._C.DisableTorchFunction():
            return operator(*args, **(kwargs or {}))


@contextmanager
def imitated_gpu():
    """Within this, the thread that entered it has one GPU."""
    gpu = ImitatedGPU()
    stand_ins = {
        "is_available": lambda: True,
        "device_count": lambda: 1,
        "mem_get_info": lambda _=None: (gpu.free, MEMORY),
        "memory_reserved": lambda _=None: 0,
        "get_rng_state": lambda _=None: torch.zeros(0),
        "set_rng_state": lambda *_: None,
    }
    with ExitStack() as stack:
        for name, stand_in in stand_ins.items():
            stack.enter_context(patch.object(torch.cuda, name, stand_in))
        stack.enter_context(patch.object(torch.backends.cudnn, "is_acceptable", lambda _: False))
        yield stack.enter_context(gpu)
