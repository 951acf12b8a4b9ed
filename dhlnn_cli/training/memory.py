"""The memory that a cell needs, and the memory that there is."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import psutil
import torch

from dhlnn_cli.errors import UserError
from dhlnn_cli.markets.base import TEST_CHUNK
from dhlnn_cli.training.experiment import Experiment

FLOATS_PER_ASSET = 40  # for each step of each path
PROCESS_BYTES = 600 * 10**6  # a worker with its libraries loaded, and what it keeps between cells
CUDA_BYTES = 10**9  # more for each process that uses a GPU, both there and on the host


def _cgroup_limit_files(root: Path) -> Iterator[Path]:
    """Yield the limit files of this process's group and each above it, in both versions of
    cgroups."""
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for _, controllers, path in (line.split(":", 2) for line in memberships):
        if controllers and "memory" not in controllers.split(","):
            continue
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        group = PurePosixPath(path.lstrip("/"))
        for folder in (group, *group.parents):
            yield root / "sys/fs/cgroup" / controllers / folder / name


def memory_limit(root: Path = Path("/")) -> int:
    return min([_machine_limit(root), *_room_under_ulimits()])


@cache
def _machine_limit(root: Path) -> int:
    limit = int(psutil.virtual_memory().total)
    for file in _cgroup_limit_files(root):
        with suppress(OSError, ValueError):  # no such file, or "max"
            limit = min(limit, int(file.read_text()))
    return limit


def _room_under_ulimits() -> Iterator[int]:
    """`ulimit -v` and `-d` also count what the libraries have mapped already."""
    process = psutil.Process()
    for name, taken in (("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) > 0:
            yield max(limit - getattr(process.memory_info(), taken, 0), 0)


def _needs(experiment: Experiment, training: bool) -> tuple[int, int]:
    """Return the bytes for a batch and for the test's results: a rough count of the arrays
    alive."""
    steps, test = experiment.option.steps, experiment.eval
    batch = max(
        max(experiment.train.paths, experiment.validation_paths) * training,
        min(test.paths, TEST_CHUNK),
    )
    per_test_path = 16 * len(experiment.eval_epochs) + 160 + 48 * steps * test.export
    floats = experiment.method.floats_per_step(experiment.policy, batch)
    problem = experiment.problem
    assets, further = problem.liability.n_assets, len(problem.hedges) + bool(problem.hedges)
    floats *= (1 if problem.liability.plain else 3) + further
    floats += FLOATS_PER_ASSET * (assets - 1) * batch
    floats += sum(one.floats_per_step(steps) for one in problem.tradables) * batch
    return 4 * steps * floats, test.paths * (
        per_test_path + 48 * steps * test.export * (assets - 1)
    )


def _device_limit(device: torch.device) -> int:
    """On a GPU it is what other programs leave, with what this process holds for later use."""
    if device.type != "cuda":
        return memory_limit()
    try:
        return torch.cuda.mem_get_info(device)[0] + torch.cuda.memory_reserved(device)
    except RuntimeError as error:  # even asking takes some of its memory
        cause = str(error).splitlines()[0]
        raise UserError(f"{device} cannot be used ({cause}). Choose another device.") from None


def check_memory(experiment: Experiment, device: torch.device, training: bool) -> None:
    limits = (_device_limit(device), memory_limit())
    elsewhere = ", or choose another device" * (device.type == "cuda")
    remedies = (f"train.paths or option.steps{elsewhere}", "eval.paths")
    for needed, limit, keys in zip(_needs(experiment, training), limits, remedies, strict=True):
        if needed > limit:
            raise UserError(
                f"This cell needs about {needed / 1e9:,.1f} GB of memory, and there are"
                f" {limit / 1e9:,.1f} GB. Lower {keys}."
            )


def check_sample(experiment: Experiment, n_paths: int) -> None:
    floats = FLOATS_PER_ASSET * experiment.problem.liability.n_assets * experiment.option.steps
    if (needed := 4 * floats * n_paths) > 10**9 and needed > (limit := memory_limit()):
        raise UserError(
            f"A rollout along {n_paths:,} paths needs about {needed / 1e9:,.1f} GB of memory, and"
            f" there are {limit / 1e9:,.1f} GB. Ask task.sample for fewer at a time."
        )


def workers_that_fit(
    experiment: Experiment, training: bool, device: torch.device, data_bytes: int, unasked: bool
) -> int:
    """Count the cells like this that can run at once, beside the command that waits for them.

    `unasked` workers also leave other programs the memory that those are using.
    """
    batch, results = _needs(experiment, training)
    on_gpu, room = device.type == "cuda", memory_limit() - PROCESS_BYTES
    if unasked:
        room = min(room, psutil.virtual_memory().available)
    # The host holds two epochs' paths for a GPU, which is about a quarter of a batch's arrays.
    own = CUDA_BYTES + batch // 4 if on_gpu else batch
    fit = room // (PROCESS_BYTES + 2 * data_bytes + results + own)
    if on_gpu:  # the workers take the GPUs in turn, so the fullest one counts
        every = range(torch.cuda.device_count())
        gpus = [device] if device.index is not None else [torch.device("cuda", n) for n in every]
        fit = min(fit, len(gpus) * (min(map(_device_limit, gpus)) // (CUDA_BYTES + batch)))
    return max(fit, 1)
