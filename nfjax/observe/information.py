"""Mutual information between a coordinate and single neurons' rates (Wang and Kang, Eq. 22)."""

import numpy as np
from jaxtyping import Float, Int
from scipy.stats import entropy

LEVELS, TOP_PERCENTILE = 6, 99
CUES = 4
RESAMPLES = 24


def _bits(counts: Float[np.ndarray, "coordinates neurons levels"]) -> float:
    """The mean over neurons, with all coordinates equally likely."""
    given = counts / counts.sum(axis=-1, keepdims=True)
    overall = entropy(given.mean(axis=0), base=2, axis=-1)
    return float((overall - entropy(given, base=2, axis=-1).mean(axis=0)).mean())


def _with_and_without_cues(counts: np.ndarray) -> tuple[float, float]:
    """A cue tells which part of the range holds the coordinate, and the neuron adds to that."""
    parts = [one for one in np.array_split(counts, CUES) if len(one)]
    shares = np.array([len(one) for one in parts]) / len(counts)
    return _bits(counts), entropy(shares, base=2) + shares @ [_bits(one) for one in parts]


def information(
    rates: Float[np.ndarray, "trials neurons"], coordinates: Int[np.ndarray, " trials"], seed: int
) -> dict[str, float]:
    """In bits, with errors from resampling each coordinate's trials. It is biased upward."""
    top = np.percentile(rates, TOP_PERCENTILE) or 1
    levels = np.clip(rates / top * LEVELS, 0, LEVELS - 1).astype(int)
    groups = [
        (levels[coordinates == one][..., None] == np.arange(LEVELS)).astype(np.float32)
        for one in np.unique(coordinates)
    ]
    generator = np.random.default_rng(seed)

    def resampled(group: np.ndarray) -> np.ndarray:
        weights = generator.multinomial(len(group), np.full(len(group), 1 / len(group)))
        return np.tensordot(weights.astype(np.float32), group, axes=1)

    found = _with_and_without_cues(np.stack([group.sum(axis=0) for group in groups]))
    draws = [
        _with_and_without_cues(np.stack(list(map(resampled, groups)))) for _ in range(RESAMPLES)
    ]
    errors = np.std(draws, axis=0, ddof=1)
    return {
        "bits": found[0],
        "bits_se": errors[0],
        "cued_bits": found[1],
        "cued_bits_se": errors[1],
    }
