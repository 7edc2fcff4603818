"""Where trials run, and how many are stepped together."""

import os
from typing import Any, NamedTuple

import jax

from nfjax.engine.settings import Run
from nfjax.errors import InputError

# State values per block. On a CPU a block should stay in one core's cache. On a GPU it should
# fill the device, while staying far below 2^31, where an inverse FFT can lose its normalisation.
CPU_BLOCK_VALUES = 2**17
GPU_BLOCK_VALUES = 2**24


class Layout(NamedTuple):
    device: Any
    workers: int
    block: int


def find_device(kind: str) -> Any:
    try:
        return jax.devices(None if kind == "auto" else kind)[0]
    except RuntimeError as error:
        raise InputError(
            "run.device",
            f"JAX finds no {kind.upper()}",
            'Install a build of JAX for it, such as "jax[cuda12]", or use the device "cpu"',
        ) from error


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def lay_out(run: Run, values_per_trial: int, most_at_once: int | None = None) -> Layout:
    """XLA runs a time loop on about one core, so on a CPU each core gets its own blocks."""
    device, workers, block = _fastest(run, values_per_trial)
    if most_at_once is None:
        return Layout(device, workers, block)
    workers = min(workers, most_at_once)
    return Layout(device, workers, min(block, most_at_once // workers))


def _fastest(run: Run, values_per_trial: int) -> Layout:
    device = find_device(run.device)
    on_cpu = device.platform == "cpu"
    workers = run.workers or (_cores() if on_cpu else 1)
    if run.block:
        return Layout(device, workers, min(run.block, run.trials))
    # Whole vectors of 16 where possible: FFTs and loops are vectorised across trials.
    largest = max((CPU_BLOCK_VALUES if on_cpu else GPU_BLOCK_VALUES) // values_per_trial, 1)
    largest = max(largest // 16 * 16, 16 if values_per_trial <= CPU_BLOCK_VALUES else 1)
    rounds = -(-run.trials // (largest * workers))
    even = -(-run.trials // (rounds * workers))
    return Layout(device, workers, min(-(-even // 16) * 16, largest) if even > 16 else even)
