"""Excitation energies and spectral weights, with a plot of S(k, omega) along a path."""

import argparse
import dataclasses
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from tnexci.cli import arguments
from tnexci.cli.destinations import PICTURES, Kind, add_force, destinations
from tnexci.cli.job import ContractionJob, add_job
from tnexci.cli.output import CommandResult, fields, table, with_picture
from tnexci.errors import InputError
from tnexci.plots import style
from tnexci.plots.dispersion import dispersion
from tnexci.plots.quantity import lowest_pole
from tnexci.runs.job.tables import wants_waves
from tnexci.spectra.excitations import excitations
from tnexci.spectra.matrices.operators import changes_parity
from tnexci.spectra.options import SpectrumOptions
from tnexci.spectra.result.solved import PARTIAL
from tnexci.spectra.result.spectrum import Spectrum
from tnexci.support.checks import positive_number, whole_number
from tnexci.system.momenta import MomentumPath, format_momentum
from tnexci.waves.spectrum import WaveSpectrum, spin_waves

_ERRORS = "Errors are from finite chi and basis{}. That from finite D is often larger."


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job(parser)
    arguments.add_momenta(parser)
    arguments.add_probes(parser)
    arguments.add_sums(parser)
    arguments.add_method(parser)
    arguments.add_symmetrize(parser)
    add = parser.add_argument_group("spectrum").add_argument
    add("--solver", metavar="NAME", default="auto", help="auto (default), full or adaptive")
    add("--rank", metavar="N", type=int, help="the states to keep (default: from the error of H)")
    add("--eta", type=float, help="the resolution (default: about 4%% of a magnon's energy)")
    add("--levels", metavar="N", type=int, default=10, help="to list at each --k (default: 10)")
    add("--plot", metavar="FILE", help=f"draw S(k, omega) along --path: {', '.join(PICTURES)}")
    add_force(parser)


def run(args: argparse.Namespace) -> CommandResult:
    job = None if wants_waves({"spectrum": vars(args)}) else ContractionJob(args)
    if job is None:
        arguments.refuse_state(args, "spin waves take their lattice and order from --model alone")
    model = job.model if job else arguments.read_model(args)
    momenta = arguments.read_momenta(args, model.crystal or (job.state if job else model).lattice)
    named = arguments.read_probed(args, model)
    operators = list(named)  # a spectrum knows its probes by name
    levels = whole_number("--levels", args.levels)
    rank = None if args.rank is None else whole_number("--rank", args.rank)
    if args.plot is not None and args.path is None:
        raise InputError("--plot draws along a path, so give one, as in --path M,X,S,G,M")
    if rank is not None and args.symmetrize:
        raise InputError("an average has no states for --rank to keep; leave out one of the two")
    (picture,) = destinations(args, plot=Kind.PICTURE)
    eta = None if args.eta is None else positive_number("--eta", args.eta)
    if job is None:
        spectra: list[Any] = spin_waves(model, momenta)
        about = {"order": spectra[0].waves.order_line(model), "energy": spectra[0].classical_energy}
    else:
        typed = {name: getattr(args, name) for name in ("solver", "method", "symmetrize")}
        options = SpectrumOptions(operators=tuple(named.values()), eta=eta, **typed, **job.sums)
        if not (args.operator or args.probe) and options.solver != "adaptive":
            options.operators = None  # as in the library, naming no operator asks for every state
        env = job.contract()
        keywords: dict[str, Any] = vars(options) | {
            "memory": args.memory,
            "progress": not args.quiet,
        }
        spectra = [excitations(env, model, k, **keywords) for k in job.each(momenta)]
    if rank is not None:
        spectra = [spectrum.with_rank(rank) for spectrum in spectra]
    data: dict[str, Any] = {"spectra": [_record(spectrum, operators) for spectrum in spectra]}
    notes = _ERRORS.format(", and the spread of equivalent momenta" * args.symmetrize)
    notes = notes if job else "Linear spin-wave theory leaves out the quantum corrections."
    notes += f"\n{PARTIAL.capitalize()}." if args.probe else ""
    if isinstance(momenta, MomentumPath):
        data["path"] = {key: getattr(momenta, key) for key in ("distances", "ticks", "labels")}
        text = f"{_band(spectra, operators)}\n{notes}"
    else:
        text = "\n\n".join(_levels(spectrum, operators, levels) for spectrum in spectra)
        text += f"\n\n{notes}"
    draw = partial(dispersion, momenta, spectra, eta=eta)
    draw = partial(draw, operators) if args.operator or args.probe else draw
    report = (
        job.report(env, data, text)
        if job
        else CommandResult(data | about, f"{fields(about)}\n\n{text}")
    )
    return with_picture(report, picture, style.WIDE, draw)


def _record(spectrum: Spectrum, operators: Sequence[str]) -> dict[str, Any]:
    poles = {op: lowest_pole(spectrum, op) for op in operators}
    return {
        "k": spectrum.k,
        "energies": spectrum.energies,
        "numerical_errors": spectrum.numerical_errors,
        "report": None
        if isinstance(spectrum, WaveSpectrum)
        else dataclasses.asdict(spectrum.report),
        "weights": {op: spectrum.weights(op) for op in operators},
        "weight_errors": {op: spectrum.weight_errors(op) for op in operators},
        "broadened_error": {op: spectrum.broadened_error(op, spectrum.width) for op in operators},
        "first_moments": {op: spectrum.first_moments(op) for op in operators},
        "susceptibility": _susceptibilities(spectrum, operators),
        **{key: getattr(spectrum, key) for key in ("method", "instabilities", "symmetry_error")},
        "lowest_pole": {op: pole and pole._asdict() for op, pole in poles.items()},
        **{key: getattr(spectrum, key) for key in ("converged", "solver", "columns", "rank")},
    }


def _susceptibilities(spectrum: Spectrum, operators: Sequence[str]) -> dict[str, float]:
    even = (op for op in operators if not changes_parity(spectrum.state, op))
    return {op: spectrum.susceptibility(op) for op in even}


def _band(spectra: Sequence[Spectrum], operators: Sequence[str]) -> str:
    kinds = "energy", "error", "weight"
    header = ["k", *(f"{op} {what}" for op in operators for what in kinds), "rank"]
    rows = [
        [format_momentum(s.k), *(value for op in operators for value in _lowest(s, op)), s.rank]
        for s in spectra
    ]
    return f"The lowest pole that carries 1% of the weight:\n{table(header, rows)}"


def _lowest(spectrum: Spectrum, operator: str) -> tuple[Any, ...]:
    if (pole := lowest_pole(spectrum, operator)) is None:
        return None, None, None
    error = spectrum.numerical_errors[np.searchsorted(spectrum.energies, pole.energy)]
    return pole.energy, f"{error:.0e}", pole.weight


def _levels(spectrum: Spectrum, operators: Sequence[str], count: int) -> str:
    errors = np.char.mod("%.0e", spectrum.numerical_errors)
    columns = {"energy": spectrum.energies, "error": errors}
    columns |= {f"{op} weight": np.round(spectrum.weights(op), 12) for op in operators}
    if spectrum.solver == "adaptive":
        columns["converged"] = np.where(spectrum.converged, "yes", "no")
    rows = list(zip(*columns.values(), strict=True))[:count]
    static = ", ".join(
        f"{x:.6g} in {op}" for op, x in _susceptibilities(spectrum, operators).items()
    )
    rates = ", ".join(f"{rate:.3g}" for rate in spectrum.instabilities)
    unstable = f"\nUnstable modes grow at the rates {rates}" if rates else ""
    head = f"k = {format_momentum(spectrum.k)}: the lowest {len(rows)} of {spectrum.rank} states"
    body = f"{table(list(columns), rows)}{unstable}" + f"\nSusceptibility {static}" * bool(static)
    if isinstance(spectrum, WaveSpectrum):
        return f"{head}\n{body}"
    return (
        f"{head}, from {spectrum.columns} columns of the {spectrum.solver} solver\n{body}\n"
        f"S(k, ω) {spectrum.accuracy_line()}\n{spectrum.report}"
    )
