"""Signs that D is too small for a state or for its excitations. docs/warnings.md lists them."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tnexci.bonds import symmetry
from tnexci.bonds.demand import Leg, demands
from tnexci.bonds.fermions import check_fermions
from tnexci.bonds.fluctuations import surviving_moment
from tnexci.bonds.measure import Bonds, OpenBond, measured
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.models.fingerprint import of_model
from tnexci.models.model import Model
from tnexci.support.diagnostics import Diagnostic
from tnexci.tensor.memory import bond_dimension

WEAK = 0.05  # the entanglement of a bond below which the search has had little to shape it by
FALSE_ORDER = ("forbidden-moment", "false-order")
TOO_SMALL = ("no-room", "split-multiplet", *FALSE_ORDER)  # the codes that ask for a larger D

_PRODUCT = 2e-3  # the entanglement below which it is none, or a filling
_ROUNDING = 1e-6
_NEGLIGIBLE = 1e-4
_NOTABLE = 2e-3  # an energy at stake, in units of the largest coupling
_MAIN = 0.4  # the weight, relative to the largest, of a state that a bond should have room for
_ANISOTROPIC = 0.5
_MOMENT = 0.05
_WEAK_ORDER = 1 / 3  # a moment, over S, below that of any common order; the triangular one has 0.41
_FRAIL = 0.45  # likewise, for what spin waves leave of it; the honeycomb's Néel order keeps 0.5
_HALDANE = 6  # a doublet and a quartet: with fewer bond states, a spin-1 chain orders


class Shortfall(NamedTuple):
    """The energy that excitations cannot gain, per tensor and in units of the largest coupling."""

    unreached: float  # in states that the bonds lack
    faint: float  # in pairs of states that the bonds hold too weakly
    further: float  # at the next order, beyond the neighbours, which no filling reaches
    bond: int  # the D that has room for the main states


class _Checked(dict[str, list[Diagnostic]]):
    """What a fixed point remembers of `check_state`, for each model."""


def check_state(env: FixedPoint, model: Model) -> list[Diagnostic]:
    """Whether the state breaks a symmetry for want of bond states. D = 1 is meant to."""
    known, name = env.cache(_Checked), of_model(model, decimals=None)
    if name not in known:
        bond = bond_dimension(env.state)
        if env.state.lattice.particles is not None:
            known[name] = list(check_fermions(env, model, _MAIN))
        else:
            known[name] = list(_broken(env, model, bond)) if bond > 1 else []
    return known[name]


def check_excitations(env: FixedPoint, model: Model, cut: float) -> Iterator[Diagnostic]:
    """`check_state`, and whether the bonds hold what excitations need, at norms above the cut."""
    yield from (broken := check_state(env, model))
    lost, bond = shortfall(env, model, cut), bond_dimension(env.state)
    if broken or max(lost.unreached, lost.faint) < _NOTABLE:
        return
    size = (lost.unreached + lost.faint) * model.scale
    effect = (
        f"So the energies may be too high by {size:.1g} or more, and the weights are off too. "
        "Their error bars leave this out."
    )
    if lost.bond > bond:
        yield Diagnostic(
            "no-room",
            f"D = {bond} is too small for the excitations: the bonds have no room for the states "
            f"that these create on neighbouring tensors. {effect} Optimise at D = {lost.bond}.",
        )
    else:
        yield Diagnostic(
            "idle-bonds",
            "the bonds of this state are idle or very weak in the states that excitations create "
            f"on neighbouring tensors. {effect} Pass the state to optimize as the start, at D = "
            f"{bond} or more: it fills idle bond states. If the state comes from there, take a "
            "larger D or chi, or a smaller solve_tolerance.",
        )


def check_response(env: FixedPoint, model: Model) -> Iterator[Diagnostic]:
    """The RPA needs a minimum along every bond state, however faint, and a filling is none."""
    bonds = measured(env)
    ends = [end for x in bonds.each if _ROUNDING < x.entanglement < _PRODUCT for end in x.ends]
    if ends and not is_filled_product(env, model):
        wanted, legs = demands(bonds, model), {end: Leg(bonds, end) for end in ends}
        sizes = [leg.weight(leg.created(wanted[end].on_excited)) for end, leg in legs.items()]
        if sum(sizes) / env.state.cell.size > _NOTABLE:
            yield Diagnostic(
                "filled-response",
                "the bonds of this state hold very weak states that its excitations need, and "
                "the RPA is unreliable on those. Use method='variational'.",
            )


def shortfall(env: FixedPoint, model: Model, cut: float) -> Shortfall:
    """Counted on the bonds where the ground state is no guide to what excitations need."""
    bonds, size = measured(env), env.state.cell.size
    suspects = [end for bond in bonds.each if _is_no_guide(bonds, bond) for end in bond.ends]
    wanted, sums, most = demands(bonds, model) if suspects else {}, np.zeros(4), 1
    for end in suspects:
        leg = Leg(bonds, end)
        pairs, rows = leg.created(wanted[end].on_ground), leg.created(wanted[end].operators)
        # B reaches one neighbour with the norm of a slice, and two with its square.
        lacking = leg.lacking(rows, cut), leg.lacking(rows, (3 * cut) ** 0.5)
        sums += leg.weight(pairs), leg.weight(rows), *lacking
        most = max(most, _needed(leg, rows))
    ground, total, unreached, weak = map(float, sums / size)
    if bond_dimension(env.state) == 1 and ground > 1e-3 * total:
        return Shortfall(0.0, 0.0, 0.0, most)  # a mean-field state, whose spin waves were asked for
    faint = max(weak - unreached, 0.0) * min(total, 1.0)
    return Shortfall(unreached, faint, (total - ground) ** 2, most)


def is_filled_product(env: FixedPoint, model: Model) -> bool:
    """Whether this is an exact product state but for what its bonds hold for the excitations."""
    bonds = measured(env)
    if max((bond.entanglement for bond in bonds.each), default=np.inf) > _PRODUCT:
        return False
    legs = [(Leg(bonds, end), demand) for end, demand in demands(bonds, model).items()]
    ground, excited = np.sum(
        [[leg.weight(leg.created(x)) for x in demand] for leg, demand in legs], axis=0
    )
    return bool(excited > _NEGLIGIBLE and ground < _NEGLIGIBLE * excited)


def _needed(leg: Leg, rows: np.ndarray) -> int:
    weights = leg.principal(rows, _NOTABLE**2)[0]
    return 1 + int(np.count_nonzero(weights > _MAIN * weights.max(initial=0)))


def _is_no_guide(bonds: Bonds, bond: OpenBond) -> bool:
    """In an ordered magnet, the fluctuations are the excitations, unless it has next to none."""
    sites = [site for site, _ in bond.ends]
    if any(abs(bonds.moments(site)).max() > 2 * _MOMENT for site in sites):
        return bond.entanglement < _PRODUCT
    return bond.entanglement < WEAK or all(bonds.leading(site) is not None for site in sites)


def _broken(env: FixedPoint, model: Model, bond: int) -> Iterator[Diagnostic]:
    bonds = measured(env)
    if max(each.entanglement for each in bonds.each) < _PRODUCT:
        return  # a product state is one of the ground states, or no minimum at all
    if symmetry.anisotropy(bonds, model) > _ANISOTROPIC:
        legs = ((Leg(bonds, end), demand) for end, demand in demands(bonds, model).items())
        enough = max(bond + 1, *(_needed(leg, leg.created(x.operators)) for leg, x in legs))
        yield Diagnostic(
            "split-multiplet",
            f"D = {bond} is too small for this model: the spin correlations of the state break its "
            "symmetry under rotations, with no order parameter for that. The bonds hold only a "
            "part of a multiplet, so levels that should be degenerate split, by far more than "
            f"their error bars. Optimise at D = {enough}, with symmetry='u1' if Sz is conserved.",
        )
    if (moment := symmetry.forbidden_moment(bonds, model)) > _MOMENT:
        yield Diagnostic(
            "forbidden-moment",
            f"D = {bond} is too small for this model: the state has a moment of {moment:.2f}, but "
            "local conserved quantities, such as Kitaev's fluxes, forbid any. The spectrum will be "
            f"that of an ordered magnet. Try D = {max(4, bond + 1)} or more, and follow the moment "
            "with scan_D.",
        )
    elif (kept := _frail_moment(env, model)) is not None:
        enough = max(bond + 1, _HALDANE if (bonds.spins % 1 == 0).all() else 0)
        yield Diagnostic(
            "false-order",
            f"D = {bond} may be too small for this model: its order may be false. The state has a "
            f"moment of {bonds.moment:.2f}, and quantum fluctuations leave about "
            f"{max(kept, 0):.2f} of the full {bonds.spins.mean():g}. A small D gives such an order "
            "to gapped magnets too, such as weakly coupled ladders or spin-1 chains, and their gap "
            f"is then missing. Optimise at D = {enough} or more, and compare the moments.",
        )


def _frail_moment(env: FixedPoint, model: Model) -> float | None:
    """What fluctuations leave of a spontaneous order, if that is so little that it may be none."""
    bonds = measured(env)
    spin = bonds.spins.mean()
    if (kept := bonds.moment) > _WEAK_ORDER * spin:
        kept = surviving_moment(env, model)
    elif kept < symmetry.FAINT or not symmetry.has_goldstone_modes(bonds, model):
        return None  # no order, or a moment that may be induced
    # Fluctuations cannot take away a magnetisation, which is conserved or held by a field.
    return kept if kept < _FRAIL * spin and symmetry.magnetisation(bonds) < _MOMENT else None
