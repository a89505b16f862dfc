"""Continuum posterior expectations and evidence for NumPyro models, by multi-index SMC.

The names listed here are the whole public interface. Other modules may change at any time.
"""

from . import fields
from .api import fit, rates
from .errors import MISMCError, MISMCWarning
from .model.black_box import black_box
from .model.compose import compose
from .model.levels import at_level, level
from .options import MISMC, MLSMC, NUTS, PCN, RMISMC, RWM, SMC, UMIMC, Langevin
from .results.diagnostics import diagnose
from .results.summary import summary
from .version import __version__

__all__ = [
    "MISMC",
    "MLSMC",
    "NUTS",
    "PCN",
    "RMISMC",
    "RWM",
    "SMC",
    "UMIMC",
    "Langevin",
    "MISMCError",
    "MISMCWarning",
    "__version__",
    "at_level",
    "black_box",
    "compose",
    "diagnose",
    "fields",
    "fit",
    "level",
    "rates",
    "summary",
]
