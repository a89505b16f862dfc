"""The reference of an emulated fit. No checkpoint holds it: a fit resumes from its solves."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...arrays import Array, Level, shifted
from ...emulator.box import FEWEST_POINTS
from ...execution.checkpoint import Checkpoint
from ...execution.runner import Runner
from ...model.given import as_solves
from ...model.problem import Problem
from ...model.solver import Solves
from ...smc.target import TargetConfig, Term
from ..chains.reference import MarkovChains
from ..sampler import IslandSampler
from .correcting import corners, true_values
from .draws import DrawingSampler
from .emulated import alike
from .sampler import Emulation

SHOWN_POINTS, SHOWN_OUTPUTS = 64, 256  # whose emulated and solved values the result keeps
FEWEST_SOLVES = 16  # for an error bar. An increment that is emulated needs a quarter as many.


@dataclass(frozen=True, eq=False, kw_only=True)
class EmulatedChains(MarkovChains):
    name, few_solves = "emulator", True
    emulation: Emulation
    probed: DrawingSampler | None = None  # the pilot's sampler, which the run goes on with

    def own_errors(self) -> tuple[Array | float, Array | float]:
        return self.probed.measured[:2] if self.probed and not self.emulation.corrects else (0, 0)

    def sampler(
        self, runner: Runner, config: TargetConfig, seed: int, checkpoint: Checkpoint, label: str
    ) -> IslandSampler:
        return self.probed or DrawingSampler(self.chains, self.emulation, runner, config, seed)

    def after(self, sampler: IslandSampler) -> Self:
        return replace(self, probed=sampler)  # type: ignore[arg-type]

    def move_cost(self, problem: Problem, start: Level) -> float:
        return 0.0

    def fewest_islands(self, problem: Problem, start: Level, depth: Array) -> Array:
        finer = (shifted(start, axis, start[axis] < top) for axis, top in enumerate(problem.finest))
        unlike = [not alike(problem, start, level) for level in finer]
        fewest = np.where(depth[:, unlike].any(axis=1), FEWEST_SOLVES, FEWEST_POINTS)
        return np.where(depth.any(axis=1), fewest, self.emulation.fewest)

    def solve(self, runner: Runner, level: Level, z: Array) -> Solves:
        emulated = (self.probed or self.emulation).emulated
        block = runner.problem.at(level).layout.positions(runner.problem.at(emulated.base).layout)
        points = emulated.at(z[:, block])
        values = emulated.at_level(points, level)
        return as_solves(
            *(own._replace(log_likelihood=own.logs + points.log_chance) for own in values)
        )

    def report(self, terms: list[Term]) -> dict[str, Any]:
        """How good the emulator was at the fresh points, which it had not learned from."""
        if not (sampler := self.probed) or not self.emulation.corrects:
            return {}
        emulated, trainer, start = sampler.emulated, self.emulation.trainer, sampler.config.start
        layers = {own[-1]: own for own in emulated.layers} | {start: emulated.layers[0]}
        sizes = [sampler.corrections[term].islands for term in terms]
        learned = {top: trainer.own(own) + trainer.inherited(own) for top, own in layers.items()}
        index, solved, predicted = [], [], []
        for row, (term, size) in enumerate(zip(terms, sizes, strict=True)):
            z = sampler.fresh_points(0, min(size, SHOWN_POINTS)).z
            if term.top == emulated.nearest(term.top) and trainer.solves.knows(
                corners(emulated, term.top), z
            ):
                index += [row] * len(z)
                solved += [true_values(trainer.solves, emulated, term.top, z)[0]]
                predicted += [emulated.at_level(emulated.at(z), term.top)[0]]
        spread = [sampler.variances.get(term, [np.nan])[0] for term in terms]
        variables = {
            "learned_from": ("index", [learned.get(term.top, 0) for term in terms]),
            "corrected_by": ("index", sizes),
            "weight_sd": ("index", np.sqrt(spread)),
            "bias": sampler.bias,
            "point_index": ("point", np.array(index, int)),
        }
        for name, values in (("solved", solved), ("emulated", predicted)):
            outputs = values[0].outputs if values else np.zeros((0, 1))
            shown = outputs[:, :: 1 + (outputs.shape[1] - 1) // SHOWN_OUTPUTS]
            logs = np.concatenate([np.zeros(0), *(own.logs for own in values)])
            variables[f"{name}_log_likelihood"] = "point", logs
            variables[f"{name}_outputs"] = ("output_point", "output"), shown
        return variables
