"""Give chains a second geometry for a ledge: a scale's long tail, down in the neck of a funnel.

If the data do not rule out a scale of zero, a few percent of the mass can lie many standard
deviations below the rest. A rescaling that is learned from the chains hardly reaches so far, so
they seldom go there, and agree with one another. But at fixed scales the other latents are nearly
Gaussian, and their gradients give such a slice of the posterior with no chain in it. A ledge that
the slices find becomes a mode, with a rescaling and a metric of its own.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from ...arrays import Array, Rng
from ...model.gaussian import DENSE_SIZE, Gaussian, along_axes, diagonal, principal
from ...model.rescaling import MOST_LAYERS, Layer, candidate_hypers
from ...smc.geometry import secants
from ...smc.metric import fit_metric, metric_points
from ...smc.straightening import SLOWEST, narrowing
from ...smc.target import CoupledTarget, Particles
from .moves import Mode

NARROWING = 0.2  # correlation of a scale with log |gradient|; chance gives a few hundredths
# With no gradient, the secants at this many states show that. Such chains cover less of a scale's
# range, so beside one clear scale half as much will do: one that is left free spoils the slices.
JUDGED = 256
FINE = 1e-3  # of the usual secant, for a slice, which can be as much narrower than the chains
STRIDE, MOST_SLICES = 2.0, 24  # standard deviations between slices; each starts the next one's fit
MOST_PASSES = 8  # of a Newton iteration, of which a Gaussian needs one
# The steps of a scale, in standard deviations, that measure its flow. Deep in a neck the second is
# thousands of the slice's widths, too far for Newton's method unless the first has shown the way.
APPROACH = np.array([1 / 16, 1.0])
BULK = 2  # slices, down to which the chains' own geometry serves
LOWEST = 7.0  # nats below the first slice, where one holds under a thousandth of the mass
LEAST_MASS = 0.004  # of the slices beyond the bulk: ten times what a Gaussian has there
SHARE = 0.25  # of the jumps, for all the ledges: more than they usually hold, as they fit less well


class Slice(NamedTuple):
    """The posterior at fixed values of the scales."""

    points: Particles  # drawn from `normal`
    normal: Gaussian  # of the free latents
    height: float  # the log marginal density of the scales, which errs low if `normal` fits badly
    pull: Array  # the gradient of that height

    @property
    def z(self) -> Array:
        return self.points.z


class Slicer(NamedTuple):
    target: CoupledTarget
    free: Array  # marks the latents that are not scales
    sd: Array  # of every latent, among the chains' states
    rng: Rng
    differentiable: bool = True

    def _with_slopes(self, z: Array) -> Particles:
        """With no gradient, central differences stand in."""
        if self.differentiable:
            return self.target.evaluate(z, 1.0)
        points, metric = self.target.evaluate(z), diagonal(z[0], FINE * self.sd)
        sides = [secants(self.target, points, metric, 1.0, side) for side in (-1, 1)]
        return points._replace(gradient=np.mean(sides, axis=0))

    def through(self, z: Array) -> Slice | None:
        """Through points whose scales are all the same; None if a solve fails there."""
        free, points, z = self.free, self._with_slopes(z), z.copy()
        for _ in range(MOST_PASSES):
            if (normal := _newton_fit(points, free)) is None:
                return None
            z[:, free] = normal.mean + normal.root(self.rng.standard_normal(z[:, free].shape))
            points = self._with_slopes(z.copy())
            ratios = points.log_density(1.0) - normal.log_density(z[:, free])
            if ratios.std() < 1:
                break
        assert normal is not None
        assert points.gradient is not None
        if not (np.isfinite(points.gradient).all() and np.isfinite(ratios).all()):
            return None
        # The free latents' gradients have a mean of zero, so they are control variates for it.
        slopes = normal.whiten_gradient(points.gradient[:, free])
        controls = np.column_stack([np.ones(len(z)), slopes])
        pull = np.linalg.lstsq(controls, points.gradient)[0][0] * ~free
        return Slice(points, normal, float(np.median(ratios)), pull)

    def highest(self, z: Array, hyper: int) -> Slice | None:
        """At this value of one scale, and within half a nat of the others' best."""
        found: list[Slice] = []
        sd = np.where(np.arange(len(self.sd)) == hyper, 0.0, self.sd)
        gain, step = 1.0, np.zeros(len(sd))
        while len(found) < MOST_PASSES and (own := self.through(z)):
            # A secant, since the other scales are often far narrower here than among the chains.
            if found and (bend := step @ (sd * (found[-1].pull - own.pull))) > 0:
                gain = step @ step / bend
            found.append(own)
            if gain * np.sum((sd * own.pull) ** 2) < 1:
                break
            step = np.clip(gain * sd * own.pull, -1, 1)  # or the next fit would begin too far off
            z = own.z + sd * step
        return max(found, key=lambda own: own.height, default=None)

    def descent(self, first: Slice, hyper: int, side: float) -> list[Slice]:
        """Slices toward one side of a scale's range, for as long as they have some mass."""
        slices, step = [first], STRIDE * side * self.sd * np.eye(len(self.sd))[hyper]
        while len(slices) <= MOST_SLICES:
            below = self.highest(slices[-1].z + step, hyper)
            if below is None or below.height < first.height - LOWEST:
                break
            slices.append(below)
        return slices

    def ledge(self, bulk: Mode, slices: list[Slice], hyper: int) -> Mode | None:
        """Its rescaling follows each scale from the lowest slice, and its metric spans them all."""
        free, z, normal = self.free, slices[-1].z, principal(slices[-1].normal)
        units, layers = np.eye(len(free)), []
        centre, scale, axes = z[0].copy(), self.sd.copy(), units.copy()
        centre[free], scale[free] = normal.mean, normal.scale
        axes[np.ix_(free, free)] = normal.basis
        # The neck's own layer is innermost, so that the others carry its narrow slices along.
        for k in sorted(np.flatnonzero(~free), key=lambda k: k == hyper):
            layer = Layer(units[k], centre, axes, *np.zeros((2, len(free))))
            for step in APPROACH * self.sd[k]:
                if (beside := self.through(layer.flow(z + step * units[k], None, 1.0)[0])) is None:
                    return None
                layer.rate[free], layer.anchor[free] = flow_between(normal, beside.normal, step)
            layers.append(layer)
        places, mean = np.array([own.z[0, hyper] for own in slices]), centre.copy()
        weights = softmax([own.height for own in slices])
        mean[hyper] = weights @ places
        spread = np.sqrt(weights @ (places - mean[hyper]) ** 2)
        scale[hyper] = max(spread, STRIDE * self.sd[hyper])
        metric = along_axes(mean, axes, scale)
        return bulk._replace(metric=metric, rescaling=tuple(layers), learns=False)


def _newton_fit(points: Particles, free: Array) -> Gaussian | None:
    """The points may be far from typical of their slice, so its mean takes a whole Newton step."""
    assert points.gradient is not None
    z, slopes = points.z[:, free], points.gradient[:, free]
    if not np.isfinite(slopes).all() or (normal := fit_metric(z, slopes)) is None:
        return None
    return normal._replace(mean=z.mean(axis=0) + normal.velocity(slopes.mean(axis=0)))


def flow_between(here: Gaussian, there: Gaussian, time: float) -> tuple[Array, Array]:
    """The rates and anchors, along its principal axes, of the flow from one slice to another."""
    growth = np.linalg.norm(there.whiten_gradient(here.basis.T), axis=1) / here.scale
    rate = np.log(growth) / time
    rate = np.where(np.abs(rate) < SLOWEST, SLOWEST, rate)
    return rate, -((there.mean - here.mean) @ here.basis) / np.expm1(rate * time)


def _scales(target: CoupledTarget, bulk: Mode, states: Particles, rng: Rng) -> list[int]:
    """The latents that stretch the others."""
    if not (hypers := candidate_hypers(target.finest.layout)):
        return []
    least, slopes = NARROWING, states.gradient
    if slopes is None:
        states = states.take(rng.permutation(len(states.z))[:JUDGED])
        least, slopes = NARROWING / 2, secants(target, states, bulk.metric, 1.0)
    strengths = {k: abs(narrowing(states.z, slopes, k)) for k in hypers}
    strengths |= {int(layer.hyper.argmax()): 1.0 for layer in bulk.rescaling}
    if not max(strengths.values()) > NARROWING:
        return []
    strongest = sorted(strengths, key=lambda k: -strengths[k])[:MOST_LAYERS]
    return sorted(k for k in strongest if strengths[k] > least)


def with_ledges(target: CoupledTarget, bulk: Mode, states: Particles, rng: Rng) -> tuple[Mode, ...]:
    """The mode, and one more for each end of a scale's range that has a long tail."""
    z, count = states.z, metric_points(target.size)
    points = rng.permutation(np.unique(z, axis=0))[:count]
    if target.size > DENSE_SIZE or len(points) < count:
        return (bulk,)
    if not 0 < len(scales := _scales(target, bulk, states, rng)) < target.size:
        return (bulk,)
    free, ledges = ~np.isin(np.arange(target.size), scales), list[Mode]()
    slicer = Slicer(target, free, z.std(axis=0), rng, states.gradient is not None)
    if (first := slicer.through(np.where(free, points, np.median(z, axis=0)))) is None:
        return (bulk,)
    for hyper, side in product(scales, (-1, 1)):
        slices = slicer.descent(first, hyper, side)
        if softmax([own.height for own in slices])[BULK:].sum() > LEAST_MASS:
            ledges += filter(None, [slicer.ledge(bulk, slices[BULK:], hyper)])
    shared = [own._replace(mass=bulk.mass * SHARE / len(ledges)) for own in ledges]
    return (bulk._replace(mass=bulk.mass * (1 - SHARE)), *shared) if ledges else (bulk,)
