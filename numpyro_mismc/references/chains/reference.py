"""Markov chains on the stand-in as the reference. They suit any posterior in which they can mix."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...arrays import Array, Level
from ...execution.checkpoint import Checkpoint
from ...execution.runner import Runner
from ...model.problem import Problem
from ...smc.islands import Schedule
from ...smc.sample import unweighted
from ...smc.target import Particles, TargetConfig
from ...smc.weights import resample
from ..base import Doubts, Fit, Reference, Refusal
from ..context import Context
from ..population import NEAR, Population, StandIn, as_chains
from ..sampler import IslandSampler
from .modes import TRIAL_WINDOW, warm_up
from .moves import CHAINS, Chains, log_ratio
from .sampler import ChainSampler
from .warmup import Warmup, balanced, equilibrated, under_kernel

# The last moves, whose states stand for the posterior. A third as many serve if they need solves.
SAMPLE_MOVES = 12


@dataclass(frozen=True, eq=False, kw_only=True)
class MarkovChains(Reference):
    name, independent, may_temper = "chains", False, False
    chains: Chains

    @classmethod
    def fit(cls, context: Context, population: Population) -> Fit | Refusal:
        if not context.settings.method.allows_chains:
            return Refusal("the method needs independent particles")
        stand_in, trail, _, kernel, geometry, _ = as_chains(context, population)
        assert kernel is not None
        assert geometry is not None
        target, rng = stand_in.target(context.runner), context.stream("warm-up")
        warmup = warm_up(kernel, target, trail[-1], geometry, rng)
        if context.settings.kernel is not None:
            warmup = under_kernel(warmup, context.settings.kernel, target, rng)
        return cls._from_warm(context, stand_in, warmup)

    @classmethod
    def _from_warm(cls, context: Context, stand_in: StandIn, warmup: Warmup) -> Fit:
        chains = balanced(warmup)._replace(correction=stand_in.correction)
        count = CHAINS * SAMPLE_MOVES // (1 if stand_in.level == stand_in.start else 3)
        latest = warmup.states.take(np.arange(len(warmup.states.z))[-count:])
        return Fit(
            cls(chains=chains),
            f"their autocorrelation time is about {max(warmup.iact, 1):.0f} moves",
            stand_in.start,
            unweighted(stand_in.at_start(context.runner, latest), warmup.log_evidence),
            Schedule(chains.kernel, antithetic=True),
            warmup.dead,
            Doubts(crowded=warmup.crowded, unreached=warmup.unreached),
        )

    def carried_over(self, context: Context, fit: Fit, better: StandIn) -> Fit | None:
        """On a stand-in much like their own, the chains go on from where they are."""
        if better.gap(context.runner, fit.level, fit.sample.particles) >= NEAR:
            return None
        chains, rng = self.chains._replace(proposals=1), context.stream("warm-up")
        warmup = equilibrated(chains, better.target(context.runner), rng, SAMPLE_MOVES)
        warmup = warmup._replace(crowded=fit.doubts.crowded)
        return self._from_warm(context, better, warmup)._replace(reason=fit.reason)

    def log_weights(self, context: Context, level: Level, points: Particles) -> Array:
        return log_ratio(self.chains, points)

    def helped_by(self, context: Context, rough: Fit) -> Fit:
        """The chains are dealt out anew by the rough mixture, and jump by it."""
        old, sample, rng = self.chains, rough.sample, context.stream("warm-up")
        z = sample.particles.z[rng.permutation(resample(sample.weights[None], CHAINS, rng))]
        stand_in = StandIn(old.level(rough.level), rough.level, old.correction)
        chains = old._replace(z=z, jumps=rough.reference.mixture, proposals=1)
        warmup = equilibrated(chains, stand_in.target(context.runner), rng, last=TRIAL_WINDOW)
        reason = f"{rough.reason} The chains jump by that."
        return self._from_warm(context, stand_in, warmup)._replace(reason=reason)

    def sampler(
        self, runner: Runner, config: TargetConfig, seed: int, checkpoint: Checkpoint, label: str
    ) -> IslandSampler:
        return ChainSampler(self.chains, runner, config, seed, checkpoint, label)

    def after(self, sampler: IslandSampler) -> Self:
        assert isinstance(sampler, ChainSampler)
        return replace(self, chains=sampler.chains)

    def move_cost(self, problem: Problem, start: Level) -> float:
        return self.chains.cost(problem.cost(self.chains.level(start)))
