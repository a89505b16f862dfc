"""Continuum values of the problems, each computed without multi-index sampling.

docs/problems.md gives the methods. An entry is (value, its own error).
"""

from collections.abc import Callable

from .. import deblur, membrane, sde
from . import exact

TRUTHS: dict[str, exact.Truth] = {
    "two_modes": exact.two_modes_truth(),
    "sharp_decay": exact.sharp_decay_truth(),
    "noisy_field": exact.noisy_field_truth(),
    "toy_1d": {"phi": (0.267219896, 1e-9), "log_evidence": (4.47379192, 1e-8)},
    "elliptic_2d": {
        "phi": (0.70172270, 1e-8),
        "x[0]": (0.42056392, 1e-8),
        "x[1]": (0.05289100, 1e-8),
        "log_evidence": (-5.0327796, 1e-7),
    },
    "elliptic_2d_sharp": {"phi": (0.782580, 1e-6), "log_evidence": (6.65429, 1e-5)},
    "elliptic_1d": {"phi": (58.8689, 1e-4), "log_evidence": (-5.34333, 3e-5)},
    "pines_cox": {"phi": (1.003721, 1e-6), "log_evidence": (-0.560110, 1e-6)},
    "pines_density": {"phi": (1.01409, 5e-5), "log_evidence": (1.497, 2e-3)},
    "pines_smooth": {"phi": (123.9, 0.2), "phi_corner": (28.30, 0.1)},
    "heat_spde": {"phi": (0.08342766, 1e-8), "log_evidence": (16.00832, 1e-5)},
    "random_pde_2d": {"phi": (0.7295579, 1e-7), "log_evidence": (0.0, 0.0)},
    "random_pde_3d": {"phi": (1.60275, 5e-5), "log_evidence": (0.0, 0.0)},
}

# The hard posteriors.
FIELD_TRUTHS: dict[str, Callable[[], exact.Truth]] = {
    "theophylline": lambda: {
        **{f"mu[{k}]": (v, 5e-4) for k, v in enumerate((-2.4583, 0.4746, -3.2263))},
        **{f"tau[{k}]": (v, 5e-4) for k, v in enumerate((0.0679, 0.6873, 0.2085))},
        "sigma": (0.7148, 1e-4),
        "log_evidence": (-191.947, 0.006),
    },
    "sde": lambda: sde.truth(sde.simulated()),
    "deblur": lambda: deblur.truth(deblur.simulated()),
    "deblur_signed": lambda: deblur.truth(deblur.simulated(), signed=True),
    "membrane": lambda: membrane.published_means() | {"log_evidence": (150.3, 0.13)},
    "influenza": lambda: {
        "beta": (1.734933, 1e-6),
        "gamma": (0.541969, 1e-6),
        "phi_inv": (0.137489, 1e-6),
        "log_evidence": (-67.23975, 1e-5),
    },
}
