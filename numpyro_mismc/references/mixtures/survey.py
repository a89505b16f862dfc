"""Search the whole prior with as many points as a cheap solve allows.

Up to a million draws of the prior are weighed first, so a peak needs only a millionth of the
prior's mass to be seen. Thousands of them are then tempered, which keeps a mode of a thousandth of
the posterior's mass alive. The moves are quick rather than exact: a survey only says where the mass
is, and importance sampling weighs it afterwards.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import brentq

from ...arrays import Array, Level, Rng
from ...execution.runner import Runner
from ...model.gaussian import LOG_2PI
from ...smc.sample import Sample, unweighted
from ...smc.target import Particles
from ...smc.tempering import next_temperature, tempering_step
from ...smc.weights import effective_size, from_log

TRUE_DRAWS = 2048  # of a prior that is not normal, which are slow; the rest follow their quantiles
PIECE = 2**14  # points that are weighed at once
MOST_STAGES = 48  # twice what a prior a thousand times too wide takes
COLDEST = -740  # the log of a temperature at which any finite log L is as good as another
GROWTH = 1.5  # of the temperature in a stage, at least, so that a vague prior is soon left
# The shares of a stage's proposals that draw one latent anew from the prior, and that add the whole
# difference of two points, which crosses between like modes. The rest add a small multiple of one.
REDRAWN, CROSSING = 0.25, 0.1
ACCEPTANCE, STEP_GAIN = 0.3, 1.5  # that each point's own multiple aims for, and how fast
FIRST_STEP = 0.3  # about the best multiple on a Gaussian of many latents


def _particles(z: Array, log_priors: Array, logs: Array) -> Particles:
    """With no quantities, as a survey only says where the mass is."""
    return Particles(z, log_priors.sum(axis=1), 0 * logs, logs, z[:, :0])


class Surveyor:
    def __init__(self, runner: Runner, level: Level, rng: Rng) -> None:
        self.runner, self.level, self.rng = runner, level, rng
        problem, self._quantiles = runner.problem, None
        self.size = problem.at(level).layout.size
        if not problem.at(level).structure.standard:
            draws = problem.prior_draws(level, TRUE_DRAWS, rng)
            self._quantiles = np.sort(np.nan_to_num(draws, posinf=0.0, neginf=0.0), axis=0)

    def _draws(self, count: int) -> Array:
        """Each latent from its own prior, independently of the others."""
        if self._quantiles is None:
            return self.rng.standard_normal((count, self.size))
        share, below = np.modf(self.rng.random((count, self.size)) * (TRUE_DRAWS - 1))
        low, high = (np.take_along_axis(self._quantiles, below.astype(int) + k, 0) for k in (0, 1))
        return low + share * (high - low)

    def _weighed(self, z: Array) -> tuple[Array, Array]:
        """The log prior by latent, and log L. No journal keeps these: a resume repeats them."""
        solves = self.runner.solve_here(self.level, z)
        self.runner.progress.count(len(z), "")
        prior = -(z * z + LOG_2PI) / 2 if solves.prior is None else solves.prior
        logs = solves.log_likelihood
        return prior, np.where((logs < np.inf) & np.isfinite(prior).all(axis=1), logs, -np.inf)

    def _weighted_draws(self, count: int, kept: int) -> tuple[Array, Array]:
        """The likeliest of `count` draws and a sample of the rest, with their log shares."""
        z = np.zeros((0, self.size))
        logs = np.zeros(0)
        least = -np.inf
        pieces = max(count // PIECE, 1)
        for _ in range(pieces):
            own = self._weighed(new := self._draws(PIECE))[1]
            z, logs = np.vstack([z, new[own > least]]), np.append(logs, own[own > least])
            if len(logs) > kept:
                least = np.partition(logs, -kept)[-kept]
                z, logs = z[logs > least], logs[logs > least]
        rest = new[(own <= least) & (own > -np.inf)]
        return np.vstack([z, rest]), -np.log(
            np.repeat([pieces * PIECE, PIECE], [len(z), len(rest)])
        )

    def _moved(self, here: list[Array], temperature: float, moves: int, rows: Array) -> list[Array]:
        """`here` is z, its log prior, its log L, and each point's own multiple of a difference."""
        here = [own[rows] for own in here]
        for _ in range(moves * (1 + (temperature == 1))):
            self._move(here, temperature)
        return here

    def _move(self, here: list[Array], temperature: float) -> None:
        """One move of differential evolution, in place."""
        (z, prior, logs, steps), rng, count = here, self.rng, len(here[0])
        kind, rows = rng.random(count), np.arange(count)
        redrawn, local = kind < REDRAWN, kind > REDRAWN + CROSSING
        multiple = np.where(local, steps, 1.0)[:, None]
        # Half of the steps change one latent alone, as the modes may differ in its width.
        column = np.arange(self.size) == rng.integers(self.size, size=count)[:, None]
        changed = column | (~redrawn & (rng.random(count) < 1 / 2))[:, None]
        stepped = z + multiple * (z[rng.permutation(rows)] - z[rng.permutation(rows)])
        new = np.where(changed, np.where(redrawn[:, None], self._draws(count), stepped), z)
        new_prior, new_logs = self._weighed(new)
        rise = np.where(redrawn[:, None] & column, 0.0, new_prior - prior).sum(axis=1)
        accepted = np.log(rng.random(count)) < rise + temperature * (new_logs - logs)
        for old, proposed in zip(here[:3], (new, new_prior, new_logs), strict=True):
            old[accepted] = proposed[accepted]
        steps *= np.exp(STEP_GAIN * local * (accepted - ACCEPTANCE))
        np.minimum(steps, 1.0, out=steps)

    def survey(self, draws: int, population: int, moves: int) -> Sample | None:
        """With `moves` in each stage. None if no draw has a positive likelihood."""
        z, shares = self._weighted_draws(draws, 4 * population)
        if not len(z):
            return None
        prior, logs = self._weighed(z)
        aim = min(population, effective_size(from_log(shares)) / 2)
        temperature = _highest(lambda t: effective_size(from_log(shares + t * logs)) - aim)
        here = [z, prior, logs, np.full(len(z), FIRST_STEP)]
        log_weights, log_evidence = shares + np.log(len(z)) + temperature * logs, 0.0
        for stage in range(MOST_STAGES + 1):
            move = partial(self._moved, here, temperature, moves)
            here, gain, _ = tempering_step(log_weights[None], population, move, self.rng)
            log_evidence += gain[0]
            if temperature == 1:
                break
            before = temperature
            temperature = max(next_temperature(here[2], before), GROWTH * before)
            temperature = 1.0 if stage == MOST_STAGES - 1 else min(temperature, 1.0)
            log_weights = (temperature - before) * here[2]
        return unweighted(_particles(*here[:3]), float(log_evidence))


def _highest(excess: Callable[[float], float]) -> float:
    """The temperature, up to 1, at which a falling function reaches zero."""
    if excess(1.0) >= 0:
        return 1.0
    return float(np.exp(brentq(lambda x: excess(np.exp(x)), COLDEST, 0, xtol=0.05)))
