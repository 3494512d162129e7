"""What must not change between a run and its continuation."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from tnexci.runs.job.description import Job, plain
from tnexci.runs.job.tables import SEARCHING
from tnexci.system.fingerprint import DECIMALS, digest, of_model, of_state

_HASHED = {"model": "model", "state": "state", "tensors": "state"}
_STEPS = "state.max_steps"  # only limits the work, unless a search ran into it
_CONTINUING = {_STEPS, "state.chi", "state.tolerance"}  # with which the same search goes on


def identify(job: Job) -> dict[str, Any]:
    """Hashes of the model and the state, and each option as `section.key`."""
    state, search = job.ground.state, job.ground.search
    identity = {"model": of_model(job.model), "state": of_state(state, tensors=search is None)}
    searching = {key: getattr(search, key) for key in ("D", *SEARCHING) if search}
    if search and search.start:
        searching["start"] = of_state(search.start)
    operators = job.spectrum.operators
    named = operators and [
        op if isinstance(op, str) else f"matrix {digest(op, decimals=DECIMALS)}" for op in operators
    ]
    sections = {
        "state": searching,
        "contraction": job.contraction.deciding(),
        "spectrum": vars(job.spectrum) | {"operators": named},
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
        if key != _STEPS and wanted.get(key, value) != value:
            if key in _HASHED:
                return f"another {_HASHED[key]}"
            section, _, name = key.partition(".")
            old, new = ("the default" if x is None else x for x in (value, wanted[key]))
            return f"{name} = {old} in [{section}], not {new}"
    return None


def outdated(
    stored: Mapping[str, Any], wanted: Mapping[str, Any], notes: Mapping[str, Sequence[str]]
) -> str | None:
    """The first stage to be done again because the job now follows the run's own advice.

    `notes` has the saved warnings and failures, by item. Files hold them as text, so an option
    counts as advised if one of them names it.
    """
    changed = {key for key, value in stored.items() if wanted.get(key, value) != value}
    if _STEPS in changed and wanted[_STEPS] < stored[_STEPS]:
        changed.remove(_STEPS)

    def is_advised(keys: set[str], of_search: bool) -> bool:
        lines = (x for item, own in notes.items() if (item == "state") == of_search for x in own)
        words = set(re.findall(r"\w+", " ".join(lines)))
        return any(key.partition(".")[2] in words for key in keys)

    searching = set(up_to(dict.fromkeys(changed), "state"))
    if searching <= _CONTINUING and is_advised(searching, of_search=True):
        return "state"
    if searching - {_STEPS}:
        return None
    contracting = set(up_to(dict.fromkeys(changed - searching), "environment"))
    if not is_advised(contracting or changed - searching, of_search=False):
        return None
    return "environment" if contracting else "spectra"
