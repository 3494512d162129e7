"""The basis-size plot shows what `with_rank` gives."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support.samples import heisenberg, skewed


@pytest.fixture(scope="module")
def spectrum():
    env = tn.contract(tn.IPEPS(skewed(dtype=float), rotation="neel"), 4)
    return tn.excitations(env, heisenberg(), (np.pi, 0), "Sy", scheme="frozen")


def plot(spectrum, *args, **options):
    return tn.plots.basis_size(spectrum, *args, ax=Figure().add_subplot(), **options)


def test_markers_are_the_energies_and_fade_with_the_norm(spectrum):
    most = len(spectrum.norms)
    (markers,) = plot(spectrum, [1, most], window=(-1e9, 1e9)).collections
    ranks, energies = markers.get_offsets().T
    assert ranks.tolist() == [1] + [most] * most
    np.testing.assert_allclose(energies[1:], spectrum.with_rank(most).energies)
    opacity = markers.get_facecolors()[:, 3]
    assert opacity[0] == 1  # the first eigenvector of N has the largest norm of all
    assert opacity.min() < 0.1


def test_the_automatic_cut_is_marked_whatever_the_rank_in_use(spectrum):
    (line,) = (x for x in plot(spectrum.with_rank(1)).lines if x.get_label() == "automatic cut")
    assert line.get_xdata()[0] == spectrum.rank > 1


def test_states_below_the_window_are_flagged(spectrum):
    assert plot(spectrum, [2, 3], window=(50, 60)).lines[0].get_xdata().tolist() == [2, 3]


@pytest.mark.parametrize(
    ("ranks", "message"),
    [([], "nothing to draw"), ([0], "each rank"), ([999], "available"), (5, "list of sizes")],
)
def test_bad_ranks_are_named(spectrum, ranks, message):
    with pytest.raises(tn.InputError, match=message):
        plot(spectrum, ranks)
