"""Continuum values with no closed form, and their errors. docs/problems.md gives the methods."""

from models.support.exact import Truth

KNOWN: dict[str, Truth] = {
    "gp_counts": {
        "rho": (5.6665, 0.007),
        "alpha": (2.9213, 0.008),
        "log_evidence": (-47.63, 0.02),
    },
    "darcy": {"log_flux": (0.079, 0.01), "log_evidence": (48.43, 0.025)},
    "stat5": {"log_evidence": (-169.86, 0.02)},
    "volatility": {"sigma": (0.209, 0.001), "nu": (23.7, 0.2)},
}
