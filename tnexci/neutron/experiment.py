"""A material and an instrument, and the intensities that spectra give for them."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnexci.ctm.environment import Environment
from tnexci.errors import InputError
from tnexci.neutron import blur, elastic, geometry, powder
from tnexci.neutron.amplitudes import Cloud, Lines, outer, spins_and_positions
from tnexci.neutron.catalogue import Catalogue
from tnexci.neutron.grid import Grid
from tnexci.neutron.moments import Moments
from tnexci.neutron.resolution import FWHM_PER_SIGMA, Resolution, require_room
from tnexci.spectra.matrices.rpa_block import FAINT_ZERO
from tnexci.support.checks import as_real, instance, positive_number
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.system.lattice import Lattice
from tnexci.system.momenta import SAME_FRACTION


class Poles(NamedTuple):
    """The excitations at one Q, ascending in energy. Made by `Experiment.poles`.

    Attributes:
        energies: In meV.
        tensors: Each one's weight in S^ab per spin: complex Hermitian, in the crystal's axes.
        intensities: Each one's intensity, in μB² per spin. A Goldstone mode of the RPA has inf.
    """

    energies: np.ndarray
    tensors: np.ndarray
    intensities: np.ndarray


class _Unbroadened(NamedTuple):
    lines: Lines
    tensors: np.ndarray
    intensities: np.ndarray


class Peaks(NamedTuple):
    """Magnetic Bragg peaks, ascending in |Q|. Made by `Experiment.bragg`.

    Attributes:
        Q: (Qx, Qy, Qz) of each, in inverse ångströms.
        tensors: conj(m_a) m_b, for m = (1/N) Σ e^{iQ·r} ⟨S_r⟩ in the crystal's axes.
        intensities: The squared moment per spin that neutrons see, in μB².
    """

    Q: np.ndarray
    tensors: np.ndarray
    intensities: np.ndarray


class Experiment:
    """A material and an instrument, which turn spectra into neutron intensities.

    Methods take `spectra` as a Spectrum, a list of them or the Result of a run. Energies `omega`
    are in meV; without them, a method integrates over energy. Q is in inverse ångströms, in the
    crystal's axes: x and y are the lattice's, and z = x × y.

    Args:
        length: The lattice's unit of length, which is the nearest-neighbour distance, in Å.
        energy: The model's unit of energy, in meV.
        fwhm: The full width at half maximum of the Gaussian resolution, in meV; or a function
            that gives it for an array of the poles' energies.
        ion: The magnetic ion, such as "Cu2+"; or its form factor, as a function of an array of
            |Q| or as {"j0": [A, a, B, b, C, c, D]} with an optional "j2". A list gives one for
            each spin of a tensor. By default the form factor is 1.
        g: The g factor: a number, (gx, gy, gz) or a 3 × 3 matrix in the crystal's axes; or a
            mapping from the number of each spin of a tensor to one of those.
        orbital: The share c of the moment that is orbital, in F = ⟨j0⟩ + c ⟨j2⟩. By default it
            is 1 − 2/g, and for an f shell 2/g_J − 1 with the Landé factor of Hund's rules. A list
            gives one for each spin.
        spin_axes: Three rows, the directions in the crystal of the model's Sx, Sy and Sz. A list
            of such matrices averages over them, and "random" over all orientations.
        domains: A number n, to average over n turns of the whole crystal about z by 360°/n; or a
            list of the rotations and reflections to average over.
        qz: The component out of the plane for inelastic results and plots, where Q has none.
        q_fwhm: The full width at half maximum of a Gaussian resolution in Q, in inverse ångströms:
            within the plane for a crystal, and in all directions for a powder. It needs spectra on
            a grid, and leaves `poles` and `bragg` sharp.
    """

    def __init__(
        self,
        *,
        length: float,
        energy: float,
        fwhm: float | Callable[[np.ndarray], Any] | None = None,
        ion: Any = None,
        g: Any = 2.0,
        orbital: float | Sequence[float | None] | None = None,
        spin_axes: Any = None,
        domains: Any = 1,
        qz: float = 0.0,
        q_fwhm: float | None = None,
    ) -> None:
        self._length = positive_number("length", length)
        self._energy = positive_number("energy", energy)
        self.fwhm = fwhm if fwhm is None or callable(fwhm) else positive_number("fwhm", fwhm)
        self._moments = Moments(ion, g, orbital, spin_axes)
        self._domains, self._qz = geometry.as_domains(domains), as_real(qz, "qz")
        self.keywords = {"length": length, "energy": energy, "fwhm": fwhm, "ion": ion, "g": g}
        self.keywords |= {"orbital": orbital, "spin_axes": spin_axes, "domains": domains, "qz": qz}
        self.keywords["q_fwhm"] = q_fwhm
        self._sigma = 0.0 if q_fwhm is None else positive_number("q_fwhm", q_fwhm) / FWHM_PER_SIGMA
        if q_fwhm is not None and q_fwhm * self._length < SAME_FRACTION:
            raise InputError(f"q_fwhm = {q_fwhm:g} is too fine to make a difference; leave it out")

    @property
    def length(self) -> float:
        """The unit of length in Å, so that Q = k / length."""
        return self._length

    @property
    def energy(self) -> float:
        """The unit of energy in meV."""
        return self._energy

    def __repr__(self) -> str:
        return (
            f"<Experiment: length {self._length:g} Å, energy {self._energy:g} meV, "
            f"fwhm {self.fwhm}, ion {self.keywords['ion']}, {len(self._domains)} domain(s)>"
        )

    def form_factor(self, Q: Any) -> np.ndarray:
        """F for each of the lengths |Q|, with a last axis for the spins if each has its own."""
        values = self._moments.form_factors(_as_lengths(Q))
        return values[..., 0] if self._moments.kinds == 1 else values

    @staticmethod
    def polarisation(Q: Any) -> np.ndarray:
        """The matrix δ_ab − Q_a Q_b / Q² for each Q. At Q = 0 it is the mean, 2/3 δ_ab."""
        return geometry.polarisation(geometry.as_transfers(Q))

    def momenta(self, Q: Any) -> np.ndarray:
        """The distinct k, one to a row, at which these Q and their domains need spectra."""
        turned = geometry.as_transfers(Q).reshape(-1, 3) @ self._domains
        k = self._length * turned[..., :2].reshape(-1, 2)
        return elastic.merged(k, k)[0]

    def turned(self, k: np.ndarray) -> np.ndarray:
        """The momentum at which each domain is seen, as [k, domain, component]."""
        return np.asarray(np.einsum("ka,dab->kdb", k, self._domains[:, :2, :2]))

    def tells_spins_apart(self, lattice: Lattice) -> bool:
        """Whether the spins of a tensor count differently even at a spectrum's own momentum."""
        spins, positions = spins_and_positions(lattice)
        return bool(self._moments.kind_of(spins).any() or self._qz * np.ptp(positions[:, 2]))

    def poles(self, spectra: Any, Q: Any = None, *, qz: float | None = None) -> Poles:
        """The excitations at one Q, unbroadened. Each domain adds poles of its own.

        Q and qz are as for `intensity`, but Q can only be left out for a single spectrum.
        """
        catalogue = Catalogue.of(spectra)
        transfers = self._transfers(catalogue, Q, qz)
        if transfers.ndim > 1:
            raise InputError("poles takes one spectrum, or several and a single Q")
        (poles,) = self._each(catalogue, transfers, in_order=False)
        if poles is None:
            raise InputError("a spectrum that this Q needs failed or is not done")
        warn(catalogue.doubts())
        (energies, _, diverging), tensors, intensities = poles
        tensors, intensities = (_diverged(x, diverging) for x in (tensors, intensities))
        order = np.argsort(energies, kind="stable")
        return Poles(self._energy * energies[order], tensors[order], intensities[order])

    def tensor(self, spectra: Any, omega: Any = None, Q: Any = None) -> np.ndarray:
        """S^ab(Q, ω) per spin and meV, as [Q, ω, a, b]: complex Hermitian, in the crystal's axes.

        It is averaged over domains, and holds no g, form factor or polarisation factor. The
        arguments are those of `intensity`.
        """
        values, diagnostics = self.evaluate(spectra, omega, Q, as_tensor=True)
        warn(diagnostics)
        return values

    def intensity(
        self, spectra: Any, omega: Any = None, Q: Any = None, *, qz: float | None = None
    ) -> np.ndarray:
        """The unpolarised inelastic intensity in μB² per spin and meV, as [Q, ω].

        Args:
            spectra: They must hold Sx, Sy and Sz. Where one failed, the result is NaN.
            omega: The energy transfers.
            Q: One momentum transfer or an array of them, with two or three components. Each
                needs a spectrum at the same point of any zone, unless it can be interpolated:
                from a grid, or along the path of a run. By default, the spectra's own.
            qz: The component out of the plane, where Q has none; by default the experiment's.
        """
        values, diagnostics = self.evaluate(spectra, omega, Q, qz)
        warn(diagnostics)
        return values

    def evaluate(
        self,
        spectra: object,
        omega: object,
        Q: object,
        qz: float | None = None,
        as_tensor: bool = False,
    ) -> tuple[np.ndarray, list[Diagnostic]]:
        """The `intensity` or the `tensor`, and what is to be said about it."""
        catalogue, resolution = Catalogue.of(spectra), self._resolution(omega)
        transfers = self._transfers(catalogue, Q, qz)
        shape = resolution.shape + ((3, 3) if as_tensor else ())
        require_room(transfers.size // 3 * math.prod(shape) * (1 + as_tensor))
        rows = np.full((transfers.size // 3, *shape), np.nan, complex if as_tensor else float)
        diagnostics: list[Diagnostic] = []
        count, each = 0, self._each(catalogue, transfers, in_order=Q is None)
        if self._sigma:
            step, diagnostics = self._spacing(catalogue, resolution)
            each = self._blurred(catalogue, transfers, step)
        for row, poles in enumerate(each):
            count += poles is None
            if poles is not None:
                weights = poles.tensors if as_tensor else poles.intensities
                rows[row] = resolution.broadened(poles.lines, weights)
        diagnostics += resolution.unconverged(catalogue.read.values()) + catalogue.doubts()
        if count:
            message = f"{count} of {len(rows)} momenta failed or are not done, and are left as NaN"
            diagnostics.append(Diagnostic("missing-momenta", message))
        return rows.reshape(transfers.shape[:-1] + shape), diagnostics

    def powder(self, spectra: Any, omega: Any, Q: Any) -> np.ndarray:
        """The intensity averaged over all directions, for each of the lengths |Q|, as [|Q|, ω].

        The spectra must be on a grid over the zone. They are interpolated between its points,
        with a warning if it is too coarse for that.
        """
        catalogue, resolution = Catalogue.of(spectra), self._resolution(omega)
        lengths = _as_lengths(Q)
        require_room(2 * lengths.size * math.prod(resolution.shape))
        grid, radii = Grid.of(catalogue, resolution, powder.STEP), lengths.ravel()
        kinds, diagnostics = self._moments.kind_of(grid.given[0].spins), grid.diagnostics
        if kinds.any() or np.ptp(grid.given[0].positions[:, 2]):
            grid.check_separable()
        if self._sigma:
            step, ripples = self._spacing(catalogue, resolution)
            radii, shares = blur.radial(radii, self._sigma, step)
            diagnostics = diagnostics + ripples
        lines, binning = resolution.binned(grid.poles.lines)
        require_room(2 * len(lines.energies) * max(len(radii), lengths.size))
        seen = self._moments.seen[np.ix_(kinds, kinds)]
        factors = outer(self._moments.form_factors(radii)[:, kinds])[..., None, None, None, None]
        weights = np.zeros((len(lines.energies), len(radii)))
        for n in np.argsort(-radii):  # a sphere that is too large is refused before any work
            weights[:, n] = binning @ powder.averages(
                grid, catalogue.lattice, self._length * radii[n], factors[n] * seen
            )
        result = resolution.broadened(lines, weights @ shares.T if self._sigma else weights)
        warn(diagnostics)
        return np.moveaxis(result, -1, 0).reshape(lengths.shape + resolution.shape)

    def zone_average(self, spectra: Any, omega: Any = None) -> np.ndarray:
        """The local S^ab(ω), as [ω, a, b]: the mean of `tensor` over all zones, from a grid.

        Integrated over energy, its trace and the mean square ordered spin add up to S(S + 1).
        """
        resolution = self._resolution(omega)
        grid = Grid.of(Catalogue.of(spectra), resolution, np.inf)  # as it is, to keep the sum rules
        grid.check_separable()
        lines, binning = resolution.binned(grid.poles.lines)
        weights = np.einsum("npa,npb->nab", grid.poles.shares.conj(), grid.poles.shares)
        total = resolution.broadened(lines, (binning @ weights.reshape(-1, 9)).reshape(-1, 3, 3))
        warn(grid.diagnostics)
        total = self._moments.in_crystal(total) / len(grid.momenta)
        return np.mean([turn @ total @ turn.T for turn in self._domains], axis=0)

    def bragg(self, env: Any, q_max: float, *, qz: float = 0.0) -> Peaks:
        """The elastic peaks of the ordered moments, which the other methods leave out.

        Args:
            env: The converged environment, or the Result of a run.
            q_max: The largest |Q| within the plane.
            qz: The component out of the plane. For one layer, each peak is a rod along it.
        """
        env = instance("env", getattr(env, "environment", env), Environment)
        radius = self._length * positive_number("q_max", q_max)
        qz = as_real(0 if qz is None else qz, "qz")
        momenta, shares = elastic.fourier_moments(env, radius)
        spins, positions = spins_and_positions(env.state.lattice)
        points, parts = [], []
        for turn in self._domains:
            turned = momenta @ turn[:2, :2].T / self._length
            transfers = geometry.as_transfers(turned, qz)
            phases = np.exp(1j * self._length * qz * turn[2, 2] * positions[:, 2:])
            tensors, intensities = self._seen(transfers @ turn, phases * shares, spins)
            points.append(transfers)
            parts.append(np.column_stack([(turn @ tensors @ turn.T).reshape(-1, 9), intensities]))
        transfers, sums = elastic.merged(np.concatenate(points), np.concatenate(parts))
        order = np.argsort(np.linalg.norm(transfers, axis=1).round(9), kind="stable")
        order = order[np.abs(sums[order]).max(axis=1) > elastic.NEGLIGIBLE]
        return Peaks(transfers[order], sums[order, :9].reshape(-1, 3, 3), sums[order, 9].real)

    def _resolution(self, omega: object) -> Resolution:
        return Resolution(omega, self.fwhm, self._energy)

    def _transfers(self, catalogue: Catalogue, Q: object, qz: float | None) -> np.ndarray:
        if Q is not None:
            transfers = geometry.as_transfers(Q, qz, self._qz)
            farthest = np.abs(transfers[..., :2]).max()
            catalogue.lattice.momentum((self._length * farthest, 0))  # refused if too far out
            return transfers
        transfers = geometry.as_transfers(np.nan_to_num(catalogue.momenta), qz, self._qz)
        transfers[:, :2] /= self._length
        transfers[np.isnan(catalogue.momenta[:, 0])] = np.nan
        return transfers[0] if catalogue.single else transfers

    def _each(
        self, catalogue: Catalogue, transfers: np.ndarray, in_order: bool
    ) -> Iterator[_Unbroadened | None]:
        """The poles of all domains at each Q, with energies still in the model's unit."""
        for index, q in enumerate(transfers.reshape(-1, 3)):
            parts = []
            for turn in () if np.isnan(q).any() else self._domains:
                k = self._length * q @ turn
                match = catalogue.find(k[:2], index if in_order else None)
                if match is not None:
                    modes, shift = match
                    tensors, intensities = self._seen(q @ turn, modes.at(shift, k[2]), modes.spins)
                    if self._moments.kinds > 1:
                        modes.check_separable()
                    parts.append((*modes.lines, turn @ tensors @ turn.T, intensities))
            yield None if len(parts) < len(self._domains) else _joined(parts)

    def _spacing(
        self, catalogue: Catalogue, resolution: Resolution
    ) -> tuple[float, list[Diagnostic]]:
        """Of the points within the resolution in Q."""
        wanted = resolution.momentum_step(catalogue.everywhere) / self._length
        return blur.spacing(self._sigma, wanted)

    def _blurred(
        self, catalogue: Catalogue, transfers: np.ndarray, step: float
    ) -> Iterator[_Unbroadened | None]:
        """The same as `_each`, with the poles at all the points within the resolution of each Q."""
        offsets, shares = blur.in_plane(self._sigma, step)
        for q in transfers.reshape(-1, 3):
            parts = []
            for turn in self._domains:
                points = (q + np.pad(offsets, [(0, 0), (0, 1)])) @ turn
                k = self._length * points
                interpolant = catalogue.around(self._length * (q @ turn)[None, :2])
                lines, amplitudes, owners = Cloud.between(interpolant, k[:, :2])
                spins, positions = spins_and_positions(catalogue.lattice)
                factors = np.sqrt(shares[owners, None]) * np.exp(1j * k[0, 2] * positions[:, 2])
                tensors, intensities = self._seen(
                    points[owners], factors[..., None] * amplitudes, spins
                )
                parts.append((*lines, turn @ tensors @ turn.T, intensities))
            yield _joined(parts)

    def _seen(
        self, transfers: np.ndarray, shares: np.ndarray, spins: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One domain's part of the tensors and the intensities, from the amplitudes' shares."""
        moments, count = self._moments, len(self._domains)
        tensors = moments.in_crystal(outer(shares.sum(axis=1)))
        intensities = moments.intensities(transfers, moments.by_kind(shares, spins))
        return tensors / count, intensities / count


def _joined(parts: Sequence[tuple[np.ndarray, ...]]) -> _Unbroadened:
    *lines, tensors, intensities = map(np.concatenate, zip(*parts, strict=True))
    return _Unbroadened(Lines(*lines), tensors, intensities)


def _diverged(moments: np.ndarray, diverging: np.ndarray) -> np.ndarray:
    """For a zero mode, an infinite weight wherever the first moment is more than rounding."""
    weights = np.array(moments)
    for part in (weights.real, weights.imag) if np.iscomplexobj(weights) else (weights,):
        is_seen = np.abs(part[diverging]) > FAINT_ZERO * np.abs(moments).max(initial=0)
        part[diverging] = np.where(is_seen, np.copysign(np.inf, part[diverging]), 0.0)
    return weights


def _as_lengths(q: object) -> np.ndarray:
    lengths = geometry.real_array(q, "|Q|")
    if (lengths < 0).any():
        raise InputError("this takes lengths |Q|, which cannot be negative")
    return lengths
