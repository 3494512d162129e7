"""From a state to its converged environment."""

import functools
from dataclasses import dataclass

import numpy as np

from tnexci.ctm.automatic import first_adequate
from tnexci.ctm.contractions import turn
from tnexci.ctm.convergence.balance import balance
from tnexci.ctm.convergence.iteration import Iterate, iterate, open_boundary
from tnexci.ctm.convergence.remedies import Attempts
from tnexci.ctm.environment import Environment
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.ctm.graph import Layout, Values
from tnexci.engine import Engine, engine_keywords, get_engine
from tnexci.errors import InputError
from tnexci.policy import for_job
from tnexci.support import threads
from tnexci.support.checks import instance, one_of, positive_number, whole_number
from tnexci.support.progress import Forecast, bar
from tnexci.system.state import IPEPS
from tnexci.tensor import memory as sizes
from tnexci.tensor.blocked.engine import BlockedEngine, charges_of, dense_engine
from tnexci.tensor.host import tensor
from tnexci.tensor.legs import legs

CHI_TOLERANCE = 2e-4  # docs/chi.md relates it to the error of a spectrum

_INDEX_BYTES = 4  # for each stored element: a blocked array has about one cached gather


@dataclass
class ContractionOptions:
    """The keywords of `contract` that a run file sets too. Making one checks them."""

    chi: int | str
    chi_tolerance: float | None = None
    tolerance: float = 1e-10
    max_steps: int = 1000
    memory: float | None = None
    blocks: bool | str = "auto"

    def __post_init__(self) -> None:
        chi, goal = self.chi, self.chi_tolerance
        if not isinstance(chi, str):
            if goal is not None:
                raise InputError(f"chi_tolerance goes only with chi='auto', not with chi = {chi!r}")
            self.chi = whole_number("chi", chi)
        elif chi.strip().lower() == "auto":
            goal = CHI_TOLERANCE if goal is None else goal
            self.chi, self.chi_tolerance = "auto", positive_number("chi_tolerance", goal, below=1)
        else:
            raise InputError(f"chi must be a whole number or 'auto', not {chi!r}")
        self.tolerance = positive_number("tolerance", self.tolerance, below=1)
        self.max_steps = whole_number("max_steps", self.max_steps)
        self.memory = None if self.memory is None else positive_number("memory", self.memory)
        self.blocks = as_blocks(self.blocks)

    def deciding(self) -> dict[str, object]:
        """The options on which the environment depends; the others only limit the work."""
        goal = {} if self.chi_tolerance is None else {"chi_tolerance": self.chi_tolerance}
        return {"chi": self.chi, "tolerance": self.tolerance, **goal}


def contract(
    state: IPEPS,
    chi: int | str,
    backend: str = "numpy",
    device: str | None = None,
    *,
    differentiation: str = "auto",
    blocks: bool | str = "auto",
    chi_tolerance: float | None = None,
    tolerance: float = 1e-10,
    max_steps: int = 1000,
    start: Environment | None = None,
    memory: float | None = None,
    progress: bool = False,
) -> Environment:
    """Contract a state by CTM, to a fixed point that holds element by element.

    If the iteration cycles or stalls, other ways are tried, which the result's `remedies` lists.

    Args:
        state: The iPEPS.
        chi: The most states to keep on a bond of the environment, or "auto" to raise it until the
            truncation error is below `chi_tolerance`, but not past 16 D² or 64, whichever is more.
        backend: The array engine: "numpy", "torch", "jax" or "cupy".
        device: Where the engine computes, such as "cpu" or "cuda:0".
        differentiation: "native" for torch's or JAX's own derivatives, "tape" for the built-in
            ones, or "auto" for the engine's usual choice, which `tnexci backends` lists.
        blocks: Whether to store only the elements that the state's `charges` allow. True insists,
            False forbids, and "auto" does so where that is faster.
        chi_tolerance: For chi="auto"; by default 2e-4. Excitation energies are then usually within
            five times this, in units of the largest coupling, of their limit in χ.
        tolerance: The change per step at which to stop, unless rounding sets a higher floor.
        max_steps: When to give up on a χ, with a ConvergenceError. Remedies count too.
        start: The environment of a similar state, or of this one at another χ, to start from.
        memory: The most GiB to use; by default, most of what is free.
        progress: Show a progress bar on standard error.
    """
    instance("state", state, IPEPS)
    options = ContractionOptions(chi, chi_tolerance, tolerance, max_steps, memory, blocks)
    engine = get_engine(backend, device, differentiation)
    budget, balanced = sizes.budget(engine, memory), balance(state)
    inner, gauge = (balanced.state, balanced) if balanced.is_needed else (state, None)
    engine = engine_for(inner, options.chi, engine, options.blocks)
    first = None if start is None else instance("start", start, Environment).fixed_point

    def attempt(chi: int, tolerance: float, start: FixedPoint | None) -> FixedPoint:
        return converge(inner, chi, engine, tolerance, options.max_steps, start, budget, progress)

    if (goal := options.chi_tolerance) is None:
        fixed_point = attempt(int(options.chi), options.tolerance, first)
    else:
        bond = sizes.bond_dimension(state)
        most = sizes.affordable(_bytes(inner, 1, engine), budget, 1)
        fixed_point = first_adequate(attempt, bond, most, goal, options.tolerance, first)
    return Environment(state, fixed_point, gauge)


def as_blocks(blocks: object) -> bool | str:
    if isinstance(blocks, bool | np.bool_):
        return bool(blocks)
    return one_of("blocks", blocks, ["auto"])


def engine_for(state: IPEPS, chi: int | str, engine: Engine, blocks: bool | str = "auto") -> Engine:
    """The engine itself, or the one that keeps this state's tensors in blocks of its arrays."""
    engine = dense_engine(engine)
    if state.lattice.particles is not None:
        if not blocks:
            raise InputError("the signs of fermions live in blocked tensors; leave blocks out")
    elif blocks == "auto":
        size = 4 * sizes.bond_dimension(state) ** 2 if isinstance(chi, str) else chi
        blocks = for_job(state, size).blocks_pay(engine) and state.charges is not None
    if not blocks:
        return engine
    if state.charges is None:
        raise InputError(
            "blocks=True needs tensors whose zeros conserve Sz, or the parity of Sz or Sx, and "
            "these have no such zeros. Optimise the state with blocks=True, or leave blocks out."
        )
    if engine_keywords(engine)["differentiation"] == "native":
        raise InputError("blocked tensors take differentiation='tape' or 'auto', not 'native'")
    return BlockedEngine(engine, state)


@threads.manages
def converge(
    state: IPEPS,
    chi: int,
    engine: Engine,
    tolerance: float,
    max_steps: int,
    start: FixedPoint | None,
    budget: float,
    progress: bool = False,
    persist: bool = True,
    rough: float = 0.0,
) -> FixedPoint:
    """The contraction in the state's own gauge. Unless `persist`, it stops when first stuck.

    A change below `rough` ends it early if the change is falling quickly; see `iterate`.
    """
    layout = Layout(state.cell, rotation_period(state, engine))
    sizes.require_chi(_bytes(state, chi, engine), budget, "a contraction", chi)
    launch = functools.partial(iterate, engine, layout, state.site_tensors, rough=rough)
    with engine.scope(), bar(progress, "contracting", " steps") as shown:
        forecast = Forecast(shown)

        def show(last: Iterate) -> None:
            shown.set_postfix(chi=last.chi, change=last.change, refresh=False)
            forecast.step(last.change, tolerance, max_steps)

        boundary = _first_boundary(engine, layout, state, start)
        coarse = Attempts(engine, launch, 30, show)
        if start is None and for_job(state, chi).starts_at_half_chi:
            boundary = coarse.follow(launch(chi // 2, boundary), 1e-3).values
        attempts = Attempts(engine, launch, coarse.steps + max_steps, show, coarse.steps)
        last = attempts.converge(chi, boundary, tolerance, persist)
    return FixedPoint(
        state,
        engine,
        layout,
        last.values,
        chi=last.chi,
        steps=attempts.steps,
        residual=last.change,
        truncation_error=last.truncation_error,
        remedies=tuple(attempts.remedies),
    )


def stand_in(state: IPEPS, chi: int, blocks: bool | str = "auto") -> FixedPoint:
    """The open boundary, posing as a fixed point of this χ: enough for symmetries and sizes."""
    engine = engine_for(state, chi, get_engine("numpy"), blocks)
    layout = Layout(state.cell, rotation_period(state, engine))
    return FixedPoint(state, engine, layout, open_boundary(engine, layout, state.site_tensors), chi)


def rotation_period(state: IPEPS, engine: Engine | None = None) -> int:
    """After how many quarter turns the network looks the same; only that many are computed."""
    ket, *others = state.site_tensors
    bonds = engine.site_legs[0][1:] if isinstance(engine, BlockedEngine) else list(ket.shape[1:])
    for period in () if others else (1, 2):
        is_alike = bonds[period:] + bonds[:period] == bonds
        if is_alike and np.linalg.norm(turn(ket, period) - ket) < 1e-14:
            return period
    return 4


def _first_boundary(
    engine: Engine, layout: Layout, state: IPEPS, start: FixedPoint | None
) -> Values:
    if start is None:
        return open_boundary(engine, layout, state.site_tensors)
    shapes = [[x.shape[1:] for x in s.site_tensors] for s in (state, start.state)]
    if start.state.cell != state.cell or shapes[0] != shapes[1]:
        raise InputError("start must come from a state with the same cell and bond dimensions")
    dtype = state.site_tensors[0].dtype
    lacks_symmetry = (
        start.layout.period > layout.period or start.state.site_tensors[0].dtype > dtype
    )
    if lacks_symmetry or charges_of(engine) not in (None, charges_of(start.engine)):
        return open_boundary(engine, layout, state.site_tensors)
    values = start.tensors(layout)
    has_same_arrays = dense_engine(start.engine) is dense_engine(engine)
    has_same_tensors = has_same_arrays and type(start.engine) is type(engine)
    if has_same_tensors and start.state.site_tensors[0].dtype == dtype:
        return values
    return {
        key: tensor(engine, start.engine.to_numpy(values[key]).astype(dtype), legs(values[key]))
        for key in layout.keys("C", "T", "P~")
    }


def index_bytes(engine: Engine) -> int:
    """What the cached indices of an array take, for each element that it stores."""
    return _INDEX_BYTES if sizes.stored_share(engine) < 1 else 0


def _bytes(state: IPEPS, chi: int, engine: Engine) -> float:
    """Arrays that are needed only in passing are freed, but each direction keeps their indices."""
    period, passing = rotation_period(state, engine), 2 * state.physical_dim + 8
    numbers = (period * state.cell.size + passing) * state.site_tensors[0].itemsize
    indices = period * (1 + passing) * index_bytes(engine)
    return (numbers + indices) * sizes.corner_elements(state, chi) * sizes.stored_share(engine)
