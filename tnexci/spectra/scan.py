"""The same state at several χ, to see what has converged."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from tnexci.ctm.contract import contract
from tnexci.ctm.environment import Environment
from tnexci.errors import InputError
from tnexci.models.bulk.momenta import momentum_of
from tnexci.models.model import Model
from tnexci.spectra.excitations import excitations
from tnexci.spectra.matrices.operators import check_operator
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.checks import as_list, instance, read_only, whole_number
from tnexci.support.progress import bar
from tnexci.support.summary import Summarised
from tnexci.system.momenta import format_momentum
from tnexci.system.state import IPEPS


@dataclass(frozen=True, eq=False, repr=False)
class ChiScan(Summarised):
    """One state at several χ, with an entry for each, ascending. Made by `tnexci.scan_chi`.

    Attributes:
        chis: The χ in use, which can be below the one asked for.
        energies: The energy per spin.
        correlation_lengths: In steps between tensors.
        truncation_errors: The largest singular value discarded, relative to the largest kept.
        spectra: The excited states, or None if no momentum was given.
    """

    chis: np.ndarray
    energies: np.ndarray
    correlation_lengths: np.ndarray
    truncation_errors: np.ndarray
    spectra: tuple[Spectrum, ...] | None

    def __repr__(self) -> str:
        return f"<ChiScan over chi = {', '.join(map(str, self.chis))}>"

    def _summary(self) -> tuple[str, dict[str, str]]:
        title, rows = "Scan over chi", {}
        if self.spectra is not None:
            title += f" at k = {format_momentum(self.spectra[0].k)} (errors leave out finite D)"
        for n, chi in enumerate(self.chis):
            rows[f"chi = {chi}"] = (
                f"energy {self.energies[n]:.8f}, "
                f"correlation length {self.correlation_lengths[n]:.3f}, "
                f"truncation error {self.truncation_errors[n]:.0e}"
            )
            if self.spectra is not None and (spectrum := self.spectra[n]).rank:
                lowest, error = spectrum.energies[0], spectrum.numerical_errors[0]
                rows[f"chi = {chi}"] += f", lowest state {lowest:.6f} ± {error:.0e}"
        return title, rows


def scan_chi(
    state: IPEPS,
    model: Model,
    chis: Iterable[int],
    k: Any = None,
    operators: Any = None,
    *,
    method: str = "variational",
    backend: str = "numpy",
    device: str | None = None,
    differentiation: str = "auto",
    blocks: bool | str = "auto",
    max_steps: int = 1000,
    memory: float | None = None,
    progress: bool = False,
) -> ChiScan:
    """Contract a state at each χ in ascending order, starting from the last one's environment.

    All contractions come before the first spectrum, so one that fails costs little.

    Args:
        state: The iPEPS.
        model: The Hamiltonian, in the laboratory frame.
        chis: The most states to keep on a bond of the environment, such as `[8, 12, 18]`.
        k: A momentum at which to compute `excitations` too.
        operators: The operators for those spectra; with None, they hold every state.
        method: For those spectra: "variational" or "rpa".
        backend: The array engine: "numpy", "torch", "jax" or "cupy".
        device: Where the engine computes, such as "cpu" or "cuda:0".
        differentiation: As for `contract`.
        blocks: As for `contract`.
        max_steps: When to give up on one χ, with a ConvergenceError.
        memory: The most GiB to use; by default, most of what is free.
        progress: Show progress bars on standard error.
    """
    instance("model", model, Model).check_fit(instance("state", state, IPEPS))
    listed = as_list(iter(chis), "chis") if np.iterable(chis) and not isinstance(chis, str) else []
    if not (sizes := sorted({whole_number("each chi", chi) for chi in listed})):
        raise InputError(f"chis must be a list of whole numbers, not {chis!r}")
    options = SpectrumOptions(operators=operators, method=method)
    if k is not None:
        k = momentum_of(model, k)
        for operator in options.operators or ():
            check_operator(state, operator)
    elif operators is not None:
        raise InputError("operators go with a momentum: give k as well")
    limits: dict[str, Any] = {"memory": memory, "progress": progress}
    how: dict[str, Any] = {"differentiation": differentiation, "blocks": blocks}
    envs: list[Environment] = []
    for chi in sizes:
        start = envs[-1] if envs else None
        envs.append(
            contract(state, chi, backend, device, **how, max_steps=max_steps, start=start, **limits)
        )
    spectra = []
    with bar(progress and k is not None, "spectra", " chi", len(envs)) as shown:
        for env in envs if k is not None else ():
            spectra.append(excitations(env, model, k, **vars(options), **limits))
            env.fixed_point.release()
            shown.update()
    rows = [(e.chi, e.energy(model), e.correlation_length(), e.truncation_error) for e in envs]
    used, *figures = (read_only(np.array(column)) for column in zip(*rows, strict=True))
    return ChiScan(used, figures[0], figures[1], figures[2], tuple(spectra) or None)
