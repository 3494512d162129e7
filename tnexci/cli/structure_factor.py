"""The static structure factor s(k)."""

import argparse

from tnexci.cli.arguments import add_momenta, add_sums, read_momenta, read_operators
from tnexci.cli.job import ContractionJob, add_job
from tnexci.cli.output import CommandResult, table
from tnexci.spectra.static import static_structure_factor
from tnexci.system.momenta import format_momentum


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_job(parser)
    add_momenta(parser)
    add_sums(parser)


def run(args: argparse.Namespace) -> CommandResult:
    job = ContractionJob(args, uses_model=False)
    momenta = read_momenta(args, job.state.lattice)
    operators = read_operators(args, job.state.lattice)
    env = job.contract()
    results, rows = [], []
    for k in job.each(momenta):
        values = {
            op: static_structure_factor(env, k, op, memory=args.memory, **job.sums)
            for op in operators
        }
        results += [{"k": k, "operator": op, "structure_factor": s} for op, s in values.items()]
        rows.append([format_momentum(k), *values.values()])
    text = table(["k", *(f"s(k) of {op}" for op in operators)], rows)
    return job.report(env, {"results": results}, text)
