"""Continuum posterior expectations and evidence for NumPyro models, by multi-index SMC.

The names listed here are the whole public interface. Other modules may change at any time.
"""

from . import fields
from .api import fit, rates
from .errors import MISMCError, MISMCWarning
from .model.compose import compose
from .model.levels import at_level, level
from .options import MISMC, MLSMC, RMISMC, SMC, UMIMC
from .results.comparison import by_level, compare
from .results.diagnostics import diagnose
from .results.misfit import misfit
from .results.plots import (
    plot_by_level,
    plot_emulator,
    plot_history,
    plot_lattice,
    plot_rates,
    plot_tempering,
)
from .results.posterior_plots import plot_fit, plot_marginal
from .results.samples import posterior_samples
from .results.summary import summary
from .results.worth import data_worth
from .scenarios.forecast import predict
from .smc.kernels.langevin import Langevin
from .smc.kernels.nuts import NUTS
from .smc.kernels.pcn import PCN
from .smc.kernels.random_walk import RWM
from .solvers.black_box import black_box
from .solvers.external_program import external_program
from .solvers.store_table import add_solves, read_solves
from .solvers.umbridge_model import umbridge_model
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
    "add_solves",
    "at_level",
    "black_box",
    "by_level",
    "compare",
    "compose",
    "data_worth",
    "diagnose",
    "external_program",
    "fields",
    "fit",
    "level",
    "misfit",
    "plot_by_level",
    "plot_emulator",
    "plot_fit",
    "plot_history",
    "plot_lattice",
    "plot_marginal",
    "plot_rates",
    "plot_tempering",
    "posterior_samples",
    "predict",
    "rates",
    "read_solves",
    "summary",
    "umbridge_model",
]
