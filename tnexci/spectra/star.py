"""The star of a momentum: its images under the operations that the order keeps.

An operation takes an operator at k to a turned one at the image of k, with the same poles and
amplitudes. The network breaks that equality, so each image is another estimate of the spectrum.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from tnexci.errors import InputError
from tnexci.spectra.matrices.operators import Operator
from tnexci.spectra.matrices.rpa_block import RpaModes
from tnexci.spectra.matrices.sums import LatticeSums
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.result.average import AveragedSpectrum, mean_of
from tnexci.spectra.result.channels import Channels, Part, on_spin
from tnexci.spectra.result.report import Report
from tnexci.spectra.result.rpa import RpaSpectrum
from tnexci.spectra.result.sample import Sample
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.sharing import SolvedBlocks
from tnexci.spectra.symmetry.order import KeptOperation, kept_operations
from tnexci.spectra.symmetry.space_group import moved_momentum
from tnexci.support.checks import Vector
from tnexci.support.diagnostics import collected, recorded, warn
from tnexci.system.lattice import Lattice
from tnexci.system.spins import COMPONENTS, embed
from tnexci.system.state import spin_components

_ORIGIN = (0.0, 0.0)  # the momentum for channels, which do not depend on it


class _Image(NamedTuple):
    """What is kept of one solved momentum."""

    sample: Sample
    converged: np.ndarray
    report: Report
    susceptibilities: np.ndarray  # [operation, operator], for the momenta that it is an image of
    warnings: list[str]


class Star:
    """The images of momenta, and the mean over them. Each is solved with `options`."""

    def __init__(self, sums: LatticeSums, asked: SpectrumOptions) -> None:
        assert sums.model is not None
        state, self._env = sums.state, sums.env
        lattice, d = state.lattice, state.physical_dim
        self.operations = kept_operations(sums.env, sums.model)
        self._channels = Channels.of(lattice, d, asked.operators or COMPONENTS)
        by_spin, self._from_spins = by_spins(lattice, d, asked.operators)
        solved = _with_images(by_spin.operators, self.operations, lattice.spin_dims(d))
        self._solved = Channels.of(lattice, d, solved)
        self._turned = [self._on_channels(by_spin, each) for each in self.operations]
        self.options = replace(asked, symmetrize=False, operators=asked.operators and solved)
        if any(part.place is None for part in self._channels.parts or ()):  # not only their sums
            each_spin = None if lattice.pattern else tuple(spin_components(state))
            solver = asked.solver if each_spin else "full"
            self.options = replace(self.options, operators=each_spin, solver=solver)

    def momenta(self, k: Vector) -> list[Vector]:
        """The image of k under each operation."""
        lattice = self._channels.lattice
        return [moved_momentum(lattice, each.on_momenta, k) for each in self.operations]

    def mean(self, k: Vector, solve: Callable[[Vector], SolvedSpectrum]) -> AveragedSpectrum:
        known, images = self._env.cache(SolvedBlocks).while_expecting(), []
        for there in self.momenta(k):
            if (name := name_of(there)) not in known:
                with collected() as lines:
                    known[name] = self._image(solve(there), lines)
            images.append(known[name])
        raised = [recorded(line) for image in images for line in image.warnings]
        warn(reversed({each.code: each for each in reversed(raised)}.values()))  # the first of each
        return mean_of(
            [self._taken_back(n, image.sample, k) for n, image in enumerate(images)],
            [image.converged for image in images],
            report=images[0].report,
            susceptibilities=np.mean([x.susceptibilities[n] for n, x in enumerate(images)], axis=0),
        )

    def _on_channels(self, by_spin: Channels, operation: KeptOperation) -> tuple[np.ndarray, ...]:
        """The image of each channel among those that are solved, and the shift of its tensor."""
        dims, parts, shifts = by_spin.lattice.spin_dims(by_spin.d), [], []
        places = list(dict.fromkeys(part.place for part in by_spin.parts or ()))
        for op in by_spin.operators:
            for place, shift in (operation.space.moves[each] for each in places if each):
                turned = _turned(op, operation, dims[place[0]])
                parts.append(Part(embed(turned, [place[0]], dims), place))
                shifts.append(shift)
        wanted = replace(by_spin, parts=parts).matrices(_ORIGIN)
        return self._solved.combinations(wanted, _ORIGIN), np.array(shifts)

    def _mixing(self, n: int, there: Vector) -> np.ndarray:
        """[solved channel, channel] for an operation, before its reversal of time conjugates it."""
        turned, shifts = self._turned[n]
        phases = np.exp(-1j * shifts @ self._channels.lattice.reduced(there))
        return np.asarray(turned * phases @ self._reversed(n, self._from_spins))

    def _reversed(self, n: int, array: np.ndarray) -> np.ndarray:
        return array.conj() if self.operations[n].reverses_time else array

    def _image(self, spectrum: SolvedSpectrum, warnings: list[str]) -> _Image:
        sample, solved = Sample.of(spectrum, self._solved), self._solved
        # The sum over spins cancels exactly where the solved spectrum found it to be only noise.
        sums, amplitudes = solved.mixing(solved.operators, spectrum.k), sample.poles.amplitudes
        excess = amplitudes @ sums - np.transpose(
            [*map(spectrum.finite_amplitudes, solved.operators)]
        )
        poles = sample.poles._replace(amplitudes=amplitudes - excess @ np.linalg.pinv(sums))
        responses = self._responses(spectrum)
        return _Image(
            replace(sample, poles=poles), spectrum.converged, spectrum.report, responses, warnings
        )

    def _responses(self, spectrum: SolvedSpectrum) -> np.ndarray:
        if not isinstance(spectrum, RpaSpectrum):
            return np.zeros((len(self.operations), 0))
        rows = functools.cache(functools.partial(self._solved.rows, spectrum.state, spectrum.k))
        sources = [
            (cast(RpaModes, modes), block.overlaps(rows(block.momentum))[: len(modes.vectors)])
            for block, modes in zip(spectrum.blocks, spectrum.solutions, strict=True)
        ]
        channels, sizes, responses = self._channels, self._channels.sizes(), []
        for n, operation in enumerate(self.operations):
            k = moved_momentum(channels.lattice, np.linalg.inv(operation.on_momenta), spectrum.k)
            mixing = channels.mixing(channels.operators, k)
            columns = self._mixing(n, spectrum.k) @ self._reversed(n, mixing)
            pairs = zip(columns.T, sizes @ np.abs(mixing) ** 2, strict=True)
            responses.append(
                [sum(m.susceptibility(x @ c, s) for m, x in sources) for c, s in pairs]
            )
        return np.array(responses)

    def _taken_back(self, n: int, sample: Sample, k: Vector) -> Sample:
        mixing, families = self._mixing(n, sample.k), sample.families
        periods = np.array(self._env.state.cell.periods)
        back = periods @ np.linalg.inv(periods @ self.operations[n].on_momenta)
        offsets = (families[:, :2] @ back.T).round(4) % 1
        return replace(
            sample,
            k=k,
            channels=self._channels,
            poles=sample.poles._replace(
                amplitudes=self._reversed(n, sample.poles.amplitudes @ mixing)
            ),
            static=self._reversed(n, mixing.conj().T @ sample.static @ mixing),
            families=np.column_stack([offsets.round(4), np.abs(families[:, 2])]) + 0.0,
        )


def as_solved(
    sums: LatticeSums, options: SpectrumOptions, momenta: Iterable[Vector]
) -> tuple[list[list[Vector]], SpectrumOptions]:
    """The momenta at which each of these is solved, and with which options."""
    if not options.symmetrize:
        return [[k] for k in momenta], options
    star = Star(sums, options)
    return list(map(star.momenta, momenta)), star.options


def distinct(stars: Iterable[Iterable[Vector]]) -> list[Vector]:
    first: dict[Vector, Vector] = {}
    for k in itertools.chain(*stars):
        first.setdefault(name_of(k), k)
    return list(first.values())


def by_spins(
    lattice: Lattice, d: int, operators: Sequence[Operator] | None
) -> tuple[Channels, np.ndarray]:
    """Channels on single spins, and the combination of them that each of the operators' is."""
    channels = Channels.of(lattice, d, operators or COMPONENTS)
    if all(part.place for part in channels.parts or ()):
        return channels, np.eye(len(channels.parts or ()))
    spins = Channels.of(lattice, d, COMPONENTS)
    try:
        return spins, spins.combinations(channels.matrices(_ORIGIN), _ORIGIN)
    except InputError:
        raise InputError(
            "symmetrize moves each spin on its own, so a matrix on a whole tensor must be a sum of "
            "the spins' components; give a matrix on one spin, or leave symmetrize off"
        ) from None


def name_of(k: Vector) -> Vector:
    return round(k[0], 12), round(k[1], 12)


def _turned(operator: Operator, operation: KeptOperation, dim: int) -> np.ndarray:
    return operation.turned(on_spin(operator, dim).ravel()).reshape(dim, dim)


def _with_images(
    operators: Sequence[Operator], operations: Sequence[KeptOperation], dims: Sequence[int]
) -> tuple[Operator, ...]:
    """The operators, and the fewest others that make every turned one a combination of them."""

    def is_new(matrix: np.ndarray, among: Sequence[Operator]) -> bool:
        known = np.transpose([on_spin(op, dims[0]).ravel() for op in among])
        rest = matrix.ravel() - known @ np.linalg.lstsq(known, matrix.ravel())[0]
        return bool(np.linalg.norm(rest) > 1e-9 * np.linalg.norm(matrix))

    solved = list(operators)
    for op, operation in itertools.product(operators, operations):
        if is_new(turned := _turned(op, operation, dims[0]), solved):
            for added in COMPONENTS if isinstance(op, str) else [turned]:
                solved += [added] * is_new(on_spin(added, dims[0]), solved)
    return tuple(solved)
