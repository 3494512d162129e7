"""Small jobs whose results are stored, so that every engine and every release must repeat them.

The stored values guard against change; other tests establish that they are right. After a
deliberate change of the method, store them anew with:  python -m tests.scripts.regression
"""

import json

import numpy as np

import tnexci as tn
from tests.support.paths import DATA

STORED = DATA / "regression.json"
FORMAT_VERSION = 1
TOLERANCE = 1e-7  # absolute; every value is of order one or less
OMEGA = np.linspace(0, 6, 13)


def tensor(D, disorder, start=0):
    """Néel order with flipped pairs, plus numbers that depend on no random generator."""
    index = start + np.arange(2 * D**4).reshape(2, D, D, D, D)
    values = disorder.real * np.sin(index**2.0) + disorder.imag * 1j * np.cos(index**3.0)
    values[0, 0, 0, 0, 0] += 1
    for legs in np.eye(4, dtype=int):
        values[(1, *legs)] += 0.3
    return values if disorder.imag else values.real


def _contraction(env, model):
    return {
        "energy": env.energy(model),
        "magnetisation": env.expectation("Sz"),
        "correlation_length": env.correlation_length(),
    }


def _spectrum(env, model, k, operator, solver="full"):
    spectrum = tn.excitations(env, model, k, operator, solver, solve_tolerance=1e-10)
    return {
        "lowest_pole": list(spectrum.lowest_pole(operator)),
        "total_weight": spectrum.weights(operator).sum(),
        "broadened": spectrum.broadened(operator, OMEGA, eta=0.3).tolist(),
    }


def _sums(env, model, k, operator):
    return {
        "structure_factor": tn.static_structure_factor(env, k, operator),
        "single_mode": list(tn.single_mode(env, model, k, operator)),
    }


def symmetric(**engine):
    """Real, with C4v and U(1), at a momentum that needs complex tangents. The cheapest."""
    env = tn.contract(tn.IPEPS(tensor(2, 0.0), rotation="neel"), 5, **engine)
    model = tn.models.j1j2()
    return {"energy": env.energy(model)} | _spectrum(env, model, (1.1, 0.4), "Sy")


def complex_state(**engine):
    """No symmetry, and couplings across the plaquette."""
    env = tn.contract(tn.IPEPS(tensor(2, 0.04 + 0.04j), rotation="neel"), 6, **engine)
    job = env, tn.models.j1j2(j2=0.3), (2 * np.pi / 3, np.pi / 2), "Sy"
    return _contraction(*job[:2]) | _sums(*job) | _spectrum(*job)


def two_sites(**engine):
    """A real checkerboard, at a momentum with real phases."""
    state = tn.IPEPS([tensor(2, 0.04), tensor(2, 0.04, 32)], [[0, 1], [1, 0]], "neel")
    job = tn.contract(state, 4, **engine), tn.models.j1j2(), (np.pi, 0.0), "Sx"
    return _contraction(*job[:2]) | _sums(*job) | _spectrum(*job)


def large_cut(**engine):
    """Corners large enough to be decomposed by subspace iteration."""
    env = tn.contract(tn.IPEPS(tensor(3, 0.03), rotation="neel"), 16, **engine)
    return _contraction(env, tn.models.j1j2())


CASES = {case.__name__: case for case in (symmetric, complex_state, two_sites, large_cut)}


def check(case, backend, device=None, differentiation="auto"):
    document = json.loads(STORED.read_text())
    assert document["format_version"] == FORMAT_VERSION
    engine = {"backend": backend, "device": device, "differentiation": differentiation}
    found, expected = CASES[case](**engine), document["cases"][case]
    assert found.keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_allclose(found[name], value, rtol=0, atol=TOLERANCE, err_msg=name)


if __name__ == "__main__":
    cases = {name: case() for name, case in CASES.items()}
    header = {"format_version": FORMAT_VERSION, "command": "python -m tests.scripts.regression"}
    STORED.write_text(json.dumps(header | {"cases": cases}, indent=1) + "\n")
