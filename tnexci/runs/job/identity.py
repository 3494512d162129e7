"""What must not change between a run and its continuation."""

import math
from collections.abc import Mapping
from typing import Any

from tnexci.models.fingerprint import DECIMALS, digest, of_model, of_state
from tnexci.models.model import Model
from tnexci.probes.probe import Probe, fingerprint
from tnexci.runs.job.description import Job
from tnexci.runs.job.tables import SEARCHING, plain
from tnexci.spectra.matrices.operators import Operator
from tnexci.spectra.methods import Method
from tnexci.support.checks import positive_number

_HASHED = {"model": "model", "state": "state", "tensors": "state"}
_ENERGY_SCALE = "model.energy_scale"  # which a job takes from the run that it continues
_STEPS = "state.max_steps"  # only limits the work, unless a search ran into it


def identify(job: Job) -> dict[str, Any]:
    """Hashes of the model and the state, and each option as `section.key`."""
    state, search = job.ground.state, job.ground.search
    identity: dict[str, Any] = {
        "model": of_model(job.model),
        "state": of_state(state, tensors=search is None),
        _ENERGY_SCALE: job.model.energy_scale,
    }
    searching = {key: getattr(search, key) for key in ("D", *SEARCHING) if search}
    if search and search.compares_orders(job.model.searched(search.D)):
        identity["state"] = "auto"  # the frame and the pattern are not known beforehand
    if search and search.start:
        searching["start"] = of_state(search.start)
    if job.below is not None:
        # A rung that went on with more steps would no longer be the start of the next.
        searching |= {"D": job.bonds, "max_steps for each D": searching.pop("max_steps")}
    operators = job.spectrum.operators
    named = operators and list(map(_known_as, operators))
    sections = {
        "state": searching,
        "contraction": job.contraction.deciding(),
        "spectrum": vars(job.spectrum) | {"operators": named},
    }
    options = {f"{name}.{key}": x for name, table in sections.items() for key, x in table.items()}
    return identity | plain(options)


def energy_scale_of(identity: Mapping[str, Any], model: Model) -> float:
    """That of a stored run. Up to version 2 the model's `scale` served for it."""
    return positive_number("the energy scale", identity.get(_ENERGY_SCALE, model.scale))


def _known_as(operator: Operator) -> str:
    if isinstance(operator, Probe):
        return f"probe {operator.name} {fingerprint(operator)}"
    if isinstance(operator, str):
        return operator
    return f"matrix {digest(operator, decimals=DECIMALS)}"


def up_to(identity: Mapping[str, Any], stage: str) -> dict[str, Any]:
    """The part that the "state", the "environment" or the "spectra" depend on."""
    later = {"state": ("contraction.", "spectrum."), "environment": ("spectrum.",), "spectra": ()}
    return {key: value for key, value in identity.items() if not key.startswith(later[stage])}


def difference(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> str | None:
    """In words, the first thing in which the two disagree."""
    if "spectrum.solver" in stored:  # earlier versions lacked these options
        stored = {"spectrum.method": Method.name, "spectrum.symmetrize": False, **stored}
    for key, value in stored.items():
        if key != _STEPS and wanted.get(key, value) != value:
            if key in _HASHED:
                return f"another {_HASHED[key]}"
            section, _, name = key.partition(".")
            old, new = ("the default" if x is None else x for x in (value, wanted[key]))
            return f"{name} = {old} in [{section}], not {new}"
    return None


def has_more_steps(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> bool:
    """Whether the job's search is the stored one, but may go on for longer."""
    is_same = not difference(up_to(stored, "state"), wanted)
    return is_same and wanted.get(_STEPS, 0) > stored.get(_STEPS, math.inf)
