"""Freeze an emulator: warm chains up on it, and size the fresh solves that will correct it."""

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array
from ..errors import OutOfSolves
from ..references.base import Fit
from ..references.chains.reference import MarkovChains
from ..references.context import Context
from ..references.emulation.forecasts import Forecasts
from ..references.emulation.reference import FEWEST_SOLVES, EmulatedChains
from ..references.emulation.sampler import Emulation, Weighting
from ..references.emulation.trainer import BATCH_STEP
from ..references.population import Population, StandIn, temper
from ..smc.effort import Effort
from ..solvers.external_program import ExternalProgram
from .emulated_levels import plausible_failures
from .fresh_solves import predicted, with_forecasts
from .learning import Learner
from .mode_search import light_modes
from .pilot_chains import PilotChains, joined

ROUGH_SOLVES = 512  # fresh ones, that show whether many can correct a rough emulator
DROWNING = 100.0  # nats, which is more than a posterior's peak rises above chains that surround it
# Of `tol`, for the error of the chains; and where they have so many latents that they are dear.
CHAINS_SHARE, DEAR_CHAINS_SHARE = 0.45, 0.7
ROUGH_TOL = 0.1  # the loosest that the chains aim for, at which they still show whether they mix
# The tightest, once the cap has ruled out `tol`. The chains reach it in seconds, and a tenth of it
# would take them a hundred times as long.
UNMET_TOL = 0.01
# With no correction they aim no lower than this, in sds and in nats, as the bias is seldom less.
OWN_TOL, OWN_NATS = 0.05, 0.5


def _flattening(chains: PilotChains) -> tuple[float, float]:
    """A power of the likelihood, and the offset that gives it as much mass as the posterior.

    If the chains have not reached that, it is far too narrow. The offset then drowns it, since
    they would be slow to sample two scales at once.
    """
    logs, drawn_at = chains.trail[-1].log_likelihood, chains.temperature
    logs, power = logs[np.isfinite(logs)], chains.final
    if not chains.arrived:
        return chains.power_for_noise(), max(logs.max(), 0.0) + DROWNING
    return power, logsumexp((1 - drawn_at) * logs) - logsumexp((power - drawn_at) * logs)


def _failures(learner: Learner) -> Effort:
    """Those far from the posterior, as the first solves often are, do not matter, unless they have
    left their folders.
    """
    usual, solves = learner.chains.trail[-1].log_likelihood, learner.solves
    near = plausible_failures(learner.trainer, learner.emulated, usual)
    boxes = (port.call.box for _, port in learner.emulated.calls)
    counted = len(near) or any(isinstance(box.function, ExternalProgram) for box in boxes)
    failures = solves.failures.copy()
    failures[learner.base] = max(failures[learner.base], len(near))
    return Effort(attempts=+solves.attempts, failures=+failures) if counted else Effort()


def _fresh_points(
    learner: Learner, tolerances: Array, weighting: Weighting
) -> tuple[int, Forecasts, Array]:
    """The start level's first ones; their forecasts; and the least error that the cap allows."""
    spread = predicted(learner)[1].sum(axis=0)
    left = max(learner.points_left - learner.reserve, 0)
    most = min(left / 4, learner.context.settings.goal.num_particles or np.inf)
    needed = min(np.nanmax(spread / tolerances**2), most)
    needed = ROUGH_SOLVES if weighting is Weighting.MANY_SOLVES else needed
    fewest = max(FEWEST_SOLVES, BATCH_STEP * int(needed / BATCH_STEP))
    fewest, forecasts = with_forecasts(learner, fewest, tolerances, most)
    return fewest, forecasts, np.sqrt(spread / (left + fewest))


def frozen(learner: Learner, weighting: Weighting, deadline: float) -> Fit:
    """Chains, since a mixture would also draw where the emulator has not learned."""
    chains, corrects = learner.chains, weighting is not Weighting.NONE
    chains.take_up(emulated := learner.emulated)
    if not chains.trail:
        raise OutOfSolves
    learner.cloud, last = emulated.at(chains.cloud), chains.trail[-1]
    learner.context.runner.progress.phase("sampling the emulator")
    runner = chains.on(
        emulated.emulators(*_flattening(chains)) if corrects else emulated.emulators()
    )
    settings = learner.context.settings._replace(seed=int(learner.rng.integers(2**62)))
    context, states = Context(runner, settings), StandIn().target(runner).evaluate(last.z)
    last = last._replace(log_likelihood=states.log_likelihood)
    population = Population(StandIn(), [last], states, chains.annealer.kernel)
    population = temper(context, population)
    if corrects and not learner.trainer.wide:  # its warm-up will weigh them
        light = light_modes(learner.trainer, chains, learner.affords_search)
        last = joined(StandIn().target(runner), population.trail[-1], light)
        population = population._replace(trail=[last])
    fit = MarkovChains.fit(context, population)
    assert isinstance(fit, Fit)
    assert isinstance(fit.reference, MarkovChains)

    sample, wide = learner.posterior, learner.trainer.wide
    sd = np.sqrt(sample.groups.mean(np.append(1.0, fit.sample.moments[1])))
    tolerances = learner.tolerances(sample)
    fewest, forecasts, least = FEWEST_SOLVES, Forecasts(np.zeros(len(sd), bool)), OWN_TOL * sd
    if corrects:
        fewest, forecasts, least = _fresh_points(learner, tolerances, weighting)
    # States that take the error far below what the solves leave would be wasted.
    least = np.fmax(least, UNMET_TOL * sd * (least > tolerances).any())
    aim = np.fmax(np.minimum(tolerances, np.where(sd > 0, ROUGH_TOL * sd, np.inf)), least)
    aim *= DEAR_CHAINS_SHARE if wide and corrects else CHAINS_SHARE
    aim[0] = OWN_NATS if wide and not corrects else aim[0]
    given = learner.trainer, emulated, runner, tolerances, aim, fewest, deadline
    emulation = Emulation(*given, _failures(learner), forecasts, weighting, chains.arrived)
    return fit._replace(
        reference=EmulatedChains(chains=fit.reference.chains, emulation=emulation),
        reason=f"emulator: on its chains, {fit.reason}.",
        level=learner.start if corrects else emulated.top,
        doubts=fit.doubts._replace(uncorrected=not corrects),
    )
