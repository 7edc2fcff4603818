import jax
import numpy as np
import pytest
import xarray as xr

SMALL = ("--set", "run.trials=32", "--set", "run.duration=2")


def test_run_writes_results_and_figures(nfjax_command, tmp_path):
    title = r"title=<b>[red]$\frac$ of $5"
    status, printed, _ = nfjax_command(
        "run", "coupled-bumps", "--out", "out", *SMALL, "--set", "eps=[0.05,0.1]", "--set", title
    )
    assert status == 0 and "Path: edges" in printed and "[red]$" in printed
    data = xr.load_dataset(tmp_path / "out/results.nc")
    for name in ("mean", "mean_se", "variance", "variance_se"):
        assert data[f"displacement_{name}"].dims == ("eps", "time", "track")
    assert data["time"].values.tolist() == [0, 1, 2] and list(data["track"]) == ["a", "b"]
    assert (data.attrs["format_version"], data.attrs["engine_path"]) == (1, "edges")
    assert "trials = 32" in data.attrs["config"] and jax.__version__ in data.attrs["versions"]
    for figure in ("trial", "statistics", "sweep"):
        assert (tmp_path / f"out/{figure}.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_sweep_of_a_run_key_keeps_each_points_times(nfjax_command, tmp_path):
    arguments = ("--set", "run.trials=32", "--set", "sweep.run.duration=[1,2]", "--out", "out")
    assert nfjax_command("run", "wandering-bump", *arguments)[0] == 0
    mean = xr.load_dataset(tmp_path / "out/results.nc")["displacement_mean"].values[..., 0]
    assert mean[0, 1] == mean[1, 1] and np.isnan(mean[0, 2]) and np.isfinite(mean[1, 2])


@pytest.mark.slow
def test_other_results_are_never_replaced_unasked(nfjax_command, tmp_path):
    first, other = ("run", "wandering-bump", *SMALL), ("--set", "theta=0.4")
    out = ("--out", "results/wandering-bump")
    assert nfjax_command(*first)[0] == 0
    stored = (tmp_path / "results/wandering-bump/results.nc").read_bytes()
    status, _, error = nfjax_command(*first, *other, *out)
    assert status == 2 and "--overwrite" in error
    assert "wandering-bump-2" in nfjax_command(*first, *other)[1]
    assert (tmp_path / "results/wandering-bump/results.nc").read_bytes() == stored
    assert nfjax_command(*first, *other, *out, "--overwrite")[0] == 0


@pytest.mark.slow
def test_run_with_no_surviving_trial_warns_and_saves(nfjax_command, tmp_path):
    arguments = ("--set", "theta=1.5", "--set", "run.trials=32", "--out", "out")
    status, _, error = nfjax_command("run", "wandering-bump", *arguments)
    assert status == 0 and "32 of 32 trials died" in error
    assert xr.load_dataset(tmp_path / "out/results.nc")["trials_dead"][-1, 0] == 32


@pytest.mark.slow
def test_new_makes_a_config_that_runs_and_never_overwrites(nfjax_command):
    assert nfjax_command("new", "mine.toml")[0] == 0
    assert nfjax_command("run", "mine.toml", *SMALL)[0] == 0
    assert nfjax_command("new", "mine.toml", "--from", "one-item")[0] == 2


def test_list_names_the_bundled_experiments(nfjax_command):
    status, printed, _ = nfjax_command("list")
    assert status == 0 and "double-ring" in printed and "Weakly coupled fronts" in printed


@pytest.mark.parametrize(
    ("arguments", "hint"),
    [
        (("wandering-bumps",), "Did you mean 'wandering-bump'"),
        (("wandering-bump", "--set", "theta"), "KEY=VALUE"),
        (("wandering-bump", "--set", "trials=5"), "run.trials"),
        (("wandering-bump", "--set", "run.trails=5"), "Did you mean 'trials'"),
        (("wandering-bump", "--set", "layer.z.tau=5"), "no entry 'z'"),
        (("wandering-bump", "--out", "/dev/null/out"), "cannot write"),
    ],
)
def test_bad_arguments_exit_2(nfjax_command, arguments, hint):
    status, _, error = nfjax_command("run", *arguments)
    assert status == 2 and hint in error


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="needs a machine with no GPU")
def test_asking_for_a_missing_gpu_never_falls_back(nfjax_command):
    status, _, error = nfjax_command("run", "wandering-bump", "--device", "gpu")
    assert status == 2 and "no GPU" in error
