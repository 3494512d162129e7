"""Whether a state belongs to a model, and if not, which frame, pattern or coupling is off."""

import itertools
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from tnexci.ctm.contract import contract
from tnexci.ctm.environment import Environment
from tnexci.ctm.field import felt
from tnexci.ctm.observables.products import Product, model_products, products_of
from tnexci.derivatives.schemes import DEFAULT
from tnexci.errors import ConvergenceError, InputError
from tnexci.models import alternatives
from tnexci.models.fingerprint import of_model
from tnexci.models.model import Model
from tnexci.models.ready_made import adjustable
from tnexci.models.terms import by_tensors, spread
from tnexci.spectra.checks.variance import GradientMeasure
from tnexci.spectra.matrices.sums import LatticeSums, SumOptions
from tnexci.spectra.symmetry.detection import detect
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.system.lattice import odd_states
from tnexci.system.state import IPEPS
from tnexci.tensor.memory import bond_dimension

# The variance from which a state is not stationary. Published states at D = 2 to 6 give at most
# 0.0013, but 0.012 to 0.039 with J2 off by 0.3, and above 0.5 without their rotation.
_FAR = 6e-3
_STIFFNESS = 3.0  # the variance over the energy to be gained, in units of the largest coupling
_FLAT = 1e-2  # the slope of a term, over its own size, below which its coupling cannot be fitted
_TOLERANCE = 1e-4  # ample for the gradient's solve
_COARSE = 0.05  # the truncation error from which χ alone can explain a gradient


class _Coupling(NamedTuple):
    """A part of the Hamiltonian, which holds `value` times these products."""

    wording: str  # with a field for a value
    value: float
    scale: float  # of the products, as `Model.scale`
    products: list[list[Product]]


class _Verdicts(dict[Hashable, list[Diagnostic]]):
    """Cache of this check's warnings, for each model."""


def check_stationarity(env: Environment, sums: LatticeSums, period: int = 4) -> list[Diagnostic]:
    """Warnings if the state does not suit the model of `sums`.

    Pass the `period` of the solves to come, so that they can reuse the derivatives set up here.
    """
    model, known = sums.model, sums.env.cache(_Verdicts)
    assert model is not None
    # The advice draws on the model's parameters and on the order that it suggests.
    name = of_model(model, decimals=None), repr(model.recipe), model.rotation, model.pattern
    if name not in known:
        if sums.scheme != DEFAULT or sums.tolerance > 10 * _TOLERANCE:
            sums = LatticeSums(sums.env, model, SumOptions(_TOLERANCE), sums.memory)
        known[name] = _diagnosis(env, sums, model, period)
    return known[name]


def checked_energy(env: Environment, model: Model, memory: float | None = None) -> float:
    """The energy per spin, with the whole check. It stands even if the check cannot be made."""
    fixed = env.fixed_point
    model = felt(fixed, model)
    has_quarter_turn = not all(move.is_involution for move in detect(fixed, model).moves)
    try:
        sums = LatticeSums(fixed, model, SumOptions(_TOLERANCE), memory)
        warn(check_stationarity(env, sums, fixed.layout.period if has_quarter_turn else 4))
    except (ConvergenceError, InputError) as error:
        message = f"It could not be checked that the state is stationary: {error}"
        warn([Diagnostic("stationarity-unchecked", message)])
        return env.energy(model)
    return fixed.energy(model)


def _diagnosis(env: Environment, sums: LatticeSums, model: Model, period: int) -> list[Diagnostic]:
    state = env.state  # as the user gave it; that of `sums` may be in another gauge
    energy, gradient = sums.energy(period), sums.gradient(period)
    measure = GradientMeasure(sums.env, model.scale)
    if measure.variance(gradient) > _FAR:
        # H's own windows may be 2 × 1. At a small χ, plaquettes leave a fifth of their error.
        finer = sums.other_gradient(period, model_products(state, model))
        gradient = gradient if finer is None else finer
    variance, margin = measure.variance(gradient), alternatives.MARGIN * model.scale
    too_high = energy > alternatives.mean_energy(state, model) - 1e-9 * model.scale

    # In a wrong frame or pattern a state can be stationary too, as every ferromagnet is.
    search = variance > _FAR or too_high
    frames = alternatives.other_frames if search else alternatives.suggested_frame
    others = _contracted(alternatives.other_patterns(state, model), env, model) if search else []
    others += [(sums.env.energy(model, other), other) for other in frames(state, model)]
    lowest = min((e for e, _ in others), default=energy)
    causes = []
    if lowest < energy - margin:
        lower, other = next((e, other) for e, other in others if e < lowest + 0.1 * margin)
        causes.append(alternatives.advice(state, sums.env.energy(model), other, lower))
    if variance <= _FAR:
        opening = "The state is far from this model's ground state, although it is stationary."
        return [Diagnostic("not-ground-state", " ".join([opening, *causes]))] if causes else []

    if not (too_high and causes):
        causes += _fitted(sums, model, period, measure, gradient)
    if not causes:
        gain = variance * model.scale / _STIFFNESS
        causes.append(
            f"Its energy per spin could fall by roughly {gain:.1g}. Check the couplings, the "
            "rotation, the pattern and the order of the legs, or optimise it for this model."
        )
    if env.truncation_error > _COARSE:
        causes.append(
            f"At chi = {env.chi} this may also be an error of the contraction; raise chi."
        )
    opening = "The state is far from stationary for this model."
    return [Diagnostic("not-stationary", " ".join([opening, *causes]))]


def _contracted(
    states: Iterable[IPEPS], env: Environment, model: Model
) -> list[tuple[float, IPEPS]]:
    """Rough energies of those states that contract readily."""
    energies, chi = [], min(env.chi, 2 * bond_dimension(env.state) + 4)
    for state in states:
        try:
            rough = contract(
                state,
                chi,
                env.backend,
                env.device,
                blocks=env.blocks and "auto",
                tolerance=1e-3,
                max_steps=30,
            )
        except (ConvergenceError, InputError):
            continue
        energies.append((rough.fixed_point.energy(model), state))
    return energies


def _fitted(
    sums: LatticeSums, model: Model, period: int, measure: GradientMeasure, gradient: np.ndarray
) -> list[str]:
    """The fewest couplings to change for the gradient to vanish. It is linear in each."""
    state = sums.state
    parts = _by_distance(state, model) if model.recipe is None else _by_name(state, model)
    solved = [(part, sums.other_gradient(period, part.products)) for part in parts]
    pairs = [
        (part, g)
        for part, g in solved
        if g is not None
        and np.linalg.norm(measure.components(g)) * model.scale > _FLAT * part.scale
    ]
    target = measure.components(gradient)
    for count in sorted({1, len(pairs)}) if pairs else ():
        fits = []
        for chosen in itertools.combinations(pairs, count):
            gradients = np.array([g for _, g in chosen])
            table = np.array([measure.components(g) for g in gradients]).T
            changes = np.linalg.lstsq(table, -target, rcond=1e-3)[0]
            fits.append((gradient + changes @ gradients, changes, chosen))
        left, changes, chosen = min(
            fits, key=lambda fit: np.linalg.norm(measure.components(fit[0]))
        )
        if measure.variance(left) < _FAR / 2:
            values = [
                part.wording.format(_rounded(part.value + change, abs(changes).max()))
                for (part, _), change in zip(chosen, changes, strict=True)
            ]
            return [
                "Its couplings are probably different: it is nearly stationary with "
                f"{' and '.join(values)}. Use that model, or optimise the state for this one."
            ]
    return []


def _rounded(value: float, change: float) -> str:
    """To about a twentieth of the change, which is as well as the fit is known."""
    return f"{round(value, -round(np.log10(change / 20))) + 0.0:g}"


def _by_name(state: IPEPS, model: Model) -> Iterator[_Coupling]:
    for name, value, unit in adjustable(model):
        try:
            yield _Coupling(name + " = {}", value, unit.scale, model_products(state, unit))
        except InputError:  # such as a field that does not fit the frame
            continue


def _by_distance(state: IPEPS, model: Model) -> list[_Coupling]:
    """The terms, grouped by the distances between their sites. The strongest group is left out."""
    groups: dict[tuple[float, ...], _Coupling] = {}
    # The terms as written: a layer's model adds the field from outside, which is no coupling.
    for site, terms in enumerate(Model.factored(model, state)):
        couplings = by_tensors(model.couplings[model.cell.site(*state.cell.positions[site])])
        for term in terms:
            offsets = term.offsets
            points = np.array(offsets) @ state.lattice.vectors
            distances = np.linalg.norm(points[:, None] - points, axis=2)
            shape = tuple(np.sort(distances, axis=None).round(3))
            wording = f"the terms like that on {offsets} multiplied by {{}}"
            empty: list[list[Product]] = [[] for _ in range(state.cell.size)]
            group = groups.setdefault(shape, _Coupling(wording, 1.0, 0.0, empty))
            group.products[site] += products_of([term], odd_states(state.lattice))
            groups[shape] = group._replace(
                scale=max(group.scale, spread(couplings[offsets], model.dims))
            )
    return sorted(groups.values(), key=lambda group: -group.scale)[1:]
