"""The options of a spectrum, checked in one place for the library, run files and commands."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tnexci import policy
from tnexci.errors import InputError
from tnexci.models.energy_scale import charge_window, default_width, default_window, superexchange
from tnexci.models.model import Model
from tnexci.probes.probe import Probe
from tnexci.spectra.matrices.operators import (
    Operator,
    check_on_fermions,
    check_operator,
    moves_charge,
    operator_names,
    probes_among,
    usual_operators,
)
from tnexci.spectra.matrices.sums import SumOptions
from tnexci.spectra.methods import METHODS, Method
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.support.checks import (
    as_flag,
    as_matrix,
    as_real,
    as_vector,
    one_of,
    positive_number,
    whole_number,
)
from tnexci.system.lattice import Lattice, refuse_fermions
from tnexci.system.state import IPEPS


@dataclass
class SpectrumOptions(SumOptions):
    """The keywords of `excitations` that decide a spectrum. Making one checks them.

    Each field is also a key of a run file's [spectrum], and a part of the run's identity.
    """

    operators: tuple[Operator, ...] | None = None
    solver: str = "auto"
    sector: float | None = None
    tolerance: float | None = None
    eta: float | None = None
    window: tuple[float, float] | None = None
    min_columns: int = 1
    symmetry: bool = True
    method: str = Method.name
    symmetrize: bool = False

    def __post_init__(self) -> None:
        self.operators = as_operators(self.operators)
        self.solver = one_of("solver", self.solver, ("auto", "full", "adaptive"))
        if self.solver == "adaptive" and self.operators is None:
            raise InputError(
                "the adaptive solver needs the operators whose S(k, ω) it should converge"
            )
        self.sector = None if self.sector is None else as_real(self.sector, "sector")
        if self.tolerance is not None:
            self.tolerance = positive_number("tolerance", self.tolerance, below=1)
        self.eta = None if self.eta is None else positive_number("eta", self.eta)
        self.window = None if self.window is None else as_window(self.window)
        self.min_columns = whole_number("min_columns", self.min_columns)
        self.method = one_of("method", self.method, METHODS)
        as_flag("symmetrize", self.symmetrize)
        if self.symmetrize and (self.sector is not None or probes_among(self.operators)):
            raise InputError(
                "symmetrize turns and moves single spins, so it goes with no probe and no sector"
            )
        super().__post_init__()

    @property
    def halves(self) -> int:
        return METHODS[self.method].halves

    @property
    def aim(self) -> float:
        """The error of S(k, ω) to reach; with no `tolerance`, only as far as χ allows."""
        return self.tolerance or policy.STANDARD.usual_tolerance

    @property
    def curve_error(self) -> float:
        is_plain = self.scheme == SumOptions.scheme and self.phases == SumOptions.phases
        is_rough = self.operators is not None and self.solver != "full"
        return self.aim if is_plain and is_rough else 0.0

    def check_fits(self, state: IPEPS) -> None:
        """Refuse what this state's sites cannot take, which is known before any work is done."""
        asked = {
            "sector": self.sector is not None,
            "symmetrize": self.symmetrize,
            "scheme='svd'": self.scheme == "svd",
        }
        for option in filter(asked.get, asked):
            refuse_fermions(state.lattice, option)
        check_on_fermions(state, self.operators, self.halves)
        for operator in self.operators or ():
            check_operator(state, operator)

    def suited(self, model: Model) -> Model:
        """With the energy scale of the spins of its electrons, if only those are asked for."""
        is_of_spins = self.operators and not self._moves_charge(model.lattice)
        if not is_of_spins or model.lattice.particles is None:
            return model
        exchange = superexchange(model.terms, model.cell, model.lattice)
        is_slow = 1e-9 * model.scale < exchange < model.energy_scale
        exchange = model.scale * round(exchange / model.scale, 12)  # as the energy scale is
        return model.with_energy_scale(exchange) if is_slow else model

    def goal(self, lattice: Lattice, coupling: float, energy_scale: float) -> Goal:
        """For the adaptive solver, given the model's `scale` and `energy_scale`."""
        eta = self.eta or default_width(coupling, energy_scale)
        window = self.window or default_window(energy_scale)
        if self.window is None and self._moves_charge(lattice):
            window = charge_window(coupling, energy_scale)
        return Goal(self.aim, eta, window, self.min_columns, self.tolerance is None)

    def _moves_charge(self, lattice: Lattice) -> bool:
        shown = self.operators or usual_operators(lattice, self.method)
        return any(moves_charge(lattice, operator) for operator in shown)


def as_operators(given: Any) -> tuple[Operator, ...] | None:
    """One operator or several, told apart by how deeply their numbers are nested."""
    if given is None:
        return None
    depth, first = 0, given
    while isinstance(first, list | tuple | np.ndarray) and (
        first.ndim and first.size if isinstance(first, np.ndarray) else first
    ):
        depth, first = depth + 1, first[0]
    several = depth == (1 if isinstance(first, str | Probe) else 3)
    if isinstance(given, list | tuple) and not given:
        raise InputError("the list of operators is empty; pass None for every state")
    operators = tuple(
        op if isinstance(op, str | Probe) else as_matrix(op, "the operator")
        for op in (given if several else [given])
    )
    names = [name.casefold() for name in operator_names(operators)]
    for name, op in zip(names, operators, strict=True):
        if isinstance(op, Probe) and op.name and names.count(name) > 1:
            raise InputError(f"two of the operators are called {op.name}; give each its own name")
    return operators


def as_window(window: Any) -> tuple[float, float]:
    low, high = as_vector(window, "the window")
    if low >= high:
        raise InputError(f"the window must run from a lower to a higher energy, not {window!r}")
    return low, high
