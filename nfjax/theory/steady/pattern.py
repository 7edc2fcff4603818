"""A steady or travelling pattern, as the theory holds it and as users see it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from jaxtyping import Complex, Float

from nfjax._core.printing import Readable, Verbatim, rounded
from nfjax.model.domains.torus import Torus
from nfjax.model.network import Model
from nfjax.theory.spectrum.linear import Linearisation, linear_model
from nfjax.theory.steady.graph import Graph
from nfjax.theory.steady.newton import Family, Newton, OneModel, State
from nfjax.theory.steady.profiles import Grid, thresholds

# A pattern's harmonics below this share of its largest come from the grid, and break no symmetry.
ASYMMETRY = 1e-3
MEASURING_POINTS = 2**13
SHOWN_EIGENVALUES = 3
# A pattern stands still if it moves by less than this share of the domain in its longest tau.
STILL = 1e-6


class NoTheory(ValueError):
    """The error for a question that the theory cannot answer. It is a `ValueError`.

    Its message says why. The model itself is sound, and can still be simulated.

    Example:
        >>> import nfjax as nf
        >>> model = nf.load_config("wandering-bump").model
        >>> try:
        ...     nf.predict(model).drift_field()
        ... except nf.NoTheory as reason:
        ...     print(reason)
        the model has no weight matrix and no quenched noise
    """


@dataclass(frozen=True, repr=False)
class Solution(Readable):
    """A steady or travelling pattern of the equation without noise, as `steady_state` gives it.

    Each layer keeps its shape :math:`U` and moves at a speed :math:`c`, which may be 0:

    .. math:: u(x, t) = U(x - c t).

    Attributes:
        x: The grid. It is chosen to resolve the pattern, and may differ from the model's.
        profile: The shape :math:`U`, over layers and `x`, and on a torus also `y`.
        speed: The speed :math:`c` of each layer. On a torus it has an entry for x and one for y.
        width: The length on which each layer is above threshold. It is infinite for a front, and
            NaN for a rate without a threshold. On a torus it is the diameter of a disc that has
            the active area.
        edge: Where each layer falls through its threshold. Of several such places it is the one
            nearest 0.
        eigenvalues: The growth rates of small changes to the pattern. A shift has the rate 0.
        stable: Whether all small changes die away, other than shifts.
        variables: The profiles of the local variables, by names of the form "LAYER.VARIABLE".
        y: The second axis of the grid on a torus, and otherwise None.

    Example:
        >>> import nfjax as nf
        >>> model = nf.load_config("wandering-bump").model
        >>> bump = nf.steady_state(model)
        >>> print(f"height {bump.profile.max():.2f}, width {bump.width[0]:.2f}")
        height 1.93, width 2.62
    """

    x: Float[np.ndarray, " points"] = field(repr=False)
    profile: Float[np.ndarray, "layers points"] = field(repr=False)
    speed: Float[np.ndarray, " layers"]
    width: Float[np.ndarray, " layers"]
    edge: Float[np.ndarray, " layers"]
    eigenvalues: Complex[np.ndarray, " modes"]
    stable: bool
    variables: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    y: Float[np.ndarray, " points"] | None = field(default=None, repr=False)
    _rate: float = field(default=0.0, repr=False)  # 1 over the longest tau
    _layers: tuple[str, ...] = ()

    def _speeds(self, values: np.ndarray) -> np.ndarray:
        """Without their rounding errors."""
        return rounded(values, np.ptp(self.x) * self._rate)

    def _shown(self) -> Mapping[str, object]:
        parts = (rounded(part(self.eigenvalues), self._rate) for part in (np.real, np.imag))
        leading = [complex(*one) for one in zip(*parts, strict=True)][:SHOWN_EIGENVALUES]
        more = [Verbatim("...")] * (len(self.eigenvalues) > len(leading))
        sizes = {"width": self.width, "speed": self._speeds(self.speed)}
        return {**sizes, "stable": self.stable, "eigenvalues": leading + more}


def peaks(solution: Solution) -> Float[np.ndarray, " layers"]:
    return solution.profile.reshape(len(solution.profile), -1).max(axis=1)


def by_track(solution: Solution, by_layer: np.ndarray) -> np.ndarray:
    """On a torus, a layer's value serves for both its tracks."""
    return np.repeat(by_layer, 1 if solution.y is None else 2)


@dataclass(frozen=True)
class Pattern:
    """A solution, with what is needed to go on from it."""

    family: Family
    state: State
    graph: Graph
    held: bool  # by inputs or gains, so that it has no speed and no neutral mode

    @cached_property
    def model(self) -> Model:
        return self.family.model(float(self.state.parameter))

    @property
    def grid(self) -> Grid:
        return Grid(self.model.domain)

    @property
    def on_points(self) -> bool:
        """Whether it is a state of the network that the grid makes, and not of the continuum."""
        return isinstance(self.family, OneModel) and self.family.fixed_frame.on_points

    @property
    def newton(self) -> Newton:
        return Newton(
            self.family, self.model, [] if self.held else self.graph.rows(self.model.row_layers)
        )

    @property
    def neutral_modes(self) -> int:
        return 0 if self.held else len(self.graph.roots) * len(self.model.axes)

    @property
    def travels(self) -> bool:
        slowest = max(float(row.tau) for row in self.model.rows)
        return bool(np.abs(self.state.speeds).max() * slowest > STILL * self.grid.sides[0].length)

    @cached_property
    def repeats(self) -> np.ndarray:
        """For each layer that holds a pattern, how often that repeats round a ring."""
        spectra = np.abs(np.fft.rfft(self.state.profile[np.flatnonzero(self.graph.patterned)]))
        if self.grid.domain.unbounded:
            return np.ones(len(spectra), int)
        present = (np.flatnonzero(one > ASYMMETRY * one.max()) + 1 for one in spectra[:, 1:])
        return np.array([np.gcd.reduce(one) for one in present])

    @property
    def slope_width(self) -> float:
        """The least distance over which a layer's u could cross its range."""
        profile = self.state.profile[np.flatnonzero(self.graph.patterned)]
        steepest = np.abs(self.grid.gradient(profile)).max(axis=(0, 2))
        return float((np.ptp(profile, axis=1) / steepest).min())

    def describe(self, linear: Linearisation | None = None) -> Solution:
        linear = linear or linear_model(self.family, self.model, self.state)
        stable = linear.is_stable(self.neutral_modes)
        (rows, speeds, _), grid, layers = self.state, self.grid, len(self.model.layers)
        levels, speeds, y = thresholds(self.model)[:, None], speeds.T[:layers], None
        if isinstance(torus := grid.domain, Torus):
            area = np.asarray(torus.active_fraction(rows[:layers] - levels)).sum(axis=1) * grid.dx
            widths, edges = 2 * np.sqrt(area / np.pi) + 0 * levels[:, 0], np.full(layers, np.nan)
            rows, y = torus.unfold(rows), grid.sides[1].x
        else:
            # Crossings are interpolated linearly, which needs a finer grid for a narrow bump.
            fine = Grid(type(grid.domain)(grid.length, max(grid.points, MEASURING_POINTS)))
            excess = grid.resampled(rows[:layers], fine.points) - levels
            widths, edges = (np.array(list(map(one, excess))) for one in (fine.width, fine.edge))
        local = {one.name: rows[k] for k, one in enumerate(self.model.rows) if k >= layers}
        shape = grid.sides[0].x, rows[:layers], speeds, widths, edges
        spectrum = linear.spectrum(self.neutral_modes)
        return Solution(*shape, spectrum, stable, local, y, linear.rate, self.model.names)
