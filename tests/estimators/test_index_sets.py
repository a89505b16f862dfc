"""Seeded properties of index sets and of the optimal law of N."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

from numpyro_mismc.convergence.lattice import Lattice
from numpyro_mismc.estimators.index_sets import priority, smallest_set
from numpyro_mismc.estimators.umimc import optimal_survival
from numpyro_mismc.smc.target import increment


def random_lattice(rng):
    start = rng.integers(0, 4, rng.integers(1, 5))
    finest = start + rng.integers(1, 5, len(start))
    return Lattice(tuple(start.tolist()), tuple(finest.tolist()), (False,) * len(start))


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("kind", ["profit", "total_degree", "tensor"])
def test_sets_are_downward_closed_and_meet_the_bias_limit(kind, seed):
    rng = np.random.default_rng(seed)
    lattice = random_lattice(rng)
    s = rng.uniform(0.5, 3, len(lattice.start))
    rough = 2.0 ** -(lattice.depth @ s)[:, None] * rng.lognormal(size=(len(lattice), 2))
    study = SimpleNamespace(
        lattice=lattice,
        moments=SimpleNamespace(magnitude=rough, variance=rough * rng.lognormal(size=rough.shape)),
        costs=SimpleNamespace(island=2.0 ** lattice.depth.sum(axis=1), rates=np.ones(len(s))),
        rates=[SimpleNamespace(mean_rate=r, variance_rate=r * rng.uniform(1, 2)) for r in s],
    )
    limits = rough[1:].sum(axis=0) * rng.uniform(0.02, 0.5)
    chosen = smallest_set(study, priority(study, kind, limits), limits, np.ones(len(lattice), bool))
    indices = {lattice.levels[row] for row in np.flatnonzero(chosen)}
    assert len(indices) > 1
    assert all(set(increment(index, lattice.start).levels) <= indices for index in indices)
    assert (rough[~chosen].sum(axis=0) <= limits).all()
    if kind == "tensor":
        assert (chosen == lattice.box(np.max(list(indices), axis=0))).all()


@pytest.mark.parametrize("seed", range(10))
def test_the_optimal_law_against_brute_force(seed):
    rng = np.random.default_rng(seed)
    moments, costs = rng.lognormal(size=4) / 2 ** np.arange(4), rng.lognormal(size=4)
    grid = np.geomspace(1, 0.005, 90)
    laws = np.array([(1, *rest) for rest in itertools.combinations_with_replacement(grid, 3)])
    best = ((moments / laws).sum(axis=1) * (laws @ costs)).min()
    found = optimal_survival(moments, costs)
    assert found[0] == 1
    assert (np.diff(found) <= 0).all()
    assert 0.998 * best < (moments / found).sum() * (found @ costs) <= best * (1 + 1e-12)
