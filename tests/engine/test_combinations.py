"""Random combinations of features against a plain NumPy loop, which is given the same deviates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import nfjax as nf
from nfjax._core.streams import Purpose, Stream, seed_key

POINTS, LENGTH, DT, SETTLE, STEPS, TRIALS, TAU = 16, 2 * np.pi, 0.05, 6, 10, 3, 0.8
DX = LENGTH / POINTS
X = (np.arange(POINTS) - POINTS / 2) * DX


def choose(seed):
    pick = np.random.default_rng(seed).choice
    switches = "rate", "white", "moving", "variable", "own", "early"
    case = {name: pick([False, True]) for name in switches}
    case |= {"interval": case["white"] and pick([False, True]), "colour": pick([0, 0.02, 0.7])}
    case["inside"] = case["rate"] and case["colour"] > 0 and pick([False, True])
    case["amplitude"] = pick(["constant", "timed", "local"])
    case["spikes"] = pick(["none", "sent", "plastic"]) if not case["rate"] else "none"
    return case


def amplitude_of(case, xp):
    return {
        "constant": lambda u, x, t: 0.05 + 0 * t,
        "timed": lambda u, x, t: 0.05 * (1.5 + xp.sin(3 * t)),
        "local": lambda u, x, t: 0.05 * (1 + u**2) * (2 + xp.cos(x - t)),
    }[case["amplitude"]]


def kernel(x, xp=jnp):
    return xp.cos(x) + 0.3 * xp.sin(x) - 0.2


def first_state(case):
    return 1 + np.cos(X) + 0.1 * case["own"] * np.arange(TRIALS)[:, None]


def model_of(case):
    local = {
        "variables": [nf.Variable("q", lambda s: 1 - s.q - 0.5 * s.q * s.f, 2.0, 1.0)],
        "output": lambda s: s.f * s.q,
    }
    layer = nf.Layer(
        "a",
        nf.Sigmoid(0.3, 2),
        first_state(case) if case["own"] else first_state(case)[0],
        TAU,
        0.1,
        form="rate" if case["rate"] else "voltage",
        **(local if case["variable"] else {}),
    )
    noise = nf.Noise(
        0.05 if case["amplitude"] == "constant" else amplitude_of(case, jnp),
        "white" if case["white"] else jnp.cos,
        tau=case["colour"] or None,
        inside=case["inside"],
    )
    place = (lambda t: 0.5 + 4 * t) if case["moving"] else 0.5
    spikes = nf.Spikes(0.001, "gaussian", plastic=case["spikes"] == "plastic")
    return nf.Model(
        (nf.Interval if case["interval"] else nf.Ring)(LENGTH, POINTS),
        [layer],
        [nf.Connection("a", "a", kernel)],
        noise,
        spikes=None if case["spikes"] == "none" else spikes,
        stimuli=[nf.Stimulus("cue", lambda x: jnp.exp(-(x**2)), -0.1, 0.3, position=place)],
    )


def normals(case, step, purpose=None, copy=0):
    """With the covariance C in space."""
    with jax.enable_x64(True):
        stream = Stream(seed_key(0), np.arange(TRIALS, dtype=np.uint32), np.int32(step))
        stream = stream.of(purpose) if purpose else stream
        stream = stream.independent(copy) if copy else stream
        if case["white"] or purpose == Purpose.SPIKES:
            return np.asarray(stream.field(0, POINTS)) / np.sqrt(DX)
        first, second = map(np.asarray, stream.pair(0, 1))
    return np.outer(first, np.cos(X)) + np.outer(second, np.sin(X))


def innovation_form(tau):
    """Of the step integrals of the coloured noise, from their first two autocovariances."""
    kept = np.exp(-DT / tau)
    variance, next_one = 1 - tau / DT * (1 - kept), tau / DT * (1 - kept) ** 2 / 2
    # Less `kept` times the last, they are a moving average with these autocovariances.
    own = variance * (1 + kept**2) - 2 * kept * next_one
    shared = next_one - kept * variance
    fresh = np.sqrt((own + np.sqrt(own**2 - 4 * shared**2)) / 2)
    return kept, fresh, shared / fresh + kept * fresh


def swings(case, step):
    """The draws, each with both signs, by which noise inside a rate strays from its step's mean."""
    if not case["inside"]:
        return [0]
    tau = case["colour"]
    of_mean = (1 - tau / DT * (1 - np.exp(-DT / tau))) / DT
    size = np.sqrt(1 / (2 * tau) - of_mean)
    draws = range(1, max(round(DT / tau), 1) + 1)
    rests = [size * normals(case, step, Purpose.UNRESOLVED, 4 * draw) for draw in draws]
    return [sign * rest for rest in rests for sign in (1, -1)]


def by_hand(case):
    def short(lag):
        return lag if case["interval"] else (lag + np.pi) % LENGTH - np.pi

    def sigmoid(v):
        return 1 / (1 + np.exp(-2 * (v - 0.3)))

    weights, u = kernel(X[:, None] - X, np) * DX, first_state(case)
    q, known, (kept, fresh, carried) = 1 + 0 * u, 0, (0, 1, 0)
    if case["colour"]:
        kept, fresh, carried = innovation_form(case["colour"])
        known = carried / np.sqrt(1 - kept**2) * normals(case, 0, Purpose.COLOUR)
    for step in range(-SETTLE, STEPS):
        t, noisy, new = step * DT, step >= -4 * case["early"], 0
        if noisy or case["own"]:
            new = normals(case, step)
            new, known = known + fresh * new, kept * known + carried * new
        amplitude = noisy * amplitude_of(case, np)(u, X, t)
        kick = amplitude * np.sqrt(DT) * new

        def train(mean, noisy=noisy, step=step):
            return mean + noisy * np.sqrt(0.001 * mean / DT) * normals(case, step, Purpose.SPIKES)

        f = u if case["rate"] else sigmoid(u)
        f = train(f) if case["spikes"] == "plastic" else f
        sent = train(f * q) if case["spikes"] == "sent" else f * q
        h = sent @ weights.T + 0.1 + case["inside"] * kick / DT
        h += (-2 <= step < 6) * np.exp(-(short(X - 0.5 - 4 * t * case["moving"]) ** 2))
        if case["rate"]:
            h = np.mean([sigmoid(h + amplitude * rest) for rest in swings(case, step)], axis=0)
        u = u + (DT * (h - u) + (not case["inside"]) * kick) / TAU
        q = q + case["variable"] * DT * (1 - q - 0.5 * q * f) / 2
    return u


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "seed", [*range(3), *(pytest.param(one, marks=pytest.mark.slow) for one in range(3, 48))]
)
@pytest.mark.mostly_slow
def test_as_a_plain_loop(seed):
    case, times = choose(seed), {"duration": STEPS * DT, "record_every": STEPS * DT}
    run = nf.Run(
        dt=DT,
        settle=SETTLE * DT,
        noise_from=-4 * DT * case["early"],
        trials=TRIALS,
        keep_paths=TRIALS,
        precision="float64",
        **times,
    )
    data = nf.simulate(model_of(case), run, nf.Untracked(), observe=[nf.Measure("state", "u")])
    np.testing.assert_allclose(data["state"].isel(time=-1), by_hand(case), atol=1e-7)
