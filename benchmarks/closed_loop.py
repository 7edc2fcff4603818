"""A controller around `make_system`, against the same loop written by hand in JAX with FFTs.

python benchmarks/closed_loop.py [--steps 500] [--repeats 7]
"""

import argparse
import time
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np

import nfjax

DT = 0.01
AMPLITUDE = 0.1
TARGET = 1.0


def kernel(x):
    return 2 * jnp.exp(-(x**2)) - 0.5


def rate(u):
    return jax.nn.sigmoid(8 * (u - 0.5))


def start(x):
    return 2 * jnp.exp(-(x**2))


def push(x, position):
    """Return the controller's input, which leans the bump toward the target."""
    return 0.5 * (TARGET - position) * jnp.sin(x)


def with_nfjax(points, white, steps):
    ring = nfjax.Ring(2 * jnp.pi, points)
    model = nfjax.Model(
        ring,
        [nfjax.Layer("a", nfjax.Sigmoid(0.5, 8), start)],
        [nfjax.Connection("a", "a", kernel)],
        nfjax.Noise(AMPLITUDE, "white" if white else jnp.cos),
    )
    run = nfjax.Run(dt=DT, duration=steps * DT, record_every=steps * DT, trials=1)
    system = nfjax.make_system(lambda _: model, run, at=0.0)(0.0)

    def step(state, _):
        return system.step(state, input=push(ring.x, system.scene(state).position())), None

    def trial(key):
        return system.scene(jax.lax.scan(step, system.init(key), length=steps)[0]).position()

    return trial


def by_hand(points, white, steps):
    dx = 2 * np.pi / points
    x = jnp.linspace(-np.pi, np.pi, points, endpoint=False)
    spectrum = jnp.fft.rfft(jnp.fft.ifftshift(kernel(x))) * dx

    def position_of(transform):
        return jnp.angle(-transform[1].conj())

    def noise(key):
        if white:
            return jax.random.normal(key, (points,)) / np.sqrt(dx)
        weights = jax.random.normal(key, (2,))
        return weights[0] * jnp.cos(x) + weights[1] * jnp.sin(x)

    def step(u, key):
        transform = jnp.fft.rfft(rate(u))
        h = jnp.fft.irfft(spectrum * transform, points) + push(x, position_of(transform))
        return u + DT * (h - u) + AMPLITUDE * np.sqrt(DT) * noise(key), None

    def trial(key):
        u = jax.lax.scan(step, start(x), jax.random.split(key, steps))[0]
        return position_of(jnp.fft.rfft(rate(u)))

    return trial


def compared(points, white, trials, steps, repeats):
    """Return each side's best time, and the mean of its final positions."""
    keys = jax.random.split(jax.random.key(0), trials) if trials > 1 else jax.random.key(0)
    loops = [side(points, white, steps) for side in (with_nfjax, by_hand)]
    loops = [jax.jit(jax.vmap(loop) if trials > 1 else loop) for loop in loops]
    means = [float(loop(keys).mean()) for loop in loops]
    seconds = [[], []]
    for _, (side, loop) in product(range(repeats), enumerate(loops)):
        started = time.perf_counter()
        loop(keys).block_until_ready()
        seconds[side].append(time.perf_counter() - started)
    return np.min(seconds, axis=1), means


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args()
    print("noise, points, trials: ns a step with nfjax and by hand, speed-up, final positions")
    for white, points, trials in product((True, False), (128, 512), (1, 256)):
        seconds, means = compared(points, white, trials, options.steps, options.repeats)
        own, hand = 1e9 * seconds / (trials * options.steps)
        print(
            f"{'white' if white else 'cosine'}, {points}, {trials}: {own:,.0f} {hand:,.0f}, "
            f"{hand / own:.2f}, {means[0]:.3f} {means[1]:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
