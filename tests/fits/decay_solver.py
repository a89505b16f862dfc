"""The solver of `decay.py`, on its own so that a solver's process imports only NumPy."""

import numpy as np

TIMES = np.linspace(0.3, 3, 6)


def decay(x, level, times=TIMES):
    """The midpoint rule for u' = -k u, of second order. x holds the logs of u(0) and of 2 k."""
    first, rate = np.exp(x[..., :1]), np.exp(x[..., 1:]) / 2
    if level == np.inf:
        return first * np.exp(-rate * times)
    step = rate * times / 2 ** (level + 1)
    return first * (1 - step + step**2 / 2) ** 2 ** (level + 1)
