"""A model in an HDF5 group. The choice of its layer is kept too, which might change in time."""

import json
from typing import Any

import h5py
import numpy as np

from tnexci.crystals.crystal import Crystal
from tnexci.models.bulk.layer import Layer
from tnexci.models.bulk.magnet import Interactions, Magnet
from tnexci.models.bulk.model import BulkModel
from tnexci.models.bulk.network import Network
from tnexci.models.fermions import with_filling
from tnexci.models.model import Model
from tnexci.support.hdf5 import member, read_array, read_small, read_texts, write_array, write_texts
from tnexci.system import state_file
from tnexci.system.cell import Cell


def write_model(group: h5py.Group, model: Model) -> None:
    write_arrays(group, order=model.order, filling=model.filling)
    if model.crystal is None:
        state_file.write_lattice(model.lattice, group.create_group("lattice"))
        pattern = model.cell.pattern if model.cell.size > 1 else model.pattern
        write_arrays(group, pattern=pattern)
        state_file.write_rotation(model.rotation, group)
    else:
        write_texts(group, "crystal", [json.dumps(model.crystal.as_table())])
    if not isinstance(model, BulkModel):
        for site, terms in enumerate(model.terms):
            for number, (sites, matrix) in enumerate(terms):
                write_arrays(
                    group.require_group(f"terms/{site}/{number}"), sites=sites, matrix=matrix
                )
            group.require_group(f"terms/{site}")
        return
    _write_magnet(group.create_group("magnet"), model.magnet)
    write_arrays(group, g=model.g, dims=None if model.crystal else model.dims)
    write_arrays(group.create_group("wishes"), **model.wishes)
    if layer := vars(model).get("layer"):
        inside = group.create_group("layer")
        write_model(inside.create_group("inner"), layer.inner)
        _write_magnet(inside.create_group("whole"), layer.whole)
        write_arrays(inside, is_inside=layer.is_inside, numbers=layer.numbers, axes=layer.axes)
        write_arrays(inside.create_group("network"), **layer.network._asdict())


def read_model(group: h5py.Group) -> Model:
    order = tuple(read_small(group, "order")) if "order" in group else None
    parts: dict[str, Any] = {}
    if "crystal" in group:
        parts["crystal"] = Crystal(**json.loads(read_texts(group, "crystal")[0]))
    else:
        parts["lattice"] = state_file.read_lattice(member(group, "lattice"))
        parts["pattern"] = read_small(group, "pattern") if "pattern" in group else None
        parts["rotation"] = state_file.read_rotation(group)
    if "magnet" not in group:
        tables = [
            {
                tuple(map(tuple, x["sites"].tolist())): x["matrix"]
                for x in map(read_arrays, each(site))
            }
            for site in each(member(group, "terms"))
        ]
        vars(model := Model(tables, **parts))["order"] = order
        return with_filling(model, read_small(group, "filling")[0] if "filling" in group else None)
    arrays = read_arrays(group, "g", "dims")
    if "dims" in arrays:
        parts |= {
            "physical_dim": int(arrays["dims"].prod()),
            "cell": Cell(parts["pattern"] or [[0]]),
        }
    if "layer" in group:
        inside = member(group, "layer")
        parts["layer"] = layer = Layer(
            inner=read_model(member(inside, "inner")),
            whole=_read_magnet(member(inside, "whole")),
            network=Network(**read_arrays(member(inside, "network"))),
            **read_arrays(inside, "is_inside", "numbers", "axes"),
        )
        parts |= {"cell": layer.inner.cell}
    wishes = {
        key: x if x.size > 1 else x.item()
        for key, x in read_arrays(member(group, "wishes")).items()
    }
    magnet = _read_magnet(member(group, "magnet"))
    return BulkModel(magnet, g=arrays.get("g"), order=order, wishes=wishes, **parts)


def _write_magnet(group: h5py.Group, magnet: Magnet) -> None:
    names = "vectors", "places", "dims", "kinds", "rank", "g"
    write_arrays(group, **{name: getattr(magnet, name) for name in names})
    write_arrays(group.create_group("single"), **{str(n): x for n, x in enumerate(magnet.single)})
    listed = group.create_group("interactions")
    for number, interactions in enumerate(magnet.interactions):
        write_arrays(listed.create_group(str(number)), **interactions._asdict())


def _read_magnet(group: h5py.Group) -> Magnet:
    arrays: dict[str, Any] = read_arrays(group, "vectors", "places", "kinds", "g")
    single = read_arrays(member(group, "single"))
    return Magnet(
        dims=tuple(read_small(group, "dims")),
        rank=read_small(group, "rank")[0],
        single=tuple(single[str(n)] for n in range(len(single))),
        interactions=tuple(
            Interactions(**read_arrays(x)) for x in each(member(group, "interactions"))
        ),
        **arrays,
    )


def each(group: h5py.Group) -> list[h5py.Group]:
    """Its numbered groups."""
    return [member(group, str(number)) for number in range(len(group))]


def write_arrays(group: h5py.Group, **arrays: Any) -> None:
    """With None left out."""
    for name, values in arrays.items():
        if values is not None:
            write_array(group, name, np.atleast_1d(values))


def read_arrays(group: h5py.Group, *names: str) -> dict[str, np.ndarray]:
    """Those of these datasets that are there; by default all."""
    datasets = {name: member(group, name, h5py.Dataset) for name in names or group if name in group}
    return {
        name: read_array(x, "biufc") if x.size else np.zeros(x.shape, x.dtype)
        for name, x in datasets.items()
    }
