"""Magnetic form factors in the dipole approximation, from the tables of periodictable."""

import re
from collections.abc import Callable
from reprlib import repr as brief
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import as_real

_ION = re.compile(r"([a-z]{1,2})\s*(?:([0-9])\+?|\+([0-9]?))")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁺", "01234567+")
_CORES = (54, 86)  # electrons below the 4f and the 5f shell


def form_factor(ion: Any, g: float, orbital: object) -> Callable[[np.ndarray], Any]:
    """F(|Q|) = ⟨j0⟩ + c ⟨j2⟩, where c is the orbital share of the moment."""
    if ion is None or callable(ion):
        if orbital is not None:
            raise InputError("orbital only applies to an ion given by name, such as 'Co2+'")
        return np.ones_like if ion is None else ion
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


def _element(ion: object) -> tuple[Any, int]:
    import periodictable

    text = ion.strip().casefold().translate(_SUPERSCRIPTS) if isinstance(ion, str) else ""
    if not (found := _ION.fullmatch(text)):
        raise InputError(
            "ion must be an element with its charge, such as 'Cu2+', or a function of |Q|, "
            f"not {brief(ion)}"
        )
    symbol, charge = found[1].capitalize(), int(found[2] or found[3] or 1)
    element = next((each for each in periodictable.elements if each.symbol == symbol), None)
    charges = sorted(getattr(element, "magnetic_ff", ()))
    if charge not in charges:
        known = f", only for the charges {charges}" if charges else ""
        raise InputError(
            f"periodictable has no magnetic form factor for {symbol}{charge}+{known}; "
            "a function of |Q| can be given in place of the name"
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
