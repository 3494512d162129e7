"""What the columns of a table mean. Whatever could mean two things is refused."""

import functools
import math
import os
import re
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from tnexci.errors import InputError
from tnexci.fitting.data.mantid import read_mantid
from tnexci.fitting.data.text import Table, read_table
from tnexci.runs.job.tables import as_file
from tnexci.support.checks import as_list, positive_number, within
from tnexci.support.diagnostics import Diagnostic, warn
from tnexci.support.text import quote, read_text

_SPELLINGS = {
    **{x: f"{x} q{x}" for x in "hkl"},
    **{x: x for x in ("kx", "ky", "qx", "qy", "qz")},
    "q": "q |q| modq",
    "energy": "energy e en omega ω w hw ħω deltae energytransfer",
    "error": "error err sigma σ uncertainty std",
    "energy_error": "energyerror errorenergy de eerr eerror sigmae denergy",
    "signal_error": "signalerror intensityerror di ierr ierror sigmai",
    "intensity": "intensity i int weight",
    "signal": "signal counts",
    "band": "band",
    "lowest": "lowest emin mine enlim1",
    "highest": "highest emax maxe enlim2",
}
_MEANINGS = {word: name for name, words in _SPELLINGS.items() for word in words.split()}
_PER_ANGSTROM = "1/å", "1/a", "å^-1", "a^-1", "å-1", "a-1", "å⁻¹", "1/angstrom", "invang"
_ENERGIES = "energy", "energy_error", "lowest", "highest"
_MOST_MODES = 8  # at one momentum; a table with more looks like a scan in energy


@dataclass(frozen=True, eq=False)
class DataSet:
    """One row for each mode or bin. The `values` are energies, or intensities if there are bins."""

    momenta: np.ndarray  # (H, K, L); on a lattice Cartesian, with kz; or the powder's |Q| alone
    values: np.ndarray
    errors: np.ndarray
    bins: np.ndarray | None = None  # the energy of each
    bands: np.ndarray | None = None
    intensities: np.ndarray | None = None  # of modes
    windows: np.ndarray | None = None  # the lowest and the highest energy that was scanned

    @property
    def is_powder(self) -> bool:
        return self.momenta.shape[1] == 1

    @functools.cached_property
    def distinct(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct momenta, and which of them each row has."""
        _, first, which = np.unique(
            self.momenta.round(9) + 0.0, axis=0, return_index=True, return_inverse=True
        )
        return self.momenta[first], which.ravel()

    def arrays(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}


def read_measurement(
    options: Mapping[str, Any], folder: Path, is_crystal: bool, length: float | None
) -> DataSet:
    """From a job's [fit]. `length` is the unit of a lattice in Å, if that is known."""
    given, names = options["data"], options.get("columns")
    if names is not None:
        listed = names.split(",") if isinstance(names, str) else as_list(names, "columns")
        names = [str(name).strip().lower() for name in listed]
    is_file = isinstance(given, str | os.PathLike)
    with within(path := as_file("data", given, folder)) if is_file else nullcontext():
        is_histogram = is_file and path.is_file() and h5py.is_hdf5(path)
    text = read_text(path) if is_file and not is_histogram else None
    with within(path if is_file else "data"):
        if text is not None:
            table = read_table(text, names, lambda x: _split(x)[0] in _MEANINGS)
        elif names is not None:
            raise InputError("columns goes only with a file of text")
        else:
            table = read_mantid(path) if is_file else _from_mapping(given)
        return _interpreted(table, options.get("error"), is_crystal, length)


def _from_mapping(given: Any) -> Table:
    if not hasattr(given, "keys"):
        raise InputError(f"give the name of a file or a mapping of columns, not {quote(given)}")
    keys = list(given.keys())
    count = max((np.size(given[key]) for key in keys), default=0)

    def column(index: int) -> np.ndarray:
        values = np.asarray(given[keys[index]])
        if values.dtype.kind not in "iuf" or values.shape not in ((), (count,)):
            raise InputError(f"{keys[index]} must be one real number, or a list of {count}")
        return values + np.zeros(count)

    return Table(list(map(str, keys)), column, [f"row {n + 1}" for n in range(count)])


def _split(heading: str) -> tuple[str, str]:
    """The name and the unit, as in "E (meV)", "E_meV" or "kx/pi"."""
    text = heading.strip().casefold()
    parts = re.fullmatch(r"(.+?)\s*(?:[(\[](.*)[)\]]|/(.+)|[ _](mev|rlu))", text)
    name, unit = (parts[1], "".join(filter(None, parts.groups()[1:]))) if parts else (text, "")
    return re.sub(r"[\s_-]", "", name), re.sub(r"[\s.{}]", "", unit)


def _named(table: Table) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The columns that we know, and their units."""
    columns, units, unknown = {}, {}, []
    for index, heading in enumerate(table.headings):
        word, unit = _split(heading)
        if (name := _MEANINGS.get(word)) is None:
            unknown += [heading] * bool(word)
        elif name in columns:
            raise InputError(
                f'two columns mean {name}; name them anew in [fit], as columns = ["h", …]'
            )
        else:
            columns[name], units[name] = table.column(index), unit
    if unknown:
        message = f"the data's column(s) {', '.join(map(quote, unknown))} are not used"
        warn([Diagnostic("unused-columns", message, UserWarning)])
    return columns, units


def _interpreted(table: Table, error: Any, is_crystal: bool, length: float | None) -> DataSet:
    columns, units = _named(table)
    if "energy" not in columns:
        raise InputError(f"it has no column energy, only {', '.join(map(quote, table.headings))}")
    if is_map := bool({"signal", "signal_error", "q"} & set(columns)):
        if len(signals := {"signal", "intensity"} & set(columns)) != 1 or "band" in columns:
            raise InputError(
                "intensities, and all data of a powder, need one column signal and no band"
            )
        columns["signal"] = columns.pop(signals.pop())
    fitted = "signal" if is_map else "energy"
    if is_map and "energy_error" in columns and not {"error", "signal_error"} & set(columns):
        raise InputError("intensities need the error of the signal, and not that of the energy")
    sources = [name for name in ("error", f"{fitted}_error") if name in columns]
    if len(sources) + (error is not None) != 1:
        raise InputError(
            f"give the error of the {fitted} once: as a column error, or as error in [fit]"
        )
    for name in (*_ENERGIES, *sources * (not is_map)):
        if units.get(name, "") not in ("", "mev", "j"):
            raise InputError(
                f"{name} is in {units[name]!r}; convert it to meV, or the model's unit"
            )
    if len({units.get(name, "") for name in _ENERGIES} - {""}) > 1:
        raise InputError("its energies are in different units")
    errors = (
        columns[sources[0]]
        if sources
        else np.full(len(table.places), positive_number("error", error))
    )
    columns |= {"error": errors}
    momenta = _momenta(columns, units, is_crystal, length)
    # Empty bins are NaN, or have no error since they counted nothing.
    is_empty = np.isnan(columns[fitted]) | ((errors == 0) & (columns[fitted] == 0))
    kept = ~is_empty if is_map else np.ones(len(errors), bool)
    faults = {f"{name} is missing": ~np.isfinite(x) for name, x in columns.items()}
    faults["the error must be positive"] = errors <= 0
    if not is_map:
        faults["a mode's energy cannot be negative"] = columns["energy"] < 0
        faults["a mode's intensity must be positive"] = columns.get("intensity", errors) <= 0
    if (bands := columns.get("band")) is not None:
        is_no_band = (bands < 0) | (bands != np.rint(bands))
        faults["band must be 0 for the lowest, or 1, 2, …"] = is_no_band
    faults["|Q| cannot be negative"] = columns.get("q", errors) < 0
    for fault, is_wrong in faults.items():
        if (is_wrong & kept).any():
            raise InputError(f"{table.places[int(np.argmax(is_wrong & kept))]}: {fault}")
    if not kept.any():
        raise InputError("it holds no data")
    if is_map:
        return DataSet(
            momenta[kept], columns["signal"][kept], errors[kept], columns["energy"][kept]
        )
    ends = [
        columns.get(x, np.full(len(errors), y)) for x, y in (("lowest", 0), ("highest", math.inf))
    ]
    modes = DataSet(
        momenta=momenta,
        values=columns["energy"],
        errors=errors,
        bands=None if bands is None else bands.astype(int),
        intensities=columns.get("intensity"),
        windows=np.column_stack(ends) if {"lowest", "highest"} & set(columns) else None,
    )
    is_crowded = np.bincount(modes.distinct[1]).max() > _MOST_MODES
    if is_crowded and "intensity" in columns and "energy_error" not in columns and bands is None:
        raise InputError(
            "with so many energies at one momentum, this may be a scan. If so, call the column "
            "signal and not intensity; if these are modes, call their error energy_error"
        )
    return modes


def _momenta(
    columns: dict[str, np.ndarray], units: dict[str, str], is_crystal: bool, length: float | None
) -> np.ndarray:
    names = [x for x in ("h", "k", "l", "kx", "ky", "qx", "qy", "qz", "q") if x in columns]
    allowed = [["h", "k", "l"]] if is_crystal else [["kx", "ky"], ["qx", "qy"], ["qx", "qy", "qz"]]
    if names not in (*allowed, ["q"]):
        wanted = (
            "on a crystal, h, k and l" if is_crystal else "on a lattice, the Cartesian kx and ky"
        )
        raise InputError(
            f"its momenta are {', '.join(names) or 'missing'}; give, {wanted}, or for a powder Q. "
            "(H, K, L) goes with a [crystal]"
        )
    parts = []
    for name in names:
        unit, factor = units[name], 1.0
        if name[0] == "q" and unit in ("", *_PER_ANGSTROM):
            if name != "q" and length is None:
                raise InputError(f"{name} is in 1/Å, which needs the length in [neutron]")
            factor = 1.0 if name == "q" else length or 1.0
        elif name in ("kx", "ky") and unit in ("pi", "π"):
            factor = math.pi
        elif unit not in (("", "rlu") if len(name) == 1 and name != "q" else ("",)):
            raise InputError(
                f"{name} is in {unit!r}. Known are h, k and l in r.l.u.; kx and ky in the "
                "lattice's unit, or as kx/pi; and Qx, Qy, Qz and Q in 1/Å"
            )
        parts.append(factor * columns[name])
    return np.column_stack(parts + [0 * parts[0]] * (len(parts) == 2))
