"""Excitation spectra and structure factors of two-dimensional quantum magnets, from iPEPS.

Public are the names in `__all__` of this package and of its `models`, `probes`, `plots`, `neutron`
and `files`; for new engines, those of `tnexci.engine` and `tnexci_backends.tape`; and what the API
reference, docs/api.md, lists of the objects that they return. Everything else is internal and may
change, with or without a leading underscore.
"""

from tnexci import files, models, neutron, plots, probes
from tnexci.crystals.cif import load_crystal
from tnexci.crystals.crystal import Crystal
from tnexci.ctm.contract import contract
from tnexci.ctm.environment import Environment
from tnexci.data import example_state
from tnexci.errors import ConvergenceError, InputError, PhysicsWarning
from tnexci.files import load_state
from tnexci.fitting.fit import fit
from tnexci.fitting.result import Fit, load_fit
from tnexci.ground.optimize import GroundState, optimize
from tnexci.ladder.result import Ladder
from tnexci.models.couplings import spin_model
from tnexci.models.fermions import fermion_model
from tnexci.models.file import load_model
from tnexci.models.model import Model
from tnexci.probes.probe import Probe
from tnexci.runs.archive.load import load_result
from tnexci.runs.archive.result import Result
from tnexci.runs.archive.sweep import Sweep
from tnexci.runs.estimate import estimate_run
from tnexci.runs.run import run
from tnexci.runs.scan import scan_D
from tnexci.runs.sweep import sweep
from tnexci.spectra.excitations import effective_matrices, excitations
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.spectra.scan import ChiScan, scan_chi
from tnexci.spectra.static import single_mode, static_structure_factor
from tnexci.spectra.velocity import goldstone_velocity
from tnexci.system.frame import Spiral
from tnexci.system.lattice import Lattice
from tnexci.system.spins import spin_matrices
from tnexci.system.state import IPEPS
from tnexci.waves.spectrum import spin_waves

__version__ = "0.3.0"  # setup.cfg reads it from here

__all__ = [
    "IPEPS",
    "ChiScan",
    "ConvergenceError",
    "Crystal",
    "Environment",
    "Fit",
    "GroundState",
    "InputError",
    "Ladder",
    "Lattice",
    "Model",
    "PhysicsWarning",
    "Probe",
    "Result",
    "Spectrum",
    "Spiral",
    "Sweep",
    "contract",
    "effective_matrices",
    "estimate_run",
    "example_state",
    "excitations",
    "fermion_model",
    "files",
    "fit",
    "goldstone_velocity",
    "load_crystal",
    "load_fit",
    "load_model",
    "load_result",
    "load_state",
    "models",
    "neutron",
    "optimize",
    "plots",
    "probes",
    "run",
    "scan_D",
    "scan_chi",
    "single_mode",
    "spin_matrices",
    "spin_model",
    "spin_waves",
    "static_structure_factor",
    "sweep",
]
