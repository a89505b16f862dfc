"""The dimerisation of STAT5A and STAT5B (Boehm et al., 2014), under priors ten decades wide.

The kinetics are stiff. They are stepped by backward Euler, with the bimolecular terms lagged.
"""

from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import models
import numpyro_mismc as mismc

TABLE = np.loadtxt(Path(models.__file__).parent / "data/stat5.csv", delimiter=",", skiprows=1)
MINUTES, READINGS = TABLE[:, 0], TABLE[:, 1:].T
MONOMERS = 207.6 * np.array([0.693, 0.307])  # A and B, at first
EPO = 1.25e-7  # the stimulus, at first
VOLUMES = 1.4 / 0.45  # of the cytoplasm over the nucleus
SPECIFICITY = 0.107  # of the measured peptide for A


def solve(rates: Any, level: int) -> jax.Array:
    """Percentages at each time: of A and of B that are phosphorylated, and of all that is A."""
    fading, out_mixed, out_pure, in_mixed, in_pure, phosphorylation = rates
    imports, exports = (in_mixed, in_pure, in_pure), (out_mixed, out_pure, out_pure)

    def step(state: Any, clock: Any) -> Any:
        """The state is A and B; then AB, AA and BB in the cytoplasm, and those in the nucleus."""
        (a, b), (time, length) = state[:2], clock
        drive = length * phosphorylation * EPO * jnp.exp(-fading * time)
        drive = drive / (1 + 2 * drive * (a + b))
        outside, inside, change = [], [], []
        for k, made in enumerate((drive * a * b, drive * a * a, drive * b * b)):
            entering, leaving = length * imports[k], length * exports[k]
            outside.append((state[2 + k] + made) / (1 + entering))
            inside.append((state[5 + k] + VOLUMES * entering * outside[k]) / (1 + leaving))
            change.append(leaving * inside[k] / VOLUMES - made)
        free = a + change[0] + 2 * change[1], b + change[0] + 2 * change[2]
        return (jnp.stack([*free, *outside, *inside]),) * 2

    steps, first = 2**level, np.append(MONOMERS, np.zeros(6))
    lengths = np.repeat(np.diff(MINUTES) / steps, steps)
    path = jax.lax.scan(step, first, np.column_stack([lengths.cumsum() - lengths / 2, lengths]))[1]
    a, b, ab, aa, bb = jnp.vstack([first, path[steps - 1 :: steps]]).T[:5]
    active = jnp.stack([ab + 2 * SPECIFICITY * aa, ab + 2 * (1 - SPECIFICITY) * bb])
    whole = active + jnp.stack([SPECIFICITY * a, (1 - SPECIFICITY) * b])
    return 100 * jnp.vstack([active / whole, whole[0] / whole.sum(axis=0)])


def model(y: np.ndarray, solver: Any = solve) -> None:
    rates = 10 ** numpyro.sample("rates", dist.Uniform(-5, 5).expand([6]).to_event(1))
    noise = 10 ** numpyro.sample("noise", dist.Uniform(-5, 5).expand([3, 1]).to_event(2))
    predicted = solver(rates, mismc.level("time", start=1))
    numpyro.sample("y", dist.Normal(predicted, noise), obs=y)
