"""From a method's options to its design."""

from ..goal import Settings
from ..options import RMISMC
from .allocation import Design
from .mismc import Deterministic
from .random_index import Multinomial
from .rmismc import Stratified
from .single_level import Multilevel, SingleLevel
from .umimc import Unbiased

DESIGNS: dict[str, type[Design]] = {
    "rmismc": Stratified,
    "mismc": Deterministic,
    "umimc": Unbiased,
    "mlsmc": Multilevel,
    "smc": SingleLevel,
}


def design_for(settings: Settings) -> Design:
    multinomial = isinstance(settings.method, RMISMC) and settings.method.draws_indices
    return (Multinomial if multinomial else DESIGNS[settings.method.name])(settings)
