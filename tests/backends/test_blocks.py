"""Work that is done in blocks gives the same result for any block size."""

import numpy as np
import pytest

from sktucker._backends import cellwise
from tests import reference
from tests.helpers import fixed_sweeps, to_coo
from tests.reference import assert_close, random_dense


@pytest.mark.parametrize("ranks", [(7, 5, 6, 3), (None, 5, 6, 3), (7, None, 6, None)])
def test_score_and_entries_in_many_blocks(ranks, monkeypatch):
    for name, size in [("_TASK_CELLS", 300), ("_BLOCK_ELEMENTS", 20), ("_EFFICIENT_ROWS", 2)]:
        monkeypatch.setattr(cellwise, name, size)
    monkeypatch.setattr(cellwise, "_SLAB_ELEMENTS", 400)
    array = random_dense((9, 6, 8, 4))
    model = fixed_sweeps(ranks, 2).fit(array)
    for X in (array[:2], to_coo(array[:2])):
        assert model.score(X) == pytest.approx(reference.held_out_score(model, array[:2]), 1e-8)
    cells = np.random.default_rng(0).integers(array.shape, size=(2000, 4)).T
    expected = reference.rebuild(model.core_, model.factors_)[tuple(cells)]
    assert_close(model.reconstruct_entries(cells), expected)
