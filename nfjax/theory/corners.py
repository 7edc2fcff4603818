"""What a kernel's corner does to the diffusion of a Heaviside pattern. See docs/items.md."""

import numpy as np
from jaxtyping import Float

from nfjax.model.layer import Layer
from nfjax.model.network import Model
from nfjax.theory.steady.profiles import sampled

# The share by which a corner may change the diffusion without a note.
CORNERED = 0.04
# The corner is measured over this share of an edge's jitter, where a smooth kernel is flat.
CORNER_SPAN = 1e-3

Edges = Float[np.ndarray, " edges"]


def corner_notes(
    model: Model, layer: Layer, places: Edges, slopes: Edges, deviations: Edges, speed: float = 0
) -> list[str]:
    """For edges at which u has these slopes in size, and these standard deviations."""
    jitter = deviations / slopes
    # An edge that travels has left the corner behind.
    if not (lingers := abs(speed) * float(layer.tau) < jitter).any():
        return []
    near = CORNER_SPAN * jitter.max()
    steepness = sum(
        sampled(one.gain, places)
        * (sampled(one.kernel, np.array([-near, 0, near])) @ [-0.5, 1, -0.5] / near)
        for one in model.connections
        if one.source == layer.name and layer.name in one.target
    )
    change = (3 * np.abs(steepness) * jitter / slopes)[lingers].max()
    note = (
        f"The kernel of layer '{layer.name}' has a corner, which jittering edges feel and the "
        f"theory ignores. That changes the variance by up to {change:.0%}."
    )
    return [note] if change > CORNERED else []
