"""What a model's numbers say about the work it needs: shared sources, harmonics, noise forms.

A structure is found for several models at once, such as the points of a sweep, and holds for
each of them. It is hashable, and decides the shape of compiled code; the numbers stay traced.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from nfjax._core.devices import in_setup
from nfjax._core.errors import InputError
from nfjax.analysis.capture import captured
from nfjax.analysis.covariance import NoiseForm, correlation_form
from nfjax.analysis.delays import Delay, in_steps
from nfjax.analysis.samples import Samples
from nfjax.analysis.validation import sample
from nfjax.model.functions import depends_on
from nfjax.model.network import Model
from nfjax.model.parts import Features, features_of

# A harmonic below this share of the largest is taken as absent.
NEGLIGIBLE_HARMONIC = 1e-9

Harmonics = tuple[int, ...]


@dataclass(frozen=True)
class Survey:
    """One checked model, with its samples and the forms of its noises."""

    model: Model
    samples: Samples
    noises: tuple[NoiseForm | None, ...]
    features: Features


@dataclass(frozen=True)
class Structure:
    # For each connection, the first one with the same source and gain; None if its gain is uniform.
    gain_of: tuple[int | None, ...]
    # Layers in one group receive the same synaptic input.
    groups: tuple[tuple[int, ...], ...]
    driven: bool
    timed_inputs: tuple[bool, ...]
    noises: tuple[NoiseForm | None, ...]
    shared_noise: bool
    # For each connection, on a ring only.
    kernel_harmonics: tuple[Harmonics, ...]
    gain_harmonics: tuple[Harmonics, ...]
    # The delayed connections, by their index.
    delays: tuple[tuple[int, Delay], ...] = ()
    # Up to this many threshold crossings a layer, convolutions are summed over them.
    crossings: int = 0
    # The rows whose small steps float32 would drop, since no noise carries them over its rounding.
    undithered: tuple[int, ...] = ()
    # How many steps of their past the exact interface equations keep.
    past: int = 0
    # White noise is drawn as 1 or -1.
    signs: bool = False
    # The modal path takes its integrals on so many points, where that is as accurate.
    quadrature: int = 0
    # The run asks for Heun's method.
    heun: bool = False
    # How the model's functions depend on time: "smooth", with "edges", or with "impulses" too.
    timing: str = "smooth"
    # How often a step draws the noise inside a rate that it does not resolve.
    unresolved_draws: int = 0


def survey(model: Model) -> Survey:
    """Check a model with concrete numbers, raising InputError if it cannot be simulated."""
    model = captured(model)
    samples = sample(model)
    with in_setup():
        features = features_of(model)
        forms = tuple(_noise_form(model, samples, layer) for layer in range(len(model.layers)))
    _check_shared_correlations(model, samples)
    return Survey(model, samples, forms, features)


def varies_in_time(model: Model) -> tuple[bool, ...]:
    """For each layer's input."""
    axes = len(model.axes)
    return tuple(depends_on(one, axes, of=axes + 1) for one in model.inputs)


def find_structure(surveys: Sequence[Survey], steps: Sequence[float] = ()) -> Structure:
    """The structure common to models that differ only in their numbers.

    `steps` has the dt of each. Without them, connections act at once.
    """
    model = surveys[0].model
    models, samples = [one.model for one in surveys], [one.samples for one in surveys]
    with in_setup():
        driven = any(depends_on(velocity) for one in models for velocity in one.velocities)
        timed = list(map(varies_in_time, models))
        gain_of = _share_gains(models, samples)
    driven = driven or any(one.velocity.any() for one in samples)
    on_ring = range(len(model.connections) if model.domain.closed else 0)
    return Structure(
        gain_of=gain_of,
        groups=_group_targets(models, samples, gain_of, driven),
        driven=bool(driven),
        timed_inputs=tuple(map(any, zip(*timed, strict=True))),
        noises=tuple(map(_widest_form, zip(*(one.noises for one in surveys), strict=True))),
        shared_noise=any(np.triu(one.sharing, 1).any() for one in samples),
        kernel_harmonics=tuple(
            harmonics_in(one.filters[index][0] for one in samples) for index in on_ring
        ),
        gain_harmonics=tuple(
            harmonics_in(np.fft.rfft(one.gains[index]) for one in samples) for index in on_ring
        ),
        delays=tuple(
            (index, delay)
            for index in range(len(model.connections) if steps else 0)
            if (delay := in_steps([one.delays[index] for one in samples], steps))
        ),
    )


def without_silent_noise(structure: Structure, surveys: Sequence[Survey]) -> Structure:
    """Noise of amplitude 0 is not drawn. Not for gradients, where the amplitude may change."""

    def silent(layer: int, form: NoiseForm) -> bool:
        return not (
            form.multiplicative or any(one.samples.amplitudes[layer].any() for one in surveys)
        )

    forms = enumerate(structure.noises)
    return replace(
        structure, noises=tuple(form if form and not silent(k, form) else None for k, form in forms)
    )


def harmonics_in(spectra: Iterable[np.ndarray]) -> Harmonics:
    """The harmonics that are present in any of the spectra."""
    present = [np.abs(one) > NEGLIGIBLE_HARMONIC * np.abs(one).max() for one in spectra]
    return tuple(np.flatnonzero(np.any(present, axis=0)).tolist())


def _noise_form(model: Model, samples: Samples, layer: int) -> NoiseForm | None:
    noise = model.noises[layer]
    if noise is None:
        return None
    multiplicative = depends_on(noise.amplitude)
    if (correlation := samples.correlations[layer]) is None:
        return NoiseForm("white", multiplicative)
    key = f"{model.noise_key(layer)}.correlation"
    return correlation_form(correlation, model.domain, multiplicative, key)


def _widest_form(forms: Sequence[NoiseForm | None]) -> NoiseForm | None:
    present = [form for form in forms if form]
    if not present:
        return None
    widest = replace(
        present[0],
        multiplicative=any(form.multiplicative for form in present),
        harmonics=tuple(sorted({k for form in present for k in form.harmonics})),
        rank=max(form.rank for form in present),
        highest=tuple(map(max, zip(*(form.highest for form in present), strict=True))),
    )
    return None if widest.kind == "harmonics" and not widest.harmonics else widest


def _check_shared_correlations(model: Model, samples: Samples) -> None:
    for j, k in combinations(range(len(model.layers)), 2):
        if not (samples.sharing[j, k] and model.noises[j] and model.noises[k]):
            continue
        first, second = samples.correlations[j], samples.correlations[k]
        if first is None or second is None:
            alike = first is second
        else:
            alike = np.allclose(
                first * second[0], second * first[0], 0, 1e-9 * first[0] * second[0]
            )
        if len({float(getattr(model.noises[one], "tau", None) or 0) for one in (j, k)}) > 1:
            cause = f"layers '{model.names[j]}' and '{model.names[k]}' share noise, but not its tau"
            raise InputError("noise.shared", cause, "Give them the same tau, or set shared = 0")
        if not alike:
            raise InputError(
                "noise.shared",
                f"layers '{model.names[j]}' and '{model.names[k]}' share noise, but their "
                "correlations differ in shape",
                "Give them the same correlation, or set shared = 0 in one layer's own noise",
            )


def _share_gains(models: Sequence[Model], samples: Sequence[Samples]) -> tuple[int | None, ...]:
    connections = models[0].connections
    if models[0].domain.unbounded:
        # A window moves, so samples inside it say nothing of the gain further on.
        return tuple(
            index if any(depends_on(one.connections[index].gain) for one in models) else None
            for index in range(len(connections))
        )

    def first_alike(index: int) -> int | None:
        if all(np.ptp(one.gains[index]) == 0 for one in samples):
            return None
        return next(
            other
            for other in range(index + 1)
            if connections[other].source == connections[index].source
            and all(np.array_equal(one.gains[other], one.gains[index]) for one in samples)
        )

    return tuple(map(first_alike, range(len(connections))))


def _group_targets(
    models: Sequence[Model],
    samples: Sequence[Samples],
    gain_of: tuple[int | None, ...],
    driven: bool,
) -> tuple[tuple[int, ...], ...]:
    def fingerprint(layer: int) -> tuple[object, ...]:
        incoming = sorted(
            (
                source,
                -1 if gain_of[index] is None else gain_of[index],
                [part.tobytes() for one in samples for part in one.filters[index]],
                [one.gains[index].tobytes() for one in samples],
                index if any(one.delays[index].any() for one in samples) else -1,
            )
            for index, source, target in models[0].links
            if target == layer
        )
        # The drive enters the synaptic input times tau.
        return incoming, [float(one.layers[layer].tau) for one in models if driven]

    prints = [fingerprint(layer) for layer in range(len(models[0].layers))]
    return tuple(
        tuple(layer for layer, other in enumerate(prints) if other == own)
        for first, own in enumerate(prints)
        if prints.index(own) == first
    )
