"""Find a linear field's informed directions, and the few rows that span its slopes and curvatures.

A difference of two gradients is an exact product with the Hessian. A sketch of such products,
a little wider than the Hessian's rank, gives the whole matrix (Nyström's method).
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dpstrf, dtrtri
from scipy.sparse import csr_array, eye_array

from ...arrays import TINY, Array, Rng, product
from ...limits import MAX_BASIS_BYTES
from ...smc.conditional import Conditional, Solve
from .structure import EXACT, ROUNDING, Form, Split

Gradient = Callable[[Array], Array]  # of log L, at the rows of z
# Rows that may span the slopes, or the curvatures. With more, the hyperparameters are no mere
# scales and offsets. Twice as many of their values are tried.
MOST_ROWS = 4
FIRST_SKETCH, SKETCH_GROWTH = 64, 4
OVERSAMPLING = 32  # rows of a sketch beyond the rank, which keep it well conditioned
SIGNS = 8  # rows of a sketch that each coordinate is in
AT_ONCE = 256  # gradients, which bounds the memory of their dense rows
MISFIT = 1e-5  # of log L's range over the probes, that the fit may leave at new points


def _span(rows: Array) -> Array | None:
    """Orthonormal rows that span these; None if they need too many."""
    rows = rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), TINY)
    _, values, span = np.linalg.svd(rows, full_matrices=False)
    span = span[values > EXACT]
    return span if len(span) <= MOST_ROWS else None


def _sketch(rows: int, size: int, rng: Rng) -> csr_array:
    if rows >= size:
        return eye_array(size, format="csr")
    places = rng.integers(rows, size=SIGNS * size), np.tile(np.arange(size), SIGNS)
    return csr_array((rng.standard_normal(SIGNS * size), places), shape=(rows, size))


def informed_directions(
    times: Callable[[Array], Array], size: int, rank: float, rng: Rng
) -> tuple[Array, Array] | None:
    """The eigenvalues and eigenvectors of a positive semidefinite matrix, from its products.

    `rank` is a guess at the most that it can have. None if they do not fit in memory.
    """
    rows, most = 0, MAX_BASIS_BYTES // (8 * size)
    while rows < most:
        enough = rank + OVERSAMPLING if rows < rank + OVERSAMPLING else np.inf
        rows = int(min(max(SKETCH_GROWTH * rows, FIRST_SKETCH), enough, most, size))
        sketch, images, core = _sketch(rows, size, rng), np.empty((rows, size)), []
        for part in (np.s_[first : first + AT_ONCE] for first in range(0, rows, AT_ONCE)):
            images[part] = times(sketch[part].toarray())
            core.append(sketch @ images[part].T)
        matrix = np.hstack(core)
        factor, order, found, _ = dpstrf(matrix, ROUNDING * matrix.diagonal().max(), lower=True)
        if not found:
            return None
        if found < rows - OVERSAMPLING // 2 or rows == size:
            unmixing = np.zeros((found, rows))
            unmixing[:, order[:found] - 1] = np.tril(dtrtri(factor[:found, :found], lower=True)[0])
            images = product(unmixing, images)  # now a square root of the matrix
            values, vectors = np.linalg.eigh(product(images, images.T))
            kept = np.flatnonzero(values > ROUNDING * values[-1])[::-1]
            return values[kept], product((vectors[:, kept] / np.sqrt(values[kept])).T, images)
    return None


def _predicts(conditional: Conditional, solve: Solve, h: Array, rng: Rng) -> bool:
    x = rng.standard_normal((len(h), len(conditional.field)))
    terms = conditional.features(x) * conditional.coefficients(solve, h)[0]
    misfit = terms.sum(axis=1) - solve(conditional.joined(h, x)).log_likelihood
    slack = np.abs(terms) @ np.append(ROUNDING, np.full(terms.shape[1] - 1, MISFIT))
    return bool((np.abs(misfit) <= slack).all())


def fit_conditional(
    solve: Solve, gradient: Gradient, split: Split, form: Form, h: Array, rank: float, rng: Rng
) -> Conditional | None:
    """At the hyperparameters in the rows of h. None unless it then predicts log L at new points."""
    size, nothing = len(split.field), np.zeros((0, 0))
    blank = Conditional(*split, None, *[nothing] * 4)

    def slopes_at(h: Array, x: Array) -> Array:
        return gradient(blank.joined(h, x))[:, split.field]

    def times(x: Array) -> Array:
        return pulls[0] - slopes_at(np.repeat(h[:1], len(x), axis=0), x)

    pulls, pushed = (slopes_at(h, np.full(size, value)) for value in (0.0, 1.0))
    if not np.isfinite(pulls + pushed).all() or (slopes := _span(pulls)) is None:
        return None
    if form is Form.DIAGONAL:
        basis, curvatures = None, _span(pulls - pushed)
    elif found := informed_directions(times, size, rank, rng):
        basis, curvatures = found[1], found[0][None] / np.linalg.norm(found[0])
    else:
        return None
    if curvatures is None:
        return None
    spread = rng.standard_normal((max(len(slopes), len(curvatures)), size))
    probes = np.vstack([np.zeros(size), spread, -spread])
    fit = blank._replace(basis=basis, curvatures=curvatures, probes=probes)
    fit = fit._replace(slopes=fit.along(slopes))
    fit = fit._replace(unmixing=np.linalg.pinv(fit.features(probes)))
    return fit if _predicts(fit, solve, h, rng) else None
