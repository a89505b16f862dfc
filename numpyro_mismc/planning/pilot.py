"""The pilot: everything that adapts happens here, and is then frozen in a plan.

An SMC estimate is unbiased only if its temperatures and kernels do not depend on its own particles.
So the pilot spends particles of its own. It tempers them on a cheap stand-in for the likelihood,
and refines that until its weights to the truth vary little. It then chooses the reference, and
probes the nearest increments.
"""

from ..execution.runner import STOPS
from ..references.context import Context
from .on_emulator import OnEmulator, why_not_emulated
from .on_levels import OnLevels
from .plan import Plan
from .probing import probe
from .steps import Options, Steps


def pilot(context: Context, options: Options = Options()) -> Plan:  # noqa: B008
    """Each pass ends in a plan or in a better stand-in. `StartLimits` bounds their number."""
    why = why_not_emulated(context, options)
    first: Steps = OnLevels(context, options, why) if why else OnEmulator(context, options)
    steps, ledger = first, context.problem.model.ledger
    while True:
        try:
            steps.temper()
            if better := steps.mend() or steps.search():
                steps = better
            elif (fit := steps.reference()) and (
                plan := steps.confirmed(probe(context, fit, options), fit)
            ):
                ledger.kept_back = 0
                return plan
        except STOPS as error:
            steps, ledger.kept_back = first, 0  # an emulator that was given up still has an answer
            if plan := steps.stopped(error):
                return plan
