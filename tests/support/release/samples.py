"""A small file of each format, written through the public interface, and the jobs behind them."""

import contextlib
import os
import shutil
from pathlib import Path
from unittest import mock

import h5py
import numpy as np

import tnexci as tn

RESULT = {
    "model": {"name": "j1j2"},
    "state": {"example": 2},
    "contraction": {"chi": 6},
    "spectrum": {"path": ["X", "S"], "points": 2, "operators": ["Sy"]}
    | {"solver": "adaptive", "sector": 1},
}
# Saved columns are filed under a hash of exact bytes, so this job leaves no rounding to a BLAS: it
# has no rotation, and its couplings, its momenta and its tensor are short binary fractions.
UNFINISHED = {
    "model": {"name": "transverse_ising", "h": 2.5},
    "state": {"file": "ising.h5"},
    "contraction": {"chi": 4},
    "spectrum": {"momenta": [[0.5, 0.5], [0.75, 0.25], [1.0, 0.0]], "solver": "full"}
    | {"solve_tolerance": 1e-8},
}
SEARCHING = {
    "model": {"name": "j1j2"},
    "state": {"D": 2, "chi": 8, "tolerance": 1e-4},
    "contraction": {"chi": 8},
    "spectrum": {"momenta": ["X"], "operators": ["Sy"]},
}
OPTIMISING = {"D": 2, "chi": 8, "symmetry": ["c4v", "u1"], "tolerance": 1e-4}


def unusual_state():
    """It uses every part of the format."""
    numbers = np.arange(1.0, 25)
    lattice = tn.Lattice(
        [(2, 0), (0.5, 1)],
        [[(0, 0), (0.5, 0)], [(0, 0), (0, 0.5)]],
        0.5,
        points={"Σ": (1, 2)},
        pattern=[[0, 1]],
        name="dimers",
    )
    tensors = [numbers.reshape(4, 1, 2, 1, 3), (1 - 2j) * numbers.reshape(4, 1, 3, 1, 2)]
    return tn.IPEPS(tensors, [[0, 1]], tn.Spiral((0.25, -1.5), "z"), lattice)


def write_all(folder):
    """Write every sample into `folder`, and return the values that go with them."""
    unusual_state().save(folder / "state.h5")
    return {
        "result": _result(folder),
        "unfinished": _unfinished(folder),
        "searching": _searching(folder),
        "checkpoint": _checkpoint(folder),
    }


def _result(folder):
    result = tn.run(RESULT, folder / "result.h5")
    result.to_csv(folder / "poles.csv")
    return _values(RESULT, result, "Sy")


def _unfinished(folder):
    """One momentum is done, all the columns of the second are saved, and the third is to come."""
    model = tn.models.transverse_ising(h=UNFINISHED["model"]["h"])
    (tensor,) = tn.optimize(model, 2, 8, pattern=[[0]], symmetry="c4v").state.tensors
    tn.IPEPS(np.round(tensor / abs(tensor).max() * 2**16)).save("ising.h5")
    shutil.copy("ising.h5", folder)
    with _killed_before("k-*.h5", 2, "unfinished.h5.parts", folder):
        return _values(UNFINISHED, tn.run(UNFINISHED, "unfinished.h5"), "Sz")


def _searching(folder):
    with _killed_before("search.h5", 9, "searching.h5.parts", folder):
        values = _values(SEARCHING, tn.run(SEARCHING, "searching.h5"), "Sy")
    with h5py.File(folder / "searching.h5.parts" / "search.h5") as file:
        return values | {"saved_energy": file["search/history"][-1, 0]}


def _checkpoint(folder):
    model, path = tn.models.j1j2(), folder / "checkpoint.h5"
    stopped = tn.optimize(model, max_steps=3, checkpoint=path, **OPTIMISING)
    whole = tn.optimize(model, **OPTIMISING)
    assert whole.converged and len(whole.history) > 3
    return {"options": OPTIMISING, "history": stopped.history, "energy": whole.energy}


def _values(job, result, operator):
    spectra = [
        {"k": s.k, "energies": s.energies.tolist(), "weights": s.weights(operator).tolist()}
        for s in result.spectra
    ]
    return {"job": job, "operator": operator, "energy": result.energy, "spectra": spectra}


@contextlib.contextmanager
def _killed_before(pattern, count, parts, folder):
    """Copy what a kill would leave, just before such a file is put in place for the nth time."""
    replace, seen = os.replace, []

    def watched(source, target):
        if Path(target).match(pattern):
            seen.append(target)
            if len(seen) == count:
                shutil.copytree(parts, folder / parts, ignore=shutil.ignore_patterns(".*", "lock"))
        replace(source, target)

    with mock.patch.object(os, "replace", watched):
        yield
    assert len(seen) >= count, f"{pattern} was written only {len(seen)} times"
