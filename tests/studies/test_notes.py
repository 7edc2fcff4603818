"""A note reaches the command line, Python and the stored results alike."""

import io
import sys
import warnings

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from helpers import FAULTS, bump_model, notes_of, short_run

import nfjax as nf
from nfjax.cli.app import main

BRIEF = {"run.trials": 8, "run.duration": 2, "run.theory": "off"}


def as_flags(changes):
    return [f"--set={key}={value}" for key, value in changes.items()]


def foreseen(config):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        nf.plan(config.model, config.run, config.track)
    return " ".join(str(one.message) for one in caught)


def test_the_same_notes_reach_all_three(nfjax_command):
    changes = BRIEF | {"run.dt": 0.5, "run.record_every": 1, "noise.correlation": 1, "eps": 3}
    _, _, printed = nfjax_command("run", "wandering-bump", "--out=a", *as_flags(changes))
    with pytest.warns(RuntimeWarning) as caught:
        data = nf.run_config(nf.load_config("wandering-bump", changes))
    assert [str(one.message) for one in caught] == notes_of(data)
    assert len(caught) == 2 and {one.filename for one in caught} == {__file__}
    stored = notes_of(xr.load_dataset("a/results.nc"))
    assert printed.splitlines() == [f"Warning: {one}" for one in stored]
    assert stored[0] == notes_of(data)[0] and "50% of the shortest tau" in stored[0]


def test_the_theorys_caveats_are_warnings_too():
    model = bump_model(initial=lambda x: 0.6 * jnp.cos(x))
    with pytest.warns(RuntimeWarning, match="not steady at t = 0"):
        data = nf.simulate(model, short_run(theory="layers"))
    assert data["theory_note"].item() in data.attrs["notes"]


def pulse(length):
    return nf.Stimulus("p", lambda x: 0.1 * jnp.cos(x), 0.0, length, position=np.pi / 2)


def with_parts(**parts):
    plain = bump_model(eps=0)
    return nf.Model(plain.domain, plain.layers, plain.connections, **parts)


MATRIX = [nf.Weights("a", "a", np.zeros((64, 64)))]


@pytest.mark.parametrize(
    ("build", "fine", "coarse", "complaint"),
    [
        (lambda a: with_parts(stimuli=[pulse(a)]), 0.2, 0.15, "acts for 2 whole steps"),
        (
            lambda a: bump_model(input=lambda x, t: jnp.sin(x) * (t < a)),
            0.2,
            0.15,
            "layer.a.input changes within a step",
        ),
        (lambda a: bump_model(velocity=lambda t: jnp.cos(a * t)), 2.0, 60.0, "drive.velocity chan"),
        (lambda a: with_parts(velocity=a, weights=MATRIX), 0.0, 0.1, "misses the weight matrix"),
    ],
)
def test_python_is_warned_before_it_runs(build, fine, coarse, complaint):
    run = short_run(dt=0.1)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        nf.plan(build(fine), run)
        for start in (nf.plan, nf.simulate, nf.make_ensemble):
            with pytest.raises(RuntimeWarning, match=complaint):
                start(build(coarse), run)


@pytest.mark.parametrize(
    ("fine", "outside", "complaint"),
    [
        ({"A": 1.5}, {"A": 1}, "miss most such annihilations"),
        ({"A": 1, "run.equation": "field"}, {"A": 1, "run.equation": "centroids"}, "annihilations"),
    ],
)
def test_interface_equations_warn_of_weak_bumps(fine, outside, complaint):
    assert not foreseen(nf.load_config("recall", fine | {"N": 8}))
    assert complaint in foreseen(nf.load_config("recall", outside | {"N": 8}))


def test_a_grid_that_misses_the_noises_amplitude_at_an_edge_has_a_note():
    steep = {"A": 10, "run.equation": "field"}
    assert "coarse for the noise" in foreseen(nf.load_config("recall", steep))
    for cure in ({"domain.points": 14400}, {"noise.amplitude": 0.1}):
        assert not foreseen(nf.load_config("recall", steep | cure))


@pytest.mark.slow
def test_rigid_bumps_warn_of_mergers_and_of_distances():
    close = {"run.equation": "centroids", "item.1.position": 0, "item.1.spacing": 1}
    with pytest.warns(RuntimeWarning, match="100% of the items have merged"):
        nf.run_config(nf.load_config("recall", BRIEF | close))

    def two_layers(distance):
        config = nf.load_config("recall")
        layers = [nf.Layer(name, nf.Heaviside(0.25), 0.0) for name in "ab"]
        kernel = config.model.connections[0].kernel
        connections = [nf.Connection(name, name, kernel, averaged=True) for name in "ab"]
        items = [nf.Item("a", 0.0), nf.Item("b", distance)]
        nf.plan(nf.Model(config.model.domain, layers, connections, items=items), run)

    run = short_run(equation="collocated")
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        two_layers(0.5)
        with pytest.raises(RuntimeWarning, match="much closer than a half-width"):
            two_layers(3.0)


LINE = FAULTS / "line-with-global-inhibition.toml"
DECAYING = {"connection.1.kernel": "17.5*exp(-x^2/50)/sqrt(50*pi) - 0.9*exp(-x^2/2000)"}


def test_a_kernel_that_does_not_decay_on_a_line_is_noted():
    assert "does not decay" in foreseen(nf.load_config(LINE))
    assert '"interval"' in foreseen(nf.load_config(LINE))
    assert "does not decay" not in foreseen(nf.load_config(LINE, DECAYING))


@pytest.mark.parametrize(
    ("changes", "noted"), [({"run.settle": 30}, True), ({"A2": 0, "p": 0}, False)]
)
def test_an_input_that_the_window_leaves_behind_is_noted(changes, noted):
    config = nf.load_config(LINE, changes | {"run.trials": 8, "run.theory": "off"})
    assert ("moved away from an input" in nf.run_config(config).attrs["notes"]) == noted


def test_a_periodic_input_is_never_left_behind():
    layer = nf.Layer(
        "a", nf.Heaviside(0.2), lambda x: 1.0 * (x < 0), input=lambda x, t: 0.05 * jnp.cos(x)
    )
    model = nf.Model(
        nf.Line(20, 200), [layer], [nf.Connection("a", "a", lambda x: jnp.exp(-(x**2)))]
    )
    data = nf.simulate(model, short_run(duration=10, trials=1), nf.Front())
    assert data["example_window"][-1] > 5 and not notes_of(data)


def test_a_step_is_refused_only_if_it_stays_unstable():
    config = nf.load_config(FAULTS / "refused-step.toml")
    assert nf.plan(config.model, config.run, config.track).path == "grid"
    unstable = nf.load_config("double-ring", {"run.dt": 5})
    with pytest.raises(nf.InputError, match=r"is unstable.*check_step = false"):
        nf.plan(unstable.model, unstable.run, unstable.track)
    forced = nf.load_config("double-ring", {"run.dt": 5, "run.check_step": False})
    assert "of the shortest tau" in foreseen(forced)


@pytest.mark.parametrize("name", ["trials_alive", "displacement_variance", "example_field"])
def test_a_swept_parameter_may_be_named_like_a_result(name):
    with pytest.warns(RuntimeWarning, match=f"stored as {name}_swept"):
        data = nf.sweep(lambda **at: bump_model(eps=at[name]), {name: [0.1, 0.2]}, short_run())
    low, high = (
        data["displacement_variance"].isel(time=-1, track=0).sel({f"{name}_swept": [0.1, 0.2]})
    )
    assert high / low == pytest.approx(4, rel=0.2)


def test_a_log_that_is_not_utf8_gets_the_summary(tmp_path, monkeypatch):
    log = io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    flags = as_flags(BRIEF | {"title": "θ"})
    monkeypatch.setattr(
        sys, "argv", ["nfjax", "run", "wandering-bump", f"--out={tmp_path}", *flags]
    )
    monkeypatch.setattr(sys, "stdout", log)
    with pytest.raises(SystemExit, match="0"):
        main()
    assert log.buffer.getvalue().startswith(rb"\u03b8") and b"Wrote" in log.buffer.getvalue()
