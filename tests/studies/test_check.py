"""`nfjax check` passes here, and fails under the faults that a device could have."""

import jax
import jax.numpy as jnp
import pytest

from nfjax._core import streams
from nfjax.engine.ensemble import loop, recorder
from nfjax.model.domains.base import Periodic
from nfjax.runs import pinned


@pytest.mark.mostly_slow
@pytest.mark.parametrize("name", pinned.cases())
def test_pinned_case(name):
    assert pinned.worst_gap(pinned.cases()[name], "auto")[0] <= 1


def noise_is_off(monkeypatch):
    radius = streams._radius
    monkeypatch.setattr(streams, "_radius", lambda word: 1.002 * radius(word))


def products_are_tf32(monkeypatch):
    def matmul(*sides, whole=jnp.matmul, **options):
        return whole(*(jax.lax.reduce_precision(one, 8, 10) for one in sides), **options)

    monkeypatch.setattr(jnp, "matmul", matmul)


def inverse_is_scaled(monkeypatch):
    invert = Periodic.invert
    monkeypatch.setattr(Periodic, "invert", lambda self, product: 1.01 * invert(self, product))


@pytest.mark.slow  # since each clears all compiled code
@pytest.mark.parametrize(
    ("fault", "name"),
    [(noise_is_off, "edges"), (products_are_tf32, "modal"), (inverse_is_scaled, "white-noise")],
)
def test_a_planted_fault_is_found(fault, name, monkeypatch):
    fault(monkeypatch)
    jax.clear_caches()
    try:
        assert pinned.worst_gap(pinned.cases()[name], "auto")[0] > 1
    finally:
        jax.clear_caches()


@pytest.mark.slow
def test_the_code_that_only_a_gpu_takes_gives_the_same_numbers(monkeypatch):
    """It runs here on the CPU: without branches, with fixed counts, and reduced by JAX."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda cpu, default: default())
    monkeypatch.setattr(loop, "counts_for", lambda device, segment: segment[1:3])
    monkeypatch.setattr(recorder, "FEW_VALUES", 0)
    jax.clear_caches()
    try:
        assert [
            name
            for name, one in pinned.cases().items()
            if not pinned.worst_gap(one, "auto")[0] <= 1
        ] == []
    finally:
        jax.clear_caches()


def test_the_command_tells_right_from_wrong(nfjax_command, monkeypatch):
    case = pinned.cases()["modal"]
    monkeypatch.setattr(pinned, "cases", lambda: {"modal": case})
    assert nfjax_command("check")[0] == 0
    case["values"]["displacement_variance"][0] *= 1.005
    status, printed, _ = nfjax_command("check")
    assert status == 1 and "FAILED modal" in printed
