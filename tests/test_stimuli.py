"""Trial protocols and animations."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import RING, assert_predicted, bump_model, short_run
from PIL import Image
from scipy.stats import kstest

import nfjax as nf
from nfjax.numerics import wrap


def test_each_trial_stores_its_own_cue_and_is_pulled_as_the_edges_say():
    changes = {"eps": 0, "strength": 0.01, "run.trials": 200, "run.keep_paths": 200}
    changes["domain.points"] = 512  # at 128, the grid alone moves a bump by 0.001
    data = nf.run_config(
        nf.load_config("distractor", changes | {"stimulus.distractor.spread": 0.5})
    )
    cue, distractor = data["stimulus_position"].values[:, 0].T
    assert kstest(cue, "uniform", (-np.pi, RING)).pvalue > 1e-3
    assert kstest(distractor - cue, "uniform", (0.5, 1)).pvalue > 1e-3
    assert np.abs(wrap(data["initial_position"].values[:, 0] - cue, RING)).max() < 1e-3

    def shape(x):
        return 0.01 * np.exp(4 * (np.cos(x) - 1))

    edge, apart = 1.308997, distractor - cue
    pull = 10 * (shape(edge - apart) - shape(-edge - apart)) / (4 * np.sin(edge) ** 2)
    # The bump moves by 0.03 toward a distractor whose slope is up to twice its height.
    np.testing.assert_allclose(data["displacement"][:, -1, 0], pull, rtol=0.04)
    end = data.isel(time=-1, track=0)
    assert end["offset_mse"].sel(stimulus="cue") == pytest.approx((pull**2).mean(), rel=0.05)
    assert_predicted(data, "mean", bias=0.02)


def test_a_fixed_stimulus_is_an_input_and_keeps_the_fast_path():
    stimulus = nf.Stimulus("push", lambda x: 0.3 * jnp.cos(x), 0.3, 1.1, position=1.0)
    model, run = replace(bump_model(), stimuli=[stimulus]), short_run(dt=0.1)
    written = bump_model(input=lambda x, t: 0.3 * jnp.cos(x - 1) * (t > 0.25) * (t < 1.05))
    first, second = (nf.simulate(one, run) for one in (model, written))
    assert first.attrs["engine_path"] == "edges"
    np.testing.assert_allclose(first["displacement_mean"], second["displacement_mean"], atol=1e-5)


@pytest.mark.slow
def test_random_cues_on_a_torus():
    config = nf.load_config("torus-bump", {"layer.a.initial": 0, "run.trials": 64, "eps": 0.05})
    cue = nf.Stimulus(
        "cue", lambda x, y: 5 * jnp.exp(-(x**2 + y**2) / 3), -10, -9, position="random"
    )
    data = nf.simulate(replace(config.model, stimuli=[cue]), replace(config.run, keep_paths=64))
    assert np.abs(data["offset"].sel(time=0)).max() < 0.02
    assert data["stimulus_position"].std("trial").min() > 2.5
    assert np.isfinite(data["theory_displacement_variance"]).all()


@pytest.mark.parametrize(
    ("changes", "hint"),
    [
        ({"run.settle": 5}, "Raise run.settle"),
        ({"stimulus.distractor.stop": 1}, "before the start"),
        ({"stimulus.distractor.relative_to": "cux"}, "Did you mean 'cue'"),
        ({"stimulus.cue.to": "b"}, "no layer 'b'"),
        ({"domain.kind": "line"}, "position and a spread"),
    ],
)
def test_bad_protocols_are_refused(changes, hint):
    with pytest.raises(nf.InputError, match=hint):
        nf.run_config(nf.load_config("distractor", changes))


def test_animation_has_a_different_picture_for_each_record(tmp_path, nfjax_command):
    data = nf.simulate(bump_model(), short_run())
    with Image.open(nf.animate(data, tmp_path / "trial.gif")) as picture:
        assert picture.format == "GIF" and picture.n_frames == 3
    assert nfjax_command("animate", "wandering-bump", "--out", "trial.mp4")[0] == 2
