"""What the commands that contract a state have in common: its options, and their account of it."""

import argparse
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from tnexci.cli import arguments
from tnexci.cli.output import CommandResult, fields
from tnexci.ctm.contract import CHI_TOLERANCE, contract
from tnexci.ctm.environment import Environment
from tnexci.models.bulk.model import BulkModel
from tnexci.models.file import summary
from tnexci.runs.job.description import default_contraction_chi
from tnexci.support.checks import Vector
from tnexci.support.progress import bar
from tnexci.system.momenta import MomentumPath, format_momentum
from tnexci.tensor.memory import bond_dimension


def _chi(text: str) -> int | str:
    try:
        return "auto" if text.strip().lower() == "auto" else int(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a whole number or auto, not {text!r}") from None


def add_job(parser: argparse.ArgumentParser, one_chi: bool = True) -> None:
    arguments.add_state(parser)
    arguments.add_model(parser)
    add = parser.add_argument_group("contraction").add_argument
    parser.set_defaults(chi=None, chi_tolerance=None)
    if one_chi:
        text = "the environment's bond dimension, or auto (default: 3D², at least 16)"
        add("--chi", type=_chi, help=text)
        text = f"the truncation error that --chi auto must reach (default: {CHI_TOLERANCE:g})"
        add("--chi-tolerance", metavar="ERROR", type=float, help=text)
    arguments.add_blocks(add)
    add("--max-steps", metavar="N", type=int, default=1000, help="of the CTM (default: 1000)")
    add("--memory", metavar="GIB", type=float, help="the most to use (default: 90%% of the free)")


class ContractionJob:
    """A state and a model, read and checked. Call `contract` last: it is the first slow step."""

    def __init__(self, args: argparse.Namespace, uses_model: bool = True) -> None:
        self._args, self._uses_model = args, uses_model
        self.model, self._written = arguments.read_described_model(args)
        self.state = arguments.read_state(args, self.model)
        self.chi = default_contraction_chi(self.state) if args.chi is None else args.chi
        self.sums = arguments.read_sums(args) if "scheme" in args else {}
        if uses_model:
            self.model.check_fit(self.state)

    def contract(self) -> Environment:
        args = self._args
        return contract(
            self.state,
            self.chi,
            **arguments.read_engine(args),
            blocks=arguments.read_blocks(args),
            chi_tolerance=args.chi_tolerance,
            max_steps=args.max_steps,
            memory=args.memory,
            progress=not args.quiet,
        )

    def each(self, momenta: MomentumPath | Collection[Vector]) -> Iterator[Vector]:
        """The momenta, with a progress bar."""
        with bar(not self._args.quiet and len(momenta) > 1, "momenta", " k", len(momenta)) as shown:
            for k in momenta:
                yield k
                shown.update()

    def describe(self) -> tuple[dict[str, Any], dict[str, str]]:
        """The state and the model, for `--json` and for people."""
        state, file, spiral = self.state, self._args.state, self.state.rotation
        frame = f"rotation {format_momentum(spiral.q)} about {spiral.axis}" if spiral else None
        about: dict[str, Any] = {
            "state": {
                "file": file,
                "D": bond_dimension(state),
                "pattern": state.pattern,
                "rotation": spiral and {"q": spiral.q, "axis": spiral.axis},
                "lattice": state.lattice.name,
            }
        }
        lines = {
            "state": f"{file or 'built-in Heisenberg state'}, D = {bond_dimension(state)}, "
            f"{state.cell.size}-site cell, {state.lattice.name} lattice, {frame or 'no rotation'}"
        }
        if self._uses_model:
            values = dict(self._written)
            about["model"] = {"name": values.pop("name", None), "parameters": values}
            lines["model"] = summary(self._written, self.model)
            lines |= self.model.layer_rows() if isinstance(self.model, BulkModel) else {}
        return about, lines

    def report(self, env: Environment, data: Mapping[str, Any], text: str) -> CommandResult:
        """A result, headed by what it was computed from, defaults included."""
        about, lines = self.describe()
        shown = ("chi", "steps", "residual", "truncation_error", "remedies", "blocks")
        about |= {key: getattr(env, key) for key in (*shown, *arguments.read_engine(self._args))}
        lines["CTM"] = (
            f"chi = {env.chi}, {env.steps} steps, truncation error {env.truncation_error:.1e}, "
            f"{env.backend} on {env.device}" + ", in blocks" * env.blocks
        )
        if env.remedies:
            lines["remedies"] = "; ".join(env.remedies)
        if self.sums:
            lines["sums"] = ", ".join(f"{key} = {value}" for key, value in self.sums.items())
        return CommandResult({**data, **about, **self.sums}, f"{fields(lines)}\n\n{text}")
