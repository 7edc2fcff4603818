"""A user's own observable, written against the public base class."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import RING, bump_model, short_run

import nfjax as nf

SCALE = 1.0


class HighestSoFar(nf.Observable):
    def start(self, scene):
        return scene.u().max(axis=1)

    def update(self, memory, scene):
        return jnp.maximum(memory, scene.u().max(axis=1))

    def read(self, memory, scene):
        return SCALE * memory


class Probes(nf.Observable):
    def dimensions(self, model):
        return {"probe": ["u", "f", "h", "position", "t"]}

    def read(self, memory, scene):
        at = [one("a")[:, 20] for one in (scene.u, scene.f, scene.h)]
        return jnp.stack([*at, scene.position(), scene.t + 0 * at[0]], axis=1)


@pytest.mark.parametrize("path", ["edges", "modal", "grid"])
@pytest.mark.mostly_slow
def test_it_sees_every_step_on_every_path(path):
    kept = {"path": path, "keep_paths": 8, "keep_fields": 8, "settle": 1}
    every = nf.simulate(bump_model(), short_run(record_every=0.02, **kept))["field"]
    expected = np.maximum.accumulate(every.max("x").values[..., 0], axis=1)[:, ::50]
    data = nf.simulate(bump_model(), short_run(block=3, **kept), observe=[HighestSoFar("top")])
    np.testing.assert_allclose(data["top"], expected, 1e-5)
    np.testing.assert_allclose(data["top_mean"], expected.mean(0), 1e-5)
    np.testing.assert_allclose(data["top_variance"], expected.var(0, ddof=1), 1e-3, 1e-9)
    np.testing.assert_allclose(data["top_mean_se"], expected.std(0, ddof=1) / 8**0.5, 1e-3, 1e-6)


def test_a_scene_shows_the_state_the_rate_and_the_input():
    model = bump_model(rate=nf.Sigmoid(0.5, 4.0), tau=2.0, input=lambda x, t: t * jnp.sin(x))
    data = nf.simulate(model, short_run(keep_paths=8, keep_fields=8), observe=Probes("at"))
    u, x = data["field"].values[:, -1, 0], data["x"].values
    f = 1 / (1 + np.exp(-4 * (u - 0.5)))
    h = f @ np.cos(x[20] - x) * RING / 64 + 2 * np.sin(x[20])
    expected = [u[:, 20], f[:, 20], h, data["field_position"][:, -1, 0], np.full(8, 2)]
    assert data["at_mean"].dims == ("time", "probe")
    np.testing.assert_allclose(data["at"][:, -1].T, expected, 1e-4, 1e-5)


def with_noise(eps):
    return bump_model(noise=nf.Noise(eps, bump_model().noise.correlation))


@pytest.mark.slow
def test_a_pure_ensemble_gives_it_with_gradients():
    run, top = short_run(duration=1), HighestSoFar("top")
    ensemble = nf.make_ensemble(lambda eps: with_noise(eps), run, at=0.1, observe=[top])
    low, high = (nf.simulate(bump_model(eps=one), run, observe=top) for one in (0.099, 0.101))
    value, slope = jax.value_and_grad(lambda eps: ensemble(eps).means["top_mean"][-1])(0.1)
    assert value == pytest.approx((low + high)["top_mean"][-1].item() / 2, rel=1e-5)
    assert slope == pytest.approx((high - low)["top_mean"][-1].item() / 0.002, rel=5e-3)


def test_it_is_read_as_it_computes_now(monkeypatch):
    def final():
        return nf.simulate(bump_model(), short_run(), observe=HighestSoFar("top"))["top_mean"][-1]

    before = final()
    monkeypatch.setitem(globals(), "SCALE", 3.0)
    assert final() == pytest.approx(3 * before.item())


def reading(function, name="bad"):
    return type("Own", (nf.Observable,), {"read": lambda self, memory, scene: function(scene)})(
        name
    )


@pytest.mark.parametrize(
    ("observable", "changes", "complaint"),
    [
        (reading(lambda scene: scene.u()), {}, r"observe\.bad: .* list further axes in dimensions"),
        (reading(lambda scene: scene.u("b")[:, 0]), {}, "there is no layer 'b'"),
        (reading(lambda scene: np.asarray(scene.u())[:, 0]), {}, "JAX cannot trace it"),
        (HighestSoFar("displacement"), {}, "already use the name"),
        (HighestSoFar("top"), {"equation": "phases"}, "'top' is measured in the field"),
        (max, {}, "is not an Observable"),
    ],
)
def test_a_bad_one_is_refused_before_the_run(observable, changes, complaint):
    with pytest.raises(nf.InputError, match=complaint):
        nf.plan(bump_model(), short_run(**changes), observe=observable)
