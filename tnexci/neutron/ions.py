"""Magnetic form factors in the dipole approximation, from the tables of periodictable."""

import re
from collections.abc import Callable, Mapping
from reprlib import repr as brief
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.neutron.geometry import real_array
from tnexci.support.checks import as_real, recognised

_ION = re.compile(r"([a-z]{1,2})\s*(?:([0-9])\+?|\+([0-9]?))")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁺", "01234567+")
_FITS = ("j0", "j2")
_CORES = (54, 86)  # electrons below the 4f and the 5f shell


def form_factor(ion: Any, g: float, orbital: object) -> Callable[[np.ndarray], Any]:
    """F(|Q|) = ⟨j0⟩ + c ⟨j2⟩, where c is the orbital share of the moment."""
    if ion is None or callable(ion):
        if orbital is not None:
            raise InputError("orbital only applies to an ion given by name, such as 'Co2+'")
        return np.ones_like if ion is None else ion
    if isinstance(ion, Mapping):
        return _fitted(recognised(ion, _FITS, "key of an ion"), g, orbital)
    element, charge = _element(ion)
    table, shell = element.magnetic_ff[charge], _f_electrons(element.number, charge)
    if orbital is not None:
        share = as_real(orbital, "orbital")
    elif shell is None:
        share = 1 - 2 / g  # spin-orbit coupling mixes in L = (g − 2) S
    elif hasattr(table, "J") and not hasattr(table, "j2"):
        return table.J_Q  # only the sum is tabulated
    else:
        share = 2 / _lande(shell, ion) - 1  # L = (2 − g_J) J, whatever the g of an effective spin
    if not hasattr(table, "j0") or (share and not hasattr(table, "j2")):
        raise InputError(
            f"periodictable lacks the ⟨j0⟩ or ⟨j2⟩ that {ion} needs with an orbital moment; "
            "give the form factor as a function of |Q| in place of the name"
        )
    return lambda q: table.j0_Q(q) + (share * table.j2_Q(q) if share else 0.0)


def is_fit(ion: Mapping[object, object]) -> bool:
    """Whether this holds the coefficients of one ion, and not an ion for each spin."""
    return not all(str(key).strip().isdigit() for key in ion)


def _fitted(fits: dict[str, object], g: float, orbital: object) -> Callable[[np.ndarray], Any]:
    """From A, a, B, b, … and a constant, as the International Tables list them."""
    tables = {name: real_array(fit, name) for name, fit in fits.items()}
    if "j0" not in tables or any(fit.ndim != 1 or not len(fit) % 2 for fit in tables.values()):
        raise InputError("an ion's j0, and its j2 if given, are the numbers A, a, B, b, C, c, D")
    if abs((start := tables["j0"][::2].sum()) - 1) > 0.02:
        raise InputError(f"j0 must be 1 at Q = 0, but A + B + C + D = {start:.3g}")
    share = 1 - 2 / g if orbital is None else as_real(orbital, "orbital")
    if "j2" not in tables and orbital is not None and share:
        raise InputError("an orbital moment needs the ion's j2 as well")

    def value(name: str, square: np.ndarray) -> np.ndarray:
        fit = tables.get(name, np.zeros(1))
        return np.asarray(np.exp(-np.multiply.outer(square, fit[1::2])) @ fit[:-1:2] + fit[-1])

    def total(q: np.ndarray) -> np.ndarray:
        square = (q / (4 * np.pi)) ** 2
        return np.asarray(value("j0", square) + share * square * value("j2", square))

    return total


def _element(ion: object) -> tuple[Any, int]:
    import periodictable

    text = ion.strip().casefold().translate(_SUPERSCRIPTS) if isinstance(ion, str) else ""
    if not (match := _ION.fullmatch(text)):
        raise InputError(
            "ion must be an element with its charge, such as 'Cu2+', or a function of |Q|, "
            f"not {brief(ion)}"
        )
    symbol, charge = match[1].capitalize(), int(match[2] or match[3] or 1)
    element = next((each for each in periodictable.elements if each.symbol == symbol), None)
    charges = sorted(getattr(element, "magnetic_ff", ()))
    if charge not in charges:
        known = f", only for the charges {charges}" if charges else ""
        raise InputError(
            f"periodictable has no magnetic form factor for {symbol}{charge}+{known}; "
            "in place of the name, give the coefficients j0 = [A, a, B, b, C, c, D] as a table, "
            "or a function of |Q|"
        )
    return element, charge


def _f_electrons(number: int, charge: int) -> int | None:
    return next((number - core - charge for core in _CORES if 3 < number - core < 18), None)


def _lande(electrons: int, ion: str) -> float:
    """g_J of the ground multiplet of an f shell, by Hund's rules."""
    unpaired = min(electrons, 14 - electrons)
    spin, orbit = unpaired / 2, sum(range(3, 3 - unpaired, -1))
    total = orbit + spin if electrons > 7 else abs(orbit - spin)
    if not total:
        raise InputError(f"{ion} has J = 0 by Hund's rules, so its orbital share must be given")
    return 1.5 + (spin * (spin + 1) - orbit * (orbit + 1)) / (2 * total * (total + 1))
