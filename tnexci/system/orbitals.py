"""Sites that hold fermions: their states, and the operators on them.

An electron's site has the states empty, up, down and c†↑c†↓|0⟩. The t-J model leaves out the last.
A state of several sites is made by their creation operators, with the first site's on the left.
"""

import functools

import numpy as np

from tnexci.errors import InputError
from tnexci.support.checks import known_name
from tnexci.system.spins import OPERATOR_NAMES

STATES = {"spinless": 2, "electrons": 4, "t-j": 3}  # for each kind of particles

_LOWERING, _PARITY = np.array([[0.0, 1.0], [0.0, 0.0]]), np.diag([1.0, -1.0])


@functools.cache
def _operators(particles: str) -> dict[str, np.ndarray]:
    if particles == "spinless":
        return {"c": _LOWERING, "cdag": _LOWERING.T, "n": _LOWERING.T @ _LOWERING}
    up, down = np.kron(np.eye(2), _LOWERING), np.kron(_LOWERING, _PARITY)
    n_up, n_down, raising = up.T @ up, down.T @ down, up.T @ down
    spins = (raising + raising.T) / 2, (raising - raising.T) / 2j, (n_up - n_down) / 2
    named = {"c_up": up, "c_down": down, "cdag_up": up.T, "cdag_down": down.T}
    named |= {"n": n_up + n_down, "n_up": n_up, "n_down": n_down, "double": n_up @ n_down}
    named |= dict(zip(OPERATOR_NAMES, (*spins, raising, raising.T), strict=True))
    return {name: x[: STATES[particles], : STATES[particles]] for name, x in named.items()}


def names_on(particles: str) -> list[str]:
    return list(_operators(particles))


def orbital_operator(name: str, particles: str) -> np.ndarray:
    named = _operators(particles) | {"one": np.eye(STATES[particles])}
    return named[known_name(name, named, f"operator on {particles} sites")]


def parities(particles: str, count: int = 1) -> np.ndarray:
    """1 for each state of so many sites that has an odd number of fermions, and else 0."""
    numbers = _operators(particles)["n"].diagonal().astype(int)
    return (
        np.asarray(functools.reduce(np.add.outer, [numbers] * count, np.zeros(1, int))).ravel() % 2
    )


def odd_part(matrix: np.ndarray, odd: np.ndarray) -> np.ndarray:
    """The part that changes the parity of these states."""
    return np.asarray(matrix * (odd[:, None] != odd))


def is_odd(matrix: np.ndarray, odd: np.ndarray, what: str = "the operator") -> bool:
    """Whether it changes the parity. One that only partly does is refused."""
    changing, noise = odd_part(matrix, odd), 1e-12 * np.abs(matrix).max()
    if np.abs(changing).max() > noise < np.abs(matrix - changing).max():
        raise InputError(f"{what} mixes odd and even numbers of fermions; take each part by itself")
    return bool(np.abs(changing).max() > noise)


def on_site(matrix: np.ndarray, slot: int, count: int, particles: str) -> np.ndarray:
    """An operator on one of `count` sites, as a matrix on them all."""
    changing, size = odd_part(matrix, parities(particles)), STATES[particles]
    passed = np.diag(1.0 - 2 * parities(particles, slot))
    both = np.kron(passed, changing) + np.kron(np.eye(size**slot), matrix - changing)
    return np.kron(both, np.eye(size ** (count - slot - 1)))
