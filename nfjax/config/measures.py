"""Observables that are written as formulas, and measures among them."""

import math
from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, Self, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from nfjax._core.errors import InputError, check_choice, located, suggest
from nfjax.config.formulas.angles import AngleFinder, Seam
from nfjax.config.formulas.formula import CONSTANTS, names_in
from nfjax.config.formulas.frames import Frame
from nfjax.config.formulas.spatial_formula import FIELD_NAMES, SpatialFormula, parsed
from nfjax.model.functions import Scalar, as_number
from nfjax.model.network import Model
from nfjax.model.parts import with_fields
from nfjax.model.signals import Signal
from nfjax.observe.observable import Angles, Observable, Shape
from nfjax.observe.quantity import SEAM, START_SEAM, Labels, Quantity
from nfjax.observe.scene import Scene
from nfjax.observe.trackers.tracker import Tracker


class Formulated(Observable):
    """An observable whose value is a formula of the scene."""

    _key: ClassVar[str]

    formula: SpatialFormula

    def __init__(
        self,
        name: str,
        text: str,
        layer: str | None,
        parameters: Mapping[str, Scalar | Signal] | None,
    ) -> None:
        with located(within=f"{self._table}.{name}.{self._key}"):
            if not isinstance(text, str):
                raise InputError("", "it is not a formula", "Give text, or subclass Observable")
            names = names_in(parsed(text))
        used = {
            k: one if callable(one) else as_number(one, k)
            for k, one in (parameters or {}).items()
            if k in names
        }
        self.name = name
        self.formula = SpatialFormula(name, text, layer or "", used)

    @property
    def _mixes_frames(self) -> bool:
        return self.formula.mixes_frames

    def _shown(self) -> Mapping[str, object]:
        formula, own = self.formula, dict(super()._shown())
        del own["formula"]
        written = {"name": self.name, self._key: formula.text, "layer": formula.layer or None}
        return written | own | {"parameters": formula.parameters}

    def _after(self, earlier: Sequence[Observable], model: Model, tracker: Tracker) -> Self:
        formula, names = self.formula, names_in(parsed(self.formula.text))
        measures = {one.name: one.formula for one in earlier if isinstance(one, Measure)}
        layer = formula.layer or model.names[0]
        check_choice(layer, model.names, "layer")
        variables = tuple(one.name for one in model.layers[model.names.index(layer)].variables)
        own, place = {*FIELD_NAMES, *variables}, (*model.axes, *"r" * (len(model.axes) > 1), "t")
        with located(within=self._key):
            found = formula.bound(layer, variables, measures, model.domain.unbounded)
        if not formula.layer and len(model.layers) > 1 and (names & own or found.tracks):
            raise InputError("layer", "it is missing", suggest("", model.names))
        known = [*sorted(own), *place, *measures, *formula.parameters]
        for name in sorted(names):
            if known.count(name) > 1:
                raise InputError(self._key, f"'{name}' has two meanings here", "Rename your own")
            if name not in (*known, *CONSTANTS):
                raise InputError(
                    self._key, f"the name '{name}' is not known here", suggest(name, known)
                )
        if found.tracks - set(tracker.labels(model) * tracker.has_positions):
            cause = f"it needs the position of layer '{layer}', which is not tracked as one number"
            raise InputError(
                self._key, cause, 'Track that layer as a "bump" or a "front", in one dimension'
            )
        if isinstance(self, Measure) and self.name in measures:
            raise InputError("name", f"results already use the name '{self.name}'", "Rename it")
        return with_fields(self, formula=found)

    def _angles(self, model: Model, tracker: Tracker) -> Angles:
        finder = AngleFinder(self.formula, model.domain, tracker)
        angle = finder.angle
        if angle is None or not isinstance(self, Measure):
            return Angles(seams=finder.seams)
        return Angles(angle.period, angle.unwrapped, angle.from_zero, finder.seams)

    def _seam_readings(self, seams: tuple[Hashable, ...], scene: Scene) -> dict[str, Array]:
        watched = cast(tuple[Seam, ...], seams)
        addresses = [address for seam in watched for address, _ in seam.terms]
        values, valid = self.formula.parts(scene, addresses)
        sources = dict(zip(addresses, values, strict=True))
        columns = defaultdict(list)
        for seam in watched:
            turns = sum(weight * sources[address] for address, weight in seam.terms)
            key = (START_SEAM if seam.unwrapped else SEAM) + self.name
            columns[key].append(jnp.where(valid, jax.lax.stop_gradient(turns), jnp.nan))
        return {key: jnp.concatenate(parts, axis=1) for key, parts in columns.items()}


class Measure(Formulated):
    """A number, a profile or a spectrum that is measured in every trial, at each record.

    Results gain its mean and variance over trials, as `NAME_mean` and `NAME_variance`. Their
    standard errors are `NAME_mean_se` and `NAME_variance_se`. If the value is an angle, such as
    a phase or a place on a ring, they are statistics on the circle.

    Args:
        name: What its results are called.
        value: A formula. It may use `x`, `t`, the field `u`, the rate `f`, the input `h`, the
            tracked `position`, the layer's variables and earlier measures. Functions such as
            `integral`, `average` and `largest` turn a profile into one number.
        layer: The layer whose fields the formula means, if there are several.
        covariance: For a profile, whether to give `NAME_covariance` between all its points too.
        parameters: Numbers and signals that the formula uses, by name.

    Raises:
        InputError: If the formula cannot be read.

    Example:
        The height of a bump, averaged over trials:

        >>> import nfjax as nf
        >>> model = nf.load_config("wandering-bump").model
        >>> run = nf.Run(dt=0.05, duration=10, record_every=1, trials=500, theory="off")
        >>> peak = nf.Measure("peak", "largest(u)")
        >>> results = nf.simulate(model, run, nf.Untracked(), observe=[peak])
        >>> print(f"{results['peak_mean'].sel(time=10):.1f}")
        1.9
    """

    _table, _key = "measure", "value"

    covariance: bool = eqx.field(static=True)

    def __init__(
        self,
        name: str,
        value: str,
        layer: str | None = None,
        covariance: bool = False,
        *,
        parameters: Mapping[str, Scalar | Signal] | None = None,
    ) -> None:
        super().__init__(name, value, layer, parameters)
        self.covariance = bool(covariance)

    def read(self, memory: None, scene: Scene) -> Float[Array, "trials ..."]:
        value, valid = self.formula(scene)
        value = jnp.where(valid, value, jnp.nan)
        if value.shape[1] != scene._domain.points:
            return value[:, 0] if value.shape[1] == 1 else value
        if scene._origin is not None and scene._tracks and self.formula.frame is not Frame.CENTRED:
            cause = "it is a profile, and on a line each trial's window lies elsewhere"
            raise InputError("value", cause, "Put it in centred(...), or use an interval")
        return scene._domain.unfold(value)

    def _quantities(
        self, model: Model, tracks: Sequence[str], shape: Shape
    ) -> tuple[Quantity, ...]:
        spatial = math.prod(shape) == model.domain.points
        dims: Labels = (
            model.domain.labels if spatial else {"harmonic": np.arange(*shape)} if shape else {}
        )
        if self.covariance and not dims:
            raise InputError(
                "covariance", "the value is one number", "Remove it, and see the variance"
            )
        found = Quantity.named(self.name, dims, smooth=self.formula.smooth)
        return (replace(found, covariance=f"{self.name}_covariance" if self.covariance else None),)
