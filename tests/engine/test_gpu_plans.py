"""What the compiler makes of every path for a GPU. Nothing here runs on one."""

import json
from importlib.util import find_spec

import numpy as np
import pytest
from scipy.stats import poisson

import nfjax as nf
from nfjax.config import bundled
from nfjax.config.load import job_of
from nfjax.engine.ensemble.inspection import traffic
from nfjax.engine.noise.spikes import without_loops
from nfjax.runs.execute import variations_of
from nfjax.studies.planning import resources

compiler = pytest.mark.skipif(not find_spec("jax_cuda13_plugin"), reason='needs "nfjax[plan]"')
ITEMS = {"domain.length": 28.8, "domain.points": 288}
# With the most launches a step, and a parameter for the gradient.
PATHS = {
    "grid": ("double-ring", {}, 12, "sigma"),
    "edges": ("coupled-bumps", {}, 2, "eps"),
    "modal": ("smooth-bumps", {}, 12, "eps"),
    "fronts": ("coupled-fronts", {}, 20, "eps"),
    "items": ("recall", ITEMS | {"run.equation": "field"}, 20, "eps"),
    "interfaces": ("recall", ITEMS, 20, "eps"),
    "phases": ("wandering-bump", {"run.equation": "phases"}, 2, "eps"),
}


def planned(source, changes, gpu="h100", wrt=(), reverse=False):
    job = job_of(config := nf.load_config(source, changes))
    return resources(job.points[0], next(iter(variations_of(config, job, wrt)), None), gpu, reverse)


@compiler
@pytest.mark.mostly_slow
@pytest.mark.parametrize("path", PATHS)
def test_a_step_is_a_few_launches_and_never_waits(path):
    source, changes, most, _ = PATHS[path]
    found = planned(source, changes)
    assert 0 < found["launches_per_step"] <= most and found["syncs_per_step"] <= 1 / 20


@compiler
@pytest.mark.parametrize("path", PATHS)
@pytest.mark.slow
def test_reverse_mode_compiles_and_never_waits(path):
    source, changes, _, name = PATHS[path]
    found = planned(
        source,
        changes | {"run.trials": 16, "run.duration": 50, "run.settle": 0},
        wrt=[name],
        reverse=True,
    )
    assert found["syncs_per_step"] <= 1 / 20


@compiler
@pytest.mark.slow
@pytest.mark.parametrize("reverse", [False, True])
def test_a_long_large_run_fills_a_small_card_and_fits(reverse):
    changes = {"run.trials": 10**7, "run.duration": 500, "run.path": "grid"}
    found = planned("smooth-bumps", changes, "l4", ["theta"], reverse)
    assert 0.1 < found["memory_bytes"] / found["device_bytes"] < 0.6


@compiler
@pytest.mark.slow
@pytest.mark.parametrize("name", bundled.experiments())
def test_bundled_configs_and_their_gradients_fit_the_smallest_card(name):
    config = nf.load_config(name)
    changes = {"spikes.counts": "gaussian"} if config.model.spikes else {}
    plans = [planned(name, {}, "l4")]
    for parameter in config.parameters:
        try:
            plans += [planned(name, changes, "l4", [parameter], one) for one in (False, True)]
            break
        except nf.InputError:  # such as a length, which has no gradient
            continue
    print(
        name,
        [
            (one["block"], round(one["memory_bytes"] / 2**20), round(one["launches_per_step"], 1))
            for one in plans
        ],
    )
    assert len(plans) == 3 or name == "delayed-response"
    assert all(one["memory_bytes"] < 0.6 * one["device_bytes"] for one in plans)
    assert all(one["syncs_per_step"] <= 1 / 20 for one in plans)


def test_loops_without_a_count_and_branches_are_waits():
    text = """
%body (p: f32[]) -> f32[] {
  %p = f32[] parameter(0)
  %a = f32[] fusion(%p), kind=kLoop, calls=%test
  ROOT %b = f32[] conditional(%a, %p, %p), branch_computations={%test, %test}
}
%test (p: f32[]) -> f32[] {
  ROOT %c = f32[] copy(%p)
}
ENTRY %main (p: f32[]) -> f32[] {
  %d = f32[] while(%p), condition=%test, body=%body, backend_config={"known_trip_count":{"n":"10"}}
  ROOT %e = f32[] while(%d), condition=%test, body=%body
}
"""
    assert traffic(text, 100) == (10 * 2 + 100 * 3, 10 + 100 * 2)


def test_plan_for_this_machine(nfjax_command):
    status, printed, _ = nfjax_command(
        "plan", "wandering-bump", "--json", "--set", "run.block=3000"
    )
    found = json.loads(printed)
    assert status == 0 and (found["path"], found["block"], found["blocks"]) == ("edges", 3000, 4)
    assert found["memory_bytes"] > 3000 * 3 * 4
    assert nfjax_command("plan", "wandering-bump", "--gpu", "h1000")[0] == 2


@pytest.mark.parametrize("mean", [0.3, 3, 15.9, 16.1, 200, 1e5])
def test_a_gpu_s_spike_counts_are_poisson_quantiles(mean):
    uniform = np.random.default_rng(0).random(20_000, np.float32)
    gaps = np.asarray(without_loops(np.full_like(uniform, mean), uniform)) - poisson.isf(
        uniform.astype(float), mean
    )
    assert abs(gaps).max() <= 1 and np.mean(gaps != 0) < max(1e-3, 1e-7 * mean)
