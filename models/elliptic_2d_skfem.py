"""elliptic_2d again, with scikit-fem as a black box. Needs `pip install scikit-fem`."""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import skfem
from scipy.sparse.linalg import spsolve
from skfem.helpers import dot, grad

import numpyro_mismc as mismc

from .elliptic_2d import PICTURE, Y
from .support import command, pictures

POINTS = np.array([[0.25, 0.25, 0.75, 0.75], [0.25, 0.75, 0.25, 0.75]])


def model(y: np.ndarray) -> None:
    levels = (mismc.level("z1", start=2), mismc.level("z2", start=2))
    x = numpyro.sample("x", dist.Uniform(-1, 1).expand([2]).to_event(1))
    numpyro.deterministic("phi", jnp.sum(x**2))
    numpyro.sample("y", dist.Normal(mismc.black_box(solve, shape=4)(x, levels), 0.5), obs=y)


def solve(x: np.ndarray, levels: tuple[int, int]) -> np.ndarray:
    (mean, first, second), load, probes = assemble(levels)
    return probes @ spsolve(mean + x[0] * first + x[1] * second, load)


@lru_cache(maxsize=64)
def assemble(levels: tuple[int, int]) -> tuple[list[Any], np.ndarray, Any]:
    """The coefficient is linear in x, so three stiffness matrices serve every solve."""
    mesh = skfem.MeshQuad.init_tensor(*(np.linspace(0, 1, 2**level + 1) for level in levels))
    basis = skfem.Basis(mesh, skfem.ElementQuad1(), intorder=6)
    inner = basis.complement_dofs(basis.get_dofs())
    z1, z2 = np.asarray(basis.global_coordinates())
    diffusion = skfem.BilinearForm(lambda u, v, w: w.a * dot(grad(u), grad(v)))
    coefficients = (3 + 0 * z1, np.cos(3 * z1) * np.sin(3 * z2), np.cos(z1) * np.sin(z2))
    matrices = [diffusion.assemble(basis, a=a)[inner][:, inner] for a in coefficients]
    load = skfem.LinearForm(lambda v, w: 100 * v).assemble(basis)[inner]
    return matrices, load, basis.probes(POINTS).tocsr()[:, inner]


if __name__ == "__main__":
    options = command.parser(__doc__, "elliptic_2d_skfem").parse_args()
    command.run(
        options, model, Y, tol={"phi": 2e-3}, picture=PICTURE, extra_groups=pictures.REPLICATED
    )
