"""What `nfjax plan` says of memory, against what a run really holds."""

import tracemalloc

import jax
import pytest
from helpers import bump_model, short_run

import nfjax as nf
from nfjax.engine.ensemble import loop, recorder
from nfjax.runs.simulate import _job
from nfjax.studies.planning import resources

TRIALS, POINTS, RECORDS = 1000, 32, 32
PROFILE = [nf.Measure("shape", "u")]


def dense_run(**changes):
    settings = {"trials": TRIALS, "block": TRIALS, "workers": 1, "record_every": 0.02}
    return short_run(duration=2 * RECORDS * 0.02, check_step=False, **settings | changes)


def planned_bytes(run):
    (point,) = _job(lambda: bump_model(POINTS), {}, run, None, PROFILE).points
    return resources(point, None, None)["memory_bytes"]


@pytest.mark.parametrize("changes", [{}, {"keep_paths": TRIALS, "block": 100}])
@pytest.mark.mostly_slow
def test_the_plan_covers_what_numpy_allocates(changes):
    run = dense_run(**changes)
    nf.simulate(bump_model(POINTS), run, observe=PROFILE)  # Compiling allocates too.
    tracemalloc.start()
    try:
        nf.simulate(bump_model(POINTS), run, observe=PROFILE)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= planned_bytes(run) <= 2 * peak


def test_a_device_holds_one_segment_s_records_and_sends_only_the_kept_paths(monkeypatch):
    held = []
    sent = []
    advance = loop.Loop.advance
    device_get = jax.device_get

    def watched_advance(*arguments):
        held.append(sum(array.nbytes for array in jax.live_arrays()))
        return advance(*arguments)

    def watched_get(tree):
        sent.append(sum(array.nbytes for array in jax.tree.leaves(tree)))
        return device_get(tree)

    monkeypatch.setattr(recorder, "FEW_VALUES", 0)
    monkeypatch.setattr(loop.Loop, "advance", watched_advance)
    monkeypatch.setattr(jax, "device_get", watched_get)
    data = nf.simulate(bump_model(POINTS), dense_run(keep_paths=3), observe=PROFILE)
    records = 4 * TRIALS * POINTS * RECORDS
    assert max(held) - held[0] < records / 2
    assert data.sizes["trial"] == 3 and 0 < max(sent) < records / 20
