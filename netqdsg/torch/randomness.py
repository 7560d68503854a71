"""The global generators, which dropout, augmentation and collators draw on."""

import contextlib
import random
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch


@contextlib.contextmanager
def repeatable(seed: int, device: Any = None) -> Iterator[None]:
    """One thread, and these global seeds. The caller's own are put back after."""
    threads, python, numpy = torch.get_num_threads(), random.getstate(), np.random.get_state()
    cpu = torch.get_rng_state()
    try:
        torch.set_num_threads(1)
        torch.default_generator.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed % 2**32)
        if device is None or device.type == "cpu":
            yield
        else:
            with torch.random.fork_rng([device], device_type=device.type):
                torch.manual_seed(seed)
                yield
    finally:
        torch.set_num_threads(threads)
        torch.set_rng_state(cpu)
        random.setstate(python)
        np.random.set_state(numpy)
