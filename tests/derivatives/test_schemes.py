"""The three ways to differentiate the projectors, against closed forms and finite differences."""

import json

import numpy as np
import pytest

import tnexci as tn
from tests.support.engines import available
from tests.support.samples import (
    GENERIC,
    SZ,
    UP,
    aklt_tensor,
    ferromagnet,
    heisenberg,
    neel,
    padded,
    skewed,
)
from tnexci import cli
from tnexci.spectra.symmetry.detection import bra_environments

X = (np.pi, 0.0)


@pytest.fixture(params=["torch", pytest.param("jax", marks=pytest.mark.slow)])
def svd_backend(request):
    return available(request.param).name


@pytest.fixture(scope="module")
def env():
    return tn.contract(tn.IPEPS(skewed(dtype=float), rotation="neel"), 4)


def magnon(k):
    return 0.7 + 2 - np.cos(k[0]) - np.cos(k[1]) + 0.3 * np.sin(k[0])


def test_frozen_projectors_are_exact_for_a_product_state(backend):
    env = tn.contract(tn.IPEPS(UP), 2, backend)
    mode = tn.single_mode(env, ferromagnet(), GENERIC, "S-", scheme="frozen")
    assert mode == pytest.approx((magnon(GENERIC), 1), abs=1e-10)


def test_svd_survives_discarded_values_that_are_all_zero(svd_backend):
    env = tn.contract(tn.IPEPS(padded(UP, 2)), 4, svd_backend)
    spectrum = tn.excitations(env, ferromagnet(), GENERIC, "S-", scheme="svd")
    assert spectrum.lowest_pole("S-") == pytest.approx((magnon(GENERIC), 1), abs=1e-8)


@pytest.mark.parametrize("dtype", [float, complex])
def test_svd_is_the_derivative_of_the_ordinary_contraction(svd_backend, dtype):
    """Putting exp(ε·Sz) on every site moves ⟨Sz⟩ by 2ε·s(0), even where χ is far too small."""

    def magnetisation(epsilon):
        tensor = np.tensordot(np.diag(np.exp(epsilon * SZ.diagonal().real)), plain, axes=1)
        env = tn.contract(tn.IPEPS(tensor), 3, tolerance=1e-13)
        image = np.tensordot(SZ, env.state.site_tensors[0], axes=1)
        return np.vdot(image, bra_environments(env.fixed_point)).real

    plain = skewed(dtype=dtype, size=0.08)
    plain /= plain.flat[0]  # the sums make B's largest element real, and an SVD feels that phase
    slope = (magnetisation(2e-5) - magnetisation(-2e-5)) / 8e-5
    env = tn.contract(tn.IPEPS(plain), 3, svd_backend)
    found = tn.static_structure_factor(env, (0, 0), "Sz", scheme="svd", svd_gauge=0)
    assert found == pytest.approx(slope, abs=1e-8)
    assert abs(tn.static_structure_factor(env, (0, 0), "Sz", scheme="frozen") - slope) > 1e-5


def test_three_schemes_converge_to_one_pole():
    env = tn.contract(tn.IPEPS(neel(), rotation="neel"), 18, available("torch").name)
    holomorphic, svd, frozen = (
        tn.excitations(env, heisenberg(), X, "Sy", scheme=scheme).lowest_pole("Sy").energy
        for scheme in ("holomorphic", "svd", "frozen")
    )
    assert svd == pytest.approx(holomorphic, abs=1e-5)
    assert frozen == pytest.approx(holomorphic, abs=1e-3)


def test_gauge_splits_degenerate_singular_values_and_changes_little(svd_backend):
    state, k = tn.IPEPS(aklt_tensor(), rotation="neel"), (0.7 * np.pi, 0.4 * np.pi)
    model = tn.Model({((0, 0), (1, 0)): sum(np.kron(s, s) for s in tn.spin_matrices(2)).real})
    env = tn.contract(state, 8, svd_backend)
    with pytest.raises(tn.ConvergenceError, match="Raise svd_gauge"):
        tn.single_mode(env, model, k, "Sy", scheme="svd", svd_gauge=0)
    modes = np.array(
        [tn.single_mode(env, model, k, "Sy", scheme="svd", svd_gauge=g) for g in (1e-4, 1e-2)]
    )
    converged = tn.single_mode(tn.contract(state, 30), model, k, "Sy")
    assert (np.ptp(modes, axis=0) < 0.1 * abs(modes[0] - converged)).all()
    np.testing.assert_allclose(modes[0], converged, rtol=1e-2)


def test_no_scheme_is_handed_the_results_of_another(env):
    model = heisenberg()

    def energies(env, scheme):
        return tn.excitations(env, model, X, "Sy", scheme=scheme).with_rank(3).energies

    holomorphic, frozen = energies(env, "holomorphic"), energies(env, "frozen")
    np.testing.assert_allclose(frozen, energies(tn.contract(env.state, 4), "frozen"), atol=1e-10)
    assert abs(frozen - holomorphic).max() > 1e-4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scheme": "svd"}, "numpy backend cannot.*'torch' or 'jax'"),
        ({"scheme": "frosen"}, "Did you mean 'frozen'"),
        ({"phases": "cells"}, "Did you mean 'cell'"),
        ({"svd_gauge": 1e-3}, "belongs to scheme='svd'"),
        ({"scheme": "svd", "svd_gauge": -1e-3}, "from 0 to 0.1"),
        ({"scheme": "svd", "svd_gauge": float("nan")}, "svd_gauge"),
    ],
)
def test_bad_options_are_named(env, options, message):
    model = heisenberg()
    for call in (
        lambda: tn.static_structure_factor(env, X, "Sy", **options),
        lambda: tn.single_mode(env, model, X, "Sy", **options),
        lambda: tn.effective_matrices(env, model, X, **options),
        lambda: tn.excitations(env, model, X, **options),
    ):
        with pytest.raises(tn.InputError, match=message):
            call()


def test_commands_pass_the_scheme_on(env, tmp_path, capsys):
    env.state.save(tmp_path / "state.h5")
    common = [str(tmp_path / "state.h5"), "--chi", "4", "--k", "pi,0", "--operator", "Sy", "--json"]

    def run(command):
        assert cli.main([command, *common, "--scheme", "frozen", "--phases", "cell"]) == 0
        return json.loads(capsys.readouterr().out)

    s = pytest.approx(tn.static_structure_factor(env, X, "Sy", scheme="frozen"), abs=1e-8)
    assert run("structure-factor")["results"][0]["structure_factor"] == s
    assert run("sma")["results"][0]["norm"] == s
    document, spectrum = (
        run("spectrum"),
        tn.excitations(env, heisenberg(), X, "Sy", scheme="frozen"),
    )
    assert (document["scheme"], document["phases"]) == ("frozen", "cell")
    assert document["spectra"][0]["energies"] == pytest.approx(spectrum.energies, abs=1e-4)
    assert cli.main(["sma", *common, "--scheme", "svd"]) == 2
    assert "torch" in capsys.readouterr().err
