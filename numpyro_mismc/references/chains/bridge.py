"""The evidence of the start level, by bridge sampling (Meng and Wong).

Write r = prior x L / q for a normalised density q, with k draws of q for each state. Then

    Z = E_q[r / (r + k)] / E_posterior[1 / (r + k)].

Both integrands are bounded, so no tail of q can give them an infinite variance. The identity holds
for any scale of L, and is most precise where that makes Z near 1.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from ...arrays import Array

FARTHEST = 300.0  # from the states' median log r; a bridge that long has no overlap worth the name


def bridge_terms(at_proposals: Array, at_states: Array) -> Array:
    """k times the integrands of the numerator and of the denominator, along a new last axis.

    The arguments are log r. `at_proposals` has one more axis, over the k draws.
    """
    balance = np.log(at_proposals.shape[-1])
    return np.stack([expit(at_proposals - balance).sum(-1), expit(balance - at_states)], axis=-1)


def solve_bridge(at_proposals: Array, at_states: Array) -> tuple[float, float]:
    """log Z, at the scale that suits it, and the overlap, which is 0 if q misses the posterior.

    n independent states give log Z a variance of about 1 / (n overlap).
    """

    def means(log_evidence: float) -> Array:
        terms = bridge_terms(at_proposals - log_evidence, at_states - log_evidence)
        return terms.reshape(-1, 2).mean(axis=0)

    middle = float(np.median(at_states))
    if not np.isfinite(at_proposals).any():
        return middle, 0.0
    low, high = middle - FARTHEST, middle + FARTHEST
    if not np.diff(means(low))[0] < 0 < np.diff(means(high))[0]:
        # Importance sampling errs low, which cannot make a poorly known mode the heaviest.
        return float(logsumexp(at_proposals) - np.log(at_proposals.size)), 0.0
    root = brentq(lambda x: np.diff(means(x))[0], low, high, maxiter=2000)
    return root, float(means(root)[1])
