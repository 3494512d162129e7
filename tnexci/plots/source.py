"""What a plot is drawn from: the result of a run, or momenta and their spectra."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tnexci.crystals.crystal import Crystal
from tnexci.errors import InputError
from tnexci.interpolation.interpolant import Interpolant
from tnexci.interpolation.spectrum import InterpolatedSpectrum
from tnexci.neutron.catalogues.base import Catalogue
from tnexci.neutron.catalogues.bulk import BulkCatalogue
from tnexci.neutron.catalogues.given import catalogue_of, refuse_scan
from tnexci.runs.archive.result import Result
from tnexci.spectra.matrices.operators import (
    Operator,
    changes_parity,
    known_operators,
    named,
    probes_among,
)
from tnexci.spectra.options import as_operators
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.checks import as_list, instance, known_name
from tnexci.system.lattice import Lattice, label_of
from tnexci.system.momenta import MomentumPath, format_momentum


@dataclass(frozen=True, eq=False)
class Source:
    momenta: np.ndarray  # one to a row
    spectra: list[Spectrum | None]  # None where there is no result
    operators: tuple[Any, ...]
    path: MomentumPath | None
    labels: Sequence[str]  # that a user gave the momenta, if any
    domain_momenta: np.ndarray
    domain_spectra: list[Spectrum | None]
    result: Result | None = None  # the run, if both the momenta and the spectra come from it
    run: Result | None = None  # the run that the spectra come from, whatever the momenta

    @property
    def done(self) -> list[Spectrum]:
        return [spectrum for spectrum in self.spectra if spectrum is not None]

    @property
    def is_of_fermions(self) -> bool:
        """Whether the operators remove or add one."""
        return changes_parity(self.done[0].state, self.operators[0])

    @property
    def interpolated(self) -> np.ndarray:
        """Whether each momentum's spectrum was interpolated, and not solved."""
        if self.bulk:  # where a layer has no spectrum of its own, the nearest stands in
            pairs = zip(self.spectra, self.momenta, strict=True)
            return np.array([x is not None and not np.allclose(x.k, k) for x, k in pairs])
        return np.array([isinstance(spectrum, InterpolatedSpectrum) for spectrum in self.spectra])

    @property
    def between(self) -> Interpolant | None:
        """The interpolant of a run with `interpolate`, which is drawn between its momenta too."""
        if self.result is None or self.result.interpolation_error is None:
            return None
        return self.result.interpolant()

    @functools.cached_property
    def space(self) -> Lattice | Crystal:
        """The lattice or crystal whose coordinates the momenta are in."""
        return _space_of(self.done[0])

    @functools.cached_property
    def pool(self) -> Catalogue:
        """All the spectra, for neutron intensities. Kept, so that none is read twice."""
        # In order, a source tells a failed momentum from one never asked for, as a Result does.
        return catalogue_of(self.run or (self if self.in_order else self.spectra))

    @property
    def bulk(self) -> BulkCatalogue | None:
        """The `pool`, if these are spin waves or layers with bonds outside."""
        is_bulk = hasattr(self.done[0], "model")
        return self.pool if is_bulk and isinstance(self.pool, BulkCatalogue) else None

    def label(self, k: Any) -> str:
        if isinstance(self.space, Crystal):
            return format_momentum(self.space.momentum(k))
        return label_of(self.space, k)

    @property
    def in_order(self) -> bool:
        if len(self.momenta) != len(self.spectra):
            return False
        wanted = self.momenta[[spectrum is not None for spectrum in self.spectra]]
        return np.allclose(wanted, [spectrum.k for spectrum in self.done])

    def along_path(self) -> MomentumPath:
        if self.path is None:
            raise InputError(
                "this plot runs along a path, so its momenta must come from lattice.path or "
                "crystal.path, or from a run file's `path`; for other momenta draw cuts or a map"
            )
        return self.path


def eta_of(run: Result | None) -> float | None:
    """The half width that a run file asks for. Only the adaptive solver's spectra record it."""
    eta: float | None = None if run is None else run.job["spectrum"].get("eta")
    return eta


def _space_of(spectrum: Spectrum) -> Lattice | Crystal:
    model = getattr(spectrum, "model", None)
    return spectrum.lattice if model is None else model.crystal or model.lattice


def _known(operator: Operator, spectrum: Spectrum) -> Operator:
    """A probe in place of its name. An unknown name is refused with those of the probes."""
    if isinstance(operator := named(operator, spectrum.operators), str):
        probes = [probe.name for probe in probes_among(spectrum.operators) if probe.name]
        names = known_operators(spectrum.state.lattice if spectrum.state else None)
        return known_name(operator, [*names, *probes], "operator")
    return operator


def _chosen(given: Any, spectrum: Spectrum) -> tuple[Operator, ...]:
    """A(k, ω) and S(k, ω) do not add up. Of a spectrum with both, the first is the default."""
    listed = [_known(op, spectrum) for op in as_operators(given) or spectrum.shown_operators]
    odd = [op for op in listed if changes_parity(spectrum.state, op)]
    if given is not None and 0 < len(odd) < len(listed):
        raise InputError(
            "some of these operators give A(k, ω) and some S(k, ω); draw each kind by itself"
        )
    return tuple(odd or listed)


def gather(momenta: Any, spectra: Any, operators: Any, *, in_order: bool = True) -> Source:
    """From a Result, from one spectrum, or from momenta and spectra."""
    labels: Sequence[str] = ()
    run = next((given for given in (momenta, spectra) if isinstance(given, Result)), None)
    domains = (run.domain_momenta, list(run.domain_spectra)) if run else (np.zeros((0, 2)), [])
    result = run if run is momenta else None
    refuse_scan(momenta)
    refuse_scan(spectra)
    if isinstance(momenta, Result | Spectrum):
        # These bring their own spectra, so operators may follow them directly.
        if spectra is not None and operators is not None:
            raise InputError("a result or a single spectrum needs no list of spectra after it")
        operators = spectra if operators is None else operators
        if isinstance(momenta, Spectrum):
            momenta, spectra = [momenta.k], [momenta]
        else:
            momenta, spectra, labels = momenta.momenta, momenta.spectra, momenta.labels
    elif spectra is None:
        raise InputError("give the result of a run, or momenta and then their spectra")

    spectra = as_list(spectra.spectra if isinstance(spectra, Result) else spectra, "the spectra")
    done = [instance("each spectrum", s, Spectrum) for s in spectra if s is not None]
    if not done:
        raise InputError("there is nothing to draw: no momentum has a spectrum")
    if len({len(spectrum.k) for spectrum in done}) > 1:
        raise InputError("some of the spectra are of a crystal, and some are not")
    points = [_space_of(done[0]).momentum(k) for k in as_list(momenta, "the momenta")]
    path = momenta if isinstance(momenta, MomentumPath) else None
    source = Source(
        np.reshape(points, (-1, len(done[0].k))),
        spectra,
        _chosen(operators, done[0]),
        path,
        labels,
        domains[0],
        domains[1],
        result,
        run,
    )
    if not points or (in_order and not source.in_order):
        raise InputError(
            f"give one spectrum, or None, for each of the {len(points)} momenta, in order"
        )
    return source
