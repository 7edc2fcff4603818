"""A small model for any choice of features, and few such choices that hold every pair.

A case takes one level of each factor. A level is named after the features that it has, so a new
feature needs a new level here, and a line in the function that builds its part.
"""

from itertools import combinations, product

import jax.numpy as jnp
import numpy as np

import nfjax as nf
from nfjax.engine.methods import PATHS

FACTORS = {
    "domain": ["ring", "line", "interval", "torus"],
    "rate": [
        "heaviside",
        "layer.smooth_rate",
        "layer.pointwise_rate",
        "layer.rate_form layer.smooth_rate",
    ],
    "local": ["none", "layer.variables layer.feedback", "layer.output"],
    "delay": ["none", "connection.delay", "connection.speed"],
    "correlation": ["smooth", "noise.white", "noise.white signs"],
    "colour": ["none", "noise.tau", "noise.tau noise.inside"],
    "amplitude": [
        "constant",
        "noise.multiplicative",
        "noise.multiplicative stratonovich",
        "noise.envelope",
        "noise.envelope noise.local_envelope",
    ],
    "input": ["none", "layer.timed_input", "drive.timed"],
    "stimulus": [
        "none",
        "stimulus",
        "stimulus stimulus.drawn",
        "stimulus stimulus.moving stimulus.endless",
    ],
    "start": ["shared", "layer.own_initial", "seeding", "item", "item item.random"],
    "spikes": ["none", "spikes", "spikes spikes.plastic"],
    "weights": ["none", "weights", "disorder", "disorder disorder.each_trial"],
    "tracker": [
        "track.bump track.layers",
        "track.bump track.bumps track.each",
        "track.front track.threshold",
        "track.items",
        "track.lattice",
        "track.none",
    ],
    "event": ["observable", "observable event.between_steps", "observable event.race"],
    "onset": ["at zero", "run.noise_from"],
    "method": ["euler", "heun run.method"],
    "precision": ["float32", "float64"],
    "estimator": ["plain", "multilevel", "splitting"],
    "path": ["grid", "modal", "edges"],
}
PLAINEST = {factor: levels[0] for factor, levels in FACTORS.items()}
# The words in levels that are settings, and not features that a part declares.
SETTINGS = {"heaviside", "none", "smooth", "signs", "constant", "stratonovich", "shared"}
SETTINGS |= {"at", "zero", "euler", "heun"}
SETTINGS |= {word for key in ("precision", "estimator", "path") for word in FACTORS[key]}

# A level with the first word is refused beside any level with one of the others.
REFUSED = {
    "line": "noise.tau item weights disorder track.each",
    "interval": "item track.each",
    "torus": "item track.each track.front",
    "stratonovich": "spikes",
    "multilevel": "signs layer.own_initial",  # it falls back to plain trials
    "modal": "connection.delay connection.speed",
    "edges": "connection.delay connection.speed",
    "track.items": "splitting",
    "track.lattice": "splitting",
}
# A level with the first word is refused unless that factor's level has the other word.
NEEDS = {
    "noise.inside": ("rate", "layer.rate_form"),
    "track.items": ("start", "item"),
    "track.lattice": ("domain", "torus"),
}
# These three are refused only together.
REFUSED_TOGETHER = [{"torus", "splitting", "track.bump"}]

TRIALS = 1024
THRESHOLD = 0.5


def words_of(case):
    return set(" ".join(case.values()).split())


def features_in(case):
    return words_of(case) - SETTINGS


def is_refused(case):
    """Whether the levels chosen so far rule out a run, whatever the other factors are."""
    words = words_of(case)
    supported = PATHS[case.get("path", "grid")].supports
    if supported is not None and not features_in(case) <= supported:
        return True
    if any(word in words and words & set(others.split()) for word, others in REFUSED.items()):
        return True
    if any(together <= words for together in REFUSED_TOGETHER):
        return True
    return any(
        word in words and factor in case and need not in words
        for word, (factor, need) in NEEDS.items()
    )


def is_reference(case):
    return case.get("path") == "grid" and case.get("estimator") == "plain"


def pairs_in(case):
    return {frozenset(pair) for pair in combinations(case.items(), 2)}


def all_pairs():
    return [
        {first: level, second: other}
        for first, second in combinations(FACTORS, 2)
        for level, other in product(FACTORS[first], FACTORS[second])
    ]


def completed(case, uncovered, order, may_be_reference=False):
    """The case with a level of every factor, which covers many new pairs, or None if none runs.

    Factors are chosen in `order`, which also lists each one's levels in the order that breaks ties.
    """
    if is_refused(case) or (is_reference(case) and not may_be_reference):
        return None
    # The factors that rule out most come first, so that a dead end shows at once.
    tight = ("path", "domain", "tracker", "estimator", "rate", "start")
    factor = next((key for key in (*tight, *order) if key not in case), None)
    if factor is None:
        return case

    def gain(level):
        return sum(frozenset([(factor, level), item]) in uncovered for item in case.items())

    for level in sorted(order[factor], key=gain, reverse=True):
        if whole := completed(case | {factor: level}, uncovered, order, may_be_reference):
            return whole
    return None


def covering_cases(seed=0):
    """Cases that hold every pair, the pairs that are refused, and those of the reference alone."""
    generator = np.random.default_rng(seed)
    pairs = [pair for pair in all_pairs() if not is_reference(pair)]
    uncovered = {frozenset(pair.items()) for pair in pairs}
    cases = []
    refused = []
    plain_only = []
    for pair in (pairs[index] for index in generator.permutation(len(pairs))):
        if frozenset(pair.items()) not in uncovered:
            continue
        factors = generator.permutation(list(FACTORS)).tolist()
        order = {factor: generator.permutation(FACTORS[factor]).tolist() for factor in factors}
        if case := completed(pair, uncovered, order):
            cases.append(case)
            uncovered -= pairs_in(case)
        elif completed(pair, uncovered, order, may_be_reference=True):
            plain_only.append(pair)
        else:
            refused.append(pair)
    return cases, refused, plain_only


def _wave(*place):
    return sum(jnp.cos(along) for along in place) / len(place)


def _bump(*place):
    return 2 * jnp.exp(-sum(along**2 for along in place) / 2)


def _hat(x):
    return jnp.cos(x) * jnp.exp(-(x**2) / 4)


def _domain(words):
    if "torus" in words:
        return nf.Torus(2 * np.pi, 12)
    if "ring" in words:
        return nf.Ring(2 * np.pi, 64)
    return (nf.Line if "line" in words else nf.Interval)(12.0, 48)


def _initial(words, domain):
    if "item" in words:
        return 0.0
    if "layer.own_initial" not in words:
        return (lambda x: 1.9 * jnp.cos(x)) if "ring" in words else _bump
    # In order, so that a method that takes some of them for all goes wrong.
    heights = np.linspace(0.8, 1.2, TRIALS)
    return np.outer(heights, _bump(*domain.coordinates))


def _floor(words):
    """Where u is the mean of a count, its start and its noise must not take it below 0."""
    if not {"layer.rate_form", "spikes"} <= words:
        return 0.0
    return 0.5 if "seeding" in words else 0.3 if "item" in words else 0.0


def _layer(words, domain):
    rate = nf.Heaviside(THRESHOLD, pointwise="layer.pointwise_rate" in words)
    options = {}
    if "layer.smooth_rate" in words:
        rate = nf.Sigmoid(THRESHOLD, 6)
    if "layer.rate_form" in words:
        options["form"] = "rate"
    initial = _initial(words, domain)
    if floor := _floor(words):
        rate = lambda h: floor + nf.Sigmoid(THRESHOLD, 6)(h)  # noqa: E731
        initial = floor if "item" in words else lambda *place: floor + _bump(*place)
    if "layer.variables" in words:
        options["variables"] = [nf.Variable("q", lambda s: s.u - s.q, 2.0)]
        options["feedback"] = lambda s: -0.3 * s.q
    if "layer.output" in words:
        options["output"] = lambda s: s.f * (1 + 0.1 * jnp.tanh(s.u))
    if "layer.timed_input" in words:
        options["input"] = lambda *at: 0.2 * jnp.sin(at[0]) * jnp.cos(2 * at[-1])
    return nf.Layer("a", rate, initial, **options)


def _noise(words, domain):
    white = "noise.white" in words
    size = 0.02 if white else 0.15
    amplitude = size
    if "noise.multiplicative" in words:
        amplitude = lambda u: size * (1 + 0.3 * jnp.tanh(u))  # noqa: E731
    if "noise.envelope" in words:
        tilt = 0.3 if "noise.local_envelope" in words else None

        def envelope(x, t):
            return size * (1 + 0.5 * jnp.sin(3 * t)) * (1 + tilt * jnp.sin(x) if tilt else 1)

        on_torus = "torus" in words
        amplitude = (
            (lambda u, x, y, t: envelope(x, t)) if on_torus else lambda u, x, t: envelope(x, t)
        )
    return nf.Noise(
        amplitude,
        "white" if white else _wave if domain.periodic else _bump,
        calculus="stratonovich" if "stratonovich" in words else "ito",
        tau=0.3 if "noise.tau" in words else None,
        inside="noise.inside" in words,
    )


def _stimuli(words):
    if "stimulus" not in words:
        return []
    cue = nf.Stimulus(
        "cue",
        lambda *place: 0.2 * _wave(*place),
        0.2,
        None if "stimulus.endless" in words else 0.6,
        position=(lambda t: 0.5 + t) if "stimulus.moving" in words else 0.5,
        spread=0.5 if "stimulus.drawn" in words else None,
    )
    return [cue]


def model_of(case):
    words = words_of(case)
    domain = _domain(words)
    kernel = {"ring": jnp.cos, "torus": lambda x, y: 0.5 * _wave(x, y)}.get(case["domain"], _hat)
    connection = nf.Connection(
        "a",
        "a",
        kernel,
        delay=0.1 if "connection.delay" in words else None,
        speed=30.0 if "connection.speed" in words else None,
    )
    parts = {"stimuli": _stimuli(words)}
    if "drive.timed" in words:
        along = [lambda t: 0.3 * jnp.cos(t)] * domain.dimensions
        parts["velocity"] = along if "torus" in words else along[0]
    if "seeding" in words:
        in_turn = {"count": 4, "spacing": 0.3} if "ring" in words else {}
        parts["seeding"] = nf.Seeding(jitter=0.01, **in_turn)
    if "item" in words:
        position = "random" if "item.random" in words else 0.3
        profile = _bump if _floor(words) else lambda x: 1.9 * jnp.cos(x)
        parts["items"] = [nf.Item("a", position, profile=profile)]
    if "spikes" in words:
        parts["spikes"] = nf.Spikes(0.001, "gaussian", plastic="spikes.plastic" in words)
    if "weights" in words:
        matrix = np.random.default_rng(0).normal(0, 0.05, (domain.points, domain.points))
        parts["weights"] = [nf.Weights("a", "a", matrix)]
    if "disorder" in words:
        parts["disorder"] = nf.Disorder(0.003, each_trial="disorder.each_trial" in words)
    return nf.Model(domain, [_layer(words, domain)], [connection], _noise(words, domain), **parts)


def tracker_of(case):
    return {
        "track.bump track.layers": nf.Bump(layers="a"),
        "track.bump track.bumps track.each": nf.Bump(2, each=True),
        "track.front track.threshold": nf.Front(0.6),
        "track.items": nf.Items(THRESHOLD),
        "track.lattice": nf.Lattice(),
        "track.none": nf.Untracked(),
    }[case["tracker"]]


def observables_of(case, low=-0.03, high=0.03):
    """A measure of the pattern's skew, and the events that it leaves a range either way."""
    words = words_of(case)
    skew = "average(u*sin(x))"
    options = {
        "parameters": {"low": low, "high": high},
        "between_steps": "event.between_steps" in words,
        "race": "side" if "event.race" in words else None,
    }
    return [
        nf.Measure("skew", skew),
        nf.Measure("peak", "largest(u)"),
        nf.Event("right", f"{skew} > high", **options),
        nf.Event("left", f"{skew} < low", **options),
    ]


def run_of(case, **changes):
    words = words_of(case)
    settings = {key: case[key].split()[0] for key in ("method", "precision", "estimator", "path")}
    settings["noise_from"] = -0.2 if "run.noise_from" in words else 0.0
    settings["increments"] = "signs" if "signs" in words else "normal"
    times = {"dt": 0.025, "settle": 0.4, "duration": 1.2, "record_every": 0.6}
    return nf.Run(trials=TRIALS, theory="off", **times, **settings | changes)
