"""A coupled target in the straight coordinates of a rescaling, so that any kernel can use one."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..model.rescaling import Rescaling
from .target import CoupledTarget, Particles


class StraightTarget(CoupledTarget):
    """Its particles' `z` are straight coordinates, and their prior includes the Jacobian.

    The rescaling acts on the start level's coordinates, and leaves those of finer levels alone.
    """

    def __init__(self, target: CoupledTarget, rescaling: Rescaling) -> None:
        super().__init__(target.problem, target.config, target.term, target.solve)
        self.effort, self.rescaling = target.effort, rescaling

    def _flowed(self, z: Array, gradient: Array | None, sign: float) -> tuple[Array, Any, Array]:
        """Points, gradients and log |dz / du|: into these coordinates with -1, and back with 1."""
        own, rest = np.s_[:, : self.block], np.s_[:, self.block :]
        points, log_volume = z[own], np.zeros(len(z))
        slopes: Any = None if gradient is None else gradient[own]
        for layer in self.rescaling[:: -int(sign)]:
            log_volume += layer.log_volume(points)
            points, slopes = layer.flow(points, slopes, sign)
        slopes = None if gradient is None else np.hstack([slopes, gradient[rest]])
        return np.hstack([points, z[rest]]), slopes, log_volume

    def converted(self, particles: Particles, sign: float) -> Particles:
        z, gradient, log_volume = self._flowed(particles.z, particles.gradient, sign)
        log_prior = particles.log_prior - sign * log_volume
        return particles._replace(z=z, log_prior=log_prior, gradient=gradient)

    def evaluate(
        self, z: Array, power: float | None = None, origins: Array | None = None
    ) -> Particles:
        found = super().evaluate(self._flowed(z, None, 1.0)[0], power, origins)
        return self.converted(found, -1.0)._replace(z=z)
