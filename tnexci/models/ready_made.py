"""Ready-made Hamiltonians. Each suggests to the optimiser the order that it is expected to have."""

import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from math import pi, sqrt
from typing import Any, ParamSpec

import numpy as np

from tnexci.errors import InputError
from tnexci.models.couplings import spin_model
from tnexci.models.model import Model
from tnexci.support.checks import as_real, known_name, recognised
from tnexci.system.frame import Spiral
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
        model.parametrise(functools.partial(build, factory.__name__), given.arguments)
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


def build(name: str, parameters: Mapping[str, Any]) -> Model:
    """The model that a command line or a run file names."""
    name = known_name(name, MODELS, "model")
    known = list(inspect.signature(MODELS[name]).parameters)
    if parameters and not known:
        raise InputError(f"the model {name} has no parameters")
    return MODELS[name](**recognised(parameters, known, f"{name} parameter"))


def adjustable(model: Model) -> Iterator[tuple[str, float, Model]]:
    """Each coupling of a ready-made model: its name, its value, and the terms that it multiplies.

    The first that is not zero is left out, since it only sets the unit of energy.
    """
    name, parameters = model.recipe or ("", {})
    zeros = {key: 0.0 for key in parameters if key != "spin"}
    unit = next((key for key in zeros if parameters[key]), None)
    for key in zeros:
        if key != unit:
            alone = MODELS[name](**parameters | zeros | {key: 1.0})
            yield key, as_real(parameters[key], key), alone


def _reals(**parameters: Any) -> list[float]:
    return [as_real(value, name) for name, value in parameters.items()]
