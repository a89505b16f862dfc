"""The pilot's steps where the stand-in is a level of the model, perhaps with its error learned."""

from collections.abc import Sequence

from ..references import REFERENCES
from ..references.base import Fit, Reference
from ..references.context import Context
from ..references.population import Population, StandIn, temper
from ..references.prior import Prior
from .deepening import spot_check_plan
from .guard import guard
from .moving import first_population, move_to
from .plain_levels import with_extrapolation
from .plan import Plan
from .stand_ins import Mender
from .steps import Options, Steps
from .surveying import Surveys


def _kinds(context: Context) -> Sequence[type[Reference]]:
    """With no data, the prior is the posterior."""
    fitted = context.settings.method.reference == "fitted" and context.problem.has_data
    return REFERENCES if fitted else [Prior]


def choose_reference(context: Context, population: Population, earlier: Fit | None) -> Fit:
    """The first that suits, with the reasons for it and against those before it."""
    if earlier and (kept := earlier.reference.carried_over(context, earlier, population.stand_in)):
        return kept
    reasons = list[str]()
    for kind in _kinds(context):
        found = kind.fit(context, population)
        if isinstance(found, Fit):
            return found._replace(reason=" ".join([*reasons, f"{kind.name}: {found.reason}."]))
        reasons += [f"not {kind.name}: {found.reason};"] * bool(found.reason)
    raise AssertionError(f"The last reference must suit any posterior: {reasons}")


class OnLevels(Steps):
    def __init__(
        self, context: Context, options: Options, why: str, population: Population | None = None
    ) -> None:
        """`why` says why no emulator stands in. `population` is what one has left."""
        self.context, self.options, self.why, self.mender = context, options, why, Mender(context)
        if context.problem.is_black_box:
            context.runner.progress.note = f" (no emulator: {why})"
        self.surveys = Surveys(context, wanted=len(_kinds(context)) > 1)
        self.fit: Fit | None = None
        self.population = population or first_population(context, self.mender.limits)

    def _moved(self, better: StandIn | None) -> Steps | None:
        if better:
            self.population = move_to(self.context, self.population, better, self.mender.limits)
        return self if better else None

    def temper(self) -> None:
        self.population = temper(self.context, self.population)

    def mend(self) -> Steps | None:
        return self._moved(self.mender.mend(self.population))

    def search(self) -> Steps | None:
        if finer := guard(self.context, self.population, self.mender.limits):
            self.population, self.fit = finer, None
        return self if finer else None

    def reference(self) -> Fit | None:
        self.fit = self.surveys.check(choose_reference(self.context, self.population, self.fit))
        better = self.mender.recheck(self.population.stand_in, self.fit.sample)
        return None if self._moved(better) else self.fit

    def confirmed(self, plan: Plan, fit: Fit) -> Plan | None:
        plan, start = spot_check_plan(self.context, plan, self.options.spot_check)
        if self._moved(self.mender.raised(self.population.stand_in, start)):
            return None
        plan = with_extrapolation(self.context, plan, fit, self.context.problem.model.extrapolation)
        return plan._replace(unemulated=self.why)
