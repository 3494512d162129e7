"""The energy and norm in the single-mode approximation."""

import argparse

from tnexci.cli.arguments import add_momenta, add_sums, read_momenta, read_operators
from tnexci.cli.job import ContractionJob, add_job
from tnexci.cli.output import CommandResult, table
from tnexci.spectra.static import check_single_mode, single_mode
from tnexci.system.momenta import format_momentum


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job(parser)
    add_momenta(parser, "Sy")
    add_sums(parser)


def run(args: argparse.Namespace) -> CommandResult:
    job = ContractionJob(args)
    check_single_mode(job.model)
    momenta = read_momenta(args, job.state.lattice)
    operators = read_operators(args, job.state.lattice)
    env = job.contract()
    modes = [
        (k, op, single_mode(env, job.model, k, op, memory=args.memory, **job.sums))
        for k in job.each(momenta)
        for op in operators
    ]
    results = [{"k": k, "operator": op, **mode._asdict()} for k, op, mode in modes]
    rows = [[format_momentum(k), op, *mode] for k, op, mode in modes]
    return job.report(env, {"results": results}, table(["k", "operator", "energy", "norm"], rows))
