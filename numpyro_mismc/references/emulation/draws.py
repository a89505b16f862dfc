"""Posterior draws: the emulator's own if its measured bias allows, and otherwise true solves'."""

import enum
from itertools import compress

import numpy as np

from ...arrays import Array, Level, Rng
from ...execution.budget import share_used
from ...model.given import Given, given, sites
from ...smc.islands import Schedule
from ...smc.target import CoupledTarget, increment, single
from ...smc.weights import from_log, resample
from ..chains.moves import CHAINS
from ..sampler import BIAS_SHARE, SOLVES_PER_DRAW, Candidates, Sites
from .bias import Measured
from .correcting import bias_in_sds, corners, true_values
from .errors import POSTERIOR
from .forecasts import nearest
from .sampler import POOL_PER_SOLVE, EmulatedSampler

MOST_WORK = 32  # times that of the estimate, which true solves for the draws may take
REPEATS = 4  # draws for each effective solve at most, which is like a chain's autocorrelation


class Source(enum.Enum):
    """Where the draws' values come from."""

    EMULATOR = enum.auto()
    SOLVED_FORECASTS = enum.auto()  # and the emulator, for the calls that the likelihood reads
    NEW_SOLVES = enum.auto()
    FRESH_SOLVES = enum.auto()  # those that the estimate has made already

    @property
    def solved(self) -> bool:
        return self in (Source.NEW_SOLVES, Source.FRESH_SOLVES)


class DrawingSampler(EmulatedSampler):
    source = Source.EMULATOR
    measured = Measured()  # if no weights correct the emulator

    def _biases(self) -> Array:
        """By group, the emulator's error at its finest level in sds, as fresh solves show it."""
        terms = [own for own in self.corrections if own == increment(own.top, self.config.start)]
        measured = ([table[own] for own in terms] for table in (self.corrections, self.totals))
        unknown = np.full(len(self.groups.names), np.inf)
        return bias_in_sds(self.groups, *measured) if terms else unknown

    @property
    def bias(self) -> float:
        return float(self._biases().max())

    @property
    def _doubt(self) -> float:
        """The largest bias that is left in the draws."""
        if self.source.solved or not self.emulation.corrects:
            return 0.0
        solved = self.emulation.forecasts.sites & (self.source is Source.SOLVED_FORECASTS)
        return float(np.where(solved, 0.0, self._biases()).max())

    def _solved_already(self, level: Level, count: int) -> bool:
        """Whether the run's own fresh solves are enough to draw from, as a rough emulator's are."""
        stats = self.corrections.get(single(level))
        return bool(stats and stats.effective_share * stats.islands > count / REPEATS)

    def level_to_draw(self, level: Level, count: int) -> Level:
        if not self.emulation.corrects or self.bias < BIAS_SHARE:
            return self.emulated.top
        forecasts, top = self.emulation.forecasts, self.emulated.top
        alone = forecasts.apart and self._biases()[~forecasts.sites].max() < BIAS_SHARE
        problem, levels = self.runner.problem, corners(self.emulated, top if alone else level)
        spent = sum(n * problem.cost(solved) for solved, n in self.solves.attempts.items())
        cheap = count * sum(map(problem.cost, levels)) < MOST_WORK * spent
        allowed = share_used(self.runner, dict.fromkeys(levels, SOLVES_PER_DRAW * count)) < 1
        if self._solved_already(level, count):
            self.source = Source.FRESH_SOLVES
        elif cheap and allowed:
            self.source = Source.SOLVED_FORECASTS if alone else Source.NEW_SOLVES
        return level if self.source.solved else top

    def _values(self, level: Level, z: Array) -> tuple[Given, Array]:
        """And the log likelihood."""
        if self.source.solved:
            values = true_values(self.solves, self.emulated, level, z)[0]
            return values, values.logs
        values = self.emulated.at_level(points := self.emulated.at(z), level)[0]
        return values, values.logs + points.log_chance

    def candidates(self, level: Level, schedule: Schedule, count: int, rng: Rng) -> Candidates:
        if self.source is Source.FRESH_SOLVES:
            z, log_divisor, slots = self.fresh_points(0, self.corrections[single(level)].islands)
            weights = from_log(self._values(level, z)[1] - log_divisor)
            rows = resample(weights[None], count, rng)
            return Candidates(z[rows], np.zeros(count), slots[rows])
        pool = self.pool()
        if self.source.solved:
            weights = self.weighted(pool).weights
            chances = ((1 - POSTERIOR) * weights + POSTERIOR) / len(weights)
            z, log_divisor, slots = self.drawn(
                pool, chances, min(count, len(weights) // POOL_PER_SOLVE)
            )
            target = CoupledTarget(self.runner.problem, self.config, single(level))
            z = target.at_corner(target.extend(z, self.config.start, rng), level)
        else:  # the states of every second move, so that a refused one repeats none
            z, log_divisor, slots = pool.states.take(
                np.arange(len(pool.states.z)) // CHAINS % 2 == 1
            )
        log_weights = self._values(level, z)[1] - log_divisor
        if noise := self.measured.noise:  # each draw is moved as one solve's noise would move it
            z = z + rng.choice(noise[1], len(z))
        return Candidates(z, log_weights, slots)

    def _with_failures(self, found: dict[str, Array], z: Array) -> dict[str, Array]:
        """The emulator fills the hole where a forecast fails, so the nearest true solve decides."""
        if not self.unusable or not (table := np.vstack(self.unusable)[:, 1:]).any():
            return {}
        failed = table[nearest(self.emulated, z, self.fresh.z[: len(table)])]
        layout, forecasts = self.runner.problem.quantities, self.emulation.forecasts.sites[1:]
        holes = {name: layout.site(failed, name) for name in compress(layout.shapes, forecasts)}
        return {
            name: np.where(own, np.nan, found[name]) for name, own in holes.items() if own.any()
        }

    def sites(self, level: Level, z: Array) -> Sites:
        values, logs = self._values(level, z)
        if self.source is Source.SOLVED_FORECASTS:
            values = true_values(self.solves, self.emulated, level, z, forecasts=True)[0]
        if noise := self.measured.noise:  # and gets one of those errors, chosen by the data
            errors = (given(self.runner.problem, level, z, values.outputs + r) for r in noise[0])
            logs = np.array([own.logs for own in errors])
            rows = (logs + self.rng.gumbel(size=logs.shape)).argmax(axis=0)
            values, logs = (
                values._replace(outputs=values.outputs + noise[0][rows]),
                logs[rows, range(len(z))],
            )
        found = sites(self.runner.problem, level, z, values.outputs)
        if self.source is Source.EMULATOR:
            found |= self._with_failures(found, z)
        coarse = self.emulated.base if z.shape[1] == self.chains.z.shape[1] else None
        density = logs + values.prior.sum(axis=1)
        source = "solves" if self.source.solved else "emulator"
        return Sites(found, density, source, values.outputs, coarse, self._doubt)
