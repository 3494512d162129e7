"""Optimised states have the same poles and weights in blocks as in dense tensors."""

import numpy as np
import pytest

import tnexci as tn
from tests.support.blocks import THREE_SITES

PLATEAU = tn.spin_model({1: (1, 1, 1.5)}, field=2, lattice="triangular")
CASES = {  # the model, the search's options, χ, and the operator
    "neel": (tn.models.j1j2(), {"symmetry": ["c4v", "u1"]}, 8, "Sy"),
    "plateau": (PLATEAU, {"symmetry": "u1", "pattern": THREE_SITES}, 6, "Sx"),
    "paramagnet": (tn.models.transverse_ising(h=4), {"symmetry": ["c4v", "z2"]}, 8, "Sz"),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tnexci.PhysicsWarning")
@pytest.mark.parametrize("case", CASES)
def test_poles_and_weights_are_the_same_in_blocks(case):
    model, options, chi, operator = CASES[case]
    state = tn.optimize(model, 2, chi, tolerance=1e-3, **options).state
    envs = [tn.contract(state, chi, blocks=x, tolerance=1e-12) for x in (True, False)]
    assert [env.blocks for env in envs] == [True, False]
    blocked, dense = (
        tn.excitations(env, model, (0.7, -1.1), operator, "full", solve_tolerance=1e-12)
        for env in envs
    )
    assert dense.weights(operator).sum() > 0.05
    np.testing.assert_allclose(blocked.energies, dense.energies, rtol=1e-8)
    np.testing.assert_allclose(blocked.weights(operator), dense.weights(operator), atol=1e-8)
