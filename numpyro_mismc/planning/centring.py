"""Choose between centred and non-centred coordinates for hierarchical priors.

Non-centred coordinates remove the funnel that weak data leave. Under strong data they bend the
posterior into a thin ridge, where centred ones are nearly Gaussian.
"""

from ..arrays import stream
from ..errors import MISMCError
from ..execution.runner import Runner
from ..references.settling import first_overlap
from ..smc.adaptive import Stalled
from .chain_start import annealed_from_prior, level_target
from .explore import Explorer

GOOD_SHARE = 0.6
GOOD_OVERLAP = 0.25  # of at most 0.5
# Chains that have not entered the neck of a funnel make centred coordinates look better than they
# are, so those must win by this factor.
MARGIN = 1.3


def _share(runner: Runner, seed: int) -> float:
    explorer = Explorer(runner, runner.problem.start, stream(seed, "centring"), trial=True)
    try:
        return explorer.explore(True).share
    except (MISMCError, Stalled):  # the pilot proper will raise the level, or say what is wrong
        return 0.0


def _overlap(runner: Runner, seed: int) -> float:
    level, rng = runner.problem.start, stream(seed, "centring")
    try:
        _, kernel, trail, metric = annealed_from_prior(runner, level, rng)
    except MISMCError:
        return 0.0
    return first_overlap(kernel, level_target(runner, level), trail[-1], metric, rng)


def prefers_centred(runner: Runner, seed: int) -> bool:
    """Whether the declared start level is more nearly Gaussian in centred coordinates."""
    problem = runner.problem
    if not (problem.has_data and problem.at(problem.start).structure.hierarchical):
        return False
    if (share := _share(runner, seed)) >= GOOD_SHARE:
        return False
    centred = runner.on(problem.centred())
    if (rival := _share(centred, seed)) or share:
        return rival > share
    overlap = _overlap(runner, seed)
    return overlap < GOOD_OVERLAP and _overlap(centred, seed) > MARGIN * overlap
