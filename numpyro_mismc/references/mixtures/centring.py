"""Choose between centred and non-centred coordinates for hierarchical priors.

Non-centred coordinates remove the funnel that weak data leave. Under strong data they bend the
posterior into a thin ridge, where centred ones are nearly Gaussian.
"""

from ...arrays import stream
from ...errors import MISMCError
from ...execution.runner import Runner
from ...smc.adaptive import Stalled
from .fitting import ReferenceFitter

GOOD_SHARE = 0.6  # effective share, at which the other coordinates could gain little


def _share(runner: Runner, seed: int) -> float:
    fitter = ReferenceFitter(runner, runner.problem.start, stream(seed, "centring"), trial=True)
    try:
        return fitter.fit(True).share
    except (MISMCError, Stalled):  # the pilot proper will raise the level, or say what is wrong
        return 0.0


def prefers_centred(runner: Runner, seed: int) -> bool:
    """Whether a mixture fits the declared start level better in centred coordinates.

    If it fits in neither, chains start non-centred and learn their own rescaling.
    """
    problem = runner.problem
    if not (problem.has_data and problem.at(problem.start).structure.hierarchical):
        return False
    share = _share(runner, seed)
    return (
        share < GOOD_SHARE
        and _share(runner.on(problem.with_coordinates(centred=True)), seed) > share
    )
