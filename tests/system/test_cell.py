import itertools

import numpy as np
import pytest

from tnexci.errors import InputError
from tnexci.system.cell import Cell


@pytest.mark.parametrize(
    ("pattern", "size"),
    [
        ([[0, 0], [0, 0]], 1),
        ([[0, 1], [1, 0]], 2),
        ([[0, 0, 1]], 3),
        ([[0, 1, 2], [1, 2, 0], [2, 0, 1]], 3),
        ([[0, 1], [2, 3]], 4),
        ([[0, 1, 2, 3], [2, 3, 0, 1]], 4),
    ],
)
def test_number_of_sites(pattern, size):
    assert Cell(pattern).size == size


@pytest.mark.parametrize("seed", range(30))
def test_positions_share_a_site_exactly_when_their_surroundings_agree(seed):
    rng = np.random.default_rng(seed)
    row, skew = rng.integers(3, size=6), rng.integers(6)
    skewed = np.array([np.roll(row, skew * y) for y in range(6)])
    pattern = skewed if seed % 2 else rng.integers(2, size=rng.integers(1, 4, size=2))
    cell = Cell(pattern)
    window = list(itertools.product(range(-4, 4), repeat=2))
    views = {(x, y): np.roll(pattern, (-y, -x), axis=(0, 1)).tobytes() for x, y in window}
    pairs = {(cell.site(*at), views[at]) for at in window}
    assert len(pairs) == len(set(views.values())) == cell.size
    assert [cell.site(*at) for at in cell.positions] == list(range(cell.size))
    for x, y in window:
        assert cell.neighbour(cell.site(x, y), (2, -1)) == cell.site(x + 2, y - 1)
    assert {Cell(cell.pattern), Cell(np.tile(pattern, (2, 2)))} == {cell}


def test_reciprocal_momenta_of_a_three_sublattice_cell():
    cell, third = Cell([[0, 1, 2], [2, 0, 1], [1, 2, 0]]), 2 * np.pi / 3
    grid = itertools.product(range(3), repeat=2)
    found = [(i, j) for i, j in grid if cell.is_reciprocal((i * third, j * third))]
    assert found == [(0, 0), (1, 2), (2, 1)]
    assert not cell.is_reciprocal((1e-6, 0))


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ([0, 1], "list of rows"),
        ([], "empty"),
        ([[0, 1], [1]], "differ in length"),
        ([[0, 0.5]], "integers"),
        ([[0, -1]], "integers"),
        ("AB", "must be a list"),
        ([[0] * 33], "limit"),
        (np.arange(81).reshape(9, 9), "limit"),
    ],
)
def test_bad_patterns_are_refused(pattern, cause):
    with pytest.raises(InputError, match=cause):
        Cell(pattern)
