"""Keeping set-up on the host, and keeping a GPU's steps free of questions to it."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import jax
from jaxtyping import Array, Bool

from nfjax._core import loops
from nfjax._core.errors import InputError
from nfjax._core.numerics import Result


def start_backends() -> None:
    """Start JAX's backends if they are not yet running, and raise InputError if one cannot."""
    try:
        jax.local_devices()
    except (RuntimeError, AssertionError) as error:
        # JAX skips "cuda" if it sees no GPU, and then asserts that some backend is left.
        wanted = jax.config.jax_platforms  # type: ignore[attr-defined]
        failure = re.match(r"Unable to initialize backend '(.*?)': ([^\n]*)", str(error))
        backend, reason = failure.groups() if failure else (wanted, str(error).split("\n")[0])
        reason = re.sub(r"\.? \((set JAX_PLATFORMS|you may need).*", "", reason)
        raise InputError(
            "JAX_PLATFORMS",
            f"JAX cannot start its backend '{backend}' ({reason or 'it finds no such device'})",
            "Set JAX_PLATFORMS=cpu, or check the device, its driver and JAX's plugin for it",
        ) from None


def host_device() -> jax.Device:
    """A CPU, unless JAX has been told to use none."""
    start_backends()
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return jax.local_devices()[0]


@contextmanager
def in_setup() -> Iterator[None]:
    """In float64 on the host. A GPU may lack that type, and JAX takes most of one at first use."""
    with jax.enable_x64(True), jax.default_device(host_device()):
        yield


def branch(
    needed: Bool[Array, ""], general: Callable[[], Result], shortcut: Callable[[], Result]
) -> Result:
    """`general` is always right, and `shortcut` is where it is not `needed`.

    Only a CPU chooses. A GPU would wait for its host to do so, which costs more than it saves.
    """
    return jax.lax.platform_dependent(
        cpu=lambda: loops.cond(needed, general, shortcut), default=general
    )
