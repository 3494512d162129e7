"""The velocity of a Goldstone mode, from the RPA."""

import argparse

from tnexci.cli.job import ContractionJob, add_job
from tnexci.cli.output import CommandResult, fields
from tnexci.models.bulk.momenta import momentum_of
from tnexci.spectra.matrices.operators import known_operators
from tnexci.spectra.velocity import goldstone_velocity
from tnexci.support.checks import known_name, positive_number
from tnexci.system.momenta import format_momentum


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job(parser)
    add = parser.add_argument_group("mode").add_argument
    add("--k", metavar="KX,KY", required=True, help="where it is at zero, such as M")
    add("--operator", metavar="NAME", default="Sy", help="one that excites it (default: Sy)")
    add("--direction", metavar="X,Y", default="1,0", help="in which to leave k (default: 1,0)")
    add("--step", type=float, default=0.02, help="how far from k to look (default: 0.02)")


def run(args: argparse.Namespace) -> CommandResult:
    job = ContractionJob(args)
    k, direction = momentum_of(job.model, args.k), job.state.lattice.momentum(args.direction)
    operator = known_name(args.operator, known_operators(job.state.lattice), "operator")
    step, env = positive_number("--step", args.step), job.contract()
    options = {"step": step, "memory": args.memory, "progress": not args.quiet}
    velocity = goldstone_velocity(env, job.model, k, operator, direction, **options)
    data = {"k": k, "operator": operator, "direction": direction, "velocity": velocity}
    return job.report(env, data, fields({f"velocity at {format_momentum(k)}": velocity}))
