"""From a Hamiltonian to its ground state."""

import functools
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tnexci import policy
from tnexci.bonds.diagnosis import check_state
from tnexci.ctm.contract import as_blocks, contract
from tnexci.ctm.environment import Environment, occupation_rows
from tnexci.ctm.field import felt
from tnexci.engine import get_engine
from tnexci.errors import ConvergenceError, InputError
from tnexci.files import load_state
from tnexci.ground.checkpoint import Checkpoint
from tnexci.ground.guide.candidates import Candidate, missed_spiral, too_close, with_charges
from tnexci.ground.guide.exact import probe_for, widened
from tnexci.ground.guide.fermions import for_fermions
from tnexci.ground.guide.lead_in import lead_in
from tnexci.ground.guide.trial import Trials
from tnexci.ground.idle import settled
from tnexci.ground.objective import Objective, Point, Step
from tnexci.ground.options import SearchOptions, default_chi
from tnexci.ground.search import descend
from tnexci.ground.space import Space
from tnexci.ground.spin_symmetry import aligned, can_turn
from tnexci.models.model import Model
from tnexci.support import threads
from tnexci.support.checks import instance, whole_number
from tnexci.support.diagnostics import Diagnostic, collected, warn
from tnexci.support.progress import Forecast, bar
from tnexci.support.summary import Summarised
from tnexci.support.writing import check_ending, writable
from tnexci.system.frame import Spiral
from tnexci.system.state import IPEPS
from tnexci.tensor import memory as sizes


@dataclass(frozen=True)
class GroundState(Summarised):
    """An optimised state, and how the search went. Made by `tnexci.optimize`.

    Attributes:
        state: The optimised iPEPS.
        energy: Its energy per spin, at the χ asked for.
        converged: Whether the gradient fell below the tolerance, or else to the floor that the
            truncation sets, and a random kick then found no way further down.
        gradient: The norm of the gradient, per spin and in units of the largest coupling.
        check_chi: The larger χ at which the state was contracted afresh.
        check_energy: The energy there; None if that contraction failed.
        history: A `Step` for each step of the search, without the short ones that chose its start.
        candidates: A `Candidate` for each order that was compared, the best first: this state's.
        occupations: For fermions, the density, double occupancy and moment of `Environment`.
    """

    state: IPEPS
    energy: float
    converged: bool
    gradient: float
    check_chi: int
    check_energy: float | None
    history: tuple[Step, ...] = field(repr=False)
    candidates: tuple[Candidate, ...] = field(default=(), repr=False)
    occupations: dict[str, float] = field(default_factory=dict, repr=False, compare=False)

    def _summary(self) -> tuple[str, dict[str, str]]:
        site = "site" if self.occupations else "spin"
        check = "failed" if self.check_energy is None else f"{self.check_energy:.8f}"
        return f"Ground state at D = {sizes.bond_dimension(self.state)}", {
            **({"order": str(self.candidates[0])} if len(self.candidates) > 1 else {}),
            "energy": f"{self.energy:.8f} per {site}",
            f"at chi = {self.check_chi}": check,
            **occupation_rows(self.occupations),
            "search": f"{len(self.history)} steps, gradient {self.gradient:.0e}, "
            + ("converged" if self.converged else "NOT converged"),
        }


@threads.manages
def optimize(
    model: Model,
    D: int,
    chi: int | None = None,
    rotation: Spiral | str | None = None,
    pattern: Sequence[Sequence[int]] | str | None = None,
    seed: int = 0,
    *,
    symmetry: str | Sequence[str] | None = None,
    charges: Sequence[float] | None = None,
    dtype: type | np.dtype | str | None = None,
    start: IPEPS | str | os.PathLike[str] | None = None,
    tolerance: float = 1e-5,
    max_steps: int = 1000,
    checkpoint: str | os.PathLike[str] | None = None,
    backend: str = "numpy",
    device: str | None = None,
    differentiation: str = "auto",
    blocks: bool | str = "auto",
    memory: float | None = None,
    progress: bool = False,
) -> GroundState:
    """Minimise the energy over iPEPS of bond dimension D, by preconditioned L-BFGS.

    A search that stops short of the tolerance returns its last state with `converged` false, and
    warns. So does, without that flag, one whose energy changes at a larger χ. Bond states
    that the result does not use are cleared, and filled with what its excitations need.

    Args:
        model: The Hamiltonian.
        D: The bond dimension.
        chi: The most states to keep on a bond of the environment; by default 4 D².
        rotation: The frame. If neither it nor a pattern is given, the model suggests both.
        pattern: How the tensors tile the plane; `[[0]]` is one tensor and no rotation. "auto"
            compares the likely orders, and is the default for your own model that suggests none.
        seed: Fixes the random part of the start.
        symmetry: What to impose on the tensors: "c4v", "u1" (Sz), "z2" (the parity of Sz or of
            Sx), or a list of "c4v" and one other.
        charges: With "u1" or "z2", the Sz or the parity that each of a bond's D states carries. By
            default those of the start, and for each further state the one that lowers the energy
            most.
        dtype: `float` or `complex`. By default complex, unless there is a symmetry or a start and
            everything given is real. A real start turns complex if the best product state is.
            From D = 3 on, a given order with neither a conserved Sz nor C4v is real if that is as
            good at D = 2.
        start: A state or a state file, of this D or less. By default, the best product state.
        tolerance: The norm of the gradient at which to stop.
        max_steps: When to give up, counting the steps of earlier runs with this checkpoint.
        checkpoint: A file to write after every step, and to resume from if it exists. An exact
            product state is found without a step at this D, and writes none.
        backend: The array engine: "numpy", "torch", "jax" or "cupy".
        device: Where the engine computes, such as "cpu" or "cuda:0".
        differentiation: As for `contract`.
        blocks: As for `contract`, under "u1" or "z2". Without either, True imposes the first of
            them that the model and the start both have.
        memory: The most GiB to use; by default, most of what is free.
        progress: Show a progress bar on standard error.
    """
    model = (whole := instance("model", model, Model)).searched(whole_number("D", D))
    warn(whole.doubts())
    if isinstance(start, str | os.PathLike):
        start = load_state(
            start, None if isinstance(pattern, str) else pattern, rotation, model.lattice
        )
    chi = default_chi(D) if chi is None else chi
    options = SearchOptions(
        D, chi, rotation, pattern, seed, symmetry or (), charges, dtype, start, tolerance, max_steps
    )
    blocks = as_blocks(blocks)
    if model.lattice.particles is not None:
        options = for_fermions(model, options)
    elif blocks is True:
        options = with_charges(model, options)
    # Now, since the first save comes after the trial searches. One that exists may have any name.
    if checkpoint is not None and not writable(checkpoint).exists():
        check_ending(checkpoint, "HDF5")
    available = sizes.budget(get_engine(backend, device, differentiation), memory)

    def objective(space: Space) -> Objective:
        made = Objective(space, model, backend, device, memory, differentiation, blocks)
        needed, job = made.footprint(chi), f"a search at D = {D} and chi = {chi}"
        sizes.require(needed, available, job, "Lower chi or D.")
        return made

    def show(point: Point) -> None:
        now, bond = point.as_step(), sizes.bond_dimension(point.env.state)
        shown.set_postfix(now._asdict(), energy=f"{now.energy:.8f}", D=bond, refresh=False)
        forecast.step(now.gradient, max(tolerance, point.floor), max_steps, (bond, point.chi))

    def checked(state: IPEPS) -> float | None:
        with suppress(ConvergenceError, InputError):  # a check that fails must not lose the state
            return contracted(state, chi=check_chi, tolerance=1e-7).energy(model)
        return None

    def contracted(state: IPEPS, **more: Any) -> Environment:
        # Filling the idle states of bonds may take the charges away, and must not lose the state.
        return contract(state, **how, blocks=state.charges is not None and blocks, **more)

    how: dict[str, Any] = {"backend": backend, "device": device, "memory": memory}
    how["differentiation"] = differentiation
    check_chi = max(math.ceil(1.5 * chi), 2 * D**2)
    saved = Checkpoint(checkpoint, model, options)
    objective(saved.start.space)  # refuses what will not fit, before any smaller D is searched
    warn(missed_spiral(model, options))
    is_resumed = checkpoint is not None and os.path.exists(checkpoint)
    if not is_resumed and (probe := probe_for(model, options, saved.start)):
        with collected():
            small = optimize(model, **vars(probe), **how, blocks=blocks, progress=progress)
        if small.converged and (wide := widened(small.state, D, model)):
            wide = saved.start.space.with_charges(wide)
            warn(too_close(small.candidates, model))
            energy = contracted(wide, chi=chi).energy(model)
            candidates = Candidate(wide.rotation, wide.pattern, energy, D), *small.candidates[1:]
            ground = replace(small, state=wide, energy=energy, candidates=candidates)
            return replace(ground, check_chi=check_chi, check_energy=checked(wide))
    with bar(progress, "optimising", " steps") as shown:
        forecast = Forecast(shown)
        space, search, plan = lead_in(Trials(model, options, objective, show), saved)
        for last in descend(search, objective(space), plan, max_steps, seed):
            saved.save(search, space)
            show(last)
    env = Environment(last.env.state, last.env)
    is_free = start is None and not model.is_pinned and can_turn(space)
    state = aligned(env, model) if is_free else env.state
    # A spin rotation leaves the environment as it is.
    env = contracted(state, chi=chi, start=env)
    check, history, converged = checked(state), tuple(search.history), search.converged
    searched, gradient = last.energy * model.scale, last.gradient_norm
    if converged or len(history) < max_steps:
        level = env.energy(model) if check is None else check
        if clean := settled(env, level, model, space, functools.partial(contracted, chi=chi)):
            env, state, check = clean.env, clean.env.state, checked(clean.env.state)
            if clean.is_exact:  # whatever the search made of the noise
                converged, searched, gradient = True, env.energy(model), 0.0
    energy = env.energy(whole)
    candidates = Candidate(state.rotation, state.pattern, energy, D), *saved.candidates[1:]
    result = GroundState(state, energy, converged, gradient, check_chi, check, history, candidates)
    result = replace(result, occupations=env.occupations())
    warn([*_diagnose(result, searched, model.scale, options), *too_close(saved.candidates, model)])
    in_field = felt(env.fixed_point, whole)
    warn([*in_field.doubts(), *check_state(env.fixed_point, in_field)])
    return result


def _diagnose(
    result: GroundState, searched: float, scale: float, options: SearchOptions
) -> Iterator[Diagnostic]:
    steps, check = len(result.history), result.check_energy
    if not result.converged:
        advice = "No step lowers the energy any further; a larger chi gives a better gradient."
        if steps >= options.max_steps:
            advice = "Raise max_steps; with a checkpoint, it goes on from here."
        yield Diagnostic(
            "unconverged-search",
            f"the optimisation has not converged: the gradient is {result.gradient:.1e} after "
            f"{steps} steps (tolerance {options.tolerance:.0e}). {advice}",
        )
    if check is None:
        yield Diagnostic(
            "unchecked-energy",
            f"the energy could not be checked: the contraction at chi = {result.check_chi} failed "
            "or did not fit in memory. The optimiser may have exploited too small a chi.",
        )
        return
    # The search measures in smaller windows than `energy` does, and could exploit either.
    worst = max(result.energy, searched, key=lambda energy: abs(energy - check))
    if abs(worst - check) > policy.STANDARD.trusted_energy * scale:
        yield Diagnostic(
            "exploited-chi",
            f"the energy is {worst:.6g} at chi = {options.chi} but {check:.6g} at chi = "
            f"{result.check_chi}, so the optimiser may have exploited too small a chi. Optimise "
            "again at a larger one, with this state as the start.",
        )
