"""On small clusters, contractions and operators equal a calculation in Fock space."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.fock import Cluster

A, B, C, D, E, F = (0, 0), (1, 0), (0, 1), (1, 1), (2, 0), (2, 1)
CLUSTERS = {
    "wide": (3, 2, "spinless", [B, C, D]),
    "electrons": (2, 2, "electrons", [A, D]),
}
PRODUCTS = {
    "wide": [
        ("cdag c", (A, B)),
        ("cdag cdag", (C, A)),
        ("c cdag", (B, C)),
        ("cdag c", (A, E)),
        ("c c", (F, A)),
        ("cdag n c", (D, B, A)),
        ("cdag c c cdag", (B, C, A, D)),
    ],
    "electrons": [
        ("cdag_up c_down", (A, C)),
        ("c_down c_up", (A, D)),
        ("cdag_up cdag_down c_down c_up", (A, A, B, B)),
        ("cdag_up c_down cdag_down c_up", (B, A, D, B)),
    ],
}
pytestmark = pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")


@pytest.fixture(scope="module", params=[pytest.param("wide", marks=pytest.mark.slow), "electrons"])
def case(request):
    cluster = Cluster(*CLUSTERS[request.param])
    return request.param, cluster, tn.contract(cluster.state, 4)


def test_every_product_has_its_mean_with_its_sign(case):
    name, cluster, env = case
    particles, (width, height, *_) = cluster.state.lattice.particles, CLUSTERS[name]
    pattern = np.arange(width * height).reshape(height, width)
    for text, sites in PRODUCTS[name]:
        terms = [{sites: {f"{text} + h.c.": 0.6 + 0.8j}}, *[{}] * (pattern.size - 1)]
        model = tn.fermion_model(terms, particles, pattern=pattern.tolist())
        exact = 2 * ((0.6 + 0.8j) * cluster.mean(text, sites)).real
        assert abs(exact) > 1e-4
        assert env.energy(model) * pattern.size == pytest.approx(exact, abs=1e-10), text


def test_the_momentum_distribution_sums_every_pair_of_sites(case):
    name, cluster, env = case
    k, spin = np.array([0.9, -0.4]), "_down" * (name == "electrons")
    exact = sum(
        np.exp(1j * k @ np.subtract(a, b)) * cluster.mean(f"cdag{spin} c{spin}", (a, b))
        for a in cluster.sites
        for b in cluster.sites
    ) / len(cluster.sites)
    removal, addition = (tn.static_structure_factor(env, k, x + spin) for x in ("c", "cdag"))
    assert removal == pytest.approx(exact.real, abs=1e-8)
    assert removal + addition == pytest.approx(1, abs=1e-8)


def test_a_matrix_on_several_sites_is_read_in_their_order(case):
    name, cluster, env = case
    lattice, d, spin = env.state.lattice, env.state.physical_dim, "_up" * (name == "electrons")
    c, parity = lattice.operator("c" + spin, d), np.diag([1, -1, -1, 1][:d])
    exact = cluster.mean(f"cdag{spin} c{spin}", (D, B))
    assert env.expectation(np.kron(c.T @ parity, c), [D, B]) == pytest.approx(exact, abs=1e-10)
    assert env.expectation("c" + spin) == 0
