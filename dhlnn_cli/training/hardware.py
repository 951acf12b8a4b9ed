"""The device and threads that a run uses. Each setting is put back when the run ends."""

import ctypes
import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch

from dhlnn_cli.errors import UserError

CUBLAS_WORKSPACE = "CUBLAS_WORKSPACE_CONFIG"
OUT_OF_MEMORY = "out of memory|allocate memory|not enough memory|bad_alloc"
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from malloc.h
MALLOC_VARIABLES = {"MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_", "GLIBC_TUNABLES"}
_auto_takes_gpu = ContextVar("auto_takes_gpu", default=True)
_shares_a_core = ContextVar("shares_a_core", default=False)


def check_device_name(name: str) -> None:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        raise UserError(f"Unknown device {name}. Choose from auto, cpu, cuda or cuda:N.")


def choose_device(name: str, worker: int | None = None) -> torch.device:
    """Unless `name` fixes the GPU, parallel workers take the GPUs in turn."""
    check_device_name(name)
    if name == "auto":
        name = "cuda" if _auto_takes_gpu.get() and torch.cuda.is_available() else "cpu"
    device = torch.device(name)
    if device.type != "cuda":
        return device
    if (device.index or 0) >= torch.cuda.device_count():
        raise UserError(f"device={name}, but PyTorch finds no such GPU. Use device=auto or cpu.")
    if name == "cuda" and worker is not None:
        return torch.device("cuda", worker % torch.cuda.device_count())
    return device


@contextmanager
def auto_on_cpu(wanted: bool) -> Iterator[None]:
    """Within this, `device=auto` passes over any GPU."""
    token = _auto_takes_gpu.set(not wanted)
    try:
        yield
    finally:
        _auto_takes_gpu.reset(token)


@contextmanager
def computing_on(device: torch.device) -> Iterator[None]:
    """Set up the device, and turn a refusal of its allocator into a message."""
    try:
        with _deterministic(device), _retaining_freed_memory():
            yield
    except (MemoryError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and not re.search(OUT_OF_MEMORY, str(error)):
            raise
        raise UserError(
            "This cell needs more memory than there is. Lower train.paths, eval.paths or"
            " option.steps."
        ) from None


@contextmanager
def _deterministic(device: torch.device) -> Iterator[None]:
    """Fix the order of sums on a GPU, or else a seed would not fix the result."""
    if device.type != "cuda":
        yield
        return
    mode, had_workspace = torch.get_deterministic_debug_mode(), CUBLAS_WORKSPACE in os.environ
    os.environ.setdefault(CUBLAS_WORKSPACE, ":4096:8")
    # use_deterministic_algorithms would also import the compiler, and change its settings.
    torch.set_deterministic_debug_mode("warn")
    try:
        with _full_precision():
            yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        if not had_workspace:
            del os.environ[CUBLAS_WORKSPACE]


@contextmanager
def _full_precision() -> Iterator[None]:
    """Keep cuDNN from rounding a user's recurrent or convolutional layers to 10 bits (TF32)."""
    cudnn: Any = torch.backends.cudnn
    kinds = (cudnn.rnn, cudnn.conv)
    before = [kind.fp32_precision for kind in kinds]
    for kind in kinds:
        kind.fp32_precision = "ieee"
    try:
        yield
    finally:
        for kind, precision in zip(kinds, before, strict=True):
            kind.fp32_precision = precision


@contextmanager
def _retaining_freed_memory() -> Iterator[None]:
    """Keep glibc from handing each epoch's arrays back to the system, and faulting them in again.

    That would be up to half of an epoch's time. Its thresholds cannot be read, so they are left
    where its own adjustment takes them once a large array is freed: at 32 and 64 MiB.
    """
    if platform.libc_ver()[0] != "glibc" or MALLOC_VARIABLES & os.environ.keys():
        yield
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(M_MMAP_THRESHOLD, 32 * 2**20)
    mallopt(M_TRIM_THRESHOLD, 512 * 2**20)
    try:
        yield
    finally:
        mallopt(M_TRIM_THRESHOLD, 64 * 2**20)


def usable_cores() -> int:
    """Count the cores that this process may run on, which a scheduler or taskset narrows."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@contextmanager
def cpu_threads(count: int | None) -> Iterator[None]:
    """Fix the number of threads, which fixes the order of every sum.

    Training amplifies a change in the last bit to about a standard error, so without this the
    figures would depend on the launcher and the number of cores.
    """
    before = torch.get_num_threads()
    torch.set_num_threads(count or before)
    try:
        yield
    finally:
        torch.set_num_threads(before)


@contextmanager
def sharing_a_core() -> Iterator[None]:
    """Keep PyTorch's threads, which spin as they wait, off a core that a helper uses at times."""
    token = _shares_a_core.set(torch.get_num_threads() > 1)
    try:
        with cpu_threads(min(torch.get_num_threads(), usable_cores() - 1)):
            yield
    finally:
        _shares_a_core.reset(token)


def has_spare_core() -> bool:
    """Whether this process may keep a second core busy."""
    return torch.get_num_threads() > 1 or _shares_a_core.get()
