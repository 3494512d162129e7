"""A histogram that Mantid's SaveMD wrote, as a table of its bins' centres."""

import re

import h5py
import numpy as np

from tnexci.errors import InputError
from tnexci.files.contents import unless_damaged
from tnexci.fitting.data.text import Table
from tnexci.support.hdf5 import member, open_file, read_array, read_label, read_small
from tnexci.support.writing import FileName

_ROOT = "MDHistoWorkspace"
_BY_EVENTS = 2  # of Mantid's normalisations: the signal is a sum, and its mean is meant


def read_mantid(path: FileName) -> Table:
    with unless_damaged("HDF5"), open_file(path) as file:
        if _ROOT not in file:
            raise InputError(
                f"this HDF5 file has no {_ROOT}; bin the data in Mantid, and write them with SaveMD"
            )
        group = member(file, f"{_ROOT}/data")
        signal, variance, mask = (
            read_array(member(group, name, h5py.Dataset), "biuf").T
            for name in ("signal", "errors_squared", "mask")
        )
        key = f"{_ROOT}/visual_normalization"
        if key in file and _BY_EVENTS in np.ravel(read_small(file, key)):
            counts = read_array(member(group, "num_events", h5py.Dataset)).T
            if counts.shape != signal.shape:
                raise InputError("the signal and its numbers of events do not agree")
            counts = np.where(counts > 0, counts, np.nan)
            signal, variance = signal / counts, variance / counts**2
        listed = member(group, "signal", h5py.Dataset).attrs.get("axes", b"")
        keys = (listed.decode() if isinstance(listed, bytes) else listed).split(":")[::-1]
        keys = (
            keys
            if len(keys) == signal.ndim and all(keys)
            else [f"D{n}" for n in range(signal.ndim)]
        )
        axes = [member(group, key, h5py.Dataset) for key in keys]
        names = [read_label(axis, "long_name") for axis in axes]
        units = [read_label(x, "units") if "units" in x.attrs else "" for x in axes]
        edges = [read_array(axis) for axis in axes]
    if not signal.shape == variance.shape == mask.shape == tuple(len(x) - 1 for x in edges):
        raise InputError("the signal, its errors, its mask and the edges of its bins do not agree")
    centres = np.meshgrid(*((x[1:] + x[:-1]) / 2 for x in edges), indexing="ij")
    along = {name: x.ravel() for name, x in zip(names, centres, strict=True)}
    if "DeltaE" not in along:
        raise InputError(f"none of its axes is the energy transfer DeltaE: {', '.join(names)}")
    if (unit := units[names.index("DeltaE")]).lower() not in ("", "mev", "deltae"):
        raise InputError(f"DeltaE is in {unit!r}; convert it to meV")
    columns = {"energy": along.pop("DeltaE")}
    if list(along) == ["|Q|"]:
        columns["Q"] = along["|Q|"]
    else:
        directions = np.reshape([_direction(name) for name in along], (-1, 3))
        if len(directions) != 3 or np.linalg.matrix_rank(directions) < 3:
            raise InputError("it needs |Q|, or three independent axes in (H, K, L) of any width")
        columns |= dict(zip("hkl", directions.T @ list(along.values()), strict=True))
    is_empty = (mask != 0) | ~np.isfinite(signal) | ~np.isfinite(variance) | (variance < 0)
    columns["signal"] = np.where(is_empty, np.nan, signal).ravel()
    columns["error"] = np.sqrt(np.where(is_empty, np.nan, variance)).ravel()
    values = list(columns.values())
    return Table(list(columns), values.__getitem__, [f"bin {n}" for n in range(signal.size)])


def _direction(name: str) -> list[float]:
    """The direction in (H, K, L) of an axis named like "[-0.5K,K,0]"."""
    pattern = r"0|([-+]?)(\d+\.?\d*|\.\d+)?([^\W\d_]+)"
    parts = [re.fullmatch(pattern, x.strip()) for x in name.strip("[] ").split(",")]
    if len(parts) != 3 or not all(parts) or len({x[3] for x in parts if x and x[3]}) != 1:
        raise InputError(f"the axis {name!r} names no direction in (H, K, L), as [H,-H,0] does")
    return [float(x[1] + (x[2] or "1")) if x[3] else 0.0 for x in parts if x]
