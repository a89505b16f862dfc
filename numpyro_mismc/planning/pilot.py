"""The pilot: everything that adapts happens here, and is then frozen in a plan.

An SMC estimate is unbiased only if its temperatures and kernels do not depend on its own particles.
So the pilot spends particles of its own: to choose the start level and the reference, to tune any
tempering, and to probe the nearest increments until their rates are clear.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..execution.checkpoint import Checkpoint
from ..references import REFERENCES
from ..references.base import Fit, Reference
from ..references.context import Context
from ..references.population import Population, temper
from ..references.prior import Prior
from .deepening import spot_check_plan
from .guard import guard
from .moving import first_population, move_to
from .plain_levels import with_extrapolation
from .plan import Plan
from .probing import probe
from .stand_ins import Mender
from .surveying import Surveys


class Options(NamedTuple):
    checkpoint: Checkpoint = Checkpoint()
    deadline: float = math.inf  # after which the probes that a plan can do without are left out
    spot_check: int | None = None  # its depth, as in `fit`
    references: Sequence[type[Reference]] = ()  # to choose from, if not the usual ones
    population: Population | None = None  # to go on from, in place of draws from the prior


def pilot(context: Context, options: Options = Options()) -> Plan:  # noqa: B008
    """Each pass ends in a plan or in a better stand-in. `StartLimits` bounds their number."""
    kinds, mender = options.references or _usual(context), Mender(context)
    surveys, limits, fit = Surveys(context, wanted=len(kinds) > 1), mender.limits, None

    population = options.population or first_population(context, limits)
    while True:
        population = temper(context, population)
        if better := mender.mend(population):
            population = move_to(context, population, better, limits)
        elif finer := guard(context, population, limits):
            population, fit = finer, None
        else:
            fit = choose_reference(context, population, kinds, fit)
            fit = surveys.check(fit)
            if not (better := mender.recheck(population.stand_in, fit.sample)):
                plan = probe(context, fit, options.checkpoint, options.deadline)
                plan, start = spot_check_plan(context, plan, options.spot_check)
                if not (better := mender.raised(population.stand_in, start)):
                    return with_extrapolation(context, plan, fit.sample)
            population = move_to(context, population, better, limits)


def _usual(context: Context) -> Sequence[type[Reference]]:
    """With no data, the prior is the posterior."""
    fitted = context.settings.method.reference == "fitted" and context.problem.has_data
    return REFERENCES if fitted else [Prior]


def choose_reference(
    context: Context, population: Population, kinds: Sequence[type[Reference]], earlier: Fit | None
) -> Fit:
    """The first that suits, with the reasons for it and against those before it."""
    if earlier and (kept := earlier.reference.carried_over(context, earlier, population.stand_in)):
        return kept
    reasons = list[str]()
    for kind in kinds:
        found = kind.fit(context, population)
        if isinstance(found, Fit):
            return found._replace(reason=" ".join([*reasons, f"{kind.name}: {found.reason}."]))
        reasons += [f"not {kind.name}: {found.reason};"] * bool(found.reason)
    raise AssertionError(f"The last reference must suit any posterior: {reasons}")
