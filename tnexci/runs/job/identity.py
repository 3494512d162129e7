"""What must not change between a run and its continuation."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from tnexci.runs.job.description import Job, plain
from tnexci.support.hdf5 import digest
from tnexci.system.lattice import Lattice
from tnexci.system.model import Model
from tnexci.system.state import IPEPS

_DECIMALS = 11
_HASHED = {"model": "model", "state": "state", "tensors": "state"}


def identify(job: Job) -> dict[str, Any]:
    """Hashes of the model and the state, and each option as `section.key`."""
    state, search = job.ground.state, job.ground.search
    identity = {"model": _model_digest(job.model), "state": state_digest(state)}
    if search is not None:
        start = search["start"]
        identity["state"] = digest(*_frame(state), decimals=_DECIMALS)
        search = {key: x for key, x in search.items() if key not in ("rotation", "pattern")}
        search["start"] = start and state_digest(start)
    operators = job.spectrum["operators"]
    named = operators and [
        op if isinstance(op, str) else f"matrix {digest(op, decimals=_DECIMALS)}"
        for op in operators
    ]
    sections = {
        "state": search or {},
        "contraction": job.contraction,
        "spectrum": job.spectrum | {"operators": named},
    }
    options = {f"{name}.{key}": x for name, table in sections.items() for key, x in table.items()}
    return identity | plain(options)


def up_to(identity: Mapping[str, Any], stage: str) -> dict[str, Any]:
    """The part that the "state", the "environment" or the "spectra" depend on."""
    later = {"state": ("contraction.", "spectrum."), "environment": ("spectrum.",), "spectra": ()}
    return {key: value for key, value in identity.items() if not key.startswith(later[stage])}


def difference(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    """In words, the first thing in which the two disagree."""
    for key, value in stored.items():
        if wanted.get(key, value) != value:
            if key in _HASHED:
                return f"another {_HASHED[key]}"
            section, _, name = key.partition(".")
            old, new = ("the default" if x is None else x for x in (value, wanted[key]))
            return f"{name} = {old} in [{section}], not {new}"
    return None


def state_digest(state: IPEPS) -> str:
    return digest(*_frame(state), *state.site_tensors, decimals=_DECIMALS)


def _frame(state: IPEPS) -> list[Any]:
    spiral = state.rotation
    rotation = [] if spiral is None else [spiral.axis, spiral.q]
    return [state.cell.pattern, *rotation, *_geometry(state.lattice, state.physical_dim)]


def _geometry(lattice: Lattice, d: int) -> list[Any]:
    return [lattice.vectors, lattice.positions, lattice.spin_dims(d), lattice.pattern or ()]


def _model_digest(model: Model) -> str:
    parts = [np.log(model.scale), model._cell.pattern, [len(site) for site in model._terms]]
    parts += [x for site in model._terms for t in site for x in (t.offsets, t.matrix / model.scale)]
    return digest(*parts, *_geometry(model.lattice, model.physical_dim), decimals=_DECIMALS)
