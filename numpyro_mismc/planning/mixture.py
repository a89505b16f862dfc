"""Fit a mixture reference to weighted particles."""

import numpy as np

from ..arrays import Array
from ..smc.adaptive import Tempered
from ..smc.gaussian import Gaussian, effective_size, fit_gaussian
from ..smc.reference import Reference, mixture

MAX_RANK = 12  # directions in which the components differ
GOOD_ENOUGH = 0.75  # effective share at which no more components are tried
EM_STEPS = 20


def _responsibilities(points: Array, weights: Array, count: int, rng: np.random.Generator) -> Array:
    """Weighted EM for a Gaussian mixture, seeded as in k-means++ so that far modes are found."""
    size = points.shape[1]
    distances: list[Array] = []
    for _ in range(count):
        chance = weights * (np.min(distances, axis=0) if distances else 1.0)
        if not chance.sum() > 0:
            break
        seed = points[rng.choice(len(points), p=chance / chance.sum())]
        distances.append(((points - seed) ** 2).sum(1))
    shares = (np.argmin(distances, axis=0) == np.arange(len(distances))[:, None]).astype(float)
    weights = weights * effective_size(weights) / weights.sum()
    for _ in range(EM_STEPS):
        shares = shares[shares @ weights > 1e-3]
        mass = shares @ weights
        offsets = points - (shares * weights @ points / mass[:, None])[:, None]
        scatter = (offsets * (shares * weights)[..., None]).swapaxes(1, 2) @ offsets
        # One pseudo-point of the pooled spread keeps a component from collapsing on a duplicate.
        pooled = scatter.sum(0) / mass.sum() + 1e-14 * np.eye(size)
        values, vectors = np.linalg.eigh((scatter + pooled) / (mass[:, None, None] + 1))
        values = np.maximum(values, 1e-16)
        standard = offsets @ (vectors / np.sqrt(values)[:, None])
        logs = np.log(mass)[:, None] - 0.5 * np.log(values).sum(1)[:, None]
        logs = logs - 0.5 * np.einsum("kni,kni->kn", standard, standard)
        shares = np.exp(logs - logs.max(0))
        shares /= shares.sum(0)
    return shares


def _embedded(base: Gaussian, part: Gaussian) -> Gaussian:
    """`base` with its leading directions replaced by a Gaussian in their coordinates."""
    rank = len(part.mean)
    leading = base.basis[:, :rank]
    return Gaussian(
        base.mean + leading @ part.mean,
        np.concatenate([leading @ part.basis, base.basis[:, rank:]], axis=1),
        np.concatenate([part.scale, base.scale[rank:]]),
    )


def _mismatch(reference: Reference, sample: Tempered) -> float:
    """log E[target / reference] under the target: minus the log of the effective share."""
    particles, alive = sample.particles, sample.weights > 0
    ratio = (particles.log_likelihood - reference.log_tilt(particles.z, particles.log_prior))[alive]
    average = np.average(np.exp(ratio - ratio.max()), weights=sample.weights[alive])
    return float(np.log(average) + ratio.max() - sample.log_evidence)


def fit_mixture(sample: Tempered, base: Gaussian, rank: int, rng: np.random.Generator) -> Reference:
    """Components that differ from `base` in its first `rank` directions, as few as will do."""
    weights = sample.weights
    points = (sample.particles.z - base.mean) @ base.basis[:, :rank]
    whole = fit_gaussian(points, weights) if rank else None
    if whole is None:
        return mixture([base], np.ones(1))
    wide = _embedded(base, whole._replace(scale=2 * whole.scale))
    scores: list[float] = []
    candidates = []
    for count in (1, 2, 4, 8, 16):
        shares = np.ones((1, len(points)))
        if count > 1:
            shares = _responsibilities(whole.inverse_root(points - whole.mean), weights, count, rng)
        masses = shares @ weights / weights.sum()
        fits = [fit_gaussian(points, weights * share) for share in shares]
        model = fits[int(np.argmax(masses))] or whole
        # A mode with too few particles for a covariance borrows the largest mode's.
        parts = [
            fit or model._replace(mean=np.average(points, axis=0, weights=weights * share))
            for fit, share in zip(fits, shares, strict=True)
        ]
        gaussians = [_embedded(base, part) for part in parts]
        candidates.append(mixture([*gaussians, wide], np.append(masses, 0.04)))
        overfit = len(parts) * (rank + 1) * (rank + 2) / effective_size(weights)
        scores.append(_mismatch(candidates[-1], sample) + overfit + 0.08 * np.log2(count))
        if scores[-1] - overfit < -np.log(GOOD_ENOUGH) or np.argmin(scores) < len(scores) - 2:
            break
    return candidates[int(np.argmin(scores))]
