"""What the compiler says of a time loop, without running it."""

import re
from itertools import islice
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from nfjax._core.compiling import compiled_for
from nfjax._core.streams import Stream, seed_key
from nfjax.engine.ensemble.segments import Segment, counts_for, run_segment, segments
from nfjax.engine.process import Process
from nfjax.engine.settings import Run
from nfjax.model.parts import named

# These launch nothing.
_FREE = named(
    "parameter constant tuple get-tuple-element bitcast after-all opt-barrier add-dependency"
)
_COMPUTATION = re.compile(r"^(ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r"[)}\]] ([a-z][a-z\-]*)\(")


class Traffic(NamedTuple):
    launches: float
    syncs: float  # times that the host waits for the device


def usual_segment(run: Run) -> Segment:
    """The one that takes most steps."""
    return max(islice(segments(run), 64), key=lambda one: one.steps)


def block_shapes(process: Process, run: Run, block: int) -> tuple[PyTree, PyTree]:
    """Return the shapes of a block's stream of noise, and of its state."""
    stream = seed_key(0), jax.ShapeDtypeStruct((block,), np.uint32), np.zeros((), np.int32)
    with jax.enable_x64(run.precision == "float64"):
        state = eqx.filter_eval_shape(lambda own, at: own.start(Stream(*at)), process, stream)
    return stream, state


def compiled_loop(
    process: Process, run: Run, device: jax.Device, block: int
) -> jax.stages.Compiled:
    watched = min(max(run.keep_fields, 1), block)
    stream, state = block_shapes(process, run, block)
    counts = counts_for(device, usual_segment(run))
    with jax.enable_x64(run.precision == "float64"):
        return compiled_for(device, run_segment, process, watched, state, stream, *counts)


def bytes_of(compiled: jax.stages.Compiled) -> int:
    memory = compiled.memory_analysis()
    assert memory is not None
    return int(
        memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    )


def traffic(text: str, unknown_trips: int = 1) -> Traffic:
    """Of a whole program compiled for a GPU. A loop without a known count takes `unknown_trips`."""
    bodies = {"" if entry else name: body for entry, name, body in _COMPUTATION.findall(text)}

    def within(name: str) -> np.ndarray:
        return sum(map(of_line, bodies[name].splitlines()), np.zeros(2))

    def of_line(line: str) -> np.ndarray:
        operation = found[1] if (found := _OPERATION.search(line)) else "parameter"

        def called(role: str) -> list[np.ndarray]:
            names = re.findall(rf"{role}=(%[\w.\-]+|\{{[^}}]*)", line)
            return [within(one) for one in re.findall(r"%([\w.\-]+)", " ".join(names))]

        if operation == "while":
            if known := re.search(r'"known_trip_count":\{"n":"(\d+)"', line):
                return int(known[1]) * called("body")[0]
            return unknown_trips * (called("body")[0] + called("condition")[0] + [0, 1])
        if operation == "conditional":
            return np.max(called("_computations?"), axis=0) + np.array([0, 1])
        if operation == "call":
            return called("to_apply")[0]
        return np.array([operation not in _FREE and not operation.endswith("-done"), 0])

    return Traffic(*within("").tolist())
