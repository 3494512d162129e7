"""A term on two tensors of large spins has millions of elements, so it must stay in factors."""

import numpy as np
import pytest

import tnexci as tn
from tnexci.ctm.observables.products import model_products


def test_64_states_per_tensor_are_built_checked_and_turned_with_no_whole_term(monkeypatch):
    monkeypatch.setattr(tn.Model, "terms", None)
    model = tn.spin_model({1: 1.0}, field=0.3, spin=1.5, lattice="kagome")
    up = np.eye(64)[0].reshape(64, 1, 1, 1, 1)
    state = tn.IPEPS(up, rotation=tn.Spiral((0.3, 0.7), "z"), lattice="kagome")
    (products,) = model_products(state, model)
    energy = sum(weight * np.prod([op[0, 0] for op in ops.values()]) for weight, ops in products)
    assert energy == pytest.approx(6 * 1.5**2 - 3 * 0.3 * 1.5)  # six bonds and three spins


def test_the_spin_one_kagome_ferromagnet_builds_no_whole_term_for_a_trial_frame(
    tmp_path, monkeypatch
):
    """At K its magnons are at h + 3|J|S, twice, and at h + 6|J|S. The third state has two flips."""
    calls, frame_terms = [], tn.Model.frame_terms
    monkeypatch.setattr(tn.Model, "frame_terms", lambda *x: calls.append(x) or frame_terms(*x))
    bonds = [{"shell": 1, "exchange": -1.5}]
    model = {"lattice": "kagome", "spin": 1, "field": 0.3, "bonds": bonds}
    job = {"model": model, "state": {"D": 1}, "spectrum": {"momenta": ["K"]}}
    (spectrum,) = tn.run(job, tmp_path / "kagome.h5").spectra
    assert spectrum.energies[[0, 1, 3]] == pytest.approx([4.8, 4.8, 9.3], abs=1e-5)
    assert len(calls) < 30  # the search tries over a hundred frames
