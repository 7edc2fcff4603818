"""A formula of a scene: of a layer's fields, its position and earlier measures."""

import ast
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nfjax._core.errors import InputError
from nfjax.config.formulas.formula import (
    CONSTANTS,
    FUNCTIONS,
    OPERATORS,
    SHORT_CHAIN,
    Node,
    Operation,
    names_in,
    parse,
)
from nfjax.config.formulas.frames import Frame, FrameFinder
from nfjax.config.formulas.spatial_functions import SPATIAL_FUNCTIONS
from nfjax.model.functions import Scalar
from nfjax.model.parts import with_fields
from nfjax.model.signals import Signal
from nfjax.observe.scene import Scene
from nfjax.observe.spatial import Space, Spatial, as_array
from nfjax.observe.waves import ActiveArc, Column, Wave

FIELD_NAMES = ("u", "f", "h", "position")
# Every measure computes all those that it rests on, so a chain costs the square of its length.
MAX_EARLIER = 200
_JUMPING = {
    *(
        OPERATORS[one]
        for one in (ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.Eq, ast.NotEq, ast.FloorDiv)
    ),
    *(FUNCTIONS[one] for one in ("sign", "floor", "ceil", "round", "heaviside", "mod")),
    SPATIAL_FUNCTIONS["argmax"],
}


def parsed(text: str) -> Node:
    return parse(text, tuple(SPATIAL_FUNCTIONS.items()))


def jumping_names(node: Node) -> set[str]:
    """Those with which its value can jump."""
    if not isinstance(node, tuple):
        return set()
    return names_in(node) if node[0] in _JUMPING else set().union(*map(jumping_names, node[1:]))


def margin_of(node: Node) -> Node | None:
    """Of an inequality: the difference of its sides, which is positive where it holds."""
    for kinds, order in (((ast.Gt, ast.GtE), (1, 2)), ((ast.Lt, ast.LtE), (2, 1))):
        if isinstance(node, tuple) and any(node[0] is OPERATORS[one] for one in kinds):
            return OPERATORS[ast.Sub], node[order[0]], node[order[1]]
    return None


def _uses(node: Node, operation: Operation) -> bool:
    return isinstance(node, tuple) and (
        node[0] is operation or any(_uses(one, operation) for one in node[1:])
    )


class Address(NamedTuple):
    """Where a part of a formula is."""

    link: int  # the index of its formula in the chain
    path: tuple[int, ...]  # the index of the argument to follow at each operation


class SpatialFormula(eqx.Module):
    """A measure's or an event's formula. All but its first four fields come from `bound`."""

    name: str = eqx.field(static=True)
    text: str = eqx.field(static=True)
    layer: str = eqx.field(static=True)
    parameters: dict[str, Scalar | Signal]
    variables: tuple[str, ...] = eqx.field(static=True, default=())  # the layer's
    uses: tuple[str, ...] = eqx.field(static=True, default=())  # the measures that it names
    # Those, and all that they rest on, each once and in order. They list none themselves.
    earlier: tuple["SpatialFormula", ...] = ()
    frame: Frame = eqx.field(static=True, default=Frame.NUMBER)  # of its value
    lone_x: Frame = eqx.field(static=True, default=Frame.FIXED)  # where no profile is beside x

    def bound(
        self,
        layer: str,
        variables: tuple[str, ...],
        measures: Mapping[str, "SpatialFormula"],
        on_line: bool,
    ) -> Self:
        """Return it with its layer, its frames and the earlier `measures` that it needs."""
        node = parsed(self.text)
        uses = tuple(sorted(names_in(node) & measures.keys()))
        needed = {link.name: link for name in uses for link in measures[name].chain}
        if len(needed) > MAX_EARLIER:
            cause = f"it rests on a chain of over {MAX_EARLIER} earlier measures"
            raise InputError("", cause, "Join some of them into one formula")
        earlier = tuple(with_fields(link, earlier=()) for link in needed.values())
        formula = with_fields(self, layer=layer, variables=variables, uses=uses, earlier=earlier)
        finder = formula.frame_finder(formula)
        frame = finder.frame_of(node)
        if frame is Frame.EITHER and on_line:
            frame = Frame.CENTRED if any(link._centres for link in formula.chain) else Frame.FIXED
        return with_fields(formula, frame=frame, lone_x=finder.frame_of_lone_x(on_line))

    @property
    def chain(self) -> tuple["SpatialFormula", ...]:
        """The measures that it rests on, and then itself. Each uses only those before it."""
        return *self.earlier, self

    def frame_finder(self, link: "SpatialFormula") -> FrameFinder:
        """Return the finder for one formula of its chain."""
        named = dict.fromkeys(("x", "y", "r"), Frame.EITHER)
        named |= dict.fromkeys(("u", "f", "h", *link.variables), Frame.FIXED)
        named |= dict.fromkeys(link.parameters, Frame.NUMBER)
        named |= {other.name: other.frame for other in self.earlier if other.name in link.uses}
        return FrameFinder(named)

    @property
    def smooth(self) -> bool:
        return not any(
            jumping_names(parsed(link.text)) & {*FIELD_NAMES, *link.variables, *link.uses}
            for link in self.chain
        )

    @property
    def _centres(self) -> bool:
        return _uses(parsed(self.text), SPATIAL_FUNCTIONS["centred"])

    @property
    def mixes_frames(self) -> bool:
        """Whether it rests on a centred profile, and also reads a place in the fixed frame."""
        finder = self.frame_finder(self)
        placing = [SPATIAL_FUNCTIONS[name] for name in ("at", "argmax", "phase")]

        def reads_place(node: Node) -> bool:
            if not isinstance(node, tuple) or node[0] is SPATIAL_FUNCTIONS["centred"]:
                return False
            is_placed = node[0] in placing or ("x" in names_in(node) and len(node) > 2)
            profile = node[1] if node[0] in placing else node
            if is_placed and finder.frame_of(profile) is Frame.FIXED:
                return True
            return any(map(reads_place, node[1:]))

        return any(link._centres for link in self.chain) and reads_place(parsed(self.text))

    @property
    def tracks(self) -> set[str]:
        """The layers whose positions its own text needs."""
        needs_position = self._centres or "position" in names_in(parsed(self.text))
        return {self.layer} if needs_position else set()

    def __call__(
        self, scene: Scene, node: Node | None = None
    ) -> tuple[Float[Array, "trials values"], Bool[Array, "trials 1"]]:
        """Return its value, and whether each trial has the positions that it needs.

        `node` stands in for its text.
        """
        (value,), valid = self._values(scene, [(self, node or parsed(self.text))])
        return value, valid

    def parts(
        self, scene: Scene, addresses: Sequence[Address]
    ) -> tuple[list[Float[Array, "trials values"]], Bool[Array, "trials 1"]]:
        """Return the same for some parts of the formulas in its chain."""
        wanted = []
        for address in addresses:
            link = self.chain[address.link]
            node = parsed(link.text)
            for index in address.path:
                assert isinstance(node, tuple)
                node = node[index]
            wanted.append((link, node))
        return self._values(scene, wanted)

    def _values(
        self, scene: Scene, wanted: Sequence[tuple["SpatialFormula", Node]]
    ) -> tuple[list[Float[Array, "trials values"]], Bool[Array, "trials 1"]]:
        measures: dict[str, Spatial] = {}

        def value_in(link: SpatialFormula, node: Node) -> Spatial:
            evaluation = _Evaluation(link, self.frame_finder(link), scene, measures)
            return evaluation.value(node, link.frame)

        for index, link in enumerate(self.earlier):
            value = value_in(link, parsed(link.text))
            measures[link.name] = value if index < SHORT_CHAIN else _behind_barrier(value)
        values = [as_array(value_in(link, node)) for link, node in wanted]

        valid = jnp.ones((scene._trials, 1), bool)
        for track in sorted(set().union(*(link.tracks for link in self.chain))):
            valid &= scene._reading().alive[scene._tracks.index(track), :, None]
        return [jnp.broadcast_to(value, (len(valid), value.shape[1])) for value in values], valid


class _Evaluation(NamedTuple):
    """One formula in one scene, given the values of the earlier measures."""

    formula: SpatialFormula
    frames: FrameFinder
    scene: Scene
    measures: Mapping[str, Spatial]

    def value(self, node: Node, frame: Frame) -> Spatial:
        """Return a node's value, where `frame` is that of the profile which it is part of."""
        if not isinstance(node, tuple):
            return self._named(node, frame) if isinstance(node, str) else node
        operation = node[0]
        if operation not in SPATIAL_FUNCTIONS.values():
            values = [self.value(argument, frame) for argument in node[1:]]
            return _linear(operation, *values) or operation.apply(jnp, *map(as_array, values))

        # A function over space works in the frame of its own profile, whatever is around it.
        inner = self.frames.frame_of(node[1])
        if operation is SPATIAL_FUNCTIONS["centred"]:
            inner = Frame.FIXED
        elif inner is Frame.EITHER:
            inner = self.formula.lone_x
        window = self.scene._origin
        origin = 0 if window is None or inner is Frame.CENTRED else window[:, None]
        space = Space(self.scene._domain, origin, self._position)
        others = [self.value(argument, frame) for argument in node[2:]]
        return operation.apply(space, self.value(node[1], inner), *others)

    def _position(self) -> Column:
        track = self.scene._tracks.index(self.formula.layer)
        return self.scene._reading().position[track, :, None]

    def _named(self, name: str, frame: Frame) -> Spatial:
        formula = self.formula
        scene = self.scene
        if name in formula.uses:
            return self.measures[name]
        if name in formula.parameters:
            parameter = formula.parameters[name]
            return parameter(scene.t) if callable(parameter) else jnp.asarray(parameter)
        if name in formula.variables:
            return scene.variable(f"{formula.layer}.{name}")
        if name in ("u", "f") and scene._waves:
            return scene._waves[scene._layers.index(formula.layer)]["uf".index(name)]
        if name in ("u", "f", "h"):
            return getattr(scene, name)(formula.layer)
        if name in ("x", "y", "r"):
            place = scene._domain.coordinates if frame is Frame.CENTRED else scene.coordinates
            return jnp.hypot(*place) if name == "r" else place["xy".index(name)]
        return self._position() if name == "position" else CONSTANTS.get(name, scene.t)


def _behind_barrier(value: Spatial) -> Spatial:
    if isinstance(value, Wave):
        level, cosine, sine = jax.lax.optimization_barrier((value.level, value.cosine, value.sine))
        return Wave(level, cosine, sine, value.ring)
    return jax.lax.optimization_barrier(value) if isinstance(value, jax.Array) else value


def _linear(operation: Operation, *values: Spatial) -> Wave | None:
    """Sums and multiples of waves stay in closed form."""
    waves = [one for one in values if isinstance(one, Wave)]
    others = [one for one in values if not isinstance(one, Wave)]
    if not waves or any(isinstance(one, ActiveArc) or as_array(one).shape[1] > 1 for one in others):
        return None
    wave, other = waves[0], waves[1] if len(waves) > 1 else as_array(others[0]) if others else None
    if other is None:
        return wave.times(-1.0) if operation is OPERATORS[ast.USub] else None
    if operation is OPERATORS[ast.Add]:
        return wave.plus(other)
    if operation is OPERATORS[ast.Sub]:
        reversed_ = wave.times(-1.0).plus(other)
        return reversed_.times(-1.0) if values[0] is wave else reversed_
    if isinstance(other, Wave):
        return None
    if operation is OPERATORS[ast.Div] and values[0] is wave:
        return wave.times(1 / other)
    return wave.times(other) if operation is OPERATORS[ast.Mult] else None
