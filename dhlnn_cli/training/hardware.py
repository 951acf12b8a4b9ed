"""The device that a run uses, and whether the run fits in memory."""

import ctypes
import os
import platform
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.base import TEST_CHUNK
from dhlnn_cli.training.experiment import Experiment

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD = -1, -3  # from malloc.h


def check_device_name(name: str) -> None:
    if not re.fullmatch(r"auto|cpu|cuda(:\d+)?", name):
        raise UserError(f"Unknown device {name}. Choose from auto, cpu, cuda or cuda:N.")


def choose_device(name: str) -> torch.device:
    check_device_name(name)
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    device = torch.device(name)
    if device.type == "cuda":
        if (device.index or 0) >= torch.cuda.device_count():
            raise UserError(
                f"device={name}, but PyTorch finds no such GPU. Use device=auto or cpu."
            )
        # Without these, sums on a GPU depend on thread timing and a seed does not fix the result.
        os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")
        torch.use_deterministic_algorithms(True, warn_only=True)
    return device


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


def retain_freed_memory() -> None:
    """Keep glibc from handing each epoch's arrays back to the system, and faulting them in again.

    That would be a third of an epoch's time, and more at larger sizes.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(M_MMAP_THRESHOLD, 32 * 2**20)  # its largest value
        mallopt(M_TRIM_THRESHOLD, 512 * 2**20)


def memory_limit() -> int:
    limit = int(psutil.virtual_memory().total)
    with suppress(OSError, ValueError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def check_memory(experiment: Experiment, device: torch.device, training: bool) -> None:
    """Refuse a size that cannot fit, from a rough count of the arrays alive at once."""
    steps, test = experiment.option.steps, experiment.eval
    batch = max(experiment.train.paths * training, min(test.paths, TEST_CHUNK))
    on_device = 4 * steps * experiment.method.floats_per_step(experiment.policy, batch)
    per_test_path = 16 * len(experiment.eval_epochs) + 160 + 32 * steps * test.export
    host = device_limit = memory_limit()
    if device.type == "cuda":
        device_limit = torch.cuda.get_device_properties(device).total_memory
    for needed, limit, keys in (
        (on_device, device_limit, "train.paths or option.steps"),
        (test.paths * per_test_path, host, "eval.paths"),
    ):
        if needed > limit:
            raise UserError(
                f"This cell needs about {needed / 1e9:,.0f} GB of memory, and there are"
                f" {limit / 1e9:,.0f} GB. Lower {keys}."
            )
