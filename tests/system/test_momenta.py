import contextlib
import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import pi

from tnexci.errors import InputError
from tnexci.system.lattice import LATTICES, Lattice

SQUARE = Lattice.named("square")


@pytest.mark.parametrize(
    ("text", "k"),
    [
        ("pi,0", (pi, 0)),
        (" ( Pi , 0 ) ", (pi, 0)),
        ("[π/2; −Π/2]", (pi / 2, -pi / 2)),
        ("-0.5pi,0", (-pi / 2, 0)),
        ("0.4 pi, .3*PI", (0.4 * pi, 0.3 * pi)),
        ("1.5D-1,2.e+0", (0.15, 2)),
        ("pi -pi", (pi, -pi)),
        ("0 pi", (0, pi)),
        ("2pi/3, 2π/√3", (2 * pi / 3, 2 * pi / 3**0.5)),
        ("(1/2)pi, 4pi/(3sqrt(3))", (pi / 2, 4 * pi / 27**0.5)),
        ("(np.pi - 0.1, 1/2*pi)", (pi - 0.1, pi / 2)),
        ("\ufeffx\r\n", (pi, 0)),
        ("Gamma", (0, 0)),
        (["pi", 0], (pi, 0)),
        (np.array([1, 2]), (1, 2)),
    ],
)
def test_momenta_as_people_type_them(text, k):
    assert SQUARE.momentum(text) == pytest.approx(k, abs=1e-15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("pi", "two components"),
        ("", "two components"),
        ("0,5pi,0", "decimals take a point"),
        ("0.5 pi", "one product or two"),
        ("pi /2", "not a number"),
        ("1/2pi,0", "unclear"),
        ("4pi/3sqrt3,0", "unclear"),
        ("pi2,0", "out of place"),
        ("1.2.3,0", "out of place"),
        ("2²,0", "out of place"),
        ("1.5-3,0", "exponent"),
        ("pi,", "missing"),
        ("(pi,0", "not closed"),
        ("pi/0,0", "zero"),
        ("1e999,0", "finite"),
        ("nan,0", "not a number"),
        ("abs(1),0", "not a number"),
        ("(" * 1000, "longer"),
    ],
)
def test_unclear_momenta_are_refused(text, cause):
    with pytest.raises(InputError, match=cause):
        SQUARE.momentum(text)


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.lists(st.sampled_from([*"01.,()+-*/ed π√", "pi", "1e308"]), max_size=12).map("".join))
def test_any_text_is_a_finite_momentum_or_an_input_error(text):
    with contextlib.suppress(InputError):
        assert np.isfinite(SQUARE.momentum(text)).all()


@pytest.mark.parametrize("points", [5, 6, 40, 101])
def test_path_has_every_corner_and_the_total_asked_for(points):
    path = SQUARE.path(["M", "x", (pi / 2, pi / 2), "G", "0.4pi,-pi"], points)
    corners = [(pi, pi), (pi, 0), (pi / 2, pi / 2), (0, 0), (0.4 * pi, -pi)]
    assert len(path) == len(set(path)) == points
    assert path.labels == ("M", "X", "(π/2, π/2)", "Γ", "(0.4π, -π)")
    assert [k for k, s in zip(path, path.distances, strict=True) if s in path.ticks] == corners
    steps = np.linalg.norm(np.diff(path.momenta, axis=0), axis=1)
    assert np.allclose(np.diff(path.distances), steps)
    assert steps.max() <= 2 * steps.min()


@pytest.mark.parametrize(
    ("corners", "points", "cause"),
    [
        (["G"], 5, "two corners"),
        (["G", "X", "M"], 2, "from 3"),
        (["G", "X"], 4.5, "whole number"),
        (["G", "X"], 10**9, "whole number"),
        (["G", "0,0", "X"], 9, "twice"),
        ("GXM", 9, "must be a list"),
    ],
)
def test_bad_paths_are_refused(corners, points, cause):
    with pytest.raises(InputError, match=cause):
        SQUARE.path(corners, points)


@pytest.mark.parametrize("lattice", [*LATTICES.values(), Lattice([(1, 0), (2.7, 0.6)])], ids=repr)
def test_grid_lies_in_the_first_zone_and_sums_plane_waves_exactly(lattice):
    grid = lattice.grid((6, 3))
    for r in itertools.product(range(7), range(4)):
        total = np.exp(1j * grid @ np.dot(r, lattice.vectors)).mean()
        assert total == pytest.approx(float(r[0] % 6 == r[1] % 3 == 0), abs=1e-12)
    centres = np.array(list(itertools.product(range(-6, 7), repeat=2))) @ lattice.reciprocal_vectors
    nearest = np.linalg.norm(grid[:, None] - centres, axis=-1).min(axis=1)
    assert np.allclose(nearest, np.linalg.norm(grid, axis=1))


def test_square_grid_is_in_rows():
    assert np.allclose(SQUARE.grid(2), [(0, 0), (pi, 0), (0, pi), (pi, pi)])
