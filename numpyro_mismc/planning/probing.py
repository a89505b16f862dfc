"""Probe the increments nearest the start until their rates are clear, and freeze the plan."""

import itertools
import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import TINY, Level, digest, shifted
from ..convergence.rates import CLEAR_DEPTH, DEEPEST_PROBE
from ..errors import OptionError, OutOfSolves
from ..execution.checkpoint import Checkpoint
from ..limits import MAX_SOLVE_BYTES
from ..model.nesting import check_nested
from ..model.problem import STEP_COST
from ..options import MLSMC, SMC
from ..references.base import ONE_STEP_SHARE, Fit
from ..references.context import Context
from ..references.sampler import PILOT, Request
from ..smc.island_stats import IslandStats
from ..smc.islands import Schedule
from ..smc.schedules import SMALLEST_ISLAND, tuned_schedule
from ..smc.sobol import REPLICATES
from ..smc.target import CoupledTarget, TargetConfig, increment
from ..smc.weights import resample
from .cdf_points import choose_cdf_points
from .discontinuities import find_discontinuities
from .limits import given_level
from .plan import Plan
from .steps import Options
from .study import ConvergenceStudy, study_of

PROBE_COST = 1e7  # aimed for at each index: milliseconds, which is little beside its compilation
NOISY_PROBE_COST = 2e8  # where an index adds latents, which make its variance slow to estimate
# The fewest and most islands that probe the start level, its neighbours, and the indices beyond.
# The start level's variance sizes the whole run, so it is measured best.
PLAIN_PROBES = ((512, 1024), (64, 256), (64, 256))
TEMPERED_PROBES = ((16, 32), (8, 16), (8, 16))
BLACK_BOX_PROBES = ((256, 256), (64, 64), (32, 32))
DEAR_PROBES = 128, 16, 4  # the fewest, where those of a compiled level would take seconds
PROBE_SHARE = 0.25  # of a typical run, that even so few may cost beyond the nearest indices
DEAREST_PROBE = 2**10  # times the start level's cost, past which one probe would outweigh the run
PROBE_BYTES = MAX_SOLVE_BYTES // 4  # of one solve, as several threads probe at once
BORROWED_SHARE = 0.25  # of the start level's effective share, under which an index is tuned itself
# The relative variance of an island's Z. With more, as where particles lag at a change of phase,
# a fifth of the evidence can lie in islands too rare for a run to meet.
STEADY_EVIDENCE = 0.12
LONGER, LONGEST_STAGE = 3, 100  # factor on the moves of each stage, until Z is that steady
ISLAND_GROWTH, MAX_ISLAND = 4, 4096  # then likewise on the particles
SOBOL_GAIN = 1.5  # in variance, that pays for the Sobol points' extra draws and coarser counts
STUDY_EFFORT = 8  # times a probe's particles, where the rates themselves are the result
KEPT_POINTS = 16  # of the posterior, for the spot check and to tell a checkpoint's model by


def _first_plan(context: Context, fit: Fit) -> Plan:
    """The plan before any probe."""
    problem, (method, _, goal, _), sample = context.problem, context.settings, fit.sample
    centre = np.nan_to_num(sample.moments[0], posinf=0.0, neginf=0.0)
    offset = sample.log_evidence if problem.has_data else 0.0
    cdf_points = choose_cdf_points(problem, goal, sample)
    config = TargetConfig(fit.level, fit.reference.mixture, centre, offset, cdf_points)
    jumps = find_discontinuities(problem, fit)
    if isinstance(method, MLSMC) and jumps.moving[:, 0].any():
        raise OptionError(
            "The likelihood is zero on a region that moves with the level, and multilevel SMC "
            "cannot reweight into it. Use method='rmismc'."
        )
    rng = context.stream("points")
    points = sample.particles.z[rng.permutation(resample(sample.weights[None], KEPT_POINTS, rng))]
    schedules = {fit.level: fit.schedule}
    return Plan(config, schedules, {}, jumps, fit.doubts, fit.reference, fit.reason, points)


class Prober:
    """Fills in a plan's schedules and probes."""

    def __init__(self, context: Context, plan: Plan, checkpoint: Checkpoint | None = None) -> None:
        self.runner, self.problem, self.settings = context.runner, context.problem, context.settings
        self.plan, self.start, self.rng = plan, plan.config.start, context.stream("probes")
        goal, seed = self.settings.goal, int(self.rng.integers(2**62))
        label = PILOT + digest(goal.tol, goal.num_particles, float(plan.config.offset).hex())
        self.sampler, self._sets = plan.sampler(self.runner, seed, checkpoint, label), 0

    def study(self) -> ConvergenceStudy:
        return study_of(self.problem, self.plan, {}, self.settings.goal)

    def _request(self, index: Level, schedule: Schedule, effort: float = 1.0) -> Request:
        problem, term = self.problem, increment(index, self.start)
        if (reference := self.plan.reference).few_solves:
            (least,) = reference.fewest_islands(
                problem, self.start, np.subtract([index], self.start)
            )
            return Request(
                term, schedule, int(least), self.plan.island_cost(problem, term, schedule)
            )
        table = BLACK_BOX_PROBES if problem.is_black_box else PLAIN_PROBES
        table = TEMPERED_PROBES if schedule.stages else table
        grows = problem.at(index).layout.size > problem.at(self.start).layout.size
        cost = self.plan.island_cost(problem, term, schedule)
        affordable = (NOISY_PROBE_COST if grows else PROBE_COST) / cost
        fewest, most = table[depth := min(sum(index) - sum(self.start), 2)]
        if not schedule.stages:
            fewest = problem.affordable(index, DEAR_PROBES[depth], fewest)
        islands = effort * np.clip(affordable, fewest, most)
        return Request(term, schedule, 2 ** int(np.log2(islands)), cost)

    def _sample(self, *requests: Request) -> list[IslandStats]:
        self._sets += 1  # no two sets of probes share records
        return list(self.sampler.sample(requests, str(self._sets)).values())

    def _steadied(self, index: Level, schedule: Schedule) -> tuple[Schedule, IslandStats]:
        """Probe an index, with tempered islands that grow until their evidence is steady.

        Longer chains come first. Their states are particles too, and they also mend any lag.
        """
        while True:
            (stats,) = self._sample(self._request(index, schedule))
            spread = stats.islands * stats.mass_squares / max(stats.mass**2, TINY) - 1
            steady = stats.mass > 0 and spread < STEADY_EVIDENCE
            if steady or not schedule.stages or schedule.size >= MAX_ISLAND:
                return schedule, stats
            longer = tuple(own._replace(moves=LONGER * own.moves) for own in schedule.stages)
            if (
                schedule.recycle
                and not schedule.kernel.moves
                and max(own.moves for own in longer) <= LONGEST_STAGE
            ):
                schedule = schedule._replace(stages=longer)
            else:
                schedule = schedule._replace(size=ISLAND_GROWTH * schedule.size)

    def _tempered(self, index: Level) -> tuple[Schedule, IslandStats]:
        term = increment(index, self.start)
        target = CoupledTarget(self.problem, self.plan.config, term, self.runner.solve)
        schedule = tuned_schedule(
            self.plan.base.kernel, target, self.rng, self.settings.method.recycle
        )[0]
        return self._steadied(index, schedule)

    def probe_start(self) -> None:
        plan, start, wanted = self.plan, self.start, self.settings.method.quasi_random
        terms = (increment(index, start) for index in self._neighbours())
        self.sampler.prepare((term, plan.base, PLAIN_PROBES[1][0]) for term in terms)
        plan.schedules[start], plan.probes[start] = self._steadied(start, plan.base)
        if plan.base.quasi_random and wanted is None and self._sobol_gain() < SOBOL_GAIN:
            plan.schedules[start] = plan.base._replace(quasi_random=False)

    def _sobol_gain(self) -> float:
        """Variance of independent draws over that of Sobol points, for the hardest group."""
        study, points = self.study(), self.plan.probes[self.start].islands / REPLICATES
        plain = study.moments.variance[0] / study.tolerances**2
        sobol = plain * points ** (1 - study.moments.exponent[0])
        return float(plain.max() / max(sobol.max(), TINY))

    def _neighbours(self) -> list[Level]:
        """Every index within two steps of the start."""
        first = list(self.problem.refinements(self.start).values())
        second = itertools.chain(*(self.problem.refinements(level).values() for level in first))
        return list(dict.fromkeys([*first, *second]))

    def _borrowed(self, index: Level) -> Schedule:
        """An increment's islands are smaller: the noise of their evidence scales a small term."""
        schedule = self.plan.schedule(index)
        if (
            schedule is not self.plan.base
            or index == self.start
            or schedule.size <= SMALLEST_ISLAND
        ):
            return schedule
        size = max(schedule.size // ISLAND_GROWTH, SMALLEST_ISLAND)
        return schedule._replace(size=size, together=max(schedule.size // size, schedule.together))

    def probe(self, indices: Sequence[Level], effort: float = 1.0) -> None:
        """Measure increments on borrowed schedules, and tune their own where those fail."""
        plan = self.plan
        least = min(BORROWED_SHARE * plan.probes[self.start].effective_share, ONE_STEP_SHARE)
        requests = [self._request(index, self._borrowed(index), effort) for index in indices]
        workload = self.sampler.prepare(request[:3] for request in requests)
        for index, (_, schedule, *_), stats in zip(
            indices, requests, self._sample(*requests), strict=True
        ):
            for corner in increment(index, self.start).levels[1:2]:
                check_nested(self.problem, corner, index, self.rng, workload)
            if stats.effective_share < least and plan.reference.may_temper:
                schedule, stats = self._tempered(index)
            if schedule is not plan.base:
                plan.schedules[index] = schedule
            # One of them carries the chains' bridge, whose error no island of its own would lower.
            plan.probes[index] = replace(stats, bridge=0.0)

    def _deeper(self, wanted: Callable[[ConvergenceStudy, int, int], bool]) -> list[Level]:
        """The next index along each direction, if affordable and `wanted(study, axis, row)`."""
        study = self.study()
        ahead = [
            rows[own.depth + 1 :] for rows, own in zip(study.lattice.axes, study.rates, strict=True)
        ]
        run = self.settings.goal.typical_draws * study.costs.island[0]
        affordable = study.costs.level < DEAREST_PROBE * study.costs.level[0]
        if not self.problem.is_black_box:  # whose cost is only assumed
            affordable &= DEAR_PROBES[-1] * study.costs.island < max(STEP_COST, run * PROBE_SHARE)
        rows = (
            row for axis, own in enumerate(ahead) for row in own[:1] if wanted(study, axis, row)
        )
        return [study.lattice.levels[row] for row in rows if affordable[row]]

    def _rate_in_doubt(self, study: ConvergenceStudy, axis: int, row: int) -> bool:
        rates = study.rates[axis]
        if self.plan.reference.few_solves and not self.settings.method.draws_indices:
            return not rates.decays and rates.depth < DEEPEST_PROBE  # the rounds go on from there
        # Increments can be zero at first, as when a model refines only past some level.
        clear = rates.clear or (rates.settled and rates.depth >= CLEAR_DEPTH)
        # Later rounds cannot mend a frozen distribution, and too steep a one has no variance.
        clear &= rates.depth >= CLEAR_DEPTH or not self.settings.method.draws_indices
        return not clear and rates.depth < DEEPEST_PROBE and study.costs.bytes[row] <= PROBE_BYTES

    def _short_of_target(self, study: ConvergenceStudy, axis: int, row: int) -> bool:
        """Methods that run no increments know their bias from probes alone, up to their level."""
        if (top := given_level(self.problem, self.settings.method)) is not None:
            top = shifted(top, axis)  # the increment just beyond a given level is most of its bias
        else:
            budget = self.settings.goal.num_particles
            top = self.start if budget else study.coarsest_level(study.tolerances)
        return study.lattice.levels[row][axis] <= top[axis] and study.costs.allowed[row]

    def finish(self, deadline: float = math.inf) -> Plan:
        """Past `deadline`, it leaves out the probes that a plan can do without."""
        self.probe(self._neighbours())
        single_level = isinstance(self.settings.method, SMC | MLSMC)
        for wanted in (self._rate_in_doubt, self._short_of_target)[: 1 + single_level]:
            with suppress(*[OutOfSolves] * self.plan.reference.few_solves):
                while time.monotonic() < deadline and (indices := self._deeper(wanted)):
                    self.probe(indices)
        return self.plan._replace(reference=self.plan.reference.after(self.sampler))

    def probed_to(self, depth: int, effort: float = STUDY_EFFORT) -> ConvergenceStudy:
        """Probe every direction to `depth`, with more particles than a plan needs."""
        self.probe(self._neighbours(), effort)
        for steps in range(3, depth + 1):
            study = self.study()
            rows = [axis[steps] for axis in study.lattice.axes if steps < len(axis)]
            fitting = [row for row in rows if study.costs.bytes[row] <= MAX_SOLVE_BYTES]
            self.probe([study.lattice.levels[row] for row in fitting], effort)
        return self.study()


def probe(context: Context, fit: Fit, options: Options) -> Plan:
    prober = Prober(context, _first_plan(context, fit), options.checkpoint)
    prober.probe_start()
    return prober.finish(options.limit.soft)
