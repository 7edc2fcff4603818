"""The scene of a single trial, which can be passed through JAX's transformations."""

from dataclasses import dataclass
from typing import Self

import jax
from jax.tree_util import Partial
from jaxtyping import Array, Float, PyTree

from nfjax.observe.scene import Scene
from nfjax.observe.trackers.tracker import Reading


def _given(values: PyTree) -> PyTree:
    return values


@dataclass(frozen=True)
class TrialScene(Scene):
    """A scene whose arrays have no axis for trials. `jit` drops whatever is not read."""

    _coordinates: tuple[Float[Array, " points"], ...] = ()

    @classmethod
    def of_first(cls, block: Scene) -> Self:
        """Return the scene of a block's first trial."""

        def first_of(rows: PyTree) -> Partial:
            return Partial(_given, jax.tree.map(lambda values: values[0], rows))

        # Tracks are listed in tuples, since `vmap` puts its own axis in front of an array's.
        position, alive, _ = block._reading()
        reading = Reading(tuple(position[:, 0]), tuple(alive[:, 0]), {})  # type: ignore[arg-type]
        return cls(
            t=block.t,
            _domain=block._domain,
            _layers=block._layers,
            _variables=block._variables,
            _tracks=block._tracks,
            _trials=1,
            _origin=None if block._origin is None else block._origin[0],
            _fields=first_of(block._fields()),
            _activities=first_of(block._activities()),
            _inputs=first_of(block._inputs()),
            _reading=Partial(_given, reading),
            _offsets=Partial(_given, ()),
            _coordinates=tuple(axis[0] for axis in block.coordinates),
        )

    @property
    def coordinates(self) -> tuple[Float[Array, " points"], ...]:
        """A tuple of the points' x, and on a torus y. On a line they move with the window."""
        return self._coordinates


jax.tree_util.register_dataclass(
    TrialScene,
    data_fields=[
        *("t", "_domain", "_origin", "_fields", "_activities", "_inputs", "_reading", "_offsets"),
        *("_waves", "_last_step", "_coordinates"),
    ],
    meta_fields=["_layers", "_variables", "_tracks", "_trials"],
)
