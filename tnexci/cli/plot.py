"""Draw a result: a colour map, poles with error bars, cuts, or a map over the zone."""

import argparse
import inspect
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from tnexci import plots
from tnexci.cli.arguments import read_settings
from tnexci.cli.destinations import PICTURES, Kind, add_force, destination, require_distinct
from tnexci.cli.output import CommandResult, drawing, say
from tnexci.engine import engine_names
from tnexci.errors import InputError
from tnexci.neutron import Experiment
from tnexci.plots import style
from tnexci.plots.zone import is_grid
from tnexci.runs.archive.load import load_result
from tnexci.runs.archive.result import Result
from tnexci.spectra.options import as_window
from tnexci.support.checks import known_name, nearest_name, one_of, positive_number, within
from tnexci.support.expressions import parse_number
from tnexci.system.momenta import MomentumPath
from tnexci.system.spins import OPERATOR_NAMES

_KINDS: dict[str, Callable[..., object]] = {
    "dispersion": plots.dispersion,
    "bands": plots.bands,
    "cuts": plots.cuts,
    "constant-energy": plots.constant_energy,
    "structure-factor": plots.structure_factor,
    "powder": plots.powder,
    "ladder": plots.ladder,
}
# Without --kind, the first of these options that is given chooses it.
_CHOOSING = {
    "quantity": "ladder",
    "k": "cuts",
    "energy": "constant-energy",
    "min_share": "bands",
    "q_max": "powder",
}
_FLAGS = {"operators": "--operator", "log": "--scale"}
_DPI = 300


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Nothing is computed, so --backend and --device make no difference here."
    parser.add_argument("result", metavar="RESULT", help="what tnexci run wrote")
    add = parser.add_argument_group("plot").add_argument
    add("--output", metavar="FILE", help=f"{', '.join(PICTURES)} (default: RESULT with .png)")
    add("--kind", metavar="NAME", help=f"{', '.join(_KINDS)} (default: what suits the momenta)")
    add("--operator", metavar="NAME", action="append", help="repeatable (default: the result's)")
    add("--k", metavar="KX,KY", action="append", help="a momentum or label to cut at; repeatable")
    add("--energy", metavar="OMEGA", help="of a map at constant energy")
    add("--eta", type=float, help="the half width (default: the run's)")
    add("--window", metavar="LOW,HIGH", help="the range of energies")
    add("--scale", metavar="NAME", help="log or linear (default: log for a dispersion)")
    add("--vmax", metavar="VALUE", type=float, help="the top of the intensity scale")
    add("--min-share", metavar="X", type=float, help="of the weight, for bands (default: 0.01)")
    add("--title", metavar="TEXT", help="shown as typed")
    add(
        "--neutron",
        metavar="NAME=VALUE,...",
        action="append",
        help="an experiment, as in length=3.8,energy=140,fwhm=20,ion=Cu2+; changes to the "
        "result's own; or none",
    )
    add("--q-max", metavar="Q", type=float, help="of a powder map, in inverse angstroms")
    add("--quantity", metavar="NAME", help="of a run's ladder over D: energy, moment or pole")
    add_force(parser)


def run(args: argparse.Namespace) -> CommandResult:
    one_of("backend", args.backend, engine_names())
    options = _options(args)
    kind = None if args.kind is None else known_name(args.kind, _KINDS, "kind of plot")
    result = load_result(args.result)
    kind = kind or _natural(result, options)
    if args.neutron or kind != "ladder":  # a ladder has no use for the experiment of its run
        with within("--neutron"):
            if (experiment := _experiment(args.neutron, result, options)) is not None:
                options["neutron"] = experiment
    picture = Path(args.result).with_suffix(".png") if args.output is None else Path(args.output)
    require_distinct({"the result": args.result, "--output": picture})
    destination(picture, Kind.PICTURE, args.force)
    _check_fit(kind, options)
    if kind == "ladder" and "k" in options:
        options["k"], *others = options["k"]
        if others:
            raise InputError("a ladder plot takes one --k")

    spectra = list(result.spectra)  # held, so that each is read once
    size = style.SQUARE if kind in ("constant-energy", "structure-factor", "ladder") else style.WIDE
    with drawing(picture, size, _DPI) as ax:
        _KINDS[kind](result, **options, ax=ax)
    missing = [index for index, spectrum in enumerate(spectra) if spectrum is None]
    if missing:
        say(f"warning: {len(missing)} of {len(spectra)} momenta failed or are not done")
    data = {"output": str(picture), "kind": kind, "momenta": len(spectra), "missing": missing}
    data["solved"] = result.solved
    return CommandResult(data, f"Saved {picture} ({kind})")


def _operators(texts: list[str]) -> list[str]:
    """Any name but a spin's may be that of one of the result's probes."""
    names = [name.strip() for text in texts for name in text.split(",")]
    return list(dict.fromkeys(nearest_name(name, OPERATOR_NAMES, 1.0) or name for name in names))


def _options(args: argparse.Namespace) -> dict[str, Any]:
    """Keywords for a plot, checked as far as they can be without the result."""
    options = {"k": args.k, "title": args.title, "quantity": args.quantity}
    for name in ("eta", "vmax", "min_share", "q_max"):
        if (value := getattr(args, name)) is not None:
            options[name] = positive_number(_flag(name), value)
    if args.operator:
        options["operators"] = _operators(args.operator)
    if args.scale is not None:
        options["log"] = one_of("scale", args.scale, ("log", "linear")) == "log"
    if args.energy is not None:
        with within("--energy"):
            options["energy"] = parse_number(args.energy)
    if args.window is not None:
        with within("--window"):
            options["window"] = as_window(_numbers(args.window))
    return {name: value for name, value in options.items() if value is not None}


def _natural(result: Result, options: dict[str, Any]) -> str:
    for name, kind in _CHOOSING.items():
        if name in options:
            return kind
    if isinstance(result.momenta, MomentumPath):
        return "dispersion"
    momenta = result.momenta
    is_area = isinstance(momenta, np.ndarray) and (
        result.model.crystal is not None or is_grid(result.model.lattice, momenta)
    )
    return "structure-factor" if is_area else "cuts"


def _check_fit(kind: str, options: dict[str, Any]) -> None:
    parameters = inspect.signature(_KINDS[kind]).parameters
    for name in options:
        if name not in parameters:
            raise InputError(f"{_flag(name)} does not go with a {kind} plot; see --kind")
    for name, each in parameters.items():
        if each.kind is each.KEYWORD_ONLY and each.default is each.empty and name not in options:
            raise InputError(f"a {kind} plot needs {_flag(name)}")


def _flag(name: str) -> str:
    return _FLAGS.get(name, "--" + name.replace("_", "-"))


def _numbers(text: str) -> list[float]:
    return [parse_number(part) for part in re.split("[,:]", text.strip().strip("()[]"))]


def _experiment(
    texts: list[str] | None, result: Result, options: dict[str, Any]
) -> Experiment | None:
    if not texts:
        return None if options.keys() & {"operators", "eta"} else result.experiment
    if [text.strip().lower() for text in texts] == ["none"]:
        return None
    known, settings = inspect.signature(Experiment).parameters, dict(result.job.get("neutron", {}))
    for name, value in read_settings(texts, lambda x: known_name(x, known, "setting")).items():
        with within(name):
            settings[name] = _setting(name, value)
    lacking = [name for name in ("length", "energy") if settings.get(name) is None]
    if lacking and result.model.crystal is None:
        raise InputError(f"give {' and '.join(lacking)}, as in length=3.8,energy=140 (Å and meV)")
    return Experiment(**settings)


def _setting(name: str, text: str) -> Any:
    if ";" in text and name in ("ion", "g", "orbital"):  # one for each spin of a tensor
        return {j: _setting(name, part) for j, part in enumerate(text.split(";"))}
    is_word = name in ("spin_axes", "polarization") and text.lstrip("+-").isalpha()
    if name in ("ion", "channel") or is_word:
        return text
    numbers = _numbers(text)
    if len(numbers) == 1:
        return int(numbers[0]) if name == "domains" and numbers[0].is_integer() else numbers[0]
    return numbers if len(numbers) % 9 else np.squeeze(np.reshape(numbers, (-1, 3, 3)))
