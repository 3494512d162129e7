"""What a script sees of tnexci, observed through the public interface alone.

The same code observes a release, when its record is made, and today's code in the tests.
"""

import argparse
import contextlib
import csv
import importlib
import inspect
import io
import json
import runpy
import shlex
import sys
from unittest import mock

import numpy as np

import tnexci as tn

RUN_FILE = """
[model]
name = "j1j2"
[state]
example = 2
[contraction]
chi = 4
[spectrum]
path = ["X", "S"]
points = 2
operators = ["Sy"]
"""
MODEL_FILE = """
[model]
spin = 1
single_ion = 0.2
ring = 0.1
bonds = [{ shell = 1, exchange = 1 }, { step = [1, 0], dm = 0.1 }]
"""
# In this order, since some read what an earlier one wrote.
COMMAND_LINES = [
    "energy --chi 4",
    "structure-factor --chi 4 --k X --operator Sy",
    "sma --chi 4 --k X",
    "spectrum --chi 4 --path X,S --points 2 --operator Sy --plot spectrum.svg",
    "scan --chi 3,4 --k X --plot scan.svg",
    "optimize -D 2 --chi 4 --symmetry c4v --tolerance 1e-2 --output state.h5",
    "run job.toml --dry-run",
    "run job.toml --output result.h5 --plot run.svg --csv run.csv",
    "plot result.h5 --output plot.svg",
    "export result.h5 poles.csv",
    "convert state.h5 state.json --bare",
    "inspect state.h5",
    "inspect state.json",
    "backends --backend numpy",
    "compare --chi 4 --k X --backend numpy --repeats 1",
    "spectrum --chi 4 --k X --operator Sy --method rpa",
    "spectrum --chi 4 --k G --probe B1g=raman:1,1:1,-1",
    "velocity --chi 8 --k M",
    "ladder --model transverse_ising --set j=0.1 -D 1,2 --chi 4 --k G --operator Sz --plot D.svg",
    "optimize -D 1 --pattern auto --output product.h5",
    "inspect model.toml --plot bonds.svg",
]
_SOLVING = {
    **{"solver": "adaptive", "tolerance": 0.1, "eta": 0.2, "window": [0, 5], "min_columns": 2},
    **{"symmetry": False, "solve_tolerance": 1e-6, "scheme": "frozen", "phases": "cell"},
}
_RAMAN = {"name": "B1g", "probe": "raman", "incoming": [1, 1], "outgoing": [1, -1]}
_ISING = {"name": "Ising", "bonds": [{"shell": 1, "exchange": [0, 0, 1]}]}
# Together they use every key of a run file. They read the files that the commands wrote.
JOBS = [
    {
        "model": {"name": "j1j2", "j1": 2, "j2": "1/3"},
        "state": {"example": 2, "rotation": "neel"},
        "contraction": {"chi": "auto", "chi_tolerance": 1e-3, "tolerance": 1e-8, "max_steps": 99},
        "spectrum": {"momenta": ["X", [0.3, 0.1]], "labels": ["a", "b"], "operators": ["Sy"]}
        | {"sector": 1},
    },
    {
        "model": {"name": "j1j2"},
        "state": {"file": "tensor.npy", "legs": "pnesw", "lattice": "square", "unfold": True}
        | {"rotation": "neel", "pattern": "0"},
        "contraction": {"chi": 4, "backend": "numpy", "device": "cpu", "memory": 1},
        "spectrum": {"path": ["X", "S"], "points": 3, "operators": ["Sy"]} | _SOLVING,
    },
    {
        "model": {"name": "j1j2"},
        "state": {"D": 2, "chi": 4, "symmetry": ["c4v", "u1"], "charges": [0, 1], "seed": 1}
        | {"dtype": "real", "tolerance": 1e-4, "max_steps": 9},
        "spectrum": {"grid": [2, 2]},
    },
    {
        "model": {"name": "j1j2"},
        "state": {"D": 2, "start": "state.h5"},
        "spectrum": {"momenta": ["X"], "scheme": "svd", "svd_gauge": 1e-2},
        "contraction": {"backend": "torch"},
    },
    {
        "model": {"name": "j1j2"},
        "state": {"D": [2, 3], "chi": [4, 6], "symmetry": "c4v"},
        "contraction": {"chi": [4, 6]},
        "spectrum": {"path": "X,S", "points": 9, "interpolate": 0.1, "method": "rpa"}
        | {"operators": ["Sy", _RAMAN, {"probe": "dimer", "step": [1, 0]}, _ISING]},
    },
    {
        "model": {"lattice": "square", "spin": 0.5, "rotation": "neel", "pattern": [[0]]}
        | {"bonds": [{"shell": 1, "exchange": 1}], "ring": 0.1, "single_ion": 0.1},
        "state": {"example": 2},
        "spectrum": {"grid": 2},
        "neutron": {"length": 3.8, "energy": 2, "fwhm": 0.5, "ion": "Cu2+", "g": 2.1}
        | {"orbital": 0.1, "spin_axes": "random", "domains": 2, "qz": 0.3, "q_fwhm": 0.1},
    },
    {
        "model": {"bonds": [{"shell": 1, "exchange": -1}], "cell": [[0]]}
        | {"field": 0.1, "tesla": 1, "g": 2},
        "state": {"D": 1},
        "spectrum": {"momenta": ["X"]},
    },
]


def resolve(name):
    module, _, last = name.rpartition(".")
    return getattr(importlib.import_module(module), last)


def parameters(function):
    """Each parameter's kind and default, in order. A required one has no default."""
    return {
        name: {"kind": p.kind.name} | ({} if p.default is p.empty else {"default": repr(p.default)})
        for name, p in inspect.signature(function).parameters.items()
    }


def specimens():
    """One object of every public class, by its name in the API reference."""
    from tnexci.engine import get_engine

    model, state, result = tn.models.j1j2(), tn.example_state(), tn.load_result("result.h5")
    env, engine = tn.contract(state, 4), get_engine("numpy")
    spectrum = tn.excitations(env, model, "X", ["Sx", "Sy", "Sz"], "adaptive")
    ground = tn.optimize(model, 2, 4, symmetry="c4v", max_steps=1)
    experiment = tn.neutron.Experiment(length=3.0, energy=1.0)
    ladder = tn.scan_D(tn.models.transverse_ising(j=0.1), [1, 2], chi=4)
    return {
        "tnexci.ChiScan": tn.scan_chi(state, model, [3, 4], "X", "Sy"),
        "tnexci.ConvergenceError": tn.ConvergenceError("message"),
        "tnexci.Environment": env,
        "tnexci.GroundState": ground,
        "tnexci.InputError": tn.InputError("message"),
        "tnexci.IPEPS": state,
        "tnexci.Ladder": ladder,
        "tnexci.Lattice": state.lattice,
        "tnexci.Model": model,
        "tnexci.PhysicsWarning": tn.PhysicsWarning("message"),
        "tnexci.Probe": tn.probes.raman(model, (1, 1), (1, -1)),
        "tnexci.Result": result,
        "tnexci.Spectrum": spectrum,
        "tnexci.Spiral": state.rotation,
        "tnexci.neutron.Experiment": experiment,
        "tnexci.neutron.Peaks": experiment.bragg(env, 2.0),
        "tnexci.neutron.Poles": experiment.poles(spectrum),
        "tnexci.engine.Engine": engine,
        "tnexci.engine.LinearMap": engine.linearize(_doubled, (np.ones(1),), (0,)),
        "tnexci_backends.tape.TapeEngine": engine,
        "BestValue": ladder.energy,
        "Candidate": tn.optimize(model, 1, pattern="auto").candidates[0],
        "Cell": state.cell,
        "EffectiveMatrices": tn.effective_matrices(env, model, "X", solve_tolerance=1e-3),
        "Estimate": tn.estimate_run("job.toml"),
        "Goal": spectrum.goal,
        "MomentumPath": result.momenta,
        "Pole": spectrum.lowest_pole("Sy"),
        "Report": spectrum.report,
        "SingleMode": tn.single_mode(env, model, "X", "Sy"),
        "Step": ground.history[0],
    }


def _doubled(x):
    return (x + x,)


def command(*words):
    """The exit status and standard output of `python -m tnexci`, run in this process."""
    output, status = io.StringIO(), 0
    with mock.patch.object(sys, "argv", ["tnexci", *words]), contextlib.redirect_stdout(output):
        try:
            runpy.run_module("tnexci", run_name="__main__")
        except SystemExit as stop:
            status = stop.code or 0
    return status, output.getvalue()


def flags(*words):
    """How a command takes each flag, and each positional argument by its place."""
    with mock.patch.object(argparse.ArgumentParser, "print_help", autospec=True) as print_help:
        command(*words, "--help")
    actions = print_help.call_args.args[0]._actions
    places = iter(range(len(actions)))
    return {
        name: {
            "takes_value": action.nargs != 0,
            "required": action.required,
            "repeatable": isinstance(action, argparse._AppendAction),
        }
        for action in actions
        for name in action.option_strings or [f"argument {next(places) + 1}"]
    }


def write_inputs(folder):
    (folder / "job.toml").write_text(RUN_FILE)
    (folder / "model.toml").write_text(MODEL_FILE)
    np.save(folder / "tensor.npy", tn.example_state().tensors[0])


def json_keys(line):
    """Run a command in the current folder. The keys read like `spectra[].report.chi`."""
    status, output = command(*shlex.split(line), "--json", "--quiet")
    assert status == 0, f"tnexci {line} ended with status {status}"
    return sorted(set(_paths(json.loads(output), "")))


def _paths(value, path):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}".lstrip(".")
            yield from _paths(item, f"{path}.{key}")
    elif isinstance(value, list):
        for item in value:
            yield from _paths(item, f"{path}[]")


def read_csv(path):
    with open(path, encoding="utf-8", newline="") as stream:
        return list(csv.DictReader(stream))
