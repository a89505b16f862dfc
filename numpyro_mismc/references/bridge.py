"""The evidence of the start level, by bridge sampling (Meng and Wong).

Write r = prior x L / q for a normalised density q, with k draws of q for each state. Then

    Z = E_q[r / (r + k)] / E_posterior[1 / (r + k)].

Both integrands are bounded, so no tail of q can give them an infinite variance. The identity holds
for any scale of L, and is most precise where that makes Z near 1.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from ..arrays import Array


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

    finite = at_proposals[np.isfinite(at_proposals)]
    if not finite.size:
        return float(np.median(at_states)), 0.0
    margin = 50.0  # past which expit is 0 or 1, to rounding
    low, high = min(finite.max(), at_states.min()), max(finite.max(), at_states.max())
    root = brentq(lambda x: -np.diff(means(x))[0], low - margin, high + margin, maxiter=2000)
    return root, float(means(root)[1])
