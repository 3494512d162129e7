"""A job for spin waves, which needs no state and takes seconds."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from tnexci.errors import InputError
from tnexci.models.energy_scale import default_width
from tnexci.models.model import Model
from tnexci.runs.job.experiment import read_experiment
from tnexci.runs.job.momenta import Momenta, read_momenta
from tnexci.runs.job.tables import SPIN_WAVES, plain
from tnexci.spectra.matrices.operators import Operator
from tnexci.spectra.options import SpectrumOptions, as_operators
from tnexci.spectra.result.bulk import spin_vector
from tnexci.support.checks import positive_number, within
from tnexci.waves.modes import Waves


@dataclass(frozen=True, eq=False)
class WaveJob:
    model: Model
    momenta: Momenta
    labels: tuple[str, ...]
    operators: tuple[Operator, ...] | None
    description: dict[str, Any]
    text: str


def read_wave_job(tables: Mapping[str, Any], model: Model, text: str) -> WaveJob:
    """What only a network needs is passed over, so one line switches a file between the two."""
    model.refuse_fermions("spin-wave theory")
    table = tables["spectrum"]
    with within("[spectrum]"):
        momenta, labels = read_momenta(table, model, is_layer=False)
        given = table.get("operators")
        options = SpectrumOptions(
            operators=as_operators(given.split(",") if isinstance(given, str) else given),
            **{key: table[key] for key in ("eta", "window") if key in table},
        )
        list(map(spin_vector, options.operators or ()))
        if "sector" in table:
            raise InputError("spin waves take no sector")
    shown = {"model": tables["model"], "spectrum": table | {"method": SPIN_WAVES}}
    if "neutron" in tables:
        with within("[neutron]"):
            neutron = dict(getattr(tables["neutron"], "keywords", tables["neutron"]))
            if neutron.get("fwhm") is None:
                waves = Waves.of(model)
                eta = options.eta or default_width(waves.magnet.size, waves.energy_scale)
                neutron["fwhm"] = 2 * eta * positive_number("energy", neutron.get("energy", 1.0))
            shown["neutron"] = read_experiment(neutron, tables["model"], model, options).keywords
    return WaveJob(model, momenta, labels, options.operators, plain(shown), text)
