"""Ready-made Hamiltonians. Each suggests to the optimiser the order that it is expected to have."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from math import pi, sqrt
from typing import Any, ParamSpec

import numpy as np

from tnexci.errors import InputError
from tnexci.models.couplings import spin_model
from tnexci.models.fermions import fermion_model
from tnexci.models.model import Model
from tnexci.support.checks import as_real, known_name, recognised
from tnexci.system.frame import Spiral
from tnexci.system.lattice import as_lattice
from tnexci.system.spins import spin_matrices

MODELS: dict[str, Callable[..., Model]] = {}

_CHECKERBOARD = ((0, 1), (1, 0))
_P = ParamSpec("_P")


def _ready_made(factory: Callable[_P, Model]) -> Callable[_P, Model]:
    """List a model, and have it remember its parameters, so that advice can name them."""

    @functools.wraps(factory)
    def make(*args: _P.args, **kwargs: _P.kwargs) -> Model:
        model = factory(*args, **kwargs)
        given = inspect.signature(factory).bind(*args, **kwargs)
        given.apply_defaults()
        model.__dict__["recipe"] = factory.__name__, dict(given.arguments)
        rest = {key: x for key, x in given.arguments.items() if x is None or key == "lattice"}
        numbers = {key: x for key, x in given.arguments.items() if key not in rest}
        model.parametrise(functools.partial(_rebuilt, factory.__name__, rest), numbers)
        return model

    MODELS[factory.__name__] = make
    return make


@_ready_made
def j1j2(j1: float = 1.0, j2: float = 0.0) -> Model:
    """Spin ½ on the square lattice: j1 S·S on its edges and j2 S·S on its diagonals."""
    return j1j2j3(j1, j2)


@_ready_made
def j1j2j3(
    j1: float = 1.0, j2: float = 0.0, j3: float = 0.0, h: float = 0.0, spin: float = 0.5
) -> Model:
    """S·S between the first three neighbours of the square lattice, and −h Sz."""
    j1, j2, j3, h = _reals(j1=j1, j2=j2, j3=j3, h=h)
    stripes = j2 > (0.6 * j1 if j1 > 0 else -0.4 * j1)
    # A field cants the spins out of the plane across it, and leaves only rotations about z.
    order = Spiral((pi, 0) if stripes else (pi, pi), "z" if h else "y")
    rotation = order if stripes or j1 >= 0 else None
    return spin_model({1: j1, 2: j2, 3: j3}, field=h, spin=spin, rotation=rotation)


@_ready_made
def xxz(jxy: float = 1.0, jz: float = 1.0, h: float = 0.0, spin: float = 0.5) -> Model:
    """jxy (Sx Sx + Sy Sy) + jz Sz Sz on the edges of the square lattice, and −h Sz."""
    jxy, jz, h = _reals(jxy=jxy, jz=jz, h=h)
    pattern, rotation = None, None
    if h and jz > abs(jxy):
        pattern = _CHECKERBOARD  # the field makes the up and the down sublattice differ
    elif (jz if abs(jz) > abs(jxy) else jxy) > 0:
        rotation = Spiral((pi, pi), "z" if h else "y")
    return spin_model({1: (jxy, jxy, jz)}, field=h, spin=spin, pattern=pattern, rotation=rotation)


@_ready_made
def transverse_ising(j: float = 1.0, h: float = 1.0) -> Model:
    """−j σz σz on the edges of the square lattice, and −h σx, with the Pauli matrices σ = 2S."""
    j, h = _reals(j=j, h=h)
    rotation = Spiral((pi, pi), "x") if j < 0 else None
    return spin_model({1: (0, 0, -4 * j)}, field=(2 * h, 0, 0), rotation=rotation)


@_ready_made
def aklt() -> Model:
    """Spin 2 on the square lattice: the projector on total spin 4, on each edge."""
    dot = sum(np.kron(s, s) for s in spin_matrices(2)).real
    projector = np.eye(25)
    for value in (-6, -5, -3, 0):  # S·S at total spin 0 to 3; at total spin 4 it is 4
        projector = projector @ (dot - value * np.eye(25)) / (4 - value)
    return Model({((0, 0), (1, 0)): projector, ((0, 0), (0, 1)): projector}, rotation="neel")


@_ready_made
def triangular_j1j2(j1: float = 1.0, j2: float = 0.0, spin: float = 0.5) -> Model:
    """S·S between first and second neighbours of the triangular lattice."""
    j1, j2 = _reals(j1=j1, j2=j2)
    rotation = None
    if j1 > 0:
        rotation = Spiral((0, 2 * pi / sqrt(3)) if j2 > j1 / 8 else (-4 * pi / 3, 0))
    return spin_model({1: j1, 2: j2}, spin=spin, lattice="triangular", rotation=rotation)


@_ready_made
def heisenberg_kitaev(j: float = 1.0, k: float = 0.0, spin: float = 0.5) -> Model:
    """j S·S + k S^γ S^γ on the edges of the honeycomb lattice.

    γ is x on the bond to the east, y on the bond to the south, and z within a tensor.
    """
    j, k = _reals(j=j, k=k)
    exchange = {
        ((0, 0, 1), (1, 0, 0)): (j + k, j, j),
        ((0, 0, 1), (0, 1, 0)): (j, j + k, j),
        ((0, 0, 0), (0, 0, 1)): (j, j, j + k),
    }
    # Stripy and zigzag order alternate from tensor to tensor. Néel order fits into one.
    pattern = _CHECKERBOARD if j * k < 0 and abs(k) > abs(j) / 2 else None
    return spin_model(exchange, spin=spin, lattice="honeycomb", pattern=pattern)


@_ready_made
def shastry_sutherland(j: float = 0.5, jd: float = 1.0) -> Model:
    """Spin ½: j S·S on the edges of a square lattice, and jd S·S on its orthogonal dimers."""
    j, jd = _reals(j=j, jd=jd)
    dimers = {((x, 0, 0), (x, 0, 1)): jd for x in (0, 1)}
    return spin_model({1: j, **dimers}, lattice="shastry-sutherland")


@_ready_made
def hubbard(
    u: float = 8.0,
    t: float = 1.0,
    t2: float = 0.0,
    mu: float | None = None,
    lattice: str = "square",
) -> Model:
    """Electrons that hop with −t to first and −t2 to second neighbours, u n↑ n↓, and −mu n.

    Without `mu` there is one electron for each site. Electrons and holes then have their energies
    counted from u/2, and the ground state's energy has no part from that.
    """
    u, t, t2 = _reals(u=u, t=t, t2=t2)
    level = u / 2 if mu is None else as_real(mu, "mu")
    on_site = {"double": u, "n": -level, "one": level * (mu is None)}
    return _electrons({0: on_site, 1: _hopping(t), 2: _hopping(t2)}, "electrons", mu, lattice)


@_ready_made
def t_j(
    t: float = 1.0,
    j: float = 0.4,
    mu: float | None = None,
    t2: float = 0.0,
    lattice: str = "square",
) -> Model:
    """Electrons that hop as in `hubbard` but never share a site, j (S·S − n n/4), and −mu n.

    Without `mu` there is one electron for each site, and no chemical potential.
    """
    t, j, t2, level = _reals(t=t, j=j, t2=t2, mu=0.0 if mu is None else mu)
    exchange = {"S+ S- + h.c.": j / 2, "Sz Sz": j, "n n": -j / 4}
    return _electrons(
        {0: {"n": -level}, 1: _hopping(t) | exchange, 2: _hopping(t2)}, "t-j", mu, lattice
    )


@_ready_made
def spinless(
    t: float = 1.0,
    v: float = 0.0,
    pairing: float = 0.0,
    mu: float = 0.0,
    t2: float = 0.0,
    lattice: str = "square",
) -> Model:
    """Spinless fermions: −t (c†c + h.c.) − pairing (c†c† + h.c.) + v n n on each bond, and −mu n.

    A bond's first site is the one further west or north. −t2 is the hopping to second neighbours.
    """
    t, v, pairing, mu, t2 = _reals(t=t, v=v, pairing=pairing, mu=mu, t2=t2)
    bond = {"cdag c + h.c.": -t, "cdag cdag + h.c.": -pairing, "n n": v}
    is_wave = v > 0 and 0 < mu < 4 * v and as_lattice(lattice).spin_count == 1
    terms = {0: {"n": -mu}, 1: bond, 2: {"cdag c + h.c.": -t2}}
    return fermion_model(terms, "spinless", lattice, pattern=_CHECKERBOARD if is_wave else None)


def _hopping(t: float) -> dict[str, float]:
    return {f"cdag_{spin} c_{spin} + h.c.": -t for spin in ("up", "down")}


def _electrons(terms: Mapping[int, Any], particles: str, mu: float | None, lattice: str) -> Model:
    """Néel order needs two tensors, unless each holds both sublattices."""
    pattern = _CHECKERBOARD if as_lattice(lattice).spin_count == 1 else None
    return fermion_model(
        terms, particles, lattice, pattern=pattern, filling=1 if mu is None else None
    )


def build(name: str, parameters: Mapping[str, Any]) -> Model:
    """The model that a command line or a run file names."""
    name = known_name(name, MODELS, "model")
    known = list(inspect.signature(MODELS[name]).parameters)
    if parameters and not known:
        raise InputError(f"the model {name} has no parameters")
    return MODELS[name](**recognised(parameters, known, f"{name} parameter"))


def _rebuilt(name: str, rest: Mapping[str, Any], parameters: Mapping[str, Any]) -> Model:
    return build(name, {**rest, **parameters})


def adjustable(model: Model) -> Iterator[tuple[str, float, Model]]:
    """Each coupling of a ready-made model: its name, its value, and the terms that it multiplies.

    The first that is not zero is left out, since it only sets the unit of energy.
    """
    name, parameters = model.recipe if model.recipe and not model.lattice.particles else ("", {})
    zeros = {key: 0.0 for key in parameters if key != "spin"}
    unit = next((key for key in zeros if parameters[key]), None)
    for key in zeros:
        if key != unit:
            alone = MODELS[name](**parameters | zeros | {key: 1.0})
            yield key, as_real(parameters[key], key), alone


def _reals(**parameters: Any) -> list[float]:
    return [as_real(value, name) for name, value in parameters.items()]
