"""The result of a run, read from its file as it is needed."""

import functools
import operator
import os
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, cast, overload

import h5py
import numpy as np

from tnexci.ctm.environment import Environment, moment_rows, occupation_rows
from tnexci.ctm.field import felt
from tnexci.ctm.store import read_environment
from tnexci.errors import InputError
from tnexci.interpolation.interpolant import Interpolant
from tnexci.interpolation.region import region_of
from tnexci.interpolation.spectrum import moved, relabelled, roughness, spectra_at
from tnexci.ladder.climb import passed_up
from tnexci.ladder.result import Ladder, Rung
from tnexci.models.bulk.momenta import from_plane, in_plane, momentum_of
from tnexci.models.file import remade
from tnexci.neutron import Experiment, horace
from tnexci.neutron.catalogues.base import Catalogue
from tnexci.neutron.catalogues.given import catalogue_of
from tnexci.runs.archive import layout
from tnexci.runs.archive.model import read_model
from tnexci.runs.archive.table import write_poles
from tnexci.runs.job.groups import momentum_name
from tnexci.runs.job.identity import difference, energy_scale_of
from tnexci.spectra.matrices.operators import probes_among
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.result.sample import samples_of
from tnexci.spectra.result.spectrum import Spectrum, uneven_rows
from tnexci.spectra.result.store import read_operators
from tnexci.spectra.symmetry.order import is_uneven
from tnexci.spectra.symmetry.space_group import network_breaks
from tnexci.support.checks import Vector, read_only
from tnexci.support.diagnostics import recorded, warn
from tnexci.support.hdf5 import member, read_label, read_texts
from tnexci.support.summary import Summarised
from tnexci.support.writing import check_ending, writable
from tnexci.system.momenta import MomentumPath, format_momentum, fractions_of
from tnexci.system.state import IPEPS
from tnexci.system.state_file import read_state
from tnexci.tensor.memory import bond_dimension

SAME_MOMENTUM = 5e-4  # the distance within which a typed momentum, being rounded, is found


class Result(Summarised):
    """What a run has computed. Made by `tnexci.run` and `tnexci.load_result`.

    Spectra stay in the file until they are asked for, so the file must stay too;
    `list(result.spectra)` reads them all.

    Attributes:
        spectra: A sequence with a `Spectrum` for each momentum; None if it failed or is not done.
        solved: For each momentum, True if it was solved; False if it is interpolated, or missing.
        interpolation_error: With `interpolate`, the estimated mean L1 error of S(k, ω) between
            the solved momenta, over its area. Otherwise None, as it is until the run ends.
        momenta: As the job gave them: a path, a grid as an array with one k to a row, or a tuple.
        domain_momenta, domain_spectra: The further momenta that the experiment's domains need, one
            to a row, and a sequence like `spectra` for them.
        labels: One text for each momentum, empty if it has none.
        operators: The operators asked for, or None if the spectra hold every state.
        failures: The reason for each momentum that failed, by its index.
        warnings: Each warning that the calculation raised, once.
        state: The ground state; on a crystal, that of one layer. For spin waves it is None.
        model: The Hamiltonian.
        energy: That of the state, per spin.
        job: The sections of the run file, with defaults filled in.
        versions: Of Python and the libraries that last wrote the file, by name.
        file: Where the result is.
        below: In a run with several D, the result at the D before; otherwise None.
    """

    state: IPEPS
    energy: float
    spectra: Sequence[Spectrum | None]
    solved: np.ndarray
    failures: dict[int, str]
    interpolation_error: float | None
    domain_momenta: np.ndarray
    domain_spectra: Sequence[Spectrum | None]

    def __init__(self, path: str | os.PathLike[str], depth: int = 0) -> None:
        """`depth` counts the rungs down from the largest D."""
        self._depth, self.file = depth, Path(path).resolve()
        with layout.reading(path) as whole:
            file = self._own_group(whole)
            group = functools.partial(member, file)
            self._identity = layout.read_json(file, "identity")
            self.job: dict[str, Any] = layout.read_json(file, "job/settings")
            self.versions = {n: read_label(group("versions"), n) for n in group("versions").attrs}
            self.model = read_model(group("model"))
            if isinstance(table := self.job["model"], dict) and "parameters" in table:
                self.model.parametrise(functools.partial(remade, table), table["parameters"])
            self.momenta = layout.read_momenta(group("momenta"))
            self.labels = tuple(read_texts(file, "momenta/labels"))
            self.operators = read_operators(group("operators")) or None
            recorded_lines = self._read(file)
        self.below = type(self)(path, depth + 1) if layout.is_ladder(self._identity) else None
        raised = list(map(recorded, recorded_lines))
        if self.below is not None:
            lines = (f"{type(each).__name__}: {each}" for each in self.below.warnings)
            raised += passed_up(lines, bond_dimension(self.below.state))
        self.warnings: tuple[Warning, ...] = tuple(kind(message) for _, message, kind in raised)

    def _read(self, file: h5py.Group) -> list[str]:
        """Take in what was computed, and return the warnings."""
        group = functools.partial(member, file)
        self.state = IPEPS(*read_state(group("state")))
        self.energy = float(group("environment").attrs["energy"])
        failed = member(file, "failures/indices", h5py.Dataset)[()].tolist()
        self.failures = dict(zip(failed, read_texts(file, "failures/reasons"), strict=True))
        self.domain_momenta = layout.read_domain_momenta(group("momenta"))
        further = [momentum_name(k) for k in self.domain_momenta]
        turned = [name if name in file["computed"] else None for name in further]
        error = group(layout.INTERPOLATION).attrs["error"] if layout.INTERPOLATION in file else None
        points, done = [in_plane(self.model, k) for k in self.momenta], set(group("spectra"))
        names = [momentum_name(k) if str(i) in done else None for i, k in enumerate(points)]
        self.solved = read_only(np.array([name is not None for name in names]))
        self.interpolation_error = None if error is None else float(error)
        self._names = names + turned
        self._points = np.vstack([points, self.domain_momenta])
        self._asked = np.vstack([list(self.momenta), from_plane(self.model, self.domain_momenta)])
        self._is_between = np.array([name is None and error is not None for name in self._names])
        self._is_between[list(self.failures)] = False
        self.spectra = _Spectra(self, range(len(names)))
        self.domain_spectra = _Spectra(self, range(len(names), len(self._names)))
        return read_texts(file, "warnings")

    def at(self, k: Any) -> Spectrum:
        """The spectrum at any momentum on the run's path, or in any zone for a grid.

        Where it was not solved it is interpolated, with or without `interpolate` in the job. It
        then has energies and weights but no states, and its `solver` is "interpolated".
        Spin waves are exact at any momentum, and a crystal's layer serves every L.
        """
        k = self.state.lattice.momentum(k)
        reach = SAME_MOMENTUM if isinstance(self.momenta, tuple) else 1e-9
        for index, miss in self.nearby(np.array(k), reach):
            spectrum, there = self.stored(index), k - miss
            if np.allclose(there, self._points[index]):
                if spectrum is None:
                    raise InputError(f"k = {format_momentum(k)} failed or is not done")
                return spectrum
            # A probe's amplitudes would need their phases changed, which interpolating does.
            is_movable = not probes_among(self.operators)
            if (
                spectrum
                and is_movable
                and (image := moved(spectrum, there, spectrum.shown_operators))
            ):
                return relabelled(image, there)
        interpolant = self.interpolant()
        if interpolant is None or (between := next(spectra_at(interpolant, np.array([k])))) is None:
            raise InputError(f"there is no spectrum at k = {format_momentum(k)}: {self._limit()}")
        if self.interpolation_error is None:
            warn(roughness(between.interpolation_error))
        return between

    def nearby(self, k: np.ndarray, reach: float) -> list[tuple[int, np.ndarray]]:
        """The points that are this close in some zone, and by what each misses.

        The zone that was asked for comes first, and then the nearest.
        """
        lattice = self.state.lattice
        turns = np.round(fractions_of(k - self._points, lattice.vectors))
        misses = k - self._points - turns @ lattice.reciprocal_vectors
        apart = np.linalg.norm(misses, axis=1)
        close = np.flatnonzero(apart <= reach).tolist()
        return [
            (n, misses[n]) for n in sorted(close, key=lambda n: (turns[n].any(), apart[n].round(9)))
        ]

    def stored(self, index: int) -> Spectrum | None:
        """That of the tensors at one of the points, with the domains' after the listed ones."""
        beyond = index - len(self.spectra)
        spectra: Any = self.spectra if beyond < 0 else self.domain_spectra
        return cast(Spectrum | None, spectra.stored(index))

    def computed_at(self, k: Vector) -> Spectrum | None:
        """What is stored under this momentum of the tensors, listed or not."""
        with self._reading() as file:
            name = momentum_name(k)
            return self._computed(file, name) if name in file["computed"] else None

    def _lifted(self, spectrum: Spectrum, k: Any) -> Spectrum:
        """That of the whole magnet at k."""
        return spectrum

    def dispersion(
        self,
        h: Any,
        k: Any,
        l: Any,  # noqa: E741
        parameters: Any = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Energies in meV and intensities in μB² per spin, as Horace and Takin call a model.

        Both have one row for each mode, ascending, in the shape of the indices. They are those of
        the run's `experiment`, or else of one with the defaults, and are not broadened. Where a
        momentum has fewer modes, its last is repeated with no intensity.

        Args:
            h, k, l: Numbers or arrays. On a lattice, h and k multiply its `reciprocal_vectors`,
                and l is 0.
            parameters: For spin waves, other values of the model's: a mapping, or all in order.
        """
        return horace.dispersion(
            self._catalogue, self.model, self.experiment, (h, k, l), parameters
        )

    @functools.cached_property
    def _catalogue(self) -> Catalogue:
        return catalogue_of(self)

    def _limit(self) -> str:
        """Why `at` does not reach every momentum."""
        if isinstance(self.momenta, tuple):
            return (
                "this run has only its listed momenta. One with a path or a grid has those between"
            )
        if (interpolant := self.interpolant()) is None:
            return "the run is not finished, or has too few momenta to interpolate"
        zones = (
            ". Other zones are not known either, since a probe does not repeat, or the adaptive "
            "solver took only the sum over a tensor's spins; solver = 'full' takes each spin"
        ) * (not interpolant.nodes.periodic)
        if isinstance(self.momenta, MomentumPath):
            return (
                f"it is not on the path, between two solved momenta. A grid covers every k{zones}"
            )
        return f"it is outside the first zone{zones}"

    def interpolant(self) -> Interpolant | None:
        """None unless the run has ended, and its momenta cover a path or the zone."""
        return self._interpolant

    @functools.cached_property
    def _interpolant(self) -> Interpolant | None:
        experiment, listed = self.experiment, self._points[: len(self.spectra)]
        turns = experiment.turned(listed) if experiment and len(self.domain_momenta) else None
        region = region_of(self.state.lattice, self.momenta, turns)
        is_pending = self.solved.sum() + len(self.failures) < len(self.solved)
        names = [name for name in dict.fromkeys(self._names) if name is not None]
        if region is None or not names or (is_pending and self.interpolation_error is None):
            return None
        asked = {x: y for x, y in self.job["spectrum"].items() if x in ("eta", "window", "method")}
        scales = self.model.scale, energy_scale_of(self._identity, self.model)
        goal = SpectrumOptions(operators=self.operators, **asked).goal(self.state.lattice, *scales)
        with self._reading() as file:
            each = (self._computed(file, name) for name in names)
            return Interpolant(region, list(samples_of(each, self.operators)), goal)

    @functools.cached_property
    def experiment(self) -> Experiment | None:
        """The one in the job's [neutron] section, if it has that."""
        return Experiment(**self.job["neutron"]) if "neutron" in self.job else None

    @functools.cached_property
    def environment(self) -> Environment:
        """The converged environment, on NumPy, for further measurements."""
        with self._reading() as file:
            return read_environment(member(file, "environment"), self.state)

    @functools.cached_property
    def ladder(self) -> Ladder | None:
        """In a run with several D, the energy and moment at infinite D; otherwise None."""
        rungs = (Rung.of(each.environment, each.model, each.energy) for each in self._rungs())
        return None if self.below is None else Ladder(tuple(rungs))

    def ladder_at(self, k: Any) -> Ladder:
        """`ladder` with the spectra at one of the run's momenta, for its poles at infinite D."""
        if self.ladder is None:
            raise InputError("this run has one D only; give it several, as in D = [2, 3]")
        k = momentum_of(self.model, k)
        distances = np.linalg.norm(np.array(list(self.momenta)) - k, axis=1)
        if distances[index := int(distances.argmin())] > SAME_MOMENTUM:
            raise InputError(f"k = {format_momentum(k)} is not among the momenta of this run")
        spectra = [each.spectra[index] for each in self._rungs()]
        if None in spectra:
            raise InputError(f"k = {format_momentum(k)} failed or is not done at some D")
        pairs = zip(self.ladder.rungs, spectra, strict=True)
        return Ladder(tuple(rung._replace(spectrum=spectrum) for rung, spectrum in pairs))

    @functools.cached_property
    def _is_uneven(self) -> bool:
        """Found anew, since earlier versions did not record it."""
        lattice, d = self.state.lattice, self.state.physical_dim
        if self.job["spectrum"].get("symmetrize") or not network_breaks(lattice, d):
            return False
        return is_uneven(env := self.environment.fixed_point, felt(env, self.model))

    def _computed(self, file: h5py.Group, name: str) -> Spectrum:
        spectrum = layout.read_computed(member(file, f"computed/{name}"), self.state)
        return replace(spectrum, is_uneven=self._is_uneven)

    def _rungs(self) -> list["Result"]:
        return [*(self.below._rungs() if self.below else []), self]

    def _own_group(self, file: h5py.File) -> h5py.Group:
        return functools.reduce(member, [layout.BELOW] * self._depth, file)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row for each pole, with its momentum, energy, error and weights."""
        if writable(path).exists() and h5py.is_hdf5(path):
            raise InputError(f"{path} is an HDF5 file, which a table must not replace")
        check_ending(path, "CSV")
        write_poles(self, path)

    def _summary(self) -> tuple[str, dict[str, str]]:
        rows = {
            "state": repr(self.state).strip("<>"),
            "energy": f"{self.energy:.8f} per spin, at chi = {self.environment.chi}",
            **occupation_rows(self.environment.occupations()),
            **moment_rows({at: self.environment.moments(at) for at in self.state.cell.positions}),
            "warnings": str(len(self.warnings) or "none"),
        }
        if self.interpolation_error is not None:
            rows["interpolation"] = (
                f"S(k, ω) is off by about {self.interpolation_error:.1%} on average"
            )
        if (ladder := self.ladder) is not None:
            rows["at infinite D"] = f"energy {ladder.energy}, moment {ladder.moment}"
        if self.job["spectrum"].get("symmetrize"):
            rows["symmetry"] = "each spectrum is the mean over its equivalent momenta"
        return repr(self).strip("<>"), rows | uneven_rows(self._is_uneven)

    def __repr__(self) -> str:
        failed = f", {len(self.failures)} failed" if self.failures else ""
        count, between = len(self.spectra), self._is_between[: len(self.spectra)].sum()
        rest = f" solved, {between} interpolated" if between else ""
        return f"<Result in {self.file.name}: {self.solved.sum()} of {count} momenta{rest}{failed}>"

    @contextmanager
    def _reading(self) -> Iterator[h5py.Group]:
        """A continued run replaces the file, but keeps every spectrum under the same name."""
        with layout.reading(self.file) as whole:
            file = self._own_group(whole)
            if difference(self._identity, layout.read_json(file, "identity")):
                raise InputError("the result of another job has replaced it; load it again")
            yield file


class _Spectra(Sequence[Spectrum | None]):
    def __init__(self, result: Result, indices: range) -> None:
        self._result, self._indices = result, indices
        self._held: weakref.WeakValueDictionary[str | int, Spectrum] = weakref.WeakValueDictionary()

    def __len__(self) -> int:
        return len(self._indices)

    @overload
    def __getitem__(self, index: int) -> Spectrum | None: ...
    @overload
    def __getitem__(self, index: slice) -> list[Spectrum | None]: ...
    def __getitem__(self, index: int | slice) -> Spectrum | list[Spectrum | None] | None:
        if isinstance(index, slice):
            return [self._read(number) for number in self._indices[index]]
        return self._read(self._indices[operator.index(index)])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, list | _Spectra) and list(self) == list(other)

    def __add__(self, other: Sequence[Spectrum | None]) -> list[Spectrum | None]:
        return [*self, *other]

    def __radd__(self, other: Sequence[Spectrum | None]) -> list[Spectrum | None]:
        return [*other, *self]

    def __reduce__(self) -> tuple[object, ...]:
        return type(self), (self._result, self._indices)

    def __repr__(self) -> str:
        return f"<{len(self)} spectra, read from {self._result.file.name} as they are needed>"

    def _read(self, index: int) -> Spectrum | None:
        result, spectrum = self._result, self.stored(index)
        return spectrum and result._lifted(spectrum, tuple(result._asked[index].tolist()))

    def stored(self, index: int) -> Spectrum | None:
        result, name = self._result, self._result._names[index]
        spectrum = self._held.get(name or index)
        if spectrum is None and name is not None:
            with result._reading() as file:
                spectrum = result._computed(file, name)
        elif spectrum is None and result._is_between[index] and (known := result.interpolant()):
            spectrum = next(spectra_at(known, result._points[index : index + 1]))
        if spectrum is not None:
            self._held[name or index] = spectrum
        return spectrum
