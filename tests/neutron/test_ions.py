"""Magnetic form factors, against the coefficients of the International Tables, volume C, 4.4.5."""

import numpy as np
import periodictable
import pytest

import tnexci as tn

Q = np.linspace(0, 8, 17)

# A, a, B, b, C, c and D, of ⟨j0⟩ and of ⟨j2⟩.
COPPER = (
    (0.0232, 34.9686, 0.4023, 11.564, 0.5882, 3.8428, -0.0137),
    (1.5189, 10.478, 1.1512, 3.813, 0.2918, 1.398, 0.0017),
)
YTTERBIUM = (
    (0.0416, 16.0949, 0.2849, 7.8341, 0.6961, 2.6725, -0.0229),
    (0.157, 18.555, 0.8484, 6.54, 0.888, 2.037, 0.0318),
)


def form_factor(ion, **options):
    return tn.neutron.Experiment(length=1, energy=1, ion=ion, **options).form_factor(Q)


def dipole(coefficients, share):
    s2 = (Q / 4 / np.pi) ** 2
    j0, j2 = (np.exp(-np.outer(s2, c[1::2])) @ c[:6:2] + c[6] for c in coefficients)
    return j0 + share * s2 * j2


@pytest.mark.parametrize(
    ("ion", "options", "expected"),
    [
        ("Cu2+", {}, dipole(COPPER, 0)),
        (" cu2", {"g": 2.2}, dipole(COPPER, 0.2 / 2.2)),
        ("Cu²⁺", {"g": (2.05, 2.05, 2.5)}, dipole(COPPER, 0.2 / 2.2)),
        ("Cu+2", {"g": 4, "orbital": 0.3}, dipole(COPPER, 0.3)),
        ("Yb3+", {"g": (3.1, 3.1, 3.7)}, dipole(YTTERBIUM, 3 / 4)),  # g_J = 8/7
        (None, {}, np.ones(17)),
        (lambda q: np.exp(-q), {}, np.exp(-Q)),
    ],
)
def test_dipole_approximation(ion, options, expected):
    np.testing.assert_allclose(form_factor(ion, **options), expected, rtol=0, atol=1e-6)


# The table's sum for Dy is 1.13 at Q = 0, and that for Gd, which has L = 0, is not its own ⟨j0⟩.
@pytest.mark.parametrize("symbol", ["Nd", "Tb", "Ho", "Er", "Tm", "Yb"])
def test_hunds_rules_give_the_tabulated_sums_for_rare_earths(symbol):
    tabulated = periodictable.elements.symbol(symbol).magnetic_ff[3].J_Q(Q)
    np.testing.assert_allclose(form_factor(f"{symbol}3+"), tabulated, rtol=0, atol=5e-3)


def test_every_form_factor_starts_at_one():
    ions = [
        f"{e}{charge}+" for e in periodictable.elements for charge in getattr(e, "magnetic_ff", ())
    ]
    without_moment = {"Sm2+", "Eu3+", "Yb2+", "Am3+"}
    starts = {ion: form_factor(ion)[0] for ion in ions if ion not in without_moment}
    assert {"Ce3+", "Pr3+", "Dy3+", "Mn2+"} <= set(starts)
    assert starts == pytest.approx(dict.fromkeys(starts, 1.0), abs=5e-3)


@pytest.mark.parametrize(
    ("ion", "options", "message"),
    [
        ("Cu", {}, "with its charge"),
        (29, {}, "with its charge"),
        ("Xx2+", {}, "no magnetic form factor"),
        ("Ru3+", {}, r"only for the charges \[0, 1\]"),
        ("Eu3+", {}, "J = 0"),
        ("Pr3+", {"orbital": 1.5}, "lacks"),
        (None, {"orbital": 0.1}, "by name"),
        (lambda q: q[:2], {}, "shape"),
        (lambda q: q * np.nan, {}, "finite"),
    ],
)
def test_an_ion_without_a_form_factor_is_refused(ion, options, message):
    with pytest.raises(tn.InputError, match=message):
        form_factor(ion, **options)
