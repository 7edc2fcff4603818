"""What a drift that depends on position does to a driven pattern (Wang and Kang, Eqs. 25 to 31)."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from nfjax.theory.washboard import Washboard


@dataclass(frozen=True)
class DriftField:
    """The pattern moves at `driven` + `drift`, which is given at the positions `place`."""

    place: Float[np.ndarray, " places"]
    drift: Float[np.ndarray, " places"]
    driven: float
    period: float

    def traps(self, velocity: float | None = None) -> np.ndarray:
        """Where the pattern stops, within one period, if driven at `velocity` and not `driven`."""
        total = self.drift + (self.driven if velocity is None else velocity)
        return np.asarray(Washboard(total, self.period, 0.0).attractors)

    @property
    def escape_velocity(self) -> float:
        """The least drive, as a velocity, that frees it in both directions."""
        return float(np.abs(self.drift).max())

    def escape_drive(self, drive: float) -> float:
        """The same in units of a parameter that is now `drive`, if `driven` is linear in it."""
        return self._relative(self.escape_velocity * abs(drive))

    @property
    def speed_difference(self) -> float:
        return self._relative(2 * abs(self.drift.mean()))

    @property
    def speed_variability(self) -> float:
        return self._relative(self.drift.std())

    def _relative(self, speed: float) -> float:
        return float(speed / abs(self.driven)) if self.driven else np.nan
