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
# From version 2 of the results on. Each is kept finished, and as a kill would leave it.
RUNS = {
    "rpa": RESULT
    | {
        "spectrum": {"momenta": ["X", "M"], "method": "rpa"}
        | {"operators": ["Sy", {"name": "bond", "probe": "dimer", "step": [1, 0]}]}
        | {"solver": "adaptive"}
    },
    "interpolated": UNFINISHED
    | {"spectrum": {"path": ["G", "X"], "points": 15, "operators": ["Sz"], "interpolate": 0.1}},
    "ladder": {
        "model": {"name": "transverse_ising", "j": 0.1},
        "state": {"D": [1, 2], "chi": 4},
        "contraction": {"chi": 4},
        "spectrum": {"momenta": ["G", "X"], "operators": ["Sz"]},
    },
    "neutron": {
        "model": {"name": "triangular_j1j2"},
        "state": {"D": 2, "chi": 4, "dtype": "real", "max_steps": 25},
        "contraction": {"chi": 4},
        "spectrum": {"path": ["M", [1.0, 0.5]], "points": 2, "operators": ["Sy", "Sx", "Sz"]},
        "neutron": {"length": 5.9, "energy": 1.7, "ion": "Co2+"},
    },
    "large_spin": {
        "model": {"spin": 2.5, "rotation": "neel", "bonds": [{"shell": 1, "exchange": 1}]},
        "state": {"D": 1},
        "spectrum": {"momenta": ["X", [1.0, 0.5]], "operators": ["Sy", "Sx", "Sz"]}
        | {"solver": "adaptive"},
        "neutron": {"length": 4.2, "spin_axes": "random"},
    },
}
# Searches that choose their own order, or their own kind of numbers.
SEARCHES = {
    "guided": (lambda: tn.spin_model({1: 1.0}), {"D": 2, "chi": 4}),
    "triangular": (lambda: tn.models.triangular_j1j2(), {"D": 2, "chi": 4}),
}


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


def layered_state():
    """A spin out of the plane makes its file version 2."""
    lattice = tn.Lattice([(1, 0), (0, 1)], [(0, 0, 0), (0.25, 0, 0.75)], 0.5)
    return tn.IPEPS(np.arange(1.0, 5).reshape(4, 1, 1, 1, 1), lattice=lattice)


def write_all(folder):
    """Write every sample into `folder`, and return the values that go with them."""
    unusual_state().save(folder / "state.h5")
    layered_state().save(folder / "layered.h5")
    return {
        "result": _result(folder),
        "unfinished": _unfinished(folder),
        "searching": _searching(folder),
        "checkpoint": _checkpoint(folder),
        "runs": {name: _run(name, folder) for name in RUNS},
        "searches": {name: _search(name, folder) for name in SEARCHES},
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


def _run(name, folder):
    job = RUNS[name]
    # The ladder is stopped at its second D, and the others after their first momentum.
    count = 4 if name == "ladder" else 2
    with _killed_before("k-*.h5", count, f"{name}-stopped.h5.parts", folder):
        result = tn.run(job, f"{name}-stopped.h5")
    shutil.copy(f"{name}-stopped.h5", folder / f"{name}.h5")
    if name in ("rpa", "interpolated"):
        result.to_csv(folder / f"{name}.csv")
    return {"job": job} | observed(result, job["spectrum"]["operators"][0])


def observed(result, operator):
    """What a user reads from a result, in JSON's types."""
    solved = [s for s, is_solved in zip(result.spectra, result.solved, strict=True) if is_solved]
    goal, ladder, experiment = solved[0].goal, result.ladder, result.experiment
    omega = np.linspace(0, 12, 25)
    numbers = {
        "energy": result.energy,
        "curves": [s.broadened(operator, omega, eta=0.5).tolist() for s in result.spectra],
        "lowest_poles": [s.lowest_pole(operator).energy for s in solved],
    }
    if goal is not None:
        numbers["goal"] = [goal.eta, *goal.window]
    if ladder is not None:
        numbers["ladder"] = [*ladder.D, *ladder.energies, ladder.energy.value]
    if experiment is not None:
        numbers["fwhm"] = experiment.keywords["fwhm"]
        numbers["intensities"] = [float(np.sum(experiment.poles(s).intensities)) for s in solved]
    facts = {"method": solved[0].method, "solved": list(map(bool, result.solved))}
    return facts | {"interpolation_error": result.interpolation_error, "numbers": numbers}


def _search(name, folder):
    model, options = SEARCHES[name]
    stopped = tn.optimize(model(), max_steps=3, checkpoint=folder / f"{name}.h5", **options)
    return {"history": stopped.history, "candidates": [x.energy for x in stopped.candidates]}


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
