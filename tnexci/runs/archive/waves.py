"""The result of a run of spin waves. It keeps the order, from which every momentum follows."""

import functools
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NoReturn

import h5py
import numpy as np

from tnexci.errors import InputError
from tnexci.models.bulk.model import magnet_of
from tnexci.models.bulk.momenta import momentum_of
from tnexci.runs.archive import layout
from tnexci.runs.archive.model import read_arrays, write_arrays
from tnexci.runs.archive.result import Result
from tnexci.runs.job.tables import SPIN_WAVES
from tnexci.runs.job.waves import WaveJob
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.checks import read_only
from tnexci.support.diagnostics import collected, recorded, warn
from tnexci.support.hdf5 import member, new_file, read_texts, write_texts
from tnexci.support.writing import FileName, check_ending, writable
from tnexci.system.spins import COMPONENTS
from tnexci.waves.energy import ProductEnergy
from tnexci.waves.modes import Waves
from tnexci.waves.oscillations import ClassicalOrder, Oscillations
from tnexci.waves.spectrum import spectra_of, spin_waves

IDENTITY = {"spectrum.method": SPIN_WAVES}


def write_waves(job: WaveJob, output: FileName, replace: bool = False) -> "WaveResult":
    """An earlier result of spin waves gives way, since it holds no work. No other file does."""
    path = writable(output)
    if not path.exists() or replace:
        check_ending(output, "HDF5")
    if path.with_name(f"{path.name}.parts").exists() or not (replace or _holds_no_work(path)):
        raise InputError(f"{output} holds other work than spin waves; name another output")
    with collected() as lines:
        spectra = spin_waves(job.model, job.momenta)
    order, operators = spectra[0].waves.oscillations.order, job.operators or COMPONENTS
    most = max(spectrum.rank for spectrum in spectra)

    def padded(rows: Sequence[np.ndarray]) -> list[np.ndarray]:
        return [np.append(row, [np.nan] * (most - len(row))) for row in rows]

    with new_file(path) as file:
        layout.write_header(file, layout.RESULT, IDENTITY)
        layout.write_job(file, job)
        write_arrays(
            file.create_group("waves"),
            periods=np.rint(
                order.product.magnet.vectors @ np.linalg.inv(magnet_of(job.model).vectors)
            ).astype(int),
            axis=order.product.axis,
            q=order.q,
            state=order.state,
            energy=order.energy,
        )
        write_arrays(
            file.create_group("poles"),
            energies=padded([spectrum.energies for spectrum in spectra]),
            weights=[padded([spectrum.weights(op) for spectrum in spectra]) for op in operators],
        )
        write_texts(file, "warnings", lines)
    warn(map(recorded, lines))
    return WaveResult(path)


def _holds_no_work(path: FileName) -> bool:
    with suppress(InputError), layout.reading(path) as file:
        return bool(layout.read_json(file, "identity") == IDENTITY)
    return not writable(path).exists()


class WaveResult(Result):
    """Users know it as a `Result`. Its `energy` is the classical one, and its `state` None."""

    def _read(self, file: h5py.Group) -> list[str]:
        stored, magnet = read_arrays(member(file, "waves")), magnet_of(self.model)
        product = ProductEnergy(magnet.enlarged(stored["periods"]), stored.get("axis"))
        self.energy = stored["energy"].item()
        order = ClassicalOrder(product, stored["state"], stored["q"], self.energy)
        self.waves = Waves(magnet, Oscillations(order))
        self.solved = read_only(np.ones(len(self.labels), bool))
        vars(self).update(state=None, failures={}, interpolation_error=None)
        vars(self).update(domain_momenta=np.zeros((0, 2)), domain_spectra=())
        return read_texts(file, "warnings")

    @functools.cached_property
    def spectra(self) -> Sequence[Spectrum | None]:  # type: ignore[override]
        return list(spectra_of(self.model, self.waves, list(map(tuple, self.momenta))))

    def at(self, k: Any) -> Spectrum:
        return next(spectra_of(self.model, self.waves, [momentum_of(self.model, k)]))

    def interpolant(self) -> None:
        return None

    @property
    def environment(self) -> NoReturn:
        raise InputError("a run of spin waves contracts no tensors, and has no environment")

    def _summary(self) -> tuple[str, dict[str, str]]:
        return repr(self).strip("<>"), {
            "order": self.waves.order_line(self.model),
            "energy": f"{self.energy:.8f} per spin, classically",
            "warnings": str(len(self.warnings) or "none"),
        }

    def __repr__(self) -> str:
        return f"<Result in {self.file.name}: spin waves at {len(self.labels)} momenta>"
