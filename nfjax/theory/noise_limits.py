"""Where the noise is beyond a theory that is of first order in it."""

import numpy as np

from nfjax.equations.bump_edges import Interfaces
from nfjax.model.layer import Layer
from nfjax.model.network import Model
from nfjax.model.noise import Noise
from nfjax.model.rates import Heaviside
from nfjax.theory.corners import corner_notes
from nfjax.theory.motion.free import FreeMotion
from nfjax.theory.spectrum.noise_covariance import noise_covariance, spike_covariance
from nfjax.theory.steady.inputs import rate_arguments, through_input
from nfjax.theory.steady.pattern import NoTheory, Pattern
from nfjax.theory.steady.profiles import Profiles, sampled
from nfjax.theory.validity import is_rough

# The noise's standard deviation in u, against the pattern's contrast.
STRONG_NOISE, TOO_STRONG_NOISE = 0.2, 0.35
STRONG = "The noise is strong, so expect errors of 10% or more: {}."
# The share by which noise may change the diffusion by blurring a rate, without a note.
BLURRED = 0.04
# A quadrature for the standard normal distribution, fine enough for a rate with a kink.
OFFSETS = np.linspace(-4, 4, 33)
WEIGHTS = np.exp(-(OFFSETS**2) / 2) / np.exp(-(OFFSETS**2) / 2).sum()


def noise_notes(pattern: Pattern, dx: float) -> list[str]:
    """Raises NoTheory if the noise is beyond the theory. `dx` is the simulated grid's."""
    model, arguments = pattern.model, rate_arguments(pattern.model, pattern.state.profile)
    spiking = model.chosen_by(model.spikes) if model.spikes and model.spikes.plastic else ()
    notes = [PLASTIC] * any(model.layers[index].variables for index in spiking)
    for index in np.flatnonzero(pattern.graph.patterned):
        layer, u = model.layers[index], arguments[index]
        slow = (
            pattern.grid.domain.dimensions > 1 or abs(pattern.state.speeds[index]) * layer.tau < dx
        )
        if index in is_rough(model) and slow:
            raise NoTheory(
                f"layer '{layer.name}' has white noise and a Heaviside rate, so the diffusion of "
                "a slow pattern depends on the grid and has no continuum limit"
            )
        deviation = _jitter(pattern, int(index), dx)
        share, size = _strength(layer, u, deviation.max())
        if share > TOO_STRONG_NOISE:
            raise NoTheory(f"the noise is too strong: {size}, above {TOO_STRONG_NOISE:.0%}")
        if share > STRONG_NOISE:
            notes.append(STRONG.format(size))
        elif isinstance(layer.rate, Heaviside) and model.domain.dimensions == 1:
            edges = np.flatnonzero(np.diff(u > layer.rate.threshold))
            slopes = np.abs(np.diff(u)[edges]) / pattern.grid.dx
            places, speed = pattern.grid.x[edges], float(pattern.state.speeds[index])
            notes += corner_notes(model, layer, places, slopes, deviation[edges], speed)
        elif share and (change := _blurring(pattern, int(index), u, deviation)) > BLURRED:
            notes.append(
                f"The noise blurs the rate of layer '{layer.name}', which the theory ignores. That "
                f"changes the variance by about {change:.0%}."
            )
    return notes


def item_noise_notes(model: Model, index: int, u: Profiles, edges: Interfaces) -> list[str]:
    """The same for the closed forms of an item, whose lone bump is `u`. They are always given."""
    layer, noise = model.layers[index], model.noises[index]
    if noise is None or noise.correlation is None:
        return []
    half, slope, amplitude = (
        np.asarray(one)[[index]] for one in (edges.half_width, edges.slope, edges.amplitude)
    )
    deviation = np.abs(amplitude) * np.sqrt(
        sampled(noise.correlation, 0.0) / (2 * float(layer.tau))
    )
    share, size = _strength(layer, u, deviation.max())
    if share > STRONG_NOISE:
        return [STRONG.format(size)]
    return corner_notes(model, layer, half, slope, deviation)


def _strength(layer: Layer, u: Profiles, deviation: float) -> tuple[float, str]:
    """The deviation as a share of the pattern's contrast, and that in words."""
    contrast = np.ptp(u) / 2
    if isinstance(layer.rate, Heaviside):
        contrast = min(u.max() - layer.rate.threshold, layer.rate.threshold - u.min())
    share, name = float(deviation / contrast), "h" if layer.in_rate_form else "u"
    size = f"it moves {name} in layer '{layer.name}' by {share:.0%} of the pattern's contrast"
    return share, size


def _jitter(pattern: Pattern, index: int, dx: float) -> Profiles:
    """The standard deviation that noise gives the rate's argument, without feedback."""
    model, u, layer = pattern.model, pattern.state.profile[index], pattern.model.layers[index]
    noise, origin, variance = model.noises[index], [0.0] * len(model.axes), 0 * u
    if noise and (noise.inside or not layer.in_rate_form):
        peak = 1 / dx if noise.correlation is None else float(sampled(noise.correlation, *origin))
        time = (noise.tau or 0) + (0 if noise.inside else layer.tau)
        variance += sampled(noise.amplitude, u) ** 2 * peak / (2 * time)
    if not (layer.in_rate_form or model.spikes):
        return np.sqrt(variance)
    places = (u.argmax() + np.arange(PROBES) * len(u) // PROBES) % len(u)
    probes = np.zeros((PROBES, *pattern.state.profile.shape))
    probes[range(PROBES), index, places] = 1
    if not layer.in_rate_form:
        power = np.diag(spike_covariance(model, pattern.state.profile, probes)).max()
        return np.sqrt(variance + power * layer.tau / 2)
    # The input gathers the jitter of the layers that it comes from.
    probes = through_input(model, pattern.state.profile, probes)
    for row, (source, own) in enumerate(zip(model.layers, model.noises, strict=True)):
        probes[:, row] *= source.tau / np.sqrt(2 * (source.tau + ((own and own.tau) or 0)))
    return np.sqrt(variance + np.diag(noise_covariance(model, pattern.state.profile, probes)).max())


def _blurring(pattern: Pattern, layer: int, u: Profiles, deviation: Profiles) -> float:
    """The share by which the layer's diffusion changes if its rate is averaged over the noise.

    The rate's slope in space stands in for the adjoint, which it is for a symmetric kernel.
    """
    rate, profile, grid = pattern.model.layers[layer].rate, pattern.state.profile, pattern.grid
    if isinstance(rate, Heaviside):
        return 0.0
    pair = sampled(rate, u), WEIGHTS @ [sampled(rate, u + one * deviation) for one in OFFSETS]
    slope, *slopes = grid.gradient(np.stack([u, *pair]))[0]
    if pattern.model.layers[layer].in_rate_form:
        return _blurring_in_rate_form(pattern.model.noises[layer], slope, slopes)
    adjoints = np.zeros((2, *profile.shape))
    adjoints[:, layer] = [one / (one @ slope) for one in slopes]
    sharp, blurred = np.diag(noise_covariance(pattern.model, profile, adjoints))
    return float(abs(blurred / sharp - 1)) if sharp > 0 else 0.0


# The share of a pattern's width, or of pinning's time scale, that coloured noise may remember.
REMEMBERED = 0.03
PROBES = 8
PLASTIC = (
    "The theory takes the variables that spikes drive at their means. Their scatter from neuron "
    "to neuron can change the variance by 10% or more."
)


def _longest_colour(model: Model) -> float:
    return max((float(one.tau or 0) for one in model.noises if one), default=0.0)


def check_travel(pattern: Pattern) -> None:
    travelled = np.abs(pattern.state.speeds).max() * _longest_colour(pattern.model)
    if travelled > REMEMBERED * pattern.slope_width:
        raise NoTheory("the pattern travels through the coloured noise while that lasts")


def check_colour(motion: FreeMotion, duration: float = np.inf) -> None:
    """A landscape is treated with white noise, which serves while it acts slowly or briefly."""
    stiffness = max((one.stiffness for one in motion.layers.pinnings), default=0)
    if stiffness * min(_longest_colour(motion.response.pattern.model), duration) > REMEMBERED:
        raise NoTheory("pinning moves the pattern while the coloured noise lasts")


def _blurring_in_rate_form(noise: Noise | None, slope: Profiles, slopes: list[Profiles]) -> float:
    """There the slope of h is the adjoint, and noise that is inside also meets the rate's."""
    felt = slopes if noise and noise.inside else [slope] * 2
    sharp, blurred = (own @ own / (one @ slope) ** 2 for own, one in zip(felt, slopes, strict=True))
    return float(abs(blurred / sharp - 1))
