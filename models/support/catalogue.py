"""Each problem's model and data by name, for tests and benchmarks."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import exp1

from .. import (
    deblur,
    elliptic_1d,
    elliptic_2d,
    heat_spde,
    influenza,
    membrane,
    pines_cox,
    pines_density,
    pines_smooth,
    pumping_test,
    random_pde_2d,
    random_pde_3d,
    sde,
    theophylline,
    toy_1d,
)
from . import exact, pines


def theis(
    transmissivity: Any, storativity: Any, distance: Any, time: Any, rate: float = 788.0
) -> Any:
    """The exact drawdown in the pumping test, with time in minutes."""
    u = distance**2 * storativity * pumping_test.MINUTES_PER_DAY / (4 * transmissivity * time)
    return rate / (4 * np.pi * transmissivity) * exp1(u)


def simulated_readings() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A pumping test with 35 readings at each of two distances."""
    distance, time = np.repeat([30.0, 90.0], 35), np.tile(np.geomspace(0.5, 840, 35), 2)
    noise = 0.05 * np.random.default_rng(0).standard_normal(len(time))
    return distance, time, theis(450.0, 2e-4, distance, time) + noise


def problem(name: str) -> tuple[Callable[..., None], *tuple[Any, ...]]:
    """The positional arguments of `mismc.fit`."""
    points = pines.read_points() if name.startswith("pines") else None
    problems: dict[str, Any] = {
        "toy_1d": (toy_1d.model, toy_1d.Y),
        "elliptic_2d": (elliptic_2d.model, elliptic_2d.Y),
        "elliptic_2d_sharp": (elliptic_2d.model, elliptic_2d.SHARP_Y, elliptic_2d.SHARP_NOISE),
        "pumping_test": (pumping_test.model, *simulated_readings()),
        "elliptic_1d": (elliptic_1d.model, elliptic_1d.Y),
        "pines_cox": (pines_cox.model, points),
        "pines_density": (pines_density.model, points),
        "pines_smooth": (pines_smooth.model, points, 0),
        "heat_spde": (heat_spde.model, heat_spde.Y),
        "random_pde_2d": (random_pde_2d.model,),
        "random_pde_3d": (random_pde_3d.model,),
        "theophylline": (theophylline.model, *theophylline.read_study()),
        "sde": (sde.model, sde.simulated()),
        "deblur": (deblur.model, deblur.simulated()),
        "deblur_signed": (deblur.model, deblur.simulated(), True),
        "membrane": (membrane.model, membrane.read_readings()),
        "influenza": (influenza.model, influenza.IN_BED),
        "two_modes": (exact.two_modes,),
        "sharp_decay": (exact.sharp_decay,),
        "noisy_field": (exact.noisy_field,),
    }
    return problems[name]
