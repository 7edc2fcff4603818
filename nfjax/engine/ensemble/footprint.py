"""The memory that a run takes, from the compiler's account of each of its stages."""

import math
from functools import partial

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from nfjax._core.compiling import compiled_for
from nfjax._core.streams import Stream
from nfjax.engine.ensemble.inspection import block_shapes, bytes_of, compiled_loop, usual_segment
from nfjax.engine.ensemble.loop import FORGETFUL
from nfjax.engine.ensemble.recorder import reduce_records, reduces_on
from nfjax.engine.ensemble.segments import counts_for, run_segment
from nfjax.engine.process import Observation, Process
from nfjax.engine.settings import Run
from nfjax.observe.quantity import Quantity

# NumPy holds about this many float64 copies of a segment's readings while it takes their moments.
NUMPY_COPIES = 5
# Results are gathered in pieces, joined, and then laid out for a dataset or a file.
RESULT_COPIES = 3


def block_bytes(
    process: Process,
    run: Run,
    quantities: tuple[Quantity, ...],
    device: jax.Device,
    block: int,
    loop: jax.stages.Compiled | None = None,
) -> int:
    """Return the most that one block holds at once on the device. `loop` spares compiling that.

    A block is started, and then it is stepped and its records are reduced in turn. The stages free
    their working arrays, so the largest counts, with whatever is held meanwhile.
    """
    stream, state = block_shapes(process, run, block)
    with jax.enable_x64(run.precision == "float64"):
        start = compiled_for(device, lambda own, at: own.start(Stream(*at)), process, stream)
    records = _records(process, run, device, block)
    measured = records._replace(snapshot={})
    # The estimators weigh or pair the trials of a block, so they keep all its paths.
    kept = min(run.keep_paths, block) if run.estimator == "plain" else block
    count = usual_segment(run).intervals
    real = jax.ShapeDtypeStruct((block,), bool)
    settings = count, quantities, True, kept
    with jax.enable_x64(True):
        reduced, memory = eqx.filter_eval_shape(
            reduce_records, measured, FORGETFUL, real, *settings
        )
        if reduces_on(device, run, quantities):
            reduction = compiled_for(device, reduce_records, measured, memory, real, *settings)
            reducing = bytes_of(reduction) + _size(records.snapshot)
        else:
            readings = count * sum(math.prod(leaf.shape[1:]) for leaf in jax.tree.leaves(measured))
            reducing = _size(records) + NUMPY_COPIES * (8 * readings + _size(reduced.statistics))
    stepping = bytes_of(loop or compiled_loop(process, run, device, block)) + _size(memory)
    return max(bytes_of(start), stepping, _size(process) + _size(state) + reducing)


def result_bytes(
    process: Process, run: Run, quantities: tuple[Quantity, ...], block: int, at_once: int
) -> int:
    """Return roughly what statistics and kept trials take on the host, with so many blocks."""
    _, state = block_shapes(process, run, block)
    with jax.enable_x64(run.precision == "float64"):
        seen = eqx.filter_eval_shape(lambda own, now: own.observe(now, 1), process, state)
    paths = run.keep_paths if run.estimator == "plain" else at_once * block
    kept = paths * _size((seen.position, seen.measures)) // block
    kept += run.keep_fields * _size(seen.snapshot)
    # Each row has five moments in float64, and so has each pair of rows under a covariance.
    rows = _size((seen.position, seen.measures)) // (block * np.dtype(run.precision).itemsize)
    pairs = sum(math.prod(quantity.shape) ** 2 for quantity in quantities if quantity.covariance)
    statistics = at_once * 5 * 8 * (rows + pairs)
    return RESULT_COPIES * len(run.record_steps) * (kept + statistics)


def _records(process: Process, run: Run, device: jax.Device, block: int) -> Observation:
    """Return the shapes of what the usual segment observes."""
    stream, state = block_shapes(process, run, block)
    watched = min(max(run.keep_fields, 1), block)
    counts = counts_for(device, usual_segment(run))
    with jax.enable_x64(run.precision == "float64"):
        segment = partial(run_segment, process, watched)
        return Observation(*eqx.filter_eval_shape(segment, state, stream, *counts)[1])


def _size(tree: PyTree) -> int:
    """Return the bytes of all its arrays, which may be given by their shapes."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if hasattr(leaf, "shape")]
    return sum(math.prod(array.shape) * array.dtype.itemsize for array in arrays)
