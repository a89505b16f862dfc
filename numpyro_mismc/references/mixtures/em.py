"""Fit a mixture reference to weighted particles, by expectation-maximisation.

It is judged by the effective share that its weights would have, not by its likelihood: a reference
that misses a little of the mass is far worse than one that is a little too wide.
"""

import numpy as np

from ...arrays import Array, Rng
from ...smc.adaptive import Tempered
from ...smc.gaussian import Gaussian, effective_size, fit_gaussian
from ...smc.islands import resample
from ...smc.reference import Reference, mixture
from ...smc.target import concatenate

MAX_RANK = 12  # directions in which the components differ
GOOD_ENOUGH = 0.75  # effective share at which no more components are tried
COMPONENTS = (1, 2, 4, 8, 16)  # tried in turn, while more fit better
PENALTY = 0.08  # in log effective share for each doubling of those, as each costs time
EM_STEPS, EM_POINTS = 20, 4096  # a reference need not be the best fit, only a good one
EMPTY, WEIGHTLESS = 1e-3, 1e-6  # of one point's weight: a component, and a point, that are dropped
FLATTEN = 0.6  # over the root of the rank: how far below 1 the power of the fitted density is
MOST_WEIGHT = 0.01  # of the whole, that one flattened point may have
WIDE_MASS = 0.04  # of a component twice as wide as the whole sample, which covers the gaps
STAGE_VARIANCE = 10  # that each tempering stage adds to a log evidence, over one step's


def _responsibilities(points: Array, count: int, rng: Rng) -> Array:
    """EM for a Gaussian mixture, seeded as in k-means++ so that far modes are found."""
    distances: list[Array] = []
    for _ in range(count):
        chance = np.min(distances, axis=0) if distances else np.ones(len(points))
        if not chance.sum() > 0:
            break
        seed = points[rng.choice(len(points), p=chance / chance.sum())]
        distances.append(((points - seed) ** 2).sum(1))
    shares = (np.argmin(distances, axis=0) == np.arange(len(distances))[:, None]).astype(float)
    for _ in range(EM_STEPS):
        shares = shares[shares.sum(axis=1) > EMPTY]
        mass = shares.sum(axis=1)
        offsets = points.T - (shares @ points / mass[:, None])[..., None]
        scatter = (offsets * shares[:, None]) @ offsets.swapaxes(1, 2)
        # One pseudo-point of the pooled spread keeps a component from collapsing on a duplicate.
        spread = scatter.sum(0) / mass.sum()
        values, vectors = np.linalg.eigh((scatter + spread) / (mass[:, None, None] + 1))
        values = np.maximum(values, 1e-16)
        standard = (vectors / np.sqrt(values)[:, None]).swapaxes(1, 2) @ offsets
        logs = (np.log(mass) - 0.5 * np.log(values).sum(1))[:, None] - 0.5 * (standard**2).sum(1)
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


def mismatch(reference: Reference, sample: Tempered) -> float:
    """log E[target / reference] under the target: minus the log of the effective share.

    Unlike the reference's own draws, a sample from elsewhere shows the mass that it misses.
    """
    particles = sample.particles
    ratio = particles.log_likelihood - reference.log_tilt(particles.z, particles.log_prior)
    average = np.average(np.exp(ratio - ratio.max()), weights=sample.weights)
    return float(np.log(average) + ratio.max() - sample.log_evidence)


def pooled(samples: list[Tempered]) -> Tempered:
    """Samples of one target together, each counting by its size, less weightless points."""
    weights = np.concatenate([sample.weights / sample.weights.mean() for sample in samples])
    kept = np.flatnonzero(weights > WEIGHTLESS)
    lean = [s.particles._replace(difference=s.particles.difference[:, :1]) for s in samples]
    trust = [effective_size(s.weights) / (1 + STAGE_VARIANCE * len(s.stages)) for s in samples]
    log_evidence = float(np.average([sample.log_evidence for sample in samples], weights=trust))
    return Tempered(concatenate(lean).take(kept), weights[kept], (), log_evidence)


def _flattened(sample: Tempered, rank: int) -> Array:
    """Weights for a power below 1 of the posterior.

    Straight components leave the ends of a curved ridge uncovered, and mass that is never drawn
    is an error that no error bar shows. Fitting a flatter density makes them reach further.
    """
    log_density = sample.particles.log_prior + sample.particles.log_likelihood
    if rank < sample.particles.z.shape[1]:  # the other directions' prior is noise here
        log_density = sample.particles.log_likelihood
    depth = FLATTEN / np.sqrt(rank) * (log_density.max() - log_density)
    weights = sample.weights * np.exp(np.minimum(depth, 30))
    return np.minimum(weights, weights.sum() * MOST_WEIGHT)


def fit_mixture(sample: Tempered, base: Gaussian, rank: int, rng: Rng) -> Reference:
    """Components that differ from `base` in its first `rank` directions, as few as will do."""
    weights = sample.weights
    points = (sample.particles.z - base.mean) @ base.basis[:, :rank]
    whole = fit_gaussian(points, weights) if rank else None
    if whole is None:
        return mixture([base], np.ones(1))
    wide = _embedded(base, whole._replace(scale=2 * whole.scale))
    scores: list[float] = []
    candidates = []
    flat = _flattened(sample, rank)
    # EM needs no more points than these.
    few = resample(flat[None], min(len(flat), EM_POINTS), rng)
    for count in COMPONENTS:
        parts, masses = [whole], np.ones(1)
        if count > 1:
            shares = _responsibilities(whole.inverse_root(points[few] - whole.mean), count, rng)
            true = shares @ (weights / flat)[few]
            masses = np.sqrt(true / true.sum() * shares.mean(axis=1))
            distinct = len(np.unique(few)) / len(few)
            fits = [
                fit_gaussian(points[few], share) if distinct * share.sum() > 2 * rank + 2 else None
                for share in shares
            ]
            model = fits[int(np.argmax(masses))] or whole
            # A mode with too few particles for a covariance borrows the largest mode's.
            parts = [
                fit or model._replace(mean=np.average(points[few], axis=0, weights=share))
                for fit, share in zip(fits, shares, strict=True)
            ]
        gaussians = [_embedded(base, part) for part in parts]
        candidates.append(mixture([*gaussians, wide], np.append(masses, WIDE_MASS)))
        overfit = len(parts) * (rank + 1) * (rank + 2) / effective_size(weights)
        scores.append(mismatch(candidates[-1], sample) + overfit + PENALTY * np.log2(count))
        if scores[-1] - overfit < -np.log(GOOD_ENOUGH) or np.argmin(scores) < len(scores) - 2:
            break
    return candidates[int(np.argmin(scores))]
