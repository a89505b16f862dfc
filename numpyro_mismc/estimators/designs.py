"""From a method's options to its design."""

from ..model.problem import Problem
from ..options import MISMC, MLSMC, RMISMC, UMIMC, Method
from ..planning.goal import Goal
from ..planning.start.limits import given_level
from .allocation import Design
from .mismc import Deterministic
from .random_index import Multinomial
from .rmismc import Stratified
from .single_level import Multilevel, SingleLevel
from .umimc import Unbiased


def design_for(problem: Problem, method: Method, goal: Goal, seed: int) -> Design:
    match method:
        case RMISMC(allocation="multinomial"):
            return Multinomial(goal, seed)
        case RMISMC():
            return Stratified(method, goal, seed)
        case MISMC():
            return Deterministic(method, goal, seed)
        case UMIMC():
            return Unbiased(method, goal, seed)
        case MLSMC():
            return Multilevel(method, goal, seed)
    return SingleLevel(given_level(problem, method), goal, seed)
