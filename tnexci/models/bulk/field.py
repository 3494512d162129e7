"""One layer in the mean field of the bonds outside it."""

import functools
import math
from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any

import numpy as np

from tnexci.errors import InputError
from tnexci.models.bulk.best_stacking import best_stacking, stacking_doubts
from tnexci.models.bulk.layer import Layer
from tnexci.models.bulk.stacking import Stacking, check_stackable
from tnexci.models.factored import Factored, total
from tnexci.models.model import Model
from tnexci.models.terms import Term
from tnexci.support.checks import as_vector
from tnexci.support.diagnostics import Diagnostic
from tnexci.system.cell import Cell, overlay, tabulate
from tnexci.system.frame import Spiral
from tnexci.system.spins import components, embedded_sum
from tnexci.system.state import IPEPS

_ONE_TENSOR = ((0, 0),)
_MOVED = 0.02  # the relative change of the moments after which the stacking is chosen again
_MOST_TURNS = 12  # in a named order that needs a cell


class Stackable(Model):
    """The layer as a search sees it: its own terms, and a field that follows from each state."""

    def __init__(self, whole: Model, layer: Layer, wave: np.ndarray | None) -> None:
        """`wave` is the Cartesian propagation vector that was named."""
        self.layer, self.wave = layer, wave
        self._chosen: dict[tuple[Cell, object], tuple[Stacking | None, Any]] = {}
        vars(self).update(_like(whole, layer), beyond=whole.beyond, is_pinned=layer.is_pinned)
        if wave is not None and whole.crystal is not None:
            vars(self).update(_suggestion(layer, layer.axes[:2] @ wave))

    def check_fit(self, state: IPEPS) -> None:
        super().check_fit(state)
        check_stackable(self.layer, state)

    def factored(self, state: IPEPS | None = None) -> list[list[Factored]]:
        return self.layer.inner.factored(state)

    def felt(self, state: IPEPS, moments: Callable[[], np.ndarray]) -> "InField":
        key, now = (state.cell, state.rotation and state.rotation.axis), moments()
        stacking, then = self._chosen.get(key, (None, np.inf))
        if stacking is None or np.abs(now - then).max() > _MOVED * np.abs(now).max() + 1e-6:
            try:
                stacking = best_stacking(self.layer, state, now, self.wave)
            except InputError:  # a trial state need not have the named order yet
                stacking = best_stacking(self.layer, state, now, None)
            self._chosen[key] = stacking, now
        if stacking.state.rotation != state.rotation:
            stacking = replace(stacking, state=state)
        return InField(self, stacking, now)


def _like(whole: Model, layer: Layer) -> dict[str, Any]:
    parts = {each.name: getattr(layer.inner, each.name) for each in fields(Model)}
    return parts | {"scale": whole.scale, "energy_scale": whole.energy_scale}


def _suggestion(layer: Layer, wave: np.ndarray) -> dict[str, Any]:
    """The frame or the pattern that holds this wave vector within the plane."""
    inner, axes = layer.inner, np.eye(3)[[1, 2, 0]]
    turns = np.dot(inner.lattice.vectors, wave) / math.tau
    if np.abs(turns - np.rint(turns)).max() < 1e-6:
        return {"pattern": inner.cell.pattern}
    for name, axis in zip("yzx", axes, strict=True):
        if layer.whole.keeps(axis) and inner.lattice.spin_count * inner.cell.size == 1:
            return {"rotation": Spiral(as_vector(wave, "order"), name)}
    whole = np.rint(_MOST_TURNS * turns).astype(int)
    if np.abs(_MOST_TURNS * turns - whole).max() > 1e-4:
        return {}
    sides = _MOST_TURNS // np.gcd(whole, _MOST_TURNS)
    pattern = tabulate(lambda x, y: int((x, y) @ whole % _MOST_TURNS), *sides.tolist())
    return {"pattern": overlay(pattern, inner.cell.pattern)}


class InField(Model):
    """The inner terms and Σ h·(S − m/2), which has the energy of the whole at the moments m.

    The field turns with the state's frame, so only the terms in that frame hold it.
    """

    def __init__(self, whole: Model, stacking: Stacking, moments: np.ndarray) -> None:
        dims, field = stacking.layer.inner.dims, stacking.field(moments)
        # Rounding must not break the symmetries that the state has.
        field[np.abs(field) < 1e-10 * stacking.magnet.size] = 0
        added = []
        for h, m in zip(field, moments, strict=True):
            parts = [(np.tensordot(h[j], components(n), 1), [j]) for j, n in enumerate(dims)]
            matrix = embedded_sum(parts, dims)
            added.append(matrix - np.vdot(h, m) / 2 * np.eye(len(matrix)))
        self.stacking, self._added = stacking, np.real_if_close(added)
        vars(self).update(_like(whole, stacking.layer), beyond=(self._added,))
        self._moments, self._is_named = moments, whole.order is not None

    def doubts(self) -> list[Diagnostic]:
        return self._doubts

    @functools.cached_property
    def _doubts(self) -> list[Diagnostic]:
        return list(stacking_doubts(self.stacking, self._moments, self._is_named))

    def factored(self, state: IPEPS | None = None) -> list[list[Factored]]:
        sites = super().factored(state)
        if state is None or not self._is_for(state):
            return sites
        summed = []
        for terms, matrix in zip(sites, self._added, strict=True):
            field = Factored(_ONE_TENSOR, np.ones(1), (matrix[None],))
            single = total([field, *(term for term in terms if term.offsets == _ONE_TENSOR)])
            summed.append([single, *(term for term in terms if term.offsets != _ONE_TENSOR)])
        return summed

    def frame_terms(self, state: IPEPS) -> tuple[tuple[Term, ...], ...]:
        sites = super().frame_terms(state)
        if not self._is_for(state):
            return sites
        tables: list[dict[Any, Any]] = [{_ONE_TENSOR: 0} | dict(terms) for terms in sites]
        for table, matrix in zip(tables, self._added, strict=True):
            table[_ONE_TENSOR] = table[_ONE_TENSOR] + matrix
        return tuple(tuple(Term(*item) for item in table.items()) for table in tables)

    def _is_for(self, state: IPEPS) -> bool:
        ours = self.stacking.state
        is_alike = (state.cell, state.rotation) == (ours.cell, ours.rotation)
        return is_alike and bool(self._added.any())
