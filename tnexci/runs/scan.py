"""One model at several D, each optimised from the last: the ladder of a run, with no file."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import fields
from pathlib import Path
from typing import Any

from tnexci.ctm.contract import as_blocks, contract
from tnexci.engine import get_engine
from tnexci.errors import InputError
from tnexci.ground.optimize import optimize
from tnexci.ground.options import SearchOptions
from tnexci.ladder.climb import bond_dimensions, for_each, passed_up, started_from
from tnexci.ladder.result import Ladder, Rung
from tnexci.models.bulk.momenta import momentum_of
from tnexci.models.model import Model
from tnexci.runs.job.description import default_contraction_chi
from tnexci.runs.job.state import read_ground
from tnexci.spectra.excitations import excitations
from tnexci.spectra.options import SpectrumOptions
from tnexci.support.checks import instance, known_name
from tnexci.support.diagnostics import collected, warn
from tnexci.support.writing import writable

_SEARCHING = [field.name for field in fields(SearchOptions) if field.name not in ("D", "chi")]
# Where the two have an option of one name, the spectrum's takes a prefix.
_SOLVING = {
    "spectrum_" * (field.name in _SEARCHING) + field.name: field.name
    for field in fields(SpectrumOptions)
    if field.name != "operators"
}


def scan_D(
    model: Model,
    D: Sequence[int],
    k: Any = None,
    operators: Any = None,
    *,
    chi: int | Sequence[int] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    backend: str = "numpy",
    device: str | None = None,
    differentiation: str = "auto",
    blocks: bool | str = "auto",
    memory: float | None = None,
    progress: bool = False,
    **options: Any,
) -> Ladder:
    """Optimise at each D, starting from the last, and estimate the values at infinite D.

    Args:
        model: The Hamiltonian.
        D: Two or more bond dimensions in ascending order, such as `[2, 3, 4]`.
        k: A momentum at which to compute `excitations` too.
        operators: The operators for those spectra; with None, they hold every state.
        chi: For the searches and the spectra: one number, or one for each D. By default, as in a
            run file.
        checkpoint: A folder in which each search and each spectrum is saved as it goes. The same
            call goes on from there.
        backend: The array engine: "numpy", "torch", "jax" or "cupy".
        device: Where the engine computes, such as "cpu" or "cuda:0".
        differentiation: As for `contract`.
        blocks: As for `optimize`.
        memory: The most GiB to use; by default, most of what is free.
        progress: Show progress bars on standard error.
        options: Any other keyword of `optimize`, such as `pattern` or `start`, or of `excitations`,
            such as `method`. `tolerance` and `symmetry` are the search's, and those of the spectra
            are `spectrum_tolerance` and `spectrum_symmetry`. As in a run file, C4v is imposed where
            it suits the model, unless `symmetry` is given. `charges` are those of the largest D.
    """
    bonds, model = bond_dimensions(D), instance("model", model, Model)
    given = {known_name(name, [*_SEARCHING, *_SOLVING], "option"): x for name, x in options.items()}
    solving = SpectrumOptions(
        operators=operators, **{_SOLVING[n]: given.pop(n) for n in _SOLVING if n in given}
    )
    engine: dict[str, Any] = {"backend": backend, "device": device}
    engine["differentiation"] = differentiation
    solving.checked_scheme(get_engine(**engine))
    engine["blocks"] = blocks = as_blocks(blocks)
    if k is not None:
        k = momentum_of(model, k)
    elif operators is not None:
        raise InputError("operators go with a momentum: give k as well")
    if given.get("symmetry", "auto") in (None, (), []):
        given["symmetry"] = "none"
    table = {name: x for name, x in (given | {"chi": chi}).items() if x is not None}
    tables = zip(for_each(table, bonds), bonds, strict=True)
    grounds = [
        read_ground(rung | {"D": bond}, model, Path(), blocks=blocks) for rung, bond in tables
    ]
    searches = [ground.search for ground in grounds if ground.search]
    solving.check_fits(grounds[0].state)
    if checkpoint is not None:
        writable(checkpoint, is_folder=True)
    limits: dict[str, Any] = {"memory": memory, "progress": progress}
    rungs: list[Rung] = []
    for search in searches:
        file, columns = (
            checkpoint and Path(checkpoint, f"D{search.D}{end}") for end in (".h5", ".columns")
        )
        with ExitStack() as stack:
            lines = [] if search is searches[-1] else stack.enter_context(collected())
            started = started_from(search, rungs[-1].state) if rungs else search
            state = optimize(model, **vars(started), checkpoint=file, **engine, **limits).state
            rung_chi = default_contraction_chi(state) if chi is None else search.chi
            env = contract(state, rung_chi, **engine, **limits)
            rung = Rung.of(env, model, env.energy(model))
            if k is not None:
                spectrum = excitations(env, model, k, **vars(solving), checkpoint=columns, **limits)
                rung = rung._replace(spectrum=spectrum)
        warn(passed_up(lines, search.D))
        rungs.append(rung)
    return Ladder(tuple(rungs))
