"""Learn a rescaling (`model.rescaling`) from points and the gradients of their log density.

Moving a hyperparameter h along a layer's flow changes the log density at the rate

    g_h + sum_j (rate_j (y_j - centre_j) + drift_j) g_j + sum_j rate_j.

In a funnel g_h is large and noisy, because the other latents stay behind. The best flow makes this
sum vary least, which is a linear regression of g_h on y_j g_j and g_j. It is nearly free of noise,
so chains that have barely moved are enough to find it.

The axes of the y matter more. The neck may be a hundred times narrower than all that the chains
have seen, and an axis that is off by a hundredth then misses it. So they come from gradients at one
value of h, where a Gaussian conditional gives them exactly. For the same reason the regression
leans toward the neck, where an error grows without bound, and a bent layer then mends the mouth.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ..arrays import TINY, Array
from ..model.gaussian import DENSE_SIZE, principal
from ..model.rescaling import MOST_LAYERS, Layer, Rescaling, restored, straightened
from .metric import fit_metric, informed_axes, metric_points

MOST_POINTS = 1600  # in a regression: three for each term at DENSE_SIZE
POINTS_PER_TERM = 1.3  # of the regression, at least
WORTHWHILE = 1.2  # factor by which a layer must cut the variance, as each one slows a step
STRONGEST = 4.0  # |rate| x sd(h); no scale parameter stretches a latent more than this
SLOWEST = 1e-6  # rate, so that a plain shift has an anchor too, if a far one
NECK = 0.7  # correlation of h with log |gradient|, from which one end of its range is a neck
NECK_WEIGHT = 2.0  # log weight of a point for each sd toward the neck, up to one sd
STRONG = 8.0  # gain of a layer, from which its funnel is deep enough to need more care
RIDGE = 1e-13  # guards the arithmetic only
Gradient = Callable[[Array], Array]  # of the log density, at the rows of z


def _regress(columns: Array, values: Array, weights: Array | None = None) -> tuple[Array, float]:
    """The coefficients, and the variance that they are expected to leave at new points."""
    root = np.ones(len(values)) if weights is None else np.sqrt(weights)
    columns = root[:, None] * (columns - np.average(columns, 0, weights))
    values = root * (values - np.average(values, 0, weights))
    sizes = np.maximum(np.linalg.norm(columns, axis=0), TINY)
    columns = columns / sizes
    factor = cho_factor(columns.T @ columns + RIDGE * np.eye(len(sizes)))
    coefficients = cho_solve(factor, columns.T @ values)
    spare = 1 - len(sizes) / len(values)
    return coefficients / sizes, float(np.mean((values - columns @ coefficients) ** 2)) / spare**2


def _principal_axes(z: Array, gradients: Array, hyper: int) -> Array:
    """Of the other latents at a fixed h, with h's own axis left in its place.

    With very many latents, they are only the few that the data inform most.
    """
    others = np.delete(np.arange(z.shape[1]), hyper)
    h = z[:, [hyper]] - z[:, hyper].mean()
    offsets = z[:, others] - z[:, others].mean(axis=0)
    offsets -= h @ np.linalg.lstsq(h, offsets)[0]
    if z.shape[1] > DENSE_SIZE:
        slopes = gradients[:, others] - gradients[:, others].mean(axis=0)
        return np.insert(informed_axes(offsets, slopes)[0], hyper, 0.0, axis=0)
    axes = np.eye(z.shape[1])
    if (metric := fit_metric(offsets, gradients[:, others])) is not None:
        axes[np.ix_(others, others)] = principal(metric).basis
    return axes


def _conditional_axes(z: Array, hyper: int, held: list[int], gradient_at: Gradient) -> list[Array]:
    """The principal axes with the `held` scales, h among them, fixed at their medians."""
    size, middle = z.shape[1], np.median(z[:, held], axis=0)
    free, axes = np.delete(np.arange(size), held), np.eye(size)
    rows = np.unique(np.abs(z[:, hyper] - np.median(z[:, hyper])), return_index=True)[1]
    points = z[rows[: metric_points(size)]]
    points[:, held] = middle
    if (
        not len(free)
        or (metric := fit_metric(points[:, free], gradient_at(points)[:, free])) is None
    ):
        return []
    axes[np.ix_(free, free)] = principal(metric).basis
    return [axes]


def _scaled_latents(gradients: Array, hyper: int) -> Array:
    """The other latents; if they are many, those that the data inform most."""
    others = np.delete(np.arange(gradients.shape[1]), hyper)
    if len(others) < DENSE_SIZE:
        return others
    return others[np.argsort(-gradients[:, others].var(axis=0))[: DENSE_SIZE // 2]]


def narrowing(z: Array, gradients: Array, hyper: int) -> float:
    """The correlation of h with log |gradient|: positive if the other latents narrow as h grows."""
    sizes = np.linalg.norm(gradients[:, _scaled_latents(gradients, hyper)], axis=1)
    return float(np.corrcoef(z[:, hyper], np.log(sizes + TINY))[0, 1])


def _roughness(z: Array, gradients: Array, hyper: int) -> float:
    """The variance of h's score that no linear map removes, over that of a Gaussian."""
    columns = np.column_stack([gradients[:, _scaled_latents(gradients, hyper)], z[:, hyper]])
    return 1 + z[:, hyper].var() * _regress(columns, gradients[:, hyper])[1]


def _best_layer(
    z: Array, gradients: Array, hyper: int, bent: bool, frames: Callable[[int], list[Array]]
) -> tuple[float, Layer | None]:
    """The best layer on any of h's `frames` of axes, and the factor that it gains."""
    size, centre, others = z.shape[1], z.mean(axis=0), _scaled_latents(gradients, hyper)
    h, nothing = z[:, [hyper]] - centre[hyper], np.zeros(0)
    best: tuple[float, Layer | None] = (0.0, None)
    if len(np.unique(h)) < POINTS_PER_TERM * (2 * len(others) + 8):
        return best
    correlation = narrowing(z, gradients, hyper)
    neck = float(np.sign(correlation)) if abs(correlation) > NECK else 0.0
    blank = Layer(np.eye(1, size, hyper)[0], centre, nothing, nothing, nothing)
    if bent:
        blank = blank._replace(bend=float(h.std()) / (1 + abs(neck)), side=-neck)
    pace = blank.time(z)[1]
    marginal = np.hstack([h, pace]) if bent else h
    floor = 1 / h.var()  # what h's own marginal distribution adds
    before = floor + _regress(np.hstack([gradients[:, others], marginal]), gradients[:, hyper])[1]
    for axes in frames(hyper) if before > WORTHWHILE * floor else []:
        count = axes.shape[1] or size
        moved = others if count == size else np.arange(count)
        y, slopes = (
            v @ axes[:, moved] if axes.size else v[:, moved] for v in (z - centre, gradients)
        )
        if count < size:  # what these axes explain without any stretching is no gain
            plain = _regress(np.hstack([slopes, marginal]), gradients[:, hyper])[1]
            before = min(before, floor + plain)
        columns = np.hstack([pace * y * slopes, pace * slopes, marginal])
        found, left = _regress(columns, -gradients[:, hyper])
        if neck and not bent and before > STRONG * (floor + left):
            weights = np.exp(NECK_WEIGHT * np.clip(neck * h[:, 0] / h.std(), -1, 1))
            found = _regress(columns, -gradients[:, hyper], weights)[0]
        rate, drift = np.zeros((2, count))
        rate[moved], drift[moved] = found[: 2 * len(moved)].reshape(2, -1)
        rate[moved] = np.where(np.abs(rate[moved]) < SLOWEST, SLOWEST, rate[moved])
        anchor = -drift / np.where(rate != 0, rate, 1.0)
        gain = before / (floor + left)
        if gain > best[0] and np.abs(rate).max() * h.std() < STRONGEST:
            best = gain, blank._replace(axes=axes, rate=rate, anchor=anchor)
    return best


def _layers(
    z: Array, gradients: Array, hypers: list[int], gradient_at: Gradient, first: int | None
) -> tuple[Rescaling, float]:
    """Add the layer that gains most, or `first`'s, while one is worthwhile. Also the best gain."""
    layers: list[Layer] = []
    used: dict[int, Array] = {}  # the axes of each h's straight layer, which its bent one keeps
    size, strongest = z.shape[1], 0.0

    def frames(hyper: int) -> list[Array]:
        if hyper in used:
            return [used[hyper]]
        both = [_principal_axes(z, gradients, hyper), np.eye(size, size * (size <= DENSE_SIZE))]
        return [axes for axes in both if not layers or axes.shape == layers[0].axes.shape]

    def straight_gradient(u: Array) -> Array:
        z = restored(tuple(layers), u)
        return straightened(tuple(layers), z, gradient_at(z))[1]

    def sharpened(hyper: int) -> list[Array]:
        held = [k for k in {*hypers, *used} if k == hyper or k in used or found[k][0] > WORTHWHILE]
        return _conditional_axes(z, hyper, sorted(held), straight_gradient)

    while hypers and len(layers) < MOST_LAYERS:
        try:
            found = {
                hyper: _best_layer(z, gradients, hyper, hyper in used, frames) for hyper in hypers
            }
            hyper = max(hypers, key=lambda hyper: (hyper == first and not layers, found[hyper][0]))
            if found[hyper][0] > WORTHWHILE and hyper not in used and size <= DENSE_SIZE:
                sharper = _best_layer(z, gradients, hyper, False, sharpened)
                found[hyper] = max(found[hyper], sharper, key=lambda pair: pair[0])
        except (np.linalg.LinAlgError, ValueError):  # points that have not spread out yet
            break
        if (layer := found[hyper][1]) is None or found[hyper][0] < WORTHWHILE:
            break
        layers.append(layer)
        strongest = max(strongest, found[hyper][0])
        z, gradients = layer.flow(z, gradients, -1.0)
        # An h that gained nothing at all is not tried again.
        hypers = [k for k in hypers if found[k][0] > 1 and (k != hyper or hyper not in used)]
        used[hyper] = layer.axes
    return tuple(layers), strongest


def fit_rescaling(
    z: Array, gradients: Array, hypers: list[int], gradient_at: Gradient
) -> Rescaling:
    """Layers do not commute, so for a deep funnel the first two scales are tried in both orders."""
    rows = np.flatnonzero(np.isfinite(gradients).all(axis=1))
    rows = rows[:: max(-(-len(rows) // MOST_POINTS), 1)]
    z, gradients = z[rows], gradients[rows]
    layers, strongest = _layers(z, gradients, hypers, gradient_at, None)
    used = list(dict.fromkeys(int(layer.hyper.argmax()) for layer in layers))
    if len(used) < 2 or strongest < STRONG:
        return layers

    def roughness(candidate: Rescaling) -> float:
        u, slopes, _ = straightened(candidate, z, gradients)
        try:
            return sum(_roughness(u, slopes, hyper) for hyper in used)
        except (np.linalg.LinAlgError, ValueError):
            return np.inf

    return min(layers, _layers(z, gradients, used, gradient_at, used[1])[0], key=roughness)
