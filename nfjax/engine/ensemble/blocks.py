"""Where trials run, and how many are stepped together."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from nfjax._core.devices import start_backends
from nfjax._core.errors import InputError
from nfjax.engine.settings import Run
from nfjax.model.network import Model

# State values per block. On a CPU a block should stay in one core's cache. On a GPU it should stay
# far below 2^31, where an inverse FFT can lose its normalisation.
CPU_BLOCK_VALUES = 2**17
MAX_BLOCK_VALUES = 2**29
# The share of a GPU's free memory that a block may take by the compiler's account. The rest is for
# what that leaves out: the work areas of FFTs, an estimator's additions, and gaps between arrays.
USABLE = 0.6
# A run that is smaller than this many times its state fits without asking the compiler.
WORKING_COPIES = 256
PROBED_TRIALS = 256
MATRIX_COPIES = 4
# With a target, a block is at most this share of the trials that a Gaussian variance would need.
OF_TARGET = 1 / 8


class Demand(NamedTuple):
    """What one trial asks of a device."""

    values: int
    most_at_once: int | None = None
    seconds: float = 0.0  # roughly, on a CPU
    # Compiles a block of so many trials for a device, and gives the bytes that it takes there.
    bytes_for: Callable[[jax.Device, int], int] | None = None


class Card(NamedTuple):
    """A device, which may only be described, and the bytes that JAX can use on it."""

    device: jax.Device
    memory: int


class Layout(NamedTuple):
    kind: str  # of device, as in "cpu" or "NVIDIA A100"
    workers: int
    block: int


def find_devices(kind: str) -> list[jax.Device]:
    start_backends()
    try:
        return jax.local_devices(backend=None if kind == "auto" else kind)
    except RuntimeError as error:
        raise InputError(
            "run.device",
            f"JAX finds no {kind.upper()}",
            'Install "nfjax[cuda12]" or "nfjax[cuda13]" to match the driver, or use "cpu"',
        ) from error


def cards_of(kind: str) -> list[Card]:
    return [
        Card(one, (one.memory_stats() or {}).get("bytes_limit", 2**32))
        for one in find_devices(kind)
    ]


def _largest_block(run: Run, demand: Demand, card: Card) -> int:
    if card.device.platform == "cpu":
        return CPU_BLOCK_VALUES // demand.values
    each = WORKING_COPIES * demand.values * np.dtype(run.precision).itemsize
    if demand.bytes_for and each * run.trials > USABLE * card.memory:
        probed = max(min(PROBED_TRIALS, run.trials, card.memory // each), 1)
        each = -(-demand.bytes_for(card.device, probed) // probed)
    return int(min(USABLE * card.memory // each, MAX_BLOCK_VALUES // demand.values))


def lay_out(
    run: Run,
    demand: Demand,
    workers: int | None = None,
    cards: Sequence[Card] = (),
    longest: int | None = None,
) -> Layout:
    """XLA runs a time loop on about one core, so on a CPU each core gets its own blocks.

    `longest` is the most trials that a block may have, for its time.
    """
    from joblib import cpu_count  # it knows of affinity and of cgroup quotas

    cards = cards or cards_of(run.device)
    on_cpu = cards[0].device.platform == "cpu"
    workers = workers or run.workers or max(cpu_count() if on_cpu else 1, len(cards))
    # Workers on one device share its memory.
    card = cards[0]._replace(
        memory=min(one.memory for one in cards) // -(-(run.workers or 1) // len(cards))
    )
    largest = run.block or min(_largest_block(run, demand, card), longest or MAX_BLOCK_VALUES)
    if run.target_se:
        largest = min(largest, max(int(2 * OF_TARGET / run.target_se**2), 256))
    # Whole vectors of 16 where possible: FFTs and loops are vectorised across trials.
    largest = max(
        largest // 16 * 16,
        16 if on_cpu and 16 * demand.values <= 2**21 else 1 if on_cpu else min(max(largest, 1), 16),
    )
    rounds = -(-run.trials // (largest * workers))
    even = -(-run.trials // (rounds * workers))
    block = min(-(-even // 16) * 16, largest) if even > 16 else even
    if run.block:
        block = min(run.block, run.trials, max(MAX_BLOCK_VALUES // demand.values, 1))
    if demand.most_at_once is not None:
        workers = min(workers, demand.most_at_once)
        block = min(block, demand.most_at_once // workers)
    return Layout(card.device.device_kind, workers, block)


def most_trials_at_once(model: Model, precision: str) -> int | None:
    """Under the budget for quenched noise. A block's matrices are copied between segments."""
    if not (model.disorder and model.disorder.each_trial):
        return None
    each = MATRIX_COPIES * model.dense_values * jnp.dtype(precision).itemsize
    if each > model.disorder.memory * 2**20:
        raise InputError(
            "disorder.memory",
            f"one trial's matrix needs {each / 2**20:,.0f} MiB, with its working copies",
            "Raise it, use fewer points, or give all trials one matrix",
        )
    return model.disorder.memory * 2**20 // each
