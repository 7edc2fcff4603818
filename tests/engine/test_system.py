"""Stepping a trial yourself."""

import os
import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import RING, ROOT, bump_model, compilations, short_run

import nfjax as nf

RUN = short_run(dt=0.05, duration=1, path="grid")
POINTS = 32
X = np.linspace(-np.pi, np.pi, POINTS, endpoint=False)


def build(strength):
    """Return a quiet model whose lambdas close over the parameter, in a table and in the step."""
    layer = nf.Layer(
        "a",
        lambda u: jnp.tanh(strength * u),
        jnp.cos,
        tau=2.0,
        input=lambda x, t: strength * jnp.sin(x - t),
    )
    kernel = nf.Connection("a", "a", lambda x: strength * jnp.cos(x))
    return nf.Model(nf.Ring(RING, POINTS), [layer], [kernel])


def by_hand(strength, gain, steps=20):
    """Return that model's last field under the feedback of `controlled`, from a NumPy loop."""
    u = np.cos(X)
    lags = X[:, None] - X
    for step in range(steps):
        velocity = gain * u[3]
        weights = strength * (np.cos(lags) + 2.0 * velocity * np.sin(lags)) * RING / POINTS
        h = weights @ np.tanh(strength * u) + strength * np.sin(X - step * RUN.dt) - gain * u
        u = u + RUN.dt * (h - u) / 2.0
    return u


def controlled(system, gain, steps=20):
    def step(state, _):
        u = system.scene(state).u()
        return system.step(state, input={"a": -gain * u}, velocity=gain * u[3]), None

    state, _ = jax.lax.scan(step, system.init(jax.random.key(0)), length=steps)
    return system.scene(state).u()


def stepped(system, state, steps):
    return jax.lax.scan(lambda now, _: (system.step(now), None), state, length=steps)[0]


@pytest.fixture(scope="module")
def make():
    return nf.make_system(build, RUN, at=0.8)


def test_a_closed_loop_and_its_gradient_are_those_of_a_numpy_loop(make):
    def value(parameters):
        return controlled(make(parameters[0]), parameters[1])[5]

    here = np.array([0.9, 0.4])
    result, slopes = jax.jit(jax.value_and_grad(value))(jnp.asarray(here))
    assert result == pytest.approx(by_hand(*here)[5], rel=1e-4)
    shifts = 1e-5 * np.eye(2)
    expected = [(by_hand(*(here + h))[5] - by_hand(*(here - h))[5]) / 2e-5 for h in shifts]
    np.testing.assert_allclose(slopes, expected, rtol=1e-3)


@pytest.mark.slow
def test_systems_are_arguments_and_results_and_new_numbers_compile_nothing(make):
    rollout = jax.jit(controlled)
    rollout(make(0.7), 0.4)
    with compilations() as names:
        field = rollout(make(0.9), 0.3)
    assert not names
    np.testing.assert_allclose(field, by_hand(0.9, 0.3), atol=1e-4)

    systems = jax.vmap(make)(jnp.array([0.5, 1.0]))
    fields = jax.vmap(controlled, (0, None))(systems, 0.4)
    np.testing.assert_allclose(fields, [by_hand(0.5, 0.4), by_hand(1.0, 0.4)], atol=1e-4)


@pytest.mark.mostly_slow
@pytest.mark.parametrize(
    "name",
    ["edges", "grid", "spikes", "crossings", "items", "torus", "delay", "variables", "stimuli"],
)
def test_its_trials_are_those_of_simulate(name):
    config = nf.load_config(ROOT / f"tests/released/v1/paths/{name}.toml")
    run = replace(config.run, path="grid", keep_fields=3, check_step=False)
    results = nf.simulate(config.model, run, config.track).isel(time=-1)
    system = nf.make_system(lambda _: config.model, run, config.track, at=0.0)(0.0)

    def last_scene(trial):
        return system.scene(stepped(system, system.init(run.seed, trial), run.steps))

    scenes = jax.jit(jax.vmap(last_scene))(jnp.arange(3))
    assert isinstance(scenes, nf.Scene) and scenes.t[0] == pytest.approx(run.duration)
    expected = results["field"].values[:, 0].reshape(3, -1)
    # A rounding can change a spike count, which is felt all round the ring.
    tolerance = (1e-2 if name == "spikes" else 1e-3) * np.abs(expected).max()
    np.testing.assert_allclose(scenes.u(config.model.names[0]), expected, atol=tolerance)
    if name not in ("items", "torus"):
        position = scenes.position(config.model.names[0])
        np.testing.assert_allclose(position, results["field_position"][:, 0], atol=2e-3)


@pytest.mark.slow
def test_a_velocity_moves_a_delayed_pattern_as_the_models_own_does():
    def model(velocity):
        connection = nf.Connection("a", "a", jnp.cos, delay=0.2)
        return replace(bump_model(eps=0, velocity=velocity), connections=[connection])

    expected = nf.simulate(model(0.3), RUN)["displacement_mean"].values[-1, 0]
    system = nf.make_system(model(0.0), RUN)(model(0.0))
    state = system.init(0)
    for _ in range(RUN.steps):
        state = system.step(state, velocity=0.3)
    assert expected > 0.1 and system.scene(state).position() == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_derivatives_through_a_jump_are_nan():
    def pointwise(theta):
        return bump_model(rate=nf.Heaviside(theta, pointwise=True))

    with pytest.warns(RuntimeWarning, match="pins"):
        make = nf.make_system(pointwise, RUN, at=0.5)

    def level(theta, push):
        system = make(theta)
        return system.scene(system.step(system.step(system.init(0), input=push))).u()[0]

    for argument, cause in enumerate(["pointwise", "input or velocity"]):
        with pytest.warns(RuntimeWarning, match=cause):
            assert np.isnan(jax.grad(level, argument)(0.5, 0.1))


@pytest.mark.slow
def test_a_model_that_leaves_the_examples_plan_is_nan():
    def model(weight):
        return bump_model(noise=nf.Noise(0.1, lambda x: jnp.cos(x) + jnp.maximum(weight, 0)))

    make = nf.make_system(model, RUN, at=-1.0)
    with pytest.warns(RuntimeWarning, match="Call make_system with it"):
        system = make(1.0)
    assert np.isnan(system.scene(system.init(0)).u()).all()


@pytest.mark.slow
def test_a_loop_is_sharded_over_keys_and_parameters():
    program = """
import jax, jax.numpy as jnp, numpy as np, nfjax as nf
from jax.sharding import Mesh, PartitionSpec
config = nf.load_config("wandering-bump", {"domain.points": 64})
make = nf.make_system(lambda eps: config.model_at(eps=eps), config.run, at=0.1)

def end(eps, key):
    system = make(eps[0])
    step = lambda state, _: (system.step(state, velocity=0.1), None)
    return system.scene(jax.lax.scan(step, system.init(key[0]), length=10)[0]).position()[None]

sizes, keys = jnp.array([0.1, 0.2]), jax.random.split(jax.random.key(0))
spec = PartitionSpec("device")
sharded = jax.shard_map(end, mesh=Mesh(jax.devices(), ("device",)), in_specs=spec, out_specs=spec)
apart = np.concatenate([end(sizes[k:], keys[k:]) for k in range(2)])
assert apart[0] != apart[1]
np.testing.assert_allclose(jax.jit(sharded)(sizes, keys), apart, atol=1e-5)
"""
    devices = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", program], env=os.environ | devices, check=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"input": np.ones(5)}, r"input.*shape \(5,\), and the grid has \(32,\)"),
        ({"input": {"b": 1.0}}, "input.*no layer 'b'"),
        ({"velocity": [1.0, 2.0]}, "velocity.*one number"),
    ],
)
def test_controls_that_do_not_fit_are_refused(make, arguments, message):
    system = make(0.8)
    with pytest.raises(nf.InputError, match=message):
        system.step(system.init(0), **arguments)


def test_a_batch_of_states_must_be_mapped(make):
    system = make(0.8)
    with pytest.raises(nf.InputError, match=r"jax\.vmap"):
        system.step(jax.vmap(system.init)(jax.random.split(jax.random.key(0))))
