"""A dear level solves no row twice."""

import numpy as np

from numpyro_mismc.model import recall
from numpyro_mismc.model.recall import Recall
from numpyro_mismc.model.solver import Solves


def test_only_new_rows_are_solved_and_the_oldest_are_dropped(monkeypatch):
    monkeypatch.setattr(recall, "MOST_BYTES", 3 * (recall.ROW_BYTES + 16))
    memory, asked = Recall(), []

    def function(z):
        asked.append(z[:, 0].tolist())
        return Solves(z[:, 0] ** 2, -z, None)

    for rows, variant in (([1, 2, 1], 0), ([2, 3], 0), ([3], 1), ([1, 2], 0)):
        found = memory.solve(function, z := np.array(rows, float)[:, None], variant)
        assert (found.log_likelihood == z[:, 0] ** 2).all()
        assert (found.quantities == -z).all()
        assert found.prior is None
    assert asked == [[1, 2], [3], [3], [1]]
