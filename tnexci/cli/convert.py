"""Write a state in tnexci's own format, or as peps-torch JSON."""

import argparse
from pathlib import Path

from tnexci.cli.arguments import add_model, add_state, read_other_model, read_state
from tnexci.cli.output import CommandResult
from tnexci.errors import InputError
from tnexci.files import describe, save_peps_torch
from tnexci.support.writing import writable
from tnexci.system.lattice import LATTICES, refuse_fermions
from tnexci.system.state import IPEPS

_FORMATS = {".h5": "tnexci", ".hdf5": "tnexci", ".json": "peps-torch"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_state(parser, optional=False)
    add_model(parser, default=None)  # for its lattice
    add = parser.add_argument_group("output").add_argument
    add("output", metavar="OUTPUT", help="NAME.h5 for tnexci's format, NAME.json for peps-torch's")
    add("--bare", action="store_true", help="leave out the rotation and the lattice")
    add("--force", action="store_true", help="replace OUTPUT if it exists")


def run(args: argparse.Namespace) -> CommandResult:
    writable(target := Path(args.output))
    kind = _FORMATS.get(target.suffix.lower())
    if kind is None:
        raise InputError("OUTPUT must end in .h5 for tnexci's format, or .json for peps-torch's")
    if target.exists() and not args.force:
        raise InputError(f"{target} exists; add --force to replace it")
    model = None if (given := read_other_model(args)) is None else given.model
    if args.rotation is not None and args.lattice is None and model is None:
        # A named point, such as K, is one of the lattice that another code's file implies.
        about = describe(args.state, legs=args.legs)
        args.lattice = None if about["format"] == "tnexci" else about["lattice"]
    state = read_state(args, model)
    if args.bare or kind != "tnexci":
        refuse_fermions(state.lattice, "--bare" if args.bare else "peps-torch JSON")
    if args.bare:
        state = IPEPS(state.tensors, state.pattern)
    if kind == "tnexci":
        state.save(target)
    elif state.rotation is not None or state.lattice != LATTICES["square"]:
        raise InputError(
            "peps-torch JSON records no rotation or lattice: add --unfold to write a rotation out "
            "on a larger cell, or --bare for the tensors as they are stored"
        )
    else:
        save_peps_torch(state, target)
    return CommandResult({"output": str(target), "format": kind}, f"Saved {target} ({kind} format)")
