"""w' = w + (1 - sqrt(1 - s^2)) grad log density + s xi, which is pCN on a Gaussian target.

The drift uses the finest corner for the maximum, and the reference's Gaussian core for the
reference. The Metropolis step uses the exact density, so the kernel stays exact.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Rng
from ..target import CoupledTarget, Particles
from .base import GRADIENT_SOLVES, Kernel, Move, Stage, Tuning, half_square, metropolis


@dataclass(frozen=True, kw_only=True)
class Langevin(Kernel):
    """Crank-Nicolson with a gradient drift, preconditioned by the reference."""

    name = "langevin"
    tuning = Tuning(acceptance=0.6, first=0.8, largest=1.0, bounded=True)  # 0.57 is best for MALA
    needs_gradient = keeps_gradient = True

    def move(self, target: CoupledTarget, old: Particles, stage: Stage, rng: Rng) -> Move:
        metric, s, t = stage.metric, stage.step_size, stage.temperature
        core = target.config.mixture.main
        power = t if core is None else 1.0

        def drift(particles: Particles) -> Array:
            assert particles.gradient is not None
            gradient = np.nan_to_num(particles.gradient, posinf=0.0, neginf=0.0)
            if core is not None and t < 1:
                pull = core.inverse_root(particles.z - core.centre(target.size))
                gradient = t * gradient - (1 - t) * core.colour_gradient(pull)
            return (1 - np.sqrt(1 - s * s)) * metric.whiten_gradient(gradient)

        fresh = old.gradient is None
        if fresh:
            old = target.evaluate(old.z, power)
        noise = rng.standard_normal(old.z.shape)
        jump = drift(old) + s * noise
        new = target.evaluate(old.z + metric.root(jump), power)
        correction = half_square(noise) - half_square((jump + drift(new)) / s)
        step = metropolis(old, new, correction, stage, rng)
        return step._replace(solves=GRADIENT_SOLVES * (1 + fresh))
