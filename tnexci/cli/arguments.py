"""The options that commands share: each `add_…` declares a group, and a `read_…` interprets it."""

import argparse
import os
import re
from collections.abc import Callable, Sequence
from typing import Any

import tnexci
from tnexci.crystals.crystal import Crystal
from tnexci.derivatives.schemes import DEFAULT, SCHEMES
from tnexci.engine import DIFFERENTIATIONS, get_engine
from tnexci.errors import InputError
from tnexci.files import load_state
from tnexci.models import notation
from tnexci.models.file import Described, described, read_model_file
from tnexci.models.model import Model
from tnexci.models.ready_made import MODELS, build
from tnexci.probes.file import parse_probe
from tnexci.spectra.matrices.operators import (
    Operator,
    known_operators,
    operator_names,
    usual_operators,
)
from tnexci.spectra.matrices.sums import PHASES, SumOptions
from tnexci.spectra.methods import METHODS, Method
from tnexci.spectra.options import as_operators
from tnexci.support.checks import known_name, nearest_name, within
from tnexci.support.expressions import parse_number
from tnexci.support.text import quote
from tnexci.system.frame import Spiral
from tnexci.system.lattice import LATTICES, Lattice, as_lattice
from tnexci.system.momenta import MomentumPath
from tnexci.system.spins import OPERATOR_NAMES
from tnexci.system.state import IPEPS


def add_common(parser: argparse.ArgumentParser) -> None:
    """Every command gets these from `main`."""
    add = parser.add_argument_group("every command").add_argument
    add("--backend", metavar="NAME", default="numpy", help="numpy (default), torch, jax or cupy")
    add("--device", metavar="NAME", help="such as cpu or cuda:0")
    add("--differentiation", choices=DIFFERENTIATIONS, default="auto", help="whose derivatives")
    add("--json", action="store_true", help="print one JSON document instead of tables")
    add("--quiet", action="store_true", help="show no progress bars")


def read_engine(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in ("backend", "device", "differentiation")}


def add_model(parser: argparse.ArgumentParser, default: str | None = "j1j2") -> None:
    add = parser.add_argument_group("model").add_argument
    text = f"a TOML file with a [model], TB2J's exchange.out, or {', '.join(MODELS)}"
    text += f" (default: {default})" if default else ""
    add("--model", metavar="FILE|NAME", default=default, help=text)
    text = "a parameter of the model, such as j2=0.3; repeatable"
    add("--set", metavar="NAME=VALUE", action="append", default=[], help=text)


def read_model(args: argparse.Namespace) -> Model:
    return read_described_model(args).model


def read_other_model(args: argparse.Namespace) -> Described | None:
    """For a command that needs no --model."""
    if args.model is None and args.set:
        raise InputError("--set changes the model that --model gives, so give that too")
    return None if args.model is None else read_described_model(args)


def read_described_model(args: argparse.Namespace) -> Described:
    is_path = os.path.isfile(args.model) or re.search(r"[./\\]", args.model)
    is_file = is_path and nearest_name(args.model, MODELS, 1.0) is None
    # A file's parameters may differ by their letter case alone.
    spelled = str.strip if is_file else lambda name: name.strip().lower()
    with within("--set"):
        settings, parameters = read_settings(args.set, spelled), {}
    for name, value in settings.items():
        with within(f"--set {name}"):
            parameters[name] = value if name.lower() == "lattice" else parse_number(value)
    if is_file:
        return read_model_file(args.model, parameters)
    return described(build(args.model, parameters))


def read_settings(texts: Sequence[str], recognised: Callable[[str], str]) -> dict[str, str]:
    """From NAME=VALUE,NAME=VALUE, where a value can hold commas too."""
    settings = {}
    for setting in (part for text in texts for part in re.split(r",(?=[^,]*=)", text)):
        name, equals, value = setting.partition("=")
        if not equals:
            raise InputError(f"write NAME=VALUE, not {quote(setting)}")
        if (name := recognised(name)) in settings:
            raise InputError(f"{name} is given twice")
        settings[name] = value.strip()
    return settings


def whole_numbers(flag: str, text: str) -> list[int]:
    try:
        return [int(word) for word in text.strip("[] ").replace(",", " ").split()]
    except ValueError:
        raise InputError(f"{flag} takes whole numbers with commas between, not {text!r}") from None


def add_frame(parser: argparse.ArgumentParser, more: str = "") -> None:
    """How tensors tile the plane and are turned, for states that are loaded or made."""
    add = parser.add_argument_group("cell and frame").add_argument
    text = f"such as 0,1/1,0 or [[0,1],[1,0]] for a checkerboard{more}"
    add("--pattern", metavar="ROWS", help=text)
    add("--rotation", metavar="FRAME", help="neel, or a spiral QX,QY[:AXIS] such as pi,0 or K:z")


def add_legs(add: Callable[..., argparse.Action]) -> None:
    add("--legs", metavar="ORDER", help="the axes of a .npy file (default: pnesw)")


def add_state(parser: argparse.ArgumentParser, optional: bool = True) -> None:
    add = parser.add_argument_group("state").add_argument
    if optional:
        add("state", metavar="STATE", nargs="?", help="a file (default: tnexci's Heisenberg state)")
        add("-D", "--D", type=int, metavar="D", help="of that default state: 2 (default), 3 or 4")
    else:
        add("state", metavar="STATE", help="a state file")
    add("--lattice", metavar="NAME", help=f"{', '.join(LATTICES)} (default: the model's)")
    add("--unfold", action="store_true", help="write the rotation out, on a larger cell")
    add_legs(add)
    add_frame(parser)


def read_state(args: argparse.Namespace, model: Model | None = None) -> IPEPS:
    lattice = notation.lattice_to_load(args.lattice, model)
    with within("--rotation"):
        typed = args.rotation
        rotation = None if typed is None else notation.parse_rotation(typed, as_lattice(lattice))
    if args.state is None:
        state = _example(args, lattice, rotation)
    elif getattr(args, "D", None) is not None:
        raise InputError("-D chooses among the default states; a STATE file has its own D")
    else:
        pattern = None if args.pattern is None else notation.parse_pattern(args.pattern)
        state = load_state(args.state, pattern, rotation, lattice, legs=args.legs)
        if typed is not None and rotation is None:
            notation.confirm_no_rotation(state)
    return state.unfolded() if args.unfold else state


def refuse_state(args: argparse.Namespace, reason: str) -> None:
    """Where no state is read, an option that describes one would silently do nothing."""
    for name in ("state", "D", "lattice", "pattern", "rotation", "legs", "unfold"):
        if getattr(args, name) not in (None, False):
            flag = {"state": "the STATE file", "D": "-D"}.get(name, f"--{name}")
            raise InputError(f"{reason}, so leave out {flag}")


def _example(
    args: argparse.Namespace, lattice: Lattice | str | None, rotation: Spiral | str | None
) -> IPEPS:
    if (
        as_lattice(lattice) != LATTICES["square"]
        or (args.rotation is not None and rotation != "neel")
        or (args.pattern, args.legs) != (None, None)
    ):
        raise InputError(
            "give a STATE file: the default is one tensor on the square lattice, in the Néel frame"
        )
    return tnexci.example_state(2 if args.D is None else args.D)


def add_momenta(parser: argparse.ArgumentParser, operator: str | None = None) -> None:
    """`operator` is the one to take when none is named, in place of the usual ones."""
    add = parser.add_argument_group("momenta and operators").add_argument
    add(
        "--k",
        metavar="KX,KY",
        action="append",
        help="such as 0.4pi,-pi/2 or X, or H,K,L; repeatable",
    )
    add("--path", metavar="CORNERS", help="such as M,X,S,G,M or 'G,(pi/2,0),M'")
    text = f"on the whole path (default: {notation.PATH_POINTS})"
    add("--points", metavar="N", type=int, help=text)
    text = f"{', '.join(OPERATOR_NAMES)}, or such as c_up and n for fermions; repeatable"
    text += f" (default: {operator or 'Sx, Sy, Sz, and any that remove or add a fermion'})"
    add("--operator", metavar="NAME", action="append", help=text)
    parser.set_defaults(default_operator=operator)


def read_momenta(args: argparse.Namespace, lattice: Lattice | Crystal) -> MomentumPath | list[Any]:
    if (args.k is None) == (args.path is None):
        raise InputError("give either momenta, as in --k pi,0, or a path, as in --path M,X,S,G,M")
    if args.path is None:
        if args.points is not None:
            raise InputError("--points goes with --path, not with --k")
        return [lattice.momentum(k) for k in args.k]
    with within("--path"):
        points = notation.PATH_POINTS if args.points is None else args.points
        return lattice.path(notation.parse_corners(args.path), points)


def read_operators(args: argparse.Namespace, lattice: Lattice | None) -> list[str]:
    known, default = known_operators(lattice), args.default_operator
    method = nearest_name(vars(args).get("method", Method.name), METHODS, 1.0)
    usual = [default] if default in known else usual_operators(lattice, method)
    names = [name for text in args.operator or usual for name in text.split(",")]
    return list(dict.fromkeys(known_name(name, known, "operator") for name in names))


def add_probes(parser: argparse.ArgumentParser) -> None:
    text = "an operator on several spins: raman:1,1:1,-1, dimer:1,0 or a TOML file; repeatable"
    parser.add_argument_group("probes").add_argument("--probe", action="append", help=text)


def read_probed(args: argparse.Namespace, model: Model) -> dict[str, Operator]:
    """The operators and the probes, by name. With a probe, there is no default operator."""
    with within("--probe"):
        probes = [parse_probe(text, model) for text in args.probe or ()]
    lattice = None if model.crystal else model.lattice
    plain = read_operators(args, lattice) if args.operator or not probes else []
    operators = as_operators([*plain, *probes]) or ()
    return dict(zip(operator_names(operators), operators, strict=True))


def add_blocks(add: Callable[..., argparse.Action]) -> None:
    text = "keep tensors with conserved charges in blocks (default: where that is faster)"
    add("--blocks", action=argparse.BooleanOptionalAction, help=text)


def read_blocks(args: argparse.Namespace) -> bool | str:
    return "auto" if args.blocks is None else bool(args.blocks)


def add_method(parser: argparse.ArgumentParser) -> None:
    text = "variational (default), rpa for spectra with no false gap, or spin-waves"
    parser.add_argument("--method", metavar="NAME", default=Method.name, help=text)


def add_symmetrize(parser: argparse.ArgumentParser) -> None:
    text = "average over the momenta that the lattice and the order make equivalent"
    parser.add_argument("--symmetrize", action="store_true", help=text)


def add_sums(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("cross-checks").add_argument
    add("--scheme", default=DEFAULT.name, help=f"{', '.join(SCHEMES)} (default: {DEFAULT.name})")
    add("--phases", default=PHASES[0], help=f"{', '.join(PHASES)} (default: {PHASES[0]})")
    add("--svd-gauge", metavar="ETA", type=float, help="for --scheme svd (default: 1e-3)")


def read_sums(args: argparse.Namespace) -> dict[str, Any]:
    """Keywords for the sums, checked before anything is contracted."""
    options = SumOptions(None, args.scheme, args.phases, args.svd_gauge)
    gauge = options.checked_scheme(get_engine(**read_engine(args))).options()
    return {"scheme": options.scheme, "phases": options.phases, **gauge}
