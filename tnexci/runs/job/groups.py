"""Which momenta are one calculation, because a symmetry relates them."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from tnexci.ctm.contract import rotation_period
from tnexci.ctm.environment import Environment
from tnexci.ctm.graph import Layout
from tnexci.ctm.iteration import open_boundary
from tnexci.engine import get_engine
from tnexci.spectra.matrices.effective import Problem
from tnexci.spectra.solvers import plan
from tnexci.spectra.symmetry.detection import detect
from tnexci.spectra.symmetry.equivalent import representative
from tnexci.support.checks import Vector
from tnexci.support.hdf5 import digest
from tnexci.system.model import Model
from tnexci.system.state import IPEPS

Group = tuple[Vector, ...]


def momentum_name(k: Vector) -> str:
    """What a momentum is stored under, however it was written or rounded."""
    return digest(k, decimals=11)[:16]


def grouped(
    env: Environment, model: Model, options: Mapping[str, Any], momenta: Iterable[Vector]
) -> list[Group]:
    """Each distinct momentum once. After the first of a group, the others need no solve."""
    distinct = {momentum_name(k): k for k in momenta}.values()
    if not options["symmetry"]:
        return [(k,) for k in distinct]
    problem, symmetries = Problem(env, model, 1e-6), detect(env, model)
    groups: dict[Hashable, list[Vector]] = {}
    for k in distinct:
        channels = plan.channels(problem, k, options["operators"])
        names = sorted(repr(representative(problem, symmetries, *each).name) for each in channels)
        groups.setdefault(digest(*names), []).append(k)
    return [tuple(group) for group in groups.values()]


def stand_in(state: IPEPS, chi: int) -> Environment:
    """The open boundary, posing as an environment of this χ: enough for symmetries and sizes."""
    engine, layout = get_engine("numpy"), Layout(state.cell, rotation_period(state))
    values = open_boundary(engine, layout, state.site_tensors)
    return Environment(
        state, engine, layout, values, chi=chi, steps=0, residual=0.0, truncation_error=0.0
    )
