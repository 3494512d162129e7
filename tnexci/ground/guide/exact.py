"""A product state that is an eigenstate needs no search at a large D, which would only find noise.

Whatever pair of excitations lowers its energy at first needs one more bond state, so a search at
D = 2 tells whether it is a minimum.
"""

from dataclasses import replace

import numpy as np

from tnexci.bonds.measure import measured
from tnexci.ctm.contract import contract
from tnexci.ground.guide.candidates import eligible_orders
from tnexci.ground.idle import filled, is_eigenstate
from tnexci.ground.options import SearchOptions, default_chi
from tnexci.ground.space import with_tensors
from tnexci.ground.start import Start
from tnexci.models.model import Model
from tnexci.system.state import IPEPS

_WHOLE = 0.99  # of a tensor's norm, for the rest to be only a filling


def probe_for(model: Model, options: SearchOptions, start: Start) -> SearchOptions | None:
    """The options of that search at D = 2, if a larger one would set out from such a state."""
    if options.D <= 2 or model.lattice.particles:
        return None
    if options.start is not None:
        core = _exact_core(options.start, model)
    elif options.compares_orders(model):
        core = _exact_core(eligible_orders(model, options)[0].state, model)
    else:
        cores = start.space.tensors(start.vector)[:, :, :1, :1, :1, :1]
        core = _exact_core(with_tensors(start.space.template, list(cores)), model)
    if core is None:
        return None
    charges = None if options.charges is None else options.charges[:2]
    chi = min(options.chi, default_chi(2))
    return replace(options, D=2, chi=chi, charges=charges, start=options.start and core)


def widened(state: IPEPS, bond: int, model: Model) -> IPEPS | None:
    """What the probe found, with bonds of this size, if it is still such a state."""
    if (core := _exact_core(state, model)) is None:
        return None
    padding = [(0, 0), *[(0, bond - 1)] * 4]
    bare = with_tensors(core, [np.pad(tensor, padding) for tensor in core.tensors])
    return filled(measured(contract(bare, 1).fixed_point), model) or bare


def _exact_core(state: IPEPS, model: Model) -> IPEPS | None:
    cores = [tensor[:, :1, :1, :1, :1] for tensor in state.tensors]
    pairs = zip(cores, state.tensors, strict=True)
    if any(np.linalg.norm(core) < _WHOLE * np.linalg.norm(tensor) for core, tensor in pairs):
        return None
    core = with_tensors(state, cores)
    return core if is_eigenstate(measured(contract(core, 1).fixed_point), model) else None
