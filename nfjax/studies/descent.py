"""Minimising a loss within bounds, with any Optax transformation and a search along its step."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from jaxtyping import Float
from scipy.special import expit, logit

Vector = Float[np.ndarray, " parameters"]
# In the unbounded coordinates: the longest step, and the one below which the search has ended.
LONGEST_STEP, SETTLED_STEP = 1.0, 2e-3
HALVINGS = 6
# A start on a bound moves inside by this share of the range.
INSIDE = 1e-3


class Descent(NamedTuple):
    points: Float[np.ndarray, "steps parameters"]
    losses: Float[np.ndarray, " steps"]
    converged: bool

    @property
    def best(self) -> int:
        return int(np.argmin(self.losses))


def descend(
    loss_and_gradient: Callable[[Vector], tuple[float, Vector]],
    start: Vector,
    bounds: Float[np.ndarray, "2 parameters"],
    steps: int,
    optimizer: Any,
    report: Callable[[int, float, Vector], None],
) -> Descent:
    """Without an `optimizer` it is L-BFGS, whose steps are halved until the loss falls."""
    low, width = bounds[0], bounds[1] - bounds[0]

    def evaluate(free: Vector) -> tuple[float, Vector]:
        share = expit(free)
        loss, gradient = loss_and_gradient(low + width * share)
        usable = np.isfinite(loss) and np.isfinite(gradient).all()
        return loss if usable else np.inf, gradient * width * share * (1 - share)

    free = logit(np.clip((start - low) / width, INSIDE, 1 - INSIDE))
    (loss, gradient), searching = evaluate(free), optimizer is None
    # L-BFGS takes its first step from the gradient's size, which is otherwise arbitrary.
    scale = 1 / (np.linalg.norm(gradient) or 1) if searching else 1
    optimizer = optimizer or optax.chain(optax.scale_by_lbfgs(), optax.scale(-1))
    points, losses, converged = [low + width * expit(free)], [loss], False
    report(0, loss, points[0])
    with jax.enable_x64(True):
        state = optimizer.init(free)
    while len(losses) <= steps and np.isfinite(loss) and not converged:
        with jax.enable_x64(True):
            update, state = optimizer.update(gradient * scale, state, free)
        move = np.array(update)
        if searching:
            move = move if move @ gradient < 0 else -gradient * scale
            move /= max(np.abs(move).max() / LONGEST_STEP, 1)
        for _ in range(HALVINGS):
            tried = evaluate(free + move)
            if tried[0] < (loss if searching else np.inf) or np.abs(move).max() < SETTLED_STEP:
                break
            move /= 2
        if not tried[0] < (loss if searching else np.inf):
            return Descent(np.array(points), np.array(losses), bool(np.isfinite(tried[0])))
        # Near a bound, long steps change the parameter little.
        converged = np.abs(expit(free + move) - expit(free)).max() < SETTLED_STEP / 8
        free, (loss, gradient) = free + move, tried
        points.append(low + width * expit(free))
        losses.append(loss)
        report(len(losses) - 1, loss, points[-1])
    return Descent(np.array(points), np.array(losses), bool(converged))
