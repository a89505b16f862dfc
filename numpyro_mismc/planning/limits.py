"""How far the start level may rise."""

from collections.abc import Mapping

from ..arrays import Level, shifted, stream
from ..errors import OptionError
from ..limits import MAX_SOLVE_BYTES
from ..model.nesting import check_meaning
from ..model.problem import Problem
from ..options import SMC, Method

PATIENCE = 4  # raises of one direction that fail to halve the gap between the levels
MAX_GROWTH = 2**16  # of the cost of a solve: from a millisecond to a minute
CHEAP_SOLVE = 1e4  # cost, up to which overheads and compilation outweigh all of a run's solves
NESTING_LEVELS = 6  # in a row, that must each reshuffle the latents for a model to be refused
BATCH = 64  # solves of the start level that must fit in memory together


def given_level(problem: Problem, method: Method) -> Level | None:
    """The level that the user chose for single-level SMC, if any."""
    if not isinstance(method, SMC) or method.level is None:
        return None
    names = [direction.name for direction in problem.directions]
    given = (
        method.level if isinstance(method.level, Mapping) else dict.fromkeys(names, method.level)
    )
    if set(given) != set(names):
        raise OptionError(f"`level` must name the directions {names}, not {list(given)}.")
    level = tuple(int(given[name]) for name in names)
    if not all(a <= b <= c for a, b, c in zip(problem.start, level, problem.finest, strict=True)):
        raise OptionError(
            f"`level` must lie between {problem.named(problem.start)} and "
            f"{problem.named(problem.finest)}, not {problem.named(level)}."
        )
    return level


class StartLimits:
    """Bounds the pilot's loop: by level, cost, memory and lack of progress."""

    def __init__(self, problem: Problem, method: Method) -> None:
        self.problem = problem
        given = given_level(problem, method) or problem.finest
        self.cap = given if method.raise_start else problem.start
        self._dearest = MAX_GROWTH * max(problem.cost(problem.start), CHEAP_SOLVE)
        self._gaps: list[dict[int, float]] = [{} for _ in self.cap]  # by direction and level

    def allows(self, level: Level) -> bool:
        return (
            all(value <= top for value, top in zip(level, self.cap, strict=True))
            and self.problem.cost(level) <= self._dearest
            and self.problem.at(level).bytes <= MAX_SOLVE_BYTES / BATCH
        )

    def steps(self, level: Level) -> dict[int, Level]:
        """The next level in each direction that may still rise."""
        finer = self.problem.refinements(level).items()
        return {axis: fine for axis, fine in finer if not self._stalled(axis) and self.allows(fine)}

    def record(self, level: Level, axis: int, gap: float) -> None:
        """Note a raise, and the root mean square of the change in log L that called for it.

        If the latents do not nest, no number of raises would help. The first one looks into that.
        """
        problem, levels = self.problem, [shifted(level, axis, k) for k in range(NESTING_LEVELS)]
        grows = problem.at(levels[1]).layout.size > problem.at(level).layout.size
        endless = problem.directions[axis].finest is None
        if grows and endless and problem.has_data and not self._gaps[axis]:
            check_meaning(problem, levels, self.allows, stream(0, "nesting"))
        self._gaps[axis][level[axis]] = gap

    def _stalled(self, axis: int) -> bool:
        gaps = list(self._gaps[axis].values())
        return len(gaps) > PATIENCE and min(gaps[-PATIENCE:]) > max(gaps) / 2
