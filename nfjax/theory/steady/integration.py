"""Following a noise-free field with steps that adapt, where Euler's fixed step would mislead."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.integrate import BDF, RK45, OdeSolver

from nfjax.theory.steady.pattern import NoTheory
from nfjax.theory.steady.profiles import Profiles

# Newton's method does the rest, so the field need only reach the right neighbourhood.
TOLERANCE = 1e-5
# After this many evaluations in one leg, an explicit method is taken to be held back by stiffness.
STIFF_EVALUATIONS = 6_000
# The implicit method factorises a dense Jacobian, so it serves up to this many unknowns.
MAX_IMPLICIT_UNKNOWNS = 1536
MAX_EVALUATIONS = 100_000


class Unbounded(NoTheory):
    """The field leaves every bound, at once or in the long run."""

    def __init__(self, reason: str = "without noise the field grows without bound") -> None:
        super().__init__(reason)


class TooFast(NoTheory):
    """Following the field would take too many steps."""


@dataclass
class AdaptiveIntegrator:
    """Solves du/dt = slope(u) in legs, within one budget of evaluations for all of them."""

    slope: Callable[[Profiles], Profiles]
    stiff: bool = False
    evaluations: int = 0

    def advance(
        self,
        profile: Profiles,
        duration: float,
        sizes: Float[np.ndarray, "rows 1"],
        ceilings: Float[np.ndarray, "rows 1"],
    ) -> Profiles:
        """Return the profile after `duration`. Errors are measured against each row's size."""
        shape = profile.shape

        def scaled_slope(t: float, values: np.ndarray) -> np.ndarray:
            self.evaluations += 1
            return (self.slope(values.reshape(shape) * sizes) / sizes).ravel()

        def start_solver(t: float, values: np.ndarray) -> OdeSolver:
            method = BDF if self.stiff else RK45
            return method(scaled_slope, t, values, duration, rtol=TOLERANCE, atol=TOLERANCE / 10)

        stiff_from = self.evaluations + STIFF_EVALUATIONS
        # A step that overflows is rejected and shortened, which is no cause for a warning.
        with np.errstate(all="ignore"):
            solver = start_solver(0.0, (profile / sizes).ravel())
            while solver.status == "running":
                solver.step()
                profile = solver.y.reshape(shape) * sizes
                # A solver fails when its step shrinks to nothing, as at a pole of the solution.
                if solver.status == "failed" or not (np.abs(profile) <= ceilings).all():
                    raise Unbounded
                if self.evaluations > MAX_EVALUATIONS:
                    raise TooFast("the field changes too fast for the theory to follow it to rest")
                held_back = self.evaluations > stiff_from and not self.stiff
                if held_back and profile.size <= MAX_IMPLICIT_UNKNOWNS:
                    self.stiff = True
                    solver = start_solver(solver.t, solver.y)
        return profile
