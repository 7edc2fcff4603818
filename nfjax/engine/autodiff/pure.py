"""A whole ensemble as one pure function: blocks in turn, and their statistics merged."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree, UInt32

from nfjax._core.numerics import gauge
from nfjax._core.printing import call_text
from nfjax._core.streams import Stream
from nfjax.engine.autodiff.tangent import relative_keys
from nfjax.engine.autodiff.trajectory import trajectories
from nfjax.engine.ensemble.angles import (
    DOUBTS,
    angles_among,
    doubts_of,
    moments_by_sector,
    pooled_cloud,
    starts_of,
)
from nfjax.engine.process import DIVERGED, Process
from nfjax.engine.settings import Run
from nfjax.observe.circular import Estimate
from nfjax.observe.clusters import may_split, splits
from nfjax.observe.moments import Moments
from nfjax.observe.quantity import Quantity, is_seam
from nfjax.observe.trackers.plane import DIAGONALS

MAX_STORED_BYTES = 2**30
# Before a result's name in `means`, for where a split of the trials spoils its derivative.
SPLIT_OF = "split of "

Series = Float[Array, "times tracks"]


class Statistics(NamedTuple):
    """The statistics of an ensemble as JAX arrays, as an `EnsembleFunction` gives them.

    The first seven run over times and tracks, and on a torus also over x and y. The moments cover
    the trials that are alive at each time, and are NaN where too few are.

    Attributes:
        mean: The mean displacement.
        variance: The variance of the displacement.
        mean_se: The standard error of the mean.
        variance_se: The standard error of the variance.
        alive: The number of trials whose pattern is still followed.
        dead: The number whose pattern has been lost.
        diverged: The number whose field has blown up.
        paths: The displacements of the run's first `keep_paths` trials, with trials first.
        means: Further statistics, by their names in results. They are those of observables, items
            and stimuli, and on a torus the "covariance" of x and y.

    Example:
        >>> import nfjax as nf
        >>> model = nf.load_config("wandering-bump").model
        >>> run = nf.Run(dt=0.05, duration=10, record_every=1, trials=500, theory="off")
        >>> found = nf.make_ensemble(model, run)(model)
        >>> print(f"{found.variance[-1, 0]:.2f} from {found.alive[-1, 0]} trials")
        0.09 from 500 trials
    """

    mean: Series
    variance: Series
    mean_se: Series
    variance_se: Series
    alive: Int[Array, "times tracks"]
    dead: Int[Array, "times tracks"]
    diverged: Int[Array, "times tracks"]
    paths: Float[Array, "kept times tracks"]
    means: dict[str, Float[Array, "times rows"]]

    def __repr__(self) -> str:
        return call_text("Statistics", **self._asdict())


def _gauged(values: Array, real: Array) -> tuple[Moments, Array]:
    """The moments of the values brought to about 1, whose powers fit float32, and their size."""
    values = jnp.where(valid := real & ~jnp.isnan(values), values, 0)
    size = jnp.abs(values).max(axis=-1)
    return Moments.of(values * gauge(size)[..., None], valid), size


def _pooled(blocks: Moments, sizes: Array) -> tuple[Moments, Array]:
    """Return the moments of all blocks' values times a common factor, and that factor."""
    common = gauge(sizes.max(axis=0))
    return blocks.scaled(jnp.where(sizes > 0, common / gauge(sizes), 0)).pooled(), common


def _splits(sums: dict[str, PyTree], quantities: Sequence[Quantity]) -> dict[str, Array]:
    """Return where the trials have split in two, for the means and variances that are reported."""
    masks = {}
    for quantity in quantities:
        if may_split(quantity) and quantity.key in sums:
            moments = _pooled(*jax.lax.stop_gradient(sums[quantity.key]))[0]
            for name, mask in zip((quantity.mean, quantity.variance), splits(moments), strict=True):
                masks[f"{SPLIT_OF}{name}"] = jnp.asarray(mask)
    return masks


def _merged(blocks: Moments, sizes: Array) -> tuple[Array, ...]:
    """The mean, the variance and their standard errors."""
    whole, common = _pooled(blocks, sizes)
    found = whole.mean, whole.variance, whole.mean_se, whole.variance_se
    return tuple(
        (1 / common) ** power * one for power, one in zip((1, 2, 1, 2), found, strict=True)
    )


def _stored_bytes(process: Process, key: Array, run: Run, block: int) -> int:
    """Roughly what reverse mode keeps of one block: states between legs and at records."""
    stream = Stream(key, jnp.zeros(block, jnp.uint32), jnp.int32(0))
    state = jax.tree.leaves(jax.eval_shape(lambda: process.start(stream)))
    copies = 2 * math.isqrt(run.steps + run.settle_steps) + len(run.times)
    return copies * sum(one.size * one.dtype.itemsize for one in state) + 64 * block * len(
        run.times
    )


def ensemble_statistics(
    process: Process,
    key: UInt32[Array, " 2"],
    run: Run,
    block: int,
    quantities: Sequence[Quantity] = (),
) -> Statistics:
    """Past a budget, reverse mode runs each block again, so that its memory stays bounded."""

    def one_block(first: Array) -> PyTree:
        trials = first + jnp.arange(block, dtype=jnp.uint32)
        found = trajectories(process, key, trials, run, relative_keys(quantities))
        real = trials < jnp.uint32(run.trials)
        status, _ = found.pop("status"), found.pop("position")
        counts = [
            (real & (status == kind)).sum(axis=-1, dtype=jnp.int32) for kind in range(DIVERGED + 1)
        ]
        paths = found["displacement"][..., : run.keep_paths]
        sectors = moments_by_sector(found, starts_of(found, quantities), quantities, real)
        return {name: _gauged(one, real) for name, one in found.items()}, sectors, counts, paths

    firsts = block * jnp.arange(-(-run.trials // block), dtype=jnp.uint32)
    too_large = len(firsts) * _stored_bytes(process, key, run, block) > MAX_STORED_BYTES
    each = jax.checkpoint(one_block, prevent_cse=False) if too_large else one_block
    sums, sectors, counts, paths = jax.lax.map(each, firsts)
    masks = _splits(sums, quantities)
    moments = _merged(*sums.pop("displacement"))
    paths = paths.transpose(0, 3, 1, 2).reshape(-1, *moments[0].shape)[: run.keep_paths]
    diagonals = sums.pop(DIAGONALS, None)
    estimates = {name: Estimate(*_merged(*blocks)) for name, blocks in sums.items()}
    for angle in angles_among(quantities, sums):
        assert angle.period
        plain = estimates[angle.key]
        cloud = pooled_cloud(sectors, plain, angle)
        estimates[angle.key] = plain.unless(cloud.circular, cloud.statistics.scaled(angle.period))
        masks[DOUBTS + angle.key] = jnp.asarray(doubts_of(cloud, angle))
    means: dict[str, Any] = {
        name: estimate.mean for name, estimate in estimates.items() if not is_seam(name)
    }
    for one in (one for one in quantities if one.observed):
        names = (
            name and f"{name}{end}" for end in ("", "_se") for name in (one.mean, one.variance)
        )
        found = zip(names, estimates[one.key], strict=True)
        means |= {name: values.reshape(-1, *one.shape) for name, values in found if name}
    series = [*moments, *(one.sum(axis=0) for one in counts), paths]
    if diagonals is not None:
        variances = _merged(*diagonals)[1]
        means["covariance"] = (variances[:, ::2] - variances[:, 1::2]) / 4
        series = [one.reshape(*one.shape[:-1], one.shape[-1] // 2, 2) for one in series]
    return Statistics(*series, means | masks)  # type: ignore[call-arg, arg-type]
