"""The [neutron] of a job: an experiment, and what it needs of the spectra."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.models.bulk.model import BulkModel
from tnexci.models.bulk.momenta import in_plane
from tnexci.models.model import Model
from tnexci.neutron import Experiment
from tnexci.neutron.geometry import real_array, spin_average
from tnexci.probes.probe import Probe
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.result.channels import places_of
from tnexci.spectra.star import by_spins
from tnexci.spectra.symmetry.space_group import network_breaks
from tnexci.support.checks import Vector, positive_number, within
from tnexci.support.expressions import parse_numbers
from tnexci.system.momenta import fractions_of
from tnexci.system.spins import COMPONENTS, as_g_tensors
from tnexci.system.state import IPEPS, spin_components
from tnexci.tensor.memory import bond_dimension


def read_experiment(
    given: Mapping[str, Any] | Experiment, written: object, model: Model, options: SpectrumOptions
) -> Experiment:
    """`written` is the model's table, from which g and the unit of energy can follow."""
    of_model = written if isinstance(written, Mapping) else {}
    table = dict(given.keywords if isinstance(given, Experiment) else given)
    for key, value in table.items():
        with within(key):
            table[key] = _value(key, value)
    energy = positive_number("energy", table.setdefault("energy", 1.0))
    if "tesla" in of_model and energy != 1:
        raise InputError("with a field in tesla, the couplings are in meV; leave energy out")
    if table.get("fwhm") is None:
        table["fwhm"] = default_fwhm(model, options, energy)
    if model.crystal is None and "g" in of_model and "g" not in table:
        table["g"] = _in_crystal(of_model["g"], table.get("spin_axes"))
    if model.crystal is None and table.get("g") is None:
        table["g"] = 2.0
    experiment = Experiment(**table)
    experiment.length_on(model.crystal)
    if model.crystal is not None:  # which refuses ions and g that do not suit it
        experiment.scattering(model, np.arange(len(model.crystal.kinds)))
    return experiment


def default_fwhm(model: Model, options: SpectrumOptions, energy: float) -> float:
    return 2 * options.goal(model.lattice, model.scale, model.energy_scale).eta * energy


def _value(key: str, value: Any) -> Any:
    items = value.values() if isinstance(value, Mapping) else value
    if any(map(callable, items if key == "ion" and np.iterable(items) else [value])):
        raise InputError("a result cannot record a function; give that to the plot instead")
    if key in ("ion", "channel") or (
        key in ("spin_axes", "polarization") and isinstance(value, str)
    ):
        return value
    return parse_numbers(value, whole=key == "domains")


def _in_crystal(g: object, spin_axes: object) -> object:
    """The model's g is in its spin axes, and an experiment's in the crystal's."""
    tensors, turn = as_g_tensors(g), spin_average(spin_axes)
    turned = np.einsum("abcd,ncd->nab", turn, tensors)
    if spin_axes is None or np.allclose(tensors, tensors[:, :1, :1] * np.eye(3)):
        return g
    if isinstance(spin_axes, str) or real_array(spin_axes, "spin_axes").size > 9:
        raise InputError("with several spin_axes, give g here too, in the crystal's axes")
    return turned[0] if len(turned) == 1 else dict(enumerate(turned))


def check_spectra(
    experiment: Experiment,
    state: IPEPS,
    options: SpectrumOptions,
    is_grid: bool,
    model: Model,
) -> None:
    """Refuse options with which the spectra could turn out not to give the intensity."""
    lattice = state.lattice
    needs_each = experiment.tells_spins_apart(lattice) or (is_grid and len(places_of(lattice)) > 1)
    if options.sector is not None:
        raise InputError("neutrons reach more than one sector; leave sector out of [spectrum]")
    if experiment.keywords["q_fwhm"] is not None and not is_grid:
        raise InputError("q_fwhm averages over the momenta around each Q, so it needs a grid")
    if _has_each_spin(state, options):
        return
    if needs_each and not isinstance(model, BulkModel):  # whose layer is solved for each spin
        raise InputError(
            "this intensity needs the states of each spin of a tensor on its own, and not only "
            "those of their sum; leave operators out of [spectrum]"
        )
    if not _spanned(
        [state.lattice.operator(s, state.physical_dim) for s in COMPONENTS], state, options
    ):
        raise InputError(
            'neutrons see all of Sx, Sy and Sz; in [spectrum], write operators = ["Sx", "Sy", '
            '"Sz"] or leave it out'
        )


def symmetrized(state: IPEPS, options: SpectrumOptions) -> SpectrumOptions:
    """A map's default: averaged where equivalent momenta can differ, if its operators allow it."""
    lattice, d = state.lattice, state.physical_dim
    is_entangled = bond_dimension(state) > 1 or lattice.spin_count > 1
    with suppress(InputError):
        by_spins(lattice, d, options.operators)
        return replace(options, symmetrize=is_entangled and network_breaks(lattice, d))
    return options


def domain_momenta(
    experiment: Experiment, state: IPEPS, options: SpectrumOptions, points: list[Any], model: Model
) -> dict[Vector, int]:
    """The further momenta in the plane that domains need, each with the first point that does."""
    serves_every_zone = isinstance(model, BulkModel) or _has_each_spin(state, options)

    def name(k: Vector) -> Vector:
        x, y = fractions_of(np.array(k), state.lattice.vectors).round(9)
        return (round(x % 1, 9) % 1, round(y % 1, 9) % 1) if serves_every_zone else (x, y)

    known, further = {name(in_plane(model, k)) for k in points}, {}
    for index, turned in enumerate(experiment.turned(np.array(points), model.crystal).tolist()):
        for k in (in_plane(model, each) for each in turned):
            if name(k) not in known:
                known.add(name(k))
                further[k] = index
    return further


def _has_each_spin(state: IPEPS, options: SpectrumOptions) -> bool:
    if options.operators is None:
        return True
    each = list(spin_components(state))
    return state.lattice.pattern is None and _spanned(each, state, options)


def _spanned(wanted: list[np.ndarray], state: IPEPS, options: SpectrumOptions) -> bool:
    plain = [op for op in options.operators or () if not isinstance(op, Probe)]
    given = [state.lattice.operator(op, state.physical_dim) for op in plain]
    rows = np.reshape([*given, *wanted], (len(given) + len(wanted), -1))
    return bool(given) and bool(
        np.linalg.matrix_rank(rows) == np.linalg.matrix_rank(rows[: len(given)])
    )
