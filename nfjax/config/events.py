"""Events: the first time at which a condition holds, alone or in a race with others."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from nfjax._core.errors import InputError
from nfjax.config.formulas.spatial_formula import margin_of, parsed
from nfjax.config.measures import Formulated
from nfjax.model.functions import Scalar
from nfjax.model.network import Model
from nfjax.model.parts import with_fields
from nfjax.model.signals import Signal
from nfjax.observe.bridge import Trials, bridge_crossing, straight_share
from nfjax.observe.observable import Observable, Shape
from nfjax.observe.quantity import Quantity
from nfjax.observe.scene import Scene


class Passage(NamedTuple):
    """When one condition first held in each trial. Times are infinite until it has."""

    time: Trials  # as it is reported
    finish: Trials | None  # placed inside its step, which decides a race
    margin: Trials | None  # of an inequality, after the last step


# One for each event of the race, in their order. An event without a race is alone in it.
Passages = tuple[Passage, ...]


class Event(Formulated):
    """The first time after 0 at which a condition holds, such as a decision or an extinction.

    The condition is tested at every step. Results gain `NAME_reached`, the share of trials in
    which it has held by each time. `NAME_time_mean` and `NAME_time_variance` describe when it
    first did, among those trials. Each has a standard error, whose name ends in `_se`. A trial
    that has reached the event still counts after it diverges.

    Args:
        name: What its results are called.
        when: A formula, as for a `Measure`, that gives one number in each trial. It holds where
            that is not 0, so it is usually a comparison.
        layer: The layer whose fields the formula means, if there are several.
        parameters: Numbers and signals that the formula uses, by name.
        between_steps: For an inequality, whether to count the crossings inside a step too. Without
            this, noise makes the times late by an amount that shrinks only as the root of `dt`.
        race: A name. Events with the same race compete, and a trial reaches only the first.

    Raises:
        InputError: If the formula cannot be read, or `between_steps` is given without an
            inequality.

    Example:
        Over half of these bumps have strayed by 0.3 at some time up to 10:

        >>> import nfjax as nf
        >>> model = nf.load_config("wandering-bump").model
        >>> run = nf.Run(dt=0.05, duration=10, record_every=1, trials=500, theory="off")
        >>> strayed = nf.Event(
        ...     "strayed", "abs(position) > limit", parameters={"limit": 0.3}, between_steps=True
        ... )
        >>> results = nf.simulate(model, run, observe=[strayed])
        >>> print(f"{results['strayed_reached'].sel(time=10):.1f}")
        0.6
    """

    _table = "event"
    _key = "when"

    between_steps: bool = eqx.field(static=True)
    race: str | None = eqx.field(static=True)
    _entrants: tuple["Event", ...] | None = eqx.field(repr=False)  # of its race, itself among them

    def __init__(
        self,
        name: str,
        when: str,
        layer: str | None = None,
        *,
        parameters: Mapping[str, Scalar | Signal] | None = None,
        between_steps: bool = False,
        race: str | None = None,
    ) -> None:
        super().__init__(name, when, layer, parameters)
        if race is not None and not (isinstance(race, str) and race):
            cure = 'Give the events that compete the same name here, such as "answer"'
            raise InputError(f"event.{name}.race", f"it is {race!r}", cure)
        if between_steps and not self._is_inequality:
            raise InputError(
                f"event.{name}.between_steps",
                "the condition is not one inequality",
                'Write it as one, such as "max(a, b) > 1" for either of two, or remove this',
            )
        self.between_steps = bool(between_steps)
        self.race = race
        self._entrants = None

    def start(self, scene: Scene) -> Passages:
        return tuple(event._unpassed(scene) for event in self._rivals)

    def update(self, memory: Passages, scene: Scene) -> Passages:
        pairs = zip(self._rivals, memory, strict=True)
        return tuple(event._passed(passage, scene) for event, passage in pairs)

    def read(self, memory: Passages, scene: Scene) -> dict[str, Array]:
        won = self._won(memory)
        return {
            f"{self.name}_reached": won,
            f"{self.name}_time": jnp.where(won, memory[self._place].time, jnp.nan),
        }

    @property
    def _is_inequality(self) -> bool:
        return margin_of(parsed(self.formula.text)) is not None

    @property
    def _misses_crossings(self) -> bool:
        return not self.between_steps

    @property
    def _rivals(self) -> tuple["Event", ...]:
        return self._entrants or (self,)

    @property
    def _place(self) -> int:
        return [event.name for event in self._rivals].index(self.name)

    def _holds(self, scene: Scene) -> Bool[Array, " trials"]:
        value, valid = self.formula(scene)
        if value.shape[1] > 1:
            cure = "Make it one number, as in largest(u) > 0"
            raise InputError("when", "it varies in space, or over harmonics", cure)
        return (valid & (jnp.abs(value) > 0))[:, 0]

    def _margin(self, scene: Scene) -> Trials:
        """Return the difference of the inequality's sides, which is positive where it holds."""
        value, valid = self.formula(scene, margin_of(parsed(self.formula.text)))
        return jax.lax.stop_gradient(jnp.where(valid, value, jnp.nan)[:, 0])

    def _unpassed(self, scene: Scene) -> Passage:
        never = jnp.full(scene._trials, jnp.inf, float)
        needs_margin = self.between_steps or (self.race is not None and self._is_inequality)
        return Passage(
            time=never,
            finish=None if self.race is None else never,
            margin=self._margin(scene) if needs_margin else None,
        )

    def _passed(self, passage: Passage, scene: Scene) -> Passage:
        """Return the passage after one more step."""
        crossed = self._holds(scene)
        end = jax.lax.stop_gradient(scene.t)
        moment = end
        margin = None if passage.margin is None else self._margin(scene)
        step = scene._last_step
        if step is not None and passage.margin is not None and margin is not None:
            if self.between_steps:
                outcomes = [self._margin(outcome) for outcome in step.other_outcomes()]
                unseen, share = bridge_crossing(passage.margin, margin, outcomes, step.uniforms())
                crossed |= unseen
            else:
                share = straight_share(passage.margin, margin)
            moment = end - (1 - share) * jax.lax.stop_gradient(step.dt)

        def earliest(so_far: Trials, now: Float[Array, "..."]) -> Trials:
            return jnp.minimum(so_far, jnp.where(crossed, now, jnp.inf))

        return Passage(
            time=earliest(passage.time, moment if self.between_steps else end),
            finish=None if passage.finish is None else earliest(passage.finish, moment),
            margin=margin,
        )

    def _won(self, memory: Passages) -> Bool[Array, " trials"]:
        """Return whether each trial reached this event first. A tie goes to the earlier listed."""
        # Only inequalities can be placed inside a step.
        is_placed = all(event._is_inequality for event in self._rivals)
        times = [
            passage.finish if is_placed and passage.finish is not None else passage.time
            for passage in memory
        ]
        own = times[self._place]
        won = own < jnp.inf
        for place, rival in enumerate(times):
            if place != self._place:
                won &= own < rival if place < self._place else own <= rival
        return won

    def _decided(self, memory: Passages) -> Bool[Array, " trials"]:
        return jnp.stack([passage.time < jnp.inf for passage in memory]).any(axis=0)

    def _features(self) -> Iterator[tuple[str, str]]:
        if self.between_steps:
            yield "event.between_steps", f"'{self.name}' counts crossings between steps"
        if self.race is not None:
            yield "event.race", f"'{self.name}' is in a race"

    def _among(self, observables: Sequence[Observable]) -> Self:
        if self.race is None:
            return self
        events = [event for event in observables if isinstance(event, Event)]
        entrants = [event for event in events if event.race == self.race]
        return with_fields(self, _entrants=tuple(entrants))

    def _quantities(
        self, model: Model, tracks: Sequence[str], shape: Shape
    ) -> tuple[Quantity, ...]:
        time = Quantity.named(f"{self.name}_time", {}, smooth=False)
        share = f"{self.name}_reached"
        return Quantity(share, mean=share), replace(time, kept_record=-1, optional=True)

    def _aim(self) -> str | None:
        return f"{self.name}_reached" if self._is_inequality else None

    def _progress(self, memory: Passages, scene: Scene) -> tuple[Array, Array]:
        won = self._won(memory)
        lost = self._decided(memory) & ~won
        return jnp.where(lost, jnp.nan, self._margin(scene)), won
