"""Normal deviates as a pure function of (seed, trial, step, source, index).

Each pair of deviates is one Threefry-2x32 block (Salmon et al. 2011), with the seed and step in
the key and the rest in the counter, passed through the Box-Muller transform. The cipher is
written out because JAX's CPU version is a loop that XLA neither fuses nor vectorises well.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt32

from nfjax._core.devices import branch
from nfjax._core.fastmath import cos_sin_pi
from nfjax._core.numerics import Result

INDEX_BITS = 22
MANY = 32  # pairs a trial
PADDING = np.uint32(2**32 - 1)  # the number of every trial that only fills up a block
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_KEY_PARITY = np.uint32(0x1BD11BDA)


class Purpose(IntEnum):
    """Each use of random numbers has its own key. The noise term's is the seed's."""

    ITEMS = 1
    JITTER = 2
    PLACE = 3
    SPIKES = 4
    WEIGHTS = 5
    STIMULI = 6
    COLOUR = 7
    RESAMPLING = 8
    CROSSING = 9
    UNRESOLVED = 10


# The keys of a stream's independent copies lie this far apart, beyond those of all its purposes.
COPY_SPACING = 16


def seed_key(seed: int, *branch: int) -> UInt32[np.ndarray, " 2"]:
    """Scramble the seed, so that neighbouring seeds do not reuse each other's steps.

    Each `branch` is independent of the seed's own numbers, and of the other branches.
    """
    return np.random.SeedSequence(seed, spawn_key=branch).generate_state(2, np.uint32)


def stream_key(key: int | Array) -> UInt32[Array, " 2"]:
    """Return a stream's two words for a JAX random key, or for a run's seed."""
    if isinstance(key, numbers.Integral):
        return jnp.asarray(seed_key(int(key)))
    return jax.random.bits(key, (2,), jnp.uint32)


def threefry(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY)
    left, right = counter[0] + schedule[0], counter[1] + schedule[1]
    for injection in range(1, 6):
        for bits in _ROTATIONS[(injection - 1) % 2]:
            left = left + right
            right = ((right << bits) | (right >> (32 - bits))) ^ left
        left = left + schedule[injection % 3]
        right = right + (schedule[(injection + 1) % 3] + np.uint32(injection))
    return left, right


@dataclass(frozen=True)
class Stream:
    """The random numbers of a block of trials at one step."""

    key: UInt32[Array, " 2"]
    trials: UInt32[Array, " trials"]
    step: Int[Array, ""]

    def of(self, purpose: Purpose) -> "Stream":
        return replace(self, key=self.key + np.array([purpose, 0], np.uint32))

    def independent(self, number: int | Array) -> "Stream":
        """Return an independent stream for the same trials and step. Numbers count from 1."""
        offset = jnp.asarray(number, jnp.uint32) * np.array([COPY_SPACING, 0], np.uint32)
        return Stream(self.key + offset, self.trials, self.step)

    def bits(self, source: int, index: ArrayLike) -> tuple[UInt32[Array, "trials ..."], ...]:
        """Two words for each trial, and for each `index` if it is a vector."""
        channel = jnp.asarray(index, jnp.uint32) | np.uint32(source << INDEX_BITS)
        trials = self.trials[:, None] if channel.ndim else self.trials
        key = self.key[0], self.key[1] + self.step.astype(jnp.uint32)
        return threefry(key, (trials, channel))

    def uniforms(self, source: int, index: ArrayLike) -> tuple[Float[Array, "trials ..."], ...]:
        """Two independent uniform deviates in (0, 1]."""
        return tuple(map(_uniform, self.bits(source, index)))

    def pair(self, source: int, index: ArrayLike) -> tuple[Float[Array, "trials ..."], ...]:
        """Two independent standard normals."""
        if np.size(index) < MANY:
            return self._normals(source, index)

        # XLA's CPU backend would run the cipher again for each use of either word. As one complex
        # array out of a branch, which it cannot fuse across, they are computed once.
        def staged() -> tuple[Array, ...]:
            both = self._once(
                lambda: jax.lax.complex(
                    *(one.view(jnp.float32) for one in self.bits(source, index))
                )
            )
            radius = self._once(lambda: _radius(both.real.view(jnp.uint32)))
            return _turned(radius, both.imag.view(jnp.uint32))

        return jax.lax.platform_dependent(cpu=staged, default=lambda: self._normals(source, index))

    def _once(self, compute: Callable[[], Result]) -> Result:
        def blank() -> Result:
            return jax.tree.map(
                lambda one: jnp.zeros(one.shape, one.dtype), jax.eval_shape(compute)
            )

        return branch(self.step > np.iinfo(np.int32).min, compute, blank)

    def _normals(self, source: int, index: ArrayLike) -> tuple[Float[Array, "trials ..."], ...]:
        first, second = self.bits(source, index)
        return _turned(_radius(first), second)

    def signs(self, source: int, index: ArrayLike) -> tuple[Float[Array, "trials pairs"], ...]:
        """In place of `pair`, for the indices from 0 on: 1 or -1, at one bit each."""
        words = self._once(lambda: self.bits(source, np.arange(-(-np.size(index) // 32))))
        bits = (one[..., None] >> np.arange(32, dtype=np.uint32) & 1 for one in words)
        return tuple(
            jnp.where(one, 1.0, -1.0).reshape(len(one), -1)[:, : np.size(index)] for one in bits
        )

    def field(
        self, source: int, points: int, *, normal: bool = True
    ) -> Float[Array, "trials points"]:
        """A deviate for each point."""
        halves = (self.pair if normal else self.uniforms)(source, np.arange(-(-points // 2)))
        return jnp.concatenate(halves, axis=1)[:, :points]


def _uniform(word: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    return (word.astype(float) + 0.5) * 2.0**-32


def _radius(word: UInt32[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.sqrt(-2 * jnp.log(_uniform(word)))


def _turned(radius: Array, word: UInt32[Array, "*shape"]) -> tuple[Array, Array]:
    cos, sin = cos_sin_pi(word.view(jnp.int32) * 2.0**-31)
    return radius * cos, radius * sin
