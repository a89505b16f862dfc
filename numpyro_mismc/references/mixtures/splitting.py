"""Fit a mixture of as many Gaussians as the points call for, by cutting clusters in two.

A cut is kept if it makes the points likelier by more than chance would, whether it parts two
places or two widths. So a mode needs nothing but mass to get a component of its own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...arrays import TINY, Array
from ...model.gaussian import Gaussian, along_axes
from ...smc.weights import effective_size

MOST_COMPONENTS = 256  # each costs as much as a cheap solve, at every particle
EM_STEPS = 8  # for each cut
LEAST_GAIN = 0.05  # in the mean log density of a cluster's points, which is about its weights' gain
COPIES = 3  # points of a tempered population that are worth one independent point
# A needle holds this share of a cluster within this many sds, far too few for EM to close in on it.
NEEDLE_SHARE, NEEDLE_WIDTH = 0.08, 0.003
JUDGED = 512  # points of a cluster that choose its cut
THINNEST = 1e-14  # variance in any direction, over that in the widest


class Cluster(NamedTuple):
    z: Array
    weights: Array
    gaussian: Gaussian


def _fitted(z: Array, weights: Array, like: Gaussian | None) -> Gaussian:
    """Too few distinct points for a covariance borrow that of another cluster."""
    share = weights / weights.sum()
    offsets = z - (mean := share @ z)
    values, axes = np.linalg.eigh((offsets.T * share) @ offsets)
    few = effective_size(weights) < 2 * (len(mean) + 1) or not values[0] > THINNEST * values[-1]
    if like and few:
        return like._replace(mean=mean)
    return Gaussian(
        mean, np.ones(len(mean)), axes, np.sqrt(np.maximum(values, THINNEST * values[-1] + TINY))
    )


def _log_density(gaussian: Gaussian, z: Array) -> Array:
    along = (z - gaussian.mean) @ (gaussian.basis / gaussian.scale)
    return -np.einsum("ij,ij->i", along, along) / 2 - np.log(gaussian.scale).sum()


def _cuts(z: Array, gaussian: Gaussian) -> Iterator[Array]:
    """Along each coordinate and the widest axis: at the mean, gap and quartiles, and any needle."""
    for x in np.column_stack([z, z @ gaussian.basis[:, -1]]).T:
        ordered = np.sort(x)
        yield x > x.mean()
        yield x > ordered[np.argmax(np.diff(ordered))]
        yield (x > ordered[len(x) // 4]) & (x < ordered[-len(x) // 4])
        count = max(int(NEEDLE_SHARE * len(x)), len(gaussian.mean) + 2)
        first = np.argmin(widths := ordered[count:] - ordered[:-count])
        if widths[first] < NEEDLE_WIDTH * x.std():
            yield (x >= ordered[first]) & (x <= ordered[first + count])


def _pair(z: Array, weights: Array, share: Array) -> tuple[list[Gaussian], Array]:
    """Two Gaussians from each point's share in the first, and their log(mass x density)."""
    both = [weights * share, weights * (1 - share)]
    light = int(both[1].sum() < both[0].sum())
    parts = [_fitted(z, both[1 - light], None)] * 2
    parts[light] = _fitted(z, both[light] + TINY, parts[0])
    masses = np.log([own.sum() / weights.sum() + TINY for own in both])
    return parts, masses[:, None] + [_log_density(part, z) for part in parts]


def _halves(cluster: Cluster) -> list[Cluster]:
    """None, if it is best left whole."""
    size, step = cluster.z.shape[1], -(-len(cluster.z) // JUDGED)
    if len(cluster.z) < 2 * (size + 2):
        return []
    z, weights = cluster.z[::step], cluster.weights[::step]
    pairs = (_pair(z, weights, cut) for cut in _cuts(z, cluster.gaussian) if 0 < cut.mean() < 1)
    best = max(pairs, key=lambda pair: weights @ np.logaddexp(*pair[1]), default=None)
    if best is None:
        return []
    z, weights, whole = cluster
    logs = np.array([_log_density(part, z) for part in best[0]])
    for _ in range(EM_STEPS):
        parts, logs = _pair(z, weights, np.exp(logs[0] - np.logaddexp(*logs)))
    gain = np.average(np.logaddexp(*logs) - _log_density(whole, z), weights=weights)
    chance = COPIES * (size + 1) * (size + 2) / 2 / effective_size(weights)
    first = logs[0] > logs[1]
    if not gain > LEAST_GAIN + chance or first.all() or not first.any():
        return []
    sides = zip((first, ~first), parts, strict=True)
    return [Cluster(z[rows], weights[rows], part) for rows, part in sides]


def split_mixture(z: Array, weights: Array) -> list[Gaussian]:
    """The components. The heaviest clusters are cut first."""
    open_, done = [Cluster(z, weights, _fitted(z, weights, None))], list[Cluster]()
    while open_ and len(open_) + len(done) < MOST_COMPONENTS:
        open_.sort(key=lambda cluster: cluster.weights.sum())
        halves = _halves(cluster := open_.pop())
        open_, done = open_ + halves, done + [cluster] * (not halves)
    parts = (own.gaussian for own in done + open_)
    return [along_axes(part.mean, part.basis, part.scale) for part in parts]
