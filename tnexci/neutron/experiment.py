"""A material and an instrument, and the intensities that spectra give for them."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from tnexci.crystals.crystal import Crystal
from tnexci.errors import InputError
from tnexci.models.bulk.momenta import as_transfer
from tnexci.models.model import Model
from tnexci.neutron import blur, elastic, geometry, powder
from tnexci.neutron.amplitudes import Cloud, Lines, spins_and_positions
from tnexci.neutron.beam import Beam
from tnexci.neutron.catalogues.base import Catalogue
from tnexci.neutron.catalogues.bulk import BulkCatalogue
from tnexci.neutron.catalogues.given import catalogue_of
from tnexci.neutron.catalogues.network import NetworkCatalogue
from tnexci.neutron.grid import Grid
from tnexci.neutron.moments import Moments
from tnexci.neutron.resolution import FWHM_PER_SIGMA, Resolution, require_room
from tnexci.neutron.scattering import Scattering, Weighted
from tnexci.spectra.matrices.rpa_block import FAINT_ZERO
from tnexci.support.checks import as_real, instance, positive_number, whole_number
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.system.lattice import Lattice
from tnexci.system.momenta import SAME_FRACTION

_USUAL_G = float("2")  # an object of its own, since a g of 2 that is given overrules a crystal's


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


class Peaks(NamedTuple):
    """Magnetic Bragg peaks, ascending in |Q|. Made by `Experiment.bragg`.

    Attributes:
        Q: (Qx, Qy, Qz) of each, in inverse ångströms; or (H, K, L) on a `Crystal`.
        tensors: conj(m_a) m_b, for m = (1/N) Σ e^{iQ·r} ⟨S_r⟩ in the crystal's axes.
        intensities: The squared moment per spin that neutrons see, in μB².
    """

    Q: np.ndarray
    tensors: np.ndarray
    intensities: np.ndarray


class Experiment:
    """A material and an instrument, which turn spectra into neutron intensities.

    Methods take `spectra` as a Spectrum, a list of them or the Result of a run. Energies `omega`
    are in meV; without them, a method integrates over energy. On a lattice, Q is in inverse
    ångströms, with x and y as the lattice's, and z = x × y. On a `Crystal` it is (H, K, L).

    Args:
        length: The lattice's unit of length, which is the nearest-neighbour distance, in Å. A
            `Crystal` needs none.
        energy: The model's unit of energy, in meV.
        fwhm: The full width at half maximum of the Gaussian resolution, in meV; or a function
            that gives it for an array of the poles' energies.
        ion: The magnetic ion, such as "Cu2+"; or its form factor, as a function of an array of
            |Q| or as {"j0": [A, a, B, b, C, c, D]} with an optional "j2". A list gives one for
            each spin of a tensor, or each site of a `Crystal`. By default a site has its own ion,
            and otherwise the form factor is 1.
        g: The g factor: a number, (gx, gy, gz) or a 3 × 3 matrix in the crystal's axes; or a
            mapping from the number of each spin of a tensor, or each site, to one of those. By
            default a `Crystal`'s spins keep their own.
        orbital: The share c of the moment that is orbital, in F = ⟨j0⟩ + c ⟨j2⟩. By default it
            is 1 − 2/g, and for an f shell 2/g_J − 1 with the Landé factor of Hund's rules. A list
            gives one for each spin.
        spin_axes: Three rows, the directions in the crystal of the model's Sx, Sy and Sz. A list
            of such matrices averages over them, and "random" over all orientations.
        domains: A number n, to average over n turns of the whole crystal about z by 360°/n; or a
            list of the rotations and reflections to average over, as Cartesian matrices.
        qz: The component out of the plane for inelastic results and plots, where Q has none.
        q_fwhm: The full width at half maximum of a Gaussian resolution in Q, in inverse ångströms:
            within the plane on a lattice, and else in all directions. It needs spin waves or
            spectra on a grid, and leaves `poles` and `bragg` sharp.
        temperature: In kelvin, for the Bose factor alone. The state stays at zero temperature.
        channel: "spin-flip" or "non-spin-flip"; by default their sum.
        polarization: The direction of the incoming neutrons' spin: "Q", "-Q", or a Cartesian
            vector in the crystal's axes. By default the beam is unpolarised.
    """

    def __init__(
        self,
        *,
        length: float | None = None,
        energy: float = 1.0,
        fwhm: float | Callable[[np.ndarray], Any] | None = None,
        ion: Any = None,
        g: Any = _USUAL_G,
        orbital: float | Sequence[float | None] | None = None,
        spin_axes: Any = None,
        domains: Any = 1,
        qz: float = 0.0,
        q_fwhm: float | None = None,
        temperature: float = 0.0,
        channel: str | None = None,
        polarization: Any = None,
    ) -> None:
        g = None if g is _USUAL_G else g
        self.keywords = {key: value for key, value in locals().items() if key != "self"}
        self._length = None if length is None else positive_number("length", length)
        self._energy = positive_number("energy", energy)
        self.fwhm = fwhm if fwhm is None or callable(fwhm) else positive_number("fwhm", fwhm)
        # Without a length, the ion that an orbital share belongs to may be the crystal's.
        self._moments = Moments(
            ion, g, None if (ion, length) == (None, None) else orbital, spin_axes
        )
        self._domains, self._qz = geometry.as_domains(domains), as_real(qz, "qz")
        if length is not None and np.abs(self._domains[:, :2, 2]).max() > 1e-9:
            raise InputError("a domain must leave the plane in place, taking z to z or to −z")
        self._sigma = 0.0 if q_fwhm is None else positive_number("q_fwhm", q_fwhm) / FWHM_PER_SIGMA
        if q_fwhm is not None and q_fwhm * (self._length or 1) < SAME_FRACTION:
            raise InputError(f"q_fwhm = {q_fwhm:g} is too fine to make a difference; leave it out")
        self._temperature = as_real(0 if temperature is None else temperature, "temperature")
        if self._temperature < 0:
            raise InputError(f"temperature is in kelvin, and cannot be {temperature:g}")
        self._beam = Beam(channel, polarization)

    @property
    def length(self) -> float | None:
        """The unit of length in Å, so that Q = k / length; None if it is meant for a `Crystal`."""
        return self._length

    @property
    def energy(self) -> float:
        """The unit of energy in meV."""
        return self._energy

    def __repr__(self) -> str:
        length = f"length {self._length:g} Å, " if self._length else ""
        return (
            f"<Experiment: {length}energy {self._energy:g} meV, "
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

    def momenta(self, Q: Any, crystal: Crystal | None = None) -> np.ndarray:
        """The distinct k, one to a row, at which these Q and their domains need spectra.

        With a `crystal`, both are (H, K, L).
        """
        length = self.length_on(None if crystal is None else instance("crystal", crystal, Crystal))
        k = self._as_given(Q, None, crystal).reshape(-1, 3)
        k = self.turned(k if crystal else length * k[:, :2], crystal).swapaxes(0, 1)
        return elastic.merged(*[k.reshape(-1, k.shape[-1])] * 2)[0]

    def turned(self, k: np.ndarray, crystal: Crystal | None = None) -> np.ndarray:
        """The momentum at which each domain is seen, as [k, domain, component]."""
        turns = self._domains[:, :2, :2]
        if crystal is not None:
            turns = crystal.reciprocal_vectors @ self._domains @ crystal.vectors.T / math.tau
        return np.asarray(np.einsum("ka,dab->kdb", k, turns))

    def length_on(self, crystal: Crystal | None) -> float:
        """The model's unit of length in Å. It refuses settings that are for the other kind."""
        if crystal is None:
            if self._length is None:
                raise InputError(
                    "give length, the lattice's unit of length in Å; only a crystal needs none"
                )
            return self._length
        if self._length not in (None, 1) or self._qz:
            raise InputError(
                "a crystal's cell sets its lengths, and Q is (H, K, L); leave out length and qz"
            )
        return 1.0

    def scattering(self, model: Model | None, spins: np.ndarray) -> Scattering:
        """The settings for this sample. Of the `model`, only a crystal counts."""
        crystal = model.crystal if model else None
        length, moments = self.length_on(crystal), self._moments
        if crystal:
            moments = Moments.of_crystal(model, self.keywords, spins)
        return Scattering(moments, self._beam, self._domains, length, spins)

    def tells_spins_apart(self, lattice: Lattice) -> bool:
        """Whether the spins of a tensor count differently even at a spectrum's own momentum."""
        spins, positions = spins_and_positions(lattice)
        return bool(self._moments.kind_of(spins).any() or self._qz * np.ptp(positions[:, 2]))

    def poles(self, spectra: Any, Q: Any = None, *, qz: float | None = None) -> Poles:
        """The excitations at one Q, unbroadened. Each domain adds poles of its own.

        Q and qz are as for `intensity`, but Q can only be left out for a single spectrum. With a
        temperature, these are the poles that the sample gains.
        """
        catalogue = catalogue_of(spectra)
        scattering, transfers = self._of(catalogue), self._transfers(catalogue, Q, qz)
        if transfers.ndim > 1:
            raise InputError("poles takes one spectrum, or several and a single Q")
        parts = []
        for as_tensor in (True, False):
            (poles,) = scattering.each(catalogue, transfers[None], as_tensor=as_tensor)
            lines, weights = self._sorted(poles)
            parts.append(_diverged(weights, lines.diverging))
        warn(catalogue.doubts())
        return Poles(self._energy * lines.energies, *parts)

    def branches(self, spectra: Any, Q: Any) -> tuple[np.ndarray, np.ndarray]:
        """The energies and the intensities of `poles` at many Q, as [pole, Q].

        Where a Q has fewer poles, its last is repeated with no intensity. A weight that diverges
        lies on a Bragg peak, and is left out with it.
        """
        catalogue = catalogue_of(spectra)
        scattering, transfers = self._of(catalogue), self._transfers(catalogue, Q, None)
        each = list(map(self._sorted, scattering.each(catalogue, transfers.reshape(-1, 3))))
        table = np.zeros((2, max(len(poles.weights) for poles in each), len(each)))
        for n, (lines, weights) in enumerate(each):
            table[0, :, n] = lines.energies[-1] if len(weights) else 0.0
            table[:, : len(weights), n] = lines.energies, weights * ~lines.diverging
        warn(catalogue.doubts())
        energies, intensities = table.reshape(*table.shape[:2], *transfers.shape[:-1])
        return self._energy * energies, intensities

    def _sorted(self, poles: Weighted | None) -> Weighted:
        """The poles in order of energy, with the Bose factor in their weights."""
        if poles is None:
            raise InputError("a spectrum that this Q needs failed or is not done")
        order = np.argsort(poles.lines.energies, kind="stable")
        lines = Lines(*(each[order] for each in poles.lines))
        factors = 1 + self._resolution(None).occupations(lines)
        return Weighted(lines, (factors * poles.weights[order].T).T)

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
        """The inelastic intensity in μB² per spin and meV, as [Q, ω].

        Args:
            spectra: They must hold Sx, Sy and Sz. Where one failed, the result is NaN.
            omega: The energy transfers.
            Q: One momentum transfer or an array of them, with two or three components. Each
                needs a spectrum at the same point of any zone, unless it can be interpolated:
                from a grid, or along the path of a run. Spin waves serve every Q. By default, the
                spectra's own.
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
        catalogue, resolution = catalogue_of(spectra), self._resolution(omega)
        scattering, transfers = self._of(catalogue), self._transfers(catalogue, Q, qz)
        shape, points = resolution.shape + ((3, 3) if as_tensor else ()), transfers.reshape(-1, 3)
        require_room(len(points) * math.prod(shape) * (1 + as_tensor))
        rows = np.zeros((len(points), *shape), complex if as_tensor else float)
        options: dict[str, Any] = {"as_tensor": as_tensor, "in_order": Q is None}
        diagnostics: list[Diagnostic] = []
        if self._sigma:
            step, diagnostics = self._spacing(catalogue, resolution)
            options["blur"] = blur.gaussian(self._sigma, step, 3 if catalogue.crystal else 2)
        of_gain: list[Diagnostic] = []
        sides = [(resolution.broadened, None), (resolution.gained, of_gain)]
        for curve, gained in sides[: 1 + resolution.sees_gain]:
            for row, poles in enumerate(
                scattering.each(catalogue, points, **options, gained=gained)
            ):
                if poles is None:
                    rows[row] = np.nan
                else:
                    rows[row] += curve(*(resolution.pooled(*poles) if self._sigma else poles))
        diagnostics += of_gain * resolution.has_negative
        diagnostics += resolution.unconverged(catalogue.read.values()) + catalogue.doubts()
        count = np.count_nonzero(np.isnan(rows).reshape(len(rows), math.prod(shape)).any(axis=1))
        if count:
            message = f"{count} of {len(rows)} momenta failed or are not done, and are left as NaN"
            diagnostics.append(Diagnostic("missing-momenta", message))
        return rows.reshape(transfers.shape[:-1] + shape), diagnostics

    def powder(
        self, spectra: Any, omega: Any, Q: Any, *, directions: int | None = None
    ) -> np.ndarray:
        """The intensity averaged over all directions, for each of the lengths |Q|, as [|Q|, ω].

        Args:
            spectra: Spin waves, or spectra on a grid over the zone. Those are interpolated between
                its points, with a warning if it is too coarse for that.
            omega: The energy transfers.
            Q: The lengths, in inverse ångströms even on a `Crystal`.
            directions: For spin waves and bonds outside the network, how many to take on each
                sphere. By default there are enough for a noise of a few percent.
        """
        catalogue, resolution = catalogue_of(spectra), self._resolution(omega)
        scattering, lengths = self._of(catalogue), _as_lengths(Q)
        directions = None if directions is None else whole_number("directions", directions)
        require_room(2 * lengths.size * math.prod(resolution.shape))
        if self._beam.is_fixed:
            raise InputError('a powder has no axes, so its polarization must be "Q" or "-Q"')
        radii, ripples = lengths.ravel(), list[Diagnostic]()
        if isinstance(catalogue, NetworkCatalogue):
            grid = Grid.of(catalogue, resolution, powder.STEP)
        if self._sigma:
            step, ripples = self._spacing(catalogue, resolution)
            radii, shares = blur.radial(radii, self._sigma, step)
            require_room(2 * len(radii) * math.prod(resolution.shape))
        if isinstance(catalogue, BulkCatalogue):
            sample, doubts = catalogue.sampler(resolution)
            rows, noise = powder.sampled(sample, scattering, resolution, radii, directions)
            doubts += noise + catalogue.doubts()
        else:
            rows = powder.on_grid(grid, catalogue.lattice, scattering, resolution, radii)
            doubts = grid.diagnostics
        warn(doubts + ripples)
        rows = np.tensordot(shares, rows, axes=1) if self._sigma else rows
        return rows.reshape(lengths.shape + resolution.shape)

    def zone_average(self, spectra: Any, omega: Any = None) -> np.ndarray:
        """The local S^ab(ω), as [ω, a, b]: the mean of `tensor` over all zones, from a grid.

        Integrated over energy, its trace and the mean square ordered spin add up to S(S + 1).
        Spin waves need no grid, and keep that sum only to their order in 1/S.
        """
        catalogue, resolution = catalogue_of(spectra), self._resolution(omega)
        if isinstance(catalogue, BulkCatalogue):
            poles, count, doubts = catalogue.zone(resolution)
        else:
            grid = Grid.of(catalogue, resolution, np.inf)  # as it is, to keep the sum rules
            grid.check_separable()
            poles, count, doubts = grid.poles, len(grid.momenta), grid.diagnostics
        weights = np.einsum("npa,npb->nab", poles.shares.conj(), poles.shares)
        total = resolution.averaged(*resolution.pooled(poles.lines, weights))
        warn(doubts + catalogue.doubts())
        total = self._moments.in_crystal(total) / count
        return np.mean([turn @ total @ turn.T for turn in self._domains], axis=0)

    def bragg(
        self, env: Any, q_max: float, *, qz: float = 0.0, model: Model | None = None
    ) -> Peaks:
        """The elastic peaks of the ordered moments, which the other methods leave out.

        Args:
            env: The converged environment, the Result of a run, or a spectrum of spin waves.
            q_max: The largest |Q| in inverse ångströms; on a lattice, within the plane.
            qz: On a lattice, the component out of the plane. Each peak is a rod along it.
            model: With the environment of a `Crystal`'s layer, the model that stacks its copies.
        """
        pattern, model = elastic.pattern_of(env, model)
        scattering, crystal = self.scattering(model, pattern.spins), model and model.crystal
        radius = scattering.length * positive_number("q_max", q_max)
        if (qz := as_real(0 if qz is None else qz, "qz")) and crystal:
            raise InputError("a crystal's peaks are points, each with its own L; leave out qz")
        points, parts = [], []
        for turn in self._domains:
            momenta, shares = pattern.fourier(radius, scattering.length * qz * turn[2, 2])
            points.append(momenta @ turn.T / scattering.length)
            peaks = Cloud(Lines(*np.zeros((3, len(shares)))), shares, np.arange(len(shares)))
            each = (scattering.weights(peaks, points[-1], turn, x) for x in (True, False))
            parts.append(np.column_stack([next(each).reshape(-1, 9), next(each)]))
        transfers, sums = elastic.merged(np.concatenate(points), np.concatenate(parts))
        sums /= len(self._domains)
        order = np.argsort(np.linalg.norm(transfers, axis=1).round(9), kind="stable")
        order = order[np.abs(sums[order]).max(axis=1) > elastic.NEGLIGIBLE]
        if crystal:
            transfers = (transfers @ crystal.vectors.T / math.tau).round(12) + 0.0
        return Peaks(transfers[order], sums[order, :9].reshape(-1, 3, 3), sums[order, 9].real)

    def _of(self, catalogue: Catalogue) -> Scattering:
        return self.scattering(catalogue.model if catalogue.crystal else None, catalogue.spins)

    def _resolution(self, omega: object) -> Resolution:
        return Resolution(omega, self.fwhm, self._energy, self._temperature)

    def _as_given(self, Q: object, qz: float | None, crystal: Crystal | None) -> np.ndarray:
        if crystal is None:
            return geometry.as_transfers(Q, qz, self._qz)
        return geometry.as_indices(Q, qz, crystal)

    def _transfers(self, catalogue: Catalogue, Q: object, qz: float | None) -> np.ndarray:
        """The momentum transfers, Cartesian and in inverse ångströms."""
        crystal, length = catalogue.crystal, self.length_on(catalogue.crystal)
        if Q is None:
            transfers = self._as_given(np.nan_to_num(catalogue.momenta) / length, qz, crystal)
            transfers[np.isnan(catalogue.momenta[:, 0])] = np.nan
            transfers = transfers[0] if catalogue.single else transfers
        else:
            transfers = self._as_given(Q, qz, crystal)
            if crystal is None:  # refused if too far out
                catalogue.lattice.momentum((length * np.abs(transfers[..., :2]).max(), 0))
        return as_transfer(catalogue.model, transfers) if crystal else transfers

    def _spacing(
        self, catalogue: Catalogue, resolution: Resolution
    ) -> tuple[float, list[Diagnostic]]:
        """The spacing of the points that average over the resolution in Q."""
        wanted = resolution.momentum_step(catalogue.speed()) / self.length_on(catalogue.crystal)
        return blur.spacing(self._sigma, wanted)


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
