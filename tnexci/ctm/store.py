"""An environment in an HDF5 group, laid out in docs/results.md."""

import h5py

from tnexci.ctm.contract import engine_for
from tnexci.ctm.convergence.balance import Balanced
from tnexci.ctm.convergence.remedies import Remedy
from tnexci.ctm.environment import Environment
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.graph import Key, Layout
from tnexci.engine import Engine, get_engine
from tnexci.errors import InputError
from tnexci.support.hdf5 import member, read_array, read_texts, write_array, write_texts
from tnexci.system.state import IPEPS
from tnexci.system.state_file import read_state, write_state
from tnexci.tensor.blocked.engine import charges_of
from tnexci.tensor.blocked.strands import as_table, from_table
from tnexci.tensor.host import neutral

_FIGURES = ("chi", "steps", "residual", "truncation_error")
_LIMIT = 2**30  # elements in one tensor


def write_environment(group: h5py.Group, env: Environment) -> None:
    """Write into an empty group. The state is the caller's to store."""
    group.attrs.update({name: getattr(env, name) for name in _FIGURES})
    fixed = env.fixed_point
    group.attrs["period"] = fixed.layout.period
    group.attrs["correlation_length"] = env.correlation_length()
    write_texts(group, "remedies", env.remedies)
    for (kind, direction, site), x in fixed.values.items():
        write_array(group, f"tensors/{kind}/{direction},{site}", fixed.engine.to_numpy(x))
        if env.blocks:
            write_array(group, f"charges/{kind}/{direction},{site}", as_table(x.shape))
    if env.gauge is not None:  # another machine or version would balance the state differently
        write_state(env.gauge.state, group.create_group("gauge/state"))
        for site, legs in enumerate(env.gauge.legs):
            for direction, matrix in enumerate(legs):
                write_array(group, f"gauge/legs/{direction},{site}", matrix)


def read_environment(group: h5py.Group, state: IPEPS, engine: Engine | None = None) -> Environment:
    """What `write_environment` wrote for this state, on any engine; by default NumPy."""
    engine, tensors = engine or get_engine("numpy"), member(group, "tensors")
    if (period := int(group.attrs["period"])) not in (1, 2, 4):
        raise InputError(f"{group.name} repeats after {period} quarter turns")
    layout = Layout(state.cell, period)

    figures = {name: group.attrs[name].item() for name in _FIGURES}
    figures["length"], gauge = float(group.attrs["correlation_length"]), None
    remedies = tuple(x for x in map(Remedy, read_texts(group, "remedies")) if x != Remedy.BALANCED)
    if "gauge" in group:
        legs = [
            [read_array(member(group, f"gauge/legs/{i},{site}", h5py.Dataset)) for i in range(4)]
            for site in range(state.cell.size)
        ]
        gauge = Balanced(IPEPS(*read_state(member(group, "gauge/state"))), legs)
    inner = state if gauge is None else gauge.state
    engine = engine_for(inner, 1, engine, "charges" in group)

    def read(key: Key) -> object:
        name = f"{key.kind}/{key.direction},{key.site}"
        array = read_array(member(tensors, name, h5py.Dataset), "fc", _LIMIT)
        if (grading := charges_of(engine)) is None:
            return engine.asarray(array)
        table = read_array(member(group, f"charges/{name}", h5py.Dataset), "iu")
        return neutral(engine, array, from_table(grading.group, table))

    with engine.scope():
        values = {key: read(key) for key in layout.keys(*tensors)}
    fixed = FixedPoint(inner, engine, layout, values, remedies=remedies, **figures)
    return Environment(state, fixed, gauge)
