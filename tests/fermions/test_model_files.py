"""Models of fermions in files, against closed forms and against sums in Fock space."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import tnexci as tn
from tests.support.commands import result, tnexci

HALDANE = """
[parameters]
t2 = 0.3
phi = 0.7

[model]
particles = "spinless"
lattice = "honeycomb"
terms = [
  {{ shell = 0, product = "n", coefficient = {level} }},
  {{ shell = 1, product = "cdag c + h.c.", coefficient = -1 }},
  {second}
]
"""
# Around a hexagon, with the opposite sense on the second sublattice.
TURN = (1, 0), (-1, 1), (0, -1)
SECOND = "\n".join(
    f'{{ sites = [[0, 0, {j}], [{x}, {y}, {j}]], product = "cdag c + H.c.", '
    f'coefficient = "t2 * cos(phi)", imaginary = "{sign}t2 * sin(phi)" }},'
    for j, sign in enumerate("+-")
    for x, y in TURN
)
STAGGERED = """
[model]
particles = "spinless"
cell = "0,1/1,0"

[[model.terms]]
sites = [[0, 0]]
product = "n"
coefficient = 4

[[model.terms]]
sites = [[1, 0]]
product = "n"
coefficient = -4

[[model.terms]]
step = [1, 0]
product = "cdag c + h.c."
coefficient = -1

[[model.terms]]
step = [0, 1]
product = "cdag c + h.c."
coefficient = -1
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "model.toml").write_text(text)
        return tn.load_model(tmp_path / "model.toml")

    return load


def product_state(model, *states, pattern=None):
    tensors = [np.eye(model.physical_dim)[n].reshape(-1, 1, 1, 1, 1) for n in states]
    return tn.contract(tn.IPEPS(tensors, pattern, lattice=model.lattice), 1)


def bloch(lattice, k, hoppings):
    """The matrix of Σ t c†(site i of tensor 0) c(site j of the tensor at a step) + h.c."""
    h, places = np.zeros((2, 2), complex), np.array(lattice.positions)
    for i, j, step, t in hoppings:
        h[i, j] += t * np.exp(1j * k @ (np.dot(step, lattice.vectors) + places[j] - places[i]))
    return h + h.conj().T


def haldane_bands(lattice, k, phi, mass=0.0):
    """Each band's energy, and its weight per site."""
    first = [(1, 0, step, -1) for step in ((0, 0), (1, 0), (0, 1))]
    second = [(j, j, x, 0.3 * np.exp(1j * phi * (1 - 2 * j))) for j in (0, 1) for x in TURN]
    energies, vectors = np.linalg.eigh(bloch(lattice, k, first + second) + np.diag([mass, -mass]))
    return energies, np.abs(vectors.sum(axis=0)) ** 2 / 2


def test_one_particle_has_the_bands_and_weights_of_haldanes_model(load):
    model, k = load(HALDANE.format(level=9, second=SECOND)), np.array([0.9, -0.4])
    spectrum = tn.excitations(product_state(model, 0), model.with_parameters(phi=-1.9), k, "cdag")
    energies, weights = haldane_bands(model.lattice, k, -1.9)
    assert spectrum.energies == pytest.approx(9 + energies)
    assert spectrum.weights("cdag") == pytest.approx(weights)


@pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")  # the empty lattice is no ground state
def test_terms_with_sites_repeat_with_the_cell_and_the_others_everywhere(load):
    model, k = load(STAGGERED), np.array([0.9, -0.4])
    band = np.hypot(2 * np.cos(k).sum(), 4)
    spectrum = tn.excitations(
        product_state(model, 0, 0, pattern=[[0, 1], [1, 0]]), model, k, "cdag"
    )
    assert spectrum.energies == pytest.approx([-band, band])


@pytest.mark.parametrize("lattice", [pytest.param("square", marks=pytest.mark.slow), "honeycomb"])
@pytest.mark.parametrize(
    ("name", "more", "operator"),
    [
        ("hubbard", "u = 8", "cdag_down"),
        pytest.param("t_j", "j = 0.4", "cdag_up", marks=pytest.mark.slow),
        ("spinless", "", "cdag"),
    ],
)
def test_ready_made_models_take_a_lattice_and_second_neighbours(
    load, name, more, operator, lattice
):
    text = f'[model]\nname = "{name}"\nlattice = "{lattice}"\nt2 = "-3/10"\nmu = -9\n{more}'
    model, k = load(text), np.array([0.9, -0.4])
    if lattice == "square":
        exact = [-2 * np.cos(k).sum() + 1.2 * np.cos(k).prod()]
    else:
        exact = haldane_bands(model.lattice, k, 0)[0]
    spectrum = tn.excitations(product_state(model, 0), model, k, operator)
    assert spectrum.energies == pytest.approx(9 + np.array(exact))


def test_inspect_and_the_picture_show_the_products_and_no_exchange():
    shown = result("inspect --model spinless --set lattice=honeycomb,t2=0.3,mu=2")["terms"]
    hoppings = [term["cdag c + h.c."] for term in shown if len(term["sites"]) == 2]
    assert sorted(hoppings) == [-1] * 3 + [-0.3] * 6
    assert [term["n"] for term in shown if len(term["sites"]) == 1] == [-2, -2]
    assert "double = 8" in tnexci("inspect --model hubbard").out
    ax = tn.plots.lattice(tn.models.spinless(t2=0.3), ax=Figure().add_subplot())
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["length 1: cdag c + h.c. = -1", "length 1.41: cdag c + h.c. = -0.3"]


def term(text, head='particles = "spinless"'):
    return f"[model]\n{head}\n[[model.terms]]\n" + text.replace("; ", "\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (term('shell = 0; product = "c + h.c."; coefficient = 1'), "conserve parity"),
        (term('shell = 1; product = "cdag n + h.c."; coefficient = 1'), "conserve parity"),
        (term('shell = 1; product = "cdag c"; coefficient = 1'), "not Hermitian"),
        (term('product = "cdag c + h.c."; coefficient = 1'), "term 1: .*shell"),
        (term('shell = 1; product = "n n"'), "its coefficient"),
        (term('shell = 0; product = "c_up"; coefficient = 1'), "Known: c, cdag, n"),
        (term('sites = [[0, [1]]]; product = "n"; coefficient = 1'), "integers"),
        (term('shell = 0; product = "n"; coefficient = 1; filling = 1'), "directly under"),
        (term('shell = 0; product = "n"; coefficient = 1', ""), "particles"),
        (term("shell = 0", 'particles = "t-j"\nfield = 1'), "field is for spins only"),
        (term("shell = 0", 'name = "hubbard"'), "takes no terms"),
        ('[model]\nparticles = "electrons"', "no term"),
        ('[model]\nname = "hubbard"\nlattice = "hexagon"', "unknown lattice"),
    ],
)
def test_a_faulty_file_is_refused_with_its_cause(load, text, message):
    with pytest.raises(tn.InputError, match=message):
        load(text)
