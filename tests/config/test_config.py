"""Reading configs, and what bad ones are told."""

import re

import numpy as np
import pytest

import nfjax as nf
from nfjax.config import bundled

CASE = bundled.experiments()["coupled-bumps"].read_text()


@pytest.mark.parametrize(
    ("old", "new", "key", "hint"),
    [
        ("duration =", "durration =", "run.durration", "Did you mean 'duration'"),
        ("[noise]", "[nosie]", "nosie", "Did you mean 'noise'"),
        ("threshold =", "treshold =", "layer.a.rate.treshold", "Did you mean 'threshold'"),
        ('"heaviside"', '"heavyside"', "layer.a.rate.kind", "Did you mean 'heaviside'"),
        ("kernel =", "kernal =", "connection.1.kernal", "Did you mean 'kernel'"),
        ("eps*sigma*", "eps*sigmaa*", "connection.1.gain", "Did you mean 'sigma'"),
        ('"cos(x)"', '"cos(x - t)"', "connection.1.kernel", "'t' is not known"),
        ('"cos(x)"', '"coss(x)"', "connection.1.kernel", "Did you mean 'cos'"),
        ('"cos(x)"', '"sin(x)/x"', "connection.1.kernel", "not finite"),
        ('"cos(x)"', "cos(x)", "", "line"),
        ('to = "b"', 'to = "c"', "connection.2.to", "no layer 'c'"),
        ('name = "b"', 'name = "a"', "layer.a.name", "two layers"),
        ('name = "b"', 'name = "b"\ntau = -1', "layer.b.tau", "above 0"),
        ('name = "b"', 'name = "b"\ninput = "sqrt(7 - t)"', "layer.b.input", "t = 7.01"),
        ('name = "b"', 'name = "b"\ntau = 0.004', "run.dt", "unstable"),
        ("dt = 0.01", "", "run.dt", "missing"),
        ("dt = 0.01", "dt = true", "run.dt", "a number"),
        ("dt = 0.01", "dt = nan", "run.dt", "nan"),
        ("duration = 50", "duration = 50.005", "run.duration", "not a multiple"),
        ("record_every = 1", "record_every = 0.015", "run.record_every", "not a multiple"),
        ("trials = 10000", "trials = 10.5", "run.trials", "whole number"),
        ("seed = 1", "keep_fields = 1e6\nkeep_paths = 1\nblock = 0", "run.block", "whole number"),
        ("seed = 1", 'path = "fast"', "run.path", "modal"),
        ("seed = 1", "[sweep]\nthetta = [1]", "sweep.thetta", "Did you mean 'theta'"),
        ("seed = 1", "[sweep]\ntheta = []", "sweep.theta", "empty"),
        ("theta = 0.5", 'theta = "5*eps"', "parameters.theta", "reorder"),
        ("theta = 0.5", "x = 1\ntheta = 0.5", "parameters.x", "avoid x"),
        ('"pi*cos(x)"', '"-cos(x)"', "noise.correlation", "positive semi-definite"),
        ('correlation = "pi*cos(x)"', "", "noise.correlation", "missing"),
        ('velocity = "v"', 'velocity = "gone.csv"', "drive.velocity", "gone.csv"),
        ("title =", "format = 2\ntitle =", "format", "Upgrade"),
    ],
)
def test_bad_config_exits_2_with_file_key_and_cure(nfjax_command, tmp_path, old, new, key, hint):
    assert old in CASE
    (tmp_path / "bad.toml").write_text(CASE.replace(old, new, 1))
    status, printed, error = nfjax_command("run", "bad.toml", "--out", "out")
    assert (status, printed) == (2, "")
    assert error.startswith(f"Error: bad.toml: {key}") and hint in error
    assert error.count("\n") == 1 and not (tmp_path / "out").exists()


def test_a_step_that_inhibition_makes_unstable_is_refused_though_below_tau():
    config = nf.load_config("double-ring", {"run.dt": 5})
    with pytest.raises(nf.InputError, match=r"run\.dt: 5 is unstable"):
        nf.run_config(config)


def test_overrides_reach_later_parameters_and_any_key():
    overrides = {"M": 2, "layer.left.tau": "2*M", "connection.2.images": 1, "run.trials": 1e6}
    config = nf.load_config("double-ring", overrides)
    assert config.parameters["l"] == pytest.approx(600 / 4.56)
    assert (config.model.layers[0].tau, config.model.connections[1].images) == (4, 1)
    assert (config.track.bumps, config.run.trials) == (2, 10**6)


def test_a_layers_noise_inherits_what_it_omits():
    model = nf.load_config("coupled-bumps", {"layer.b.noise.amplitude": "3*eps"}).model
    assert [noise.amplitude for noise in model.noises] == pytest.approx([0.1, 0.3])
    assert model.noises[1].correlation(0.0) == pytest.approx(np.pi)


@pytest.mark.parametrize("name", bundled.experiments())
def test_resolved_config_reads_back_unchanged(name, tmp_path):
    resolved = nf.load_config(name).to_toml()
    (tmp_path / "again.toml").write_text(resolved)
    assert resolved.startswith("format = 1")
    assert nf.load_config(tmp_path / "again.toml").to_toml() == resolved


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_config_encodings(encoding, tmp_path):
    text = CASE.replace("Two", "Två").replace("\n", "\r\n")
    (tmp_path / "saved.toml").write_bytes(text.encode(encoding))
    assert nf.load_config(tmp_path / "saved.toml").title.startswith("Två")


@pytest.mark.slow
def test_template_runs_with_its_optional_keys_switched_on(tmp_path):
    text = re.sub(r"(?m)^# (?!rate)(\w+ = |\[)", r"\1", bundled.template())
    (tmp_path / "all.toml").write_text(text)
    data = nf.run_config(nf.load_config(tmp_path / "all.toml", {"run.trials": 4}))
    assert data["field"].shape == (3, 2, 51, 1, 256) and "width_mean" in data


def with_trace(tmp_path, content):
    (tmp_path / "v.csv").write_text(content)
    (tmp_path / "driven.toml").write_text(CASE.replace('velocity = "v"', 'velocity = "v.csv"'))
    return nf.load_config(
        tmp_path / "driven.toml",
        {"run.theory": "off", "eps": 0, "run.trials": 1, "run.duration": 4},
    )


@pytest.mark.parametrize(
    "content",
    [
        "0,0\n2,0.2\n4,0\n",
        "Run 3\n\nTime;Value\n0;0\n\n2;0,2\n4;0\n;\n",
        "value,time\n0,0\n0.2,2\n0,4",
    ],
)
@pytest.mark.slow
def test_bump_integrates_a_velocity_file(tmp_path, content):
    data = nf.run_config(with_trace(tmp_path, content))
    assert data["displacement_mean"][-1, 0] == pytest.approx(0.4, rel=0.005)


@pytest.mark.parametrize(
    ("content", "complaint"),
    [
        ("t,v\n0,0\n2,fast\n4,0", "row 3, column 2"),
        ("0,0\n2,0,2\n4,0", "row 2 has 3 cells"),
        ("0,0\n4,1\n2,0", "from 4 to 2"),
        ("0,0\n2,1", "covers t = 0 to 2"),
        ("t,v\n", "0 rows"),
    ],
)
def test_bad_velocity_file_is_refused(tmp_path, content, complaint):
    with pytest.raises(nf.InputError, match=complaint):
        nf.run_config(with_trace(tmp_path, content))


def test_setting_a_parameter_ends_its_sweep(tmp_path):
    (tmp_path / "swept.toml").write_text(CASE + "[sweep]\nparameters.theta = [0.3, 0.5]")
    assert "[0.3" not in "".join(
        nf.load_config(tmp_path / "swept.toml", {"theta": 0.4}).to_toml().split()
    )
