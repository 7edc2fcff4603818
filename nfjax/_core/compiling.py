"""jit with compiler options. The options apply to one function, never globally."""

import threading
from collections.abc import Callable
from functools import cache, wraps

import equinox as eqx
import jax
from jaxtyping import PyTree

from nfjax._core.devices import host_device, in_setup
from nfjax._core.mappings import MappingGuard
from nfjax._core.numerics import Result, is_traced, to_host, with_array_leaves
from nfjax._core.stopping import check_stop

Options = tuple[tuple[str, str | int], ...]

_FOR_LOOPS: Options = (
    # XLA otherwise leaves half of an AVX-512 register unused.
    ("xla_cpu_prefer_vector_width", 512),
    # Each core already has its own block, so splitting loops across cores only adds waiting.
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
    ("xla_cpu_multi_thread_eigen", False),
)
_FOR_SETUP: Options = (("xla_cpu_use_fusion_emitters", False),)
_FOR_ONE_USE: Options = (*_FOR_SETUP, ("xla_backend_optimization_level", 0))
_GUARD = MappingGuard()


@cache
def _usable(options: Options) -> dict[str, str | int]:
    """Those that this version of XLA knows."""
    known = {}
    for name, value in options:
        try:
            with jax.default_device(host_device()):
                jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


def _inside_jit() -> bool:
    """Arguments do not tell, since a model may hold all its traced numbers in closures."""
    return isinstance(jax.lax.iota("int32", 0), jax.core.Tracer)


def _jit_with(options: Options, function: Callable[..., Result]) -> Callable[..., Result]:
    """Arrays are traced, and all other leaves are static.

    It runs on the host, unless an array has been put on a device.
    """
    newly_traced = threading.Event()

    def joined(static: PyTree, arrays: PyTree) -> PyTree:
        newly_traced.set()
        leaves, structure = static
        merged = [
            one if array is None else array for one, array in zip(leaves, arrays, strict=True)
        ]
        result = function(*jax.tree.unflatten(structure, merged))
        traced, rest = eqx.partition(result, eqx.is_array)
        return traced, _Static(rest)

    joined.__name__ = function.__name__

    @cache
    def compiled() -> Callable[..., PyTree]:
        return jax.jit(joined, static_argnums=0, compiler_options=_usable(options))

    @wraps(function)
    def call(*arguments: PyTree) -> PyTree:
        check_stop()
        leaves, structure = jax.tree.flatten(arguments)
        # Only the outermost jit may have options.
        with jax.default_device(host_device()):
            inner = is_traced(leaves) or _inside_jit()
        if inner:
            return function(*arguments)
        arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
        static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves), structure
        with jax.default_device(host_device()):
            traced, rest = compiled()(static, arrays)
        if newly_traced.is_set():
            newly_traced.clear()
            _GUARD.make_room()
        return eqx.combine(traced, rest.tree) if rest.has_leaves else traced

    return call


@jax.tree_util.register_static
class _Static:
    """Carries a result's callables out of jit."""

    def __init__(self, tree: PyTree) -> None:
        self.tree, self.has_leaves = tree, bool(jax.tree.leaves(tree))


def loop_jit(function: Callable[..., Result]) -> Callable[..., Result]:
    """For the time loop, where run time is everything."""
    return _jit_with(_FOR_LOOPS, function)


def setup_jit(function: Callable[..., Result]) -> Callable[..., Result]:
    """For code that runs hundreds of times, where compiling is still most of the cost."""
    return _jit_with(_FOR_SETUP, function)


def once_jit(function: Callable[..., Result]) -> Callable[..., Result]:
    """For code that runs about once a model, and is not worth optimising."""
    return _jit_with(_FOR_ONE_USE, function)


def in_float64(compiled: Callable[..., Result], *arguments: PyTree) -> Result:
    """With all floats as traced arrays, whatever JAX's mode. It gives NumPy arrays."""
    with in_setup():
        return to_host(compiled(*with_array_leaves(arguments)))


def compiled_for(
    device: jax.Device, function: Callable[..., PyTree], *arguments: PyTree
) -> jax.stages.Compiled:
    """Nothing runs, so the device need not exist. Arrays may be given by their shapes."""
    arrays, rest = eqx.partition(
        arguments, lambda one: eqx.is_array(one) or isinstance(one, jax.ShapeDtypeStruct)
    )
    there = jax.sharding.SingleDeviceSharding(device)
    shapes = jax.tree.map(
        lambda one: jax.ShapeDtypeStruct(
            one.shape, jax.dtypes.canonicalize_dtype(one.dtype), sharding=there
        ),
        arrays,
    )
    return (
        jax.jit(
            lambda some: function(*eqx.combine(some, rest)), compiler_options=_usable(_FOR_LOOPS)
        )
        .lower(shapes)
        .compile()
    )
