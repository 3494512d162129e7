"""At D = 1 the RPA agrees with a separate spin-wave code, where no closed form is at hand."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.spin_waves import SpinWaves

THREE_SITES = [[0, 1, 2], [2, 0, 1], [1, 2, 0]]
PITCH = 2 * np.pi / 5


def product(*vectors, **layout):
    return tn.IPEPS([np.reshape(vector, (-1, 1, 1, 1, 1)) for vector in vectors], **layout)


def plateau():
    model = tn.spin_model({1: (0.8, 0.8, 1)}, field=1.5, lattice="triangular")
    return model, product([1.0, 0], [1.0, 0], [0, 1.0], pattern=THREE_SITES, lattice="triangular")


def kagome_ferromagnet_with_dm():
    triangles = [(0, 0, 0), (0, 0, 1), (0, 0, 2)], [(0, 0, 0), (0, -1, 1), (-1, 0, 2)]
    pairs = [(sites[n - 1], sites[n]) for sites in triangles for n in range(3)]
    bonds = [{"sites": pair, "exchange": -1, "dm": (0, 0, 0.15)} for pair in pairs]
    return tn.spin_model(bonds=bonds, lattice="kagome"), product(np.eye(8)[0], lattice="kagome")


def cone():
    bonds = [{"shell": 1, "exchange": -1}, {"step": (1, 0), "dm": (0, 0, -np.tan(PITCH))}]
    polar = np.arccos(0.7 / (1 / np.cos(PITCH) - 1))
    state = product([np.cos(polar / 2), np.sin(polar / 2)], rotation=tn.Spiral((PITCH, 0), "z"))
    return tn.spin_model(bonds=bonds, field=0.7), state


def nematic():
    bonds = [{"shell": 1, "exchange": -0.2, "biquadratic": -1}]
    return tn.spin_model(bonds=bonds, spin=1), product([0, 1.0, 0])


@pytest.mark.parametrize("case", [plateau, kagome_ferromagnet_with_dm, cone, nematic])
def test_poles_and_susceptibility_are_those_of_colpas_method(case):
    (model, state), k, omega = case(), (0.9, 0.4), np.linspace(0, 12, 200)
    cell = state.unfolded()
    vectors = [[cell.tensors[n].ravel() for n in row] for row in cell.pattern]
    waves = SpinWaves(model.terms[0], vectors, model.lattice)
    spectrum = tn.excitations(tn.contract(state, 1), model, k, method="rpa")

    def curve(energies, weights):
        return 1 / (1 + (10 * np.subtract.outer(omega, energies)) ** 2) @ weights

    for name in ("Sx", "Sz", "S+", "S-"):
        matrix = model.lattice.operator(name, model.physical_dim, k)
        found = curve(spectrum.energies, spectrum.weights(name))
        np.testing.assert_allclose(found, curve(*waves.poles(k, matrix)), atol=1e-8)
        assert spectrum.susceptibility(name) == pytest.approx(waves.susceptibility(k, matrix))
