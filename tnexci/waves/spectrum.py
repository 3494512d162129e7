"""Spin waves as a `Spectrum` at each momentum."""
# mypy: disable-error-code=override

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tnexci.models.bulk.momenta import as_transfer, momenta_of
from tnexci.models.model import Model
from tnexci.spectra.matrices.operators import Operator
from tnexci.spectra.matrices.rpa_block import FAINT_ZERO
from tnexci.spectra.result.bulk import spin_vector
from tnexci.spectra.result.intensity_errors import IntensityErrors
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support import threads
from tnexci.support.checks import instance, read_only
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.waves.modes import Waves


@dataclass(frozen=True, eq=False, repr=False)
class WaveSpectrum(Spectrum):
    """Users know it as the `Spectrum` that `tnexci.spin_waves` gives."""

    model: Model
    k: Any  # (H, K, L) on a crystal
    energies: np.ndarray
    diverging: np.ndarray
    shares: np.ndarray  # [pole, spin of the cell, component]; summed over spins, the amplitudes
    instabilities: np.ndarray = field()
    waves: Waves = field(repr=False)

    state = operators = goal = None
    method, solver = "rpa", "spin-waves"
    _lacking = "is of spin waves, and has no {}"

    @property
    def coupling(self) -> float:
        return self.waves.magnet.size

    @property
    def energy_scale(self) -> float:
        return self.waves.energy_scale

    @property
    def numerical_errors(self) -> np.ndarray:
        return np.zeros(self.rank)

    @property
    def converged(self) -> np.ndarray:
        return np.ones(self.rank, bool)

    @property
    def classical_energy(self) -> float:
        """That of the classical order, per spin."""
        return self.waves.energy

    @property
    def moments(self) -> np.ndarray:
        """⟨S⟩ of each spin of the order's cell, as rows. A spiral turns them in other cells."""
        return self.waves.moments

    def finite_amplitudes(self, operator: Operator) -> np.ndarray:
        amplitudes = self.shares.sum(axis=1) @ spin_vector(operator)
        noise = FAINT_ZERO**2 * self.coupling * self.size_of(operator)
        return np.where(self.diverging & (np.abs(amplitudes) ** 2 < noise), 0, amplitudes)

    def size_of(self, operator: Operator) -> float:
        spin = (max(self.waves.magnet.dims) - 1) / 2
        return spin / 2 * float(np.linalg.norm(spin_vector(operator))) ** 2

    def intensity_errors(self, operator: Operator, eta: float) -> IntensityErrors:
        return IntensityErrors(0.0, 0.0, np.zeros(self.rank), self.weights(operator).sum())

    def susceptibility(self, operator: Any) -> float:
        if np.isinf(self.weights(operator)).any():
            return np.inf
        transfer = as_transfer(self.model, self.k)
        return self.waves.susceptibility(transfer, spin_vector(operator), self.size_of(operator))

    def _static(self, operator: Operator) -> float:
        return float(self.weights(operator).sum())

    def _summary(self) -> tuple[str, dict[str, str]]:
        title, rows = super()._summary()
        rows["order"] = (
            f"{self.waves.order_line(self.model)}, energy {self.waves.energy:.8g} per spin"
        )
        return title.replace("Spectrum", "Spin waves"), rows


def spectra_of(model: Model, waves: Waves, points: list[Any]) -> Iterator[WaveSpectrum]:
    table = waves.table(as_transfer(model, points))
    dark = np.tile(
        waves.oscillations.dark_levels, 1 if waves.oscillations.order.product.axis is None else 3
    )
    widths = [(0, 0), (0, len(dark))]
    energies = np.hstack([table.energies, np.broadcast_to(dark, (len(points), len(dark)))])
    diverging = np.pad(table.diverging, widths)
    shares = np.pad(table.shares, [*widths, (0, 0), (0, 0)])
    for n, (k, rates) in enumerate(zip(points, table.rates, strict=True)):
        order = np.argsort(energies[n], kind="stable")[: np.count_nonzero(~np.isnan(energies[n]))]
        poles = read_only(energies[n, order]), diverging[n, order], shares[n, order]
        yield WaveSpectrum(model, k, *poles, -np.sort(-rates[rates > 0]), waves)


def check_order(waves: Waves, model: Model) -> Iterator[Diagnostic]:
    if waves.is_unstable:
        advice = (
            "leave `order` out, or name another"
            if model.order is not None
            else "the true one is probably incommensurate, with no conserved spin component that "
            "would make it a simple spiral; name a nearby fraction as the model's `order`"
        )
        yield Diagnostic(
            "unstable-order",
            f"the classical order, {waves.order_line(model)}, is unstable, so its spin waves are "
            f"wrong near some momenta; {advice}",
        )


@threads.manages
def spin_waves(model: Model, momenta: Any) -> list[Spectrum]:
    """Linear spin-wave theory in its SU(N) form, with one spectrum for each momentum.

    It finds the lowest product of one-spin states, on a cell or as a spiral, or takes the `order`
    that the model names. It warns if that is unstable. No tensor is contracted.
    Each spectrum also has that order's `classical_energy` per spin, and the `moments` of its cell.

    Args:
        model: On any lattice or crystal.
        momenta: A list of momenta, a path or a grid: Cartesian on a lattice, and (H, K, L) on a
            crystal.
    """
    points = momenta_of(instance("model", model, Model), momenta)
    model.refuse_fermions("spin-wave theory")
    waves = Waves.of(model)
    warn(check_order(waves, model))
    return list(spectra_of(model, waves, points))
