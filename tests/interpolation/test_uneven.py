"""The stated error where the solved momenta are closer in one direction or place than another."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.between import OMEGA, distance, job, product

pytestmark = pytest.mark.filterwarnings("ignore:between the solved:tnexci.PhysicsWarning")

SQUARE, LONG, OBLIQUE = [(1, 0), (0, 1)], [(1, 0), (0, 3)], [(1, 0), (1.9, 0.6)]


def ferromagnet(output, vectors, jy=1.0, **spectrum):
    """The result, and its true mean error against E = ½ + (1 − cos k·a1) + jy (1 − cos k·a2)."""
    lattice = tn.Lattice(vectors)
    model = tn.spin_model({(1, 0): -1.0, (0, 1): -jy}, field=0.5, lattice=lattice)
    tables = job(model, product([1.0, 0], lattice=lattice), operators="S-", eta=0.1, **spectrum)
    result, random = tn.run(tables, output / "result.h5"), np.random.default_rng(0)
    if "grid" in spectrum:
        momenta = random.uniform(size=(40, 2)) @ lattice.reciprocal_vectors
    else:
        listed = result.momenta.momenta
        momenta = listed[:-1] + 0.4 * np.diff(listed, axis=0)
    band = 0.5 + (1 - np.cos(momenta @ np.transpose(vectors))) @ (1, jy)
    exact = 0.1 / np.pi / ((OMEGA - band[:, None]) ** 2 + 0.01)
    curves = np.array([result.at(k).broadened("S-", OMEGA, 0.1) for k in momenta])
    return result, distance(curves, exact).mean()


@pytest.mark.parametrize("grid", [[12, 3], [2, 8]])
def test_a_grid_with_too_few_rows_is_solved_in_full_and_says_so(grid, tmp_path):
    with pytest.warns(tn.PhysicsWarning, match="a finer grid"):
        result, error = ferromagnet(tmp_path, SQUARE, grid=grid)
    assert result.solved.all() and 0.03 < error < result.interpolation_error


@pytest.mark.parametrize(
    ("vectors", "grid"),
    [
        (LONG, 8),
        pytest.param(OBLIQUE, 8, marks=pytest.mark.slow),
        pytest.param(SQUARE, [20, 10], marks=pytest.mark.slow),
    ],
)
def test_refinement_meets_its_target_on_uneven_lattices_and_grids(vectors, grid, tmp_path):
    result, error = ferromagnet(tmp_path, vectors, grid=grid)
    assert not result.solved.all() and not result.warnings
    assert error < min(0.03, 1.5 * result.interpolation_error)


@pytest.mark.parametrize(
    ("vectors", "jy", "path", "points"),
    [
        (SQUARE, 0.1, ["0,0", "0,pi"], 3),  # whose energies are in line
        (LONG, 0.3, ["0,0", "0,2pi/3", "0.01,2pi/3"], 3),  # whose first leg has equal ends
        (SQUARE, 1.0, ["0,0", "0,pi", "0,0.001"], 7),  # which comes back by nearly the same points
    ],
)
def test_short_and_overlapping_legs_do_not_hide_their_error(vectors, jy, path, points, tmp_path):
    result, error = ferromagnet(tmp_path, vectors, jy, path=path, points=points)
    assert 0.01 < error < 1.5 * result.interpolation_error


def test_one_row_covers_no_zone_even_if_it_is_folded(tmp_path):
    with pytest.raises(tn.InputError, match="at least 2 × 2"):
        ferromagnet(tmp_path, OBLIQUE, grid=[12, 1])
