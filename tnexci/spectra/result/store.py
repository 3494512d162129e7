"""A spectrum in an HDF5 group, laid out in docs/results.md.

The poles, weights and report are written for other programs. What is read back is the blocks that
they follow from, so that another rank or operator needs no new calculation. An average
has no blocks, and keeps its amplitudes for each spin.
"""

import dataclasses
import json
from collections.abc import Sequence
from typing import Any

import h5py
import numpy as np

from tnexci.errors import InputError
from tnexci.probes.file import as_table, from_terms
from tnexci.probes.probe import Probe
from tnexci.spectra.matrices.operators import Operator, changes_parity
from tnexci.spectra.methods import METHODS, Method
from tnexci.spectra.result.average import AveragedSpectrum
from tnexci.spectra.result.channels import Channels
from tnexci.spectra.result.intensity_errors import IntensityErrors
from tnexci.spectra.result.report import Origin, Report
from tnexci.spectra.result.solved import SolvedSpectrum
from tnexci.spectra.result.table import PoleSet
from tnexci.spectra.solvers.adaptive import Goal
from tnexci.support.hdf5 import (
    member,
    read_array,
    read_label,
    read_texts,
    write_array,
    write_label,
    write_texts,
)
from tnexci.system.state import IPEPS

_LIMIT = 2**30  # elements in one array
_OF_AVERAGE = "solver", "coupling", "energy_scale", "separable", "images"


def write_spectrum(group: h5py.Group, spectrum: SolvedSpectrum | AveragedSpectrum) -> None:
    """Write into an empty group. The state is the caller's to store."""
    operators = spectrum.shown_operators
    report = dataclasses.asdict(spectrum.report)
    _write(
        group,
        k=spectrum.k,
        energies=spectrum.energies,
        errors=spectrum.numerical_errors,
        converged=spectrum.converged,
        amplitudes=[spectrum.amplitudes(op) for op in operators],
        structure_factors=[
            np.nan if isinstance(op, Probe) else spectrum.structure_factor(op) for op in operators
        ],
        first_moments=[spectrum.first_moments(op) for op in operators],
        susceptibilities=[
            np.nan if changes_parity(spectrum.state, op) else spectrum.susceptibility(op)
            for op in operators
        ],
        instabilities=spectrum.instabilities,
        weight_errors=[spectrum.weight_errors(op) for op in operators],
        broadened_errors=[spectrum.broadened_error(op, spectrum.width) for op in operators],
    )
    _label(group, method=spectrum.method)
    _label(group.create_group("report"), **report)
    listed = group.create_group("operators")
    _label(listed, every_state=spectrum.operators is None)
    write_operators(listed, operators)
    if spectrum.goal is not None:
        _label(group.create_group("goal"), **dataclasses.asdict(spectrum.goal))
    if isinstance(spectrum, AveragedSpectrum):
        _write_average(group, spectrum)
        return
    blocks = group.create_group("blocks")
    _label(
        blocks, coupling=spectrum.coupling, energy_scale=spectrum.energy_scale, rank=spectrum.kept
    )
    for number, block in enumerate(spectrum.blocks):
        fields = vars(block).items()
        subgroup = blocks.create_group(str(number))
        _write(subgroup, **{name: x for name, x in fields if isinstance(x, np.ndarray)})
        _label(subgroup, **{name: x for name, x in fields if not isinstance(x, np.ndarray)})


def read_spectrum(group: h5py.Group, state: IPEPS) -> SolvedSpectrum | AveragedSpectrum:
    """What `write_spectrum` wrote for this state."""
    if "average" in group:
        return _read_average(group, state)
    report, listed, blocks = (
        member(group, name, h5py.Group) for name in ("report", "operators", "blocks")
    )
    goal = _record(Goal, member(group, "goal", h5py.Group)) if "goal" in group else None
    method = METHODS[_value(group, "method") if "method" in group.attrs else Method.name]
    records = [
        _record(method.block, member(blocks, str(n), h5py.Group)) for n in range(len(blocks))
    ]
    length = sum(tensor.size for tensor in state.site_tensors)
    if any(each.vectors.shape[1:] != (length,) for each in records):
        raise InputError(f"{group.name} was not computed from the state stored with it")
    stored = [name for name in Origin._fields if name != "policy" or name in report.attrs]
    return method.spectrum(
        state,
        tuple(_value(group, "k").tolist()),
        None if _value(listed, "every_state") else read_operators(listed),
        goal,
        tuple(records),
        _value(blocks, "coupling"),
        _value(blocks, "energy_scale" if "energy_scale" in blocks.attrs else "coupling"),
        Origin(*(_value(report, name) for name in stored)),
        _value(blocks, "rank") if "rank" in blocks.attrs else None,
    )


def _write_average(group: h5py.Group, spectrum: AveragedSpectrum) -> None:
    _label(group, symmetry_error=spectrum.symmetry_error)
    average, (chi, columns, _, area) = group.create_group("average"), spectrum.pooled_errors
    _label(average, **{name: getattr(spectrum, name) for name in _OF_AVERAGE})
    _label(average, pooled_errors=(chi, columns, area))
    _write(average, families=spectrum.families, static=spectrum.static)
    _write(average, diverging=spectrum.diverging, amplitudes=spectrum.poles.amplitudes)


def _read_average(group: h5py.Group, state: IPEPS) -> AveragedSpectrum:
    average, listed = (member(group, name, h5py.Group) for name in ("average", "operators"))
    channels = Channels.of(state.lattice, state.physical_dim, read_operators(listed))
    energies, amplitudes = _value(group, "energies"), _value(average, "amplitudes")
    if amplitudes.shape != (len(energies), len(channels.parts or ())):
        raise InputError(f"{group.name} was not computed from the state stored with it")
    chi, columns, area = _value(average, "pooled_errors")
    return AveragedSpectrum(
        k=tuple(_value(group, "k").tolist()),
        channels=channels,
        poles=PoleSet(energies, _value(average, "diverging").astype(bool), amplitudes),
        goal=_record(Goal, member(group, "goal", h5py.Group)) if "goal" in group else None,
        state=state,
        numerical_errors=_value(group, "errors"),
        pooled_errors=IntensityErrors(chi, columns, np.zeros(0), area),
        converged=_value(group, "converged").astype(bool),
        report=_record(Report, member(group, "report", h5py.Group)),
        **{name: _value(average, name) for name in (*_OF_AVERAGE, "families", "static")},
        **{
            name: _value(group, name)
            for name in ("method", "instabilities", "symmetry_error", "susceptibilities")
        },
    )


def write_operators(group: h5py.Group, operators: Sequence[Operator]) -> None:
    """Names as attributes and matrices and probes as datasets, each under its number."""
    for number, op in enumerate(operators):
        if isinstance(op, Probe):
            write_texts(group, str(number), [json.dumps(as_table(op))])
        else:
            (_label if isinstance(op, str) else _write)(group, **{str(number): op})


def read_operators(group: h5py.Group) -> tuple[Operator, ...]:
    count = sum(name.isdecimal() for name in (*group, *group.attrs))
    return tuple(_operator(group, str(number)) for number in range(count))


def _operator(group: h5py.Group, name: str) -> Any:
    if name in group.attrs or member(group, name, h5py.Dataset).dtype.kind != "S":
        return _value(group, name)
    if not isinstance(table := json.loads("".join(read_texts(group, name))), dict):
        raise InputError(f"{group.name}/{name} is not a probe")
    return from_terms(table)


def _write(group: h5py.Group, **arrays: Any) -> None:
    for name, values in arrays.items():
        write_array(group, name, values)


def _label(group: h5py.Group, **values: Any) -> None:
    """Attributes, with None left out."""
    for name, value in values.items():
        if isinstance(value, str):
            write_label(group, name, value)
        elif value is not None:
            group.attrs[name] = value


def _value(group: h5py.Group, name: str) -> Any:
    """An attribute as a plain Python value, or else a dataset."""
    if name not in group.attrs:
        dataset = member(group, name, h5py.Dataset)
        return read_array(dataset, "biufc", _LIMIT) if dataset.size else np.zeros(dataset.shape)
    value = np.asarray(group.attrs[name])
    if value.dtype.kind in "SUO":
        return read_label(group, name)
    return tuple(value.tolist()) if value.ndim else value.item()


def _record(kind: Any, group: h5py.Group) -> Any:
    """A dataclass. Only a field that can be None may be absent."""
    present = {*group, *group.attrs}
    return kind(
        **{
            field.name: None
            if field.name not in present and "None" in str(field.type)
            else _value(group, field.name)
            for field in dataclasses.fields(kind)
        }
    )
