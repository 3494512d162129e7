"""What must be solved of one layer, for the spectrum of a magnet with bonds outside it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from tnexci.ctm.environment import Environment
from tnexci.ctm.field import felt
from tnexci.errors import InputError
from tnexci.models.bulk.field import InField
from tnexci.models.bulk.layer import cell_of
from tnexci.models.bulk.model import BulkModel
from tnexci.models.bulk.momenta import in_plane, momentum_of
from tnexci.models.bulk.stacking import Stacking
from tnexci.spectra.checks.accuracy import check_stability
from tnexci.spectra.coupled_layers import stacked
from tnexci.spectra.matrices.operators import Operator
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.result.bulk import StackedSpectrum, spin_vector
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.spectrum import UNEVEN
from tnexci.spectra.symmetry.pull_back import PullBack, pull_backs
from tnexci.support.checks import Vector
from tnexci.support.diagnostics import collected, recorded, warn
from tnexci.system.spins import COMPONENTS
from tnexci.system.state import spin_components


def of_whole(
    solve: Callable[..., Any],
    env: Environment,
    model: BulkModel,
    k: Any,
    options: SpectrumOptions,
) -> StackedSpectrum:
    """The whole magnet's spectrum. `solve` gives a layer's, from its model, k and the options."""
    k, (layer, of_layer) = momentum_of(model, k), as_layer(env, model, options)
    each = functools.cache(lambda at: solve(layer, at, replace(of_layer, symmetrize=False)))
    operations = pull_backs(env.fixed_point, layer) if options.symmetrize else None
    with collected() as lines:
        bare = completed(each(in_plane(model, k)), layer.stacking, operations, each)
    raised = {x.code: x for x in map(recorded, lines)}.values()
    warn(x for x in raised if not options.symmetrize or x.code != UNEVEN.code)
    spectrum = stacked(bare, layer.stacking, model, k, options.operators)
    warn([*model.doubts(), *layer.doubts(), *check_stability(spectrum)])
    return spectrum


def opposite_of(k: Vector, stacking: Stacking, method: str) -> Vector | None:
    """−k if it must be solved too: a time-reversed copy has at k the layer's states at −k.

    The RPA holds those already.
    """
    return (0 - k[0], 0 - k[1]) if method != "rpa" and (stacking.signs < 0).any() else None


def completed(
    bare: SolvedSpectrum,
    stacking: Stacking,
    operations: Sequence[PullBack] | None,
    at: Callable[[Vector], Any],
) -> SolvedSpectrum:
    """The layer's spectrum, with those at −k and at the images of k that the whole one needs.

    `at` gives the layer's spectrum at a momentum, or None if there is none.
    """

    def with_opposite(spectrum: SolvedSpectrum) -> SolvedSpectrum:
        k = opposite_of(spectrum.k, stacking, spectrum.method)
        return spectrum if k is None else replace(spectrum, opposite=at(k))

    if operations is None:
        return with_opposite(bare)
    solved = ((each, at(each.image(bare.k))) for each in operations)
    images = tuple((each, with_opposite(image)) for each, image in solved if image is not None)
    return replace(with_opposite(bare), images=images, is_uneven=False)


def as_layer(
    env: Environment, model: BulkModel, options: SpectrumOptions
) -> tuple[InField, SpectrumOptions]:
    """The model and the options with which one layer is solved."""
    check_options(options)
    layer = cast(InField, felt(env.fixed_point, model))
    options = for_every_phase(model, options)
    return layer, replace(options, operators=_layer_operators(layer.stacking, options))


def for_every_phase(model: BulkModel, options: SpectrumOptions) -> SpectrumOptions:
    """Each L and zone, and the bonds outside, put their own phases on the tensors of a cell."""
    is_one = cell_of(model.layer.network).size == 1
    return options if is_one else replace(options, operators=None, solver="full")


def check_options(options: SpectrumOptions) -> None:
    if options.sector is not None:
        raise InputError("crystals and bonds outside the network take no sector")
    for operator in options.operators or ():
        spin_vector(operator)


def _layer_operators(stacking: Stacking, options: SpectrumOptions) -> tuple[Operator, ...] | None:
    """The operators to solve the layer for: those asked for, unless something mixes them."""
    operators, layer = options.operators, stacking.layer
    if operators is None:
        return None
    if stacking.state.lattice.spin_count > 1:
        return tuple(spin_components(stacking.state))
    angles = [stacking.step.angle, *(move.angle for move in stacking.moves)]
    matrices = np.vstack([stacking.turns(np.array(angles)), layer.outer.pairs.numbers])
    is_mixed = (
        options.symmetrize
        or layer.outer.g is not None
        or layer.is_pinned
        or np.abs(matrices * (1 - np.eye(3))).max() > 1e-12
        or not all(isinstance(op, str) and op in COMPONENTS for op in operators)
    )
    return COMPONENTS if is_mixed else operators
