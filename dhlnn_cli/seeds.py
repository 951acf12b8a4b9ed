"""Independent random streams, each a pure function of the seed and a position."""

import enum
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


class Stream(enum.IntEnum):
    WEIGHTS = 0
    TRAIN = 1
    TEST = 2
    BOOTSTRAP = 3
    VALIDATION = 4
    PILOT = 5
    SAMPLE = 6
    OWN_CODE = 7
    EPISODES = 8


def generator(seed: int, stream: Stream, index: int = 0) -> torch.Generator:
    """Return the generator of one epoch or chunk.

    It carries nothing over from earlier ones, so a resumed run draws what an unbroken run
    would. It lives on the CPU, so that every device sees the same numbers.
    """
    state = np.random.SeedSequence(seed, spawn_key=(stream, index)).generate_state(1)
    return torch.Generator(device="cpu").manual_seed(int(state[0]))


@contextmanager
def fixed(seed: int, stream: Stream, device: torch.device) -> Iterator[None]:
    """Seed the global generators, from which users' code may draw, and restore them after."""
    number, on_gpu = generator(seed, stream).initial_seed(), device.type == "cuda"
    of_python, of_numpy = random.getstate(), np.random.get_state()
    with torch.random.fork_rng(devices=[device] * on_gpu):
        (torch.manual_seed if on_gpu else torch.default_generator.manual_seed)(number)
        random.seed(number)
        np.random.seed(number)
        try:
            yield
        finally:
            random.setstate(of_python)
            np.random.set_state(of_numpy)


def normal(generator: torch.Generator, *shape: int) -> torch.Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")


def uniform(generator: torch.Generator, *shape: int) -> torch.Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu")
