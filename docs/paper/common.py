"""What the figure scripts share: their options, the published states, and the loop over points.

A script has `COUPLINGS`, `wanted(j2)` for the points at one of them, `compute(env, model, point,
folder)` for the numbers of one point, and `draw(records, figure)`.
"""

import argparse
import functools
import hashlib
import os
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import points
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import tnexci as tn

SOURCE = (
    "The states are Juraj Hasik's (SciPost Phys. 10, 012 (2021); CC BY 4.0). Get them with "
    "git clone https://github.com/jurajHasik/j1j2_ipeps_states, and name that folder in "
    "TNEXCI_STATES or --states."
)
HERE = Path(__file__).resolve().parent
X = (np.pi, 0.0)
COLOURS = {"frozen": "C0", "holomorphic": "C3"}
LABELS = {"frozen": "frozen projectors", "holomorphic": "with projector derivatives"}


def both(family, j2, bond, frozen, holomorphic, operator="Sy"):
    """One state's points, at these χ without and with projector derivatives."""
    chis = {"frozen": frozen, "holomorphic": holomorphic}
    return [points.Point(family, j2, bond, chi, x, operator) for x in chis for chi in chis[x]]


def find_state(folders, family, j2, bond):
    original = {"c4v": "A1", "u1": "A1_U1B"}[family]
    names = f"state_1s_{original}_j2{j2}_D{bond}_chi_opt*.json", f"{family}_j2-{j2}_D{bond}.json"
    for folder in filter(None, folders.split(os.pathsep)):
        for name in names:
            if found := sorted(Path(folder).expanduser().rglob(name)):
                return tn.load_state(found[0], rotation="neel")
    raise tn.InputError(f"found no {' or '.join(names)}. {SOURCE}")


def missing(script, args, records):
    """The points to compute, smallest first, and those of one contraction together."""
    wanted = {point for j2 in args.j2 for point in script.wanted(j2)}
    if args.chi:
        wanted = {point._replace(chi=chi) for point in wanted for chi in args.chi}

    def is_open(point):
        record = records.get(point)
        return record is None or ("failed" in record and record["max_steps"] < args.max_steps)

    chosen = [p for p in wanted if args.scheme in (None, p.scheme) and p.chi <= args.max_chi]
    return sorted(filter(is_open, chosen), key=lambda point: (point.size, point))


def compute(script, args, path):
    """Add each missing point to the data file as soon as it is done."""
    todo, began = missing(script, args, points.read(path)), time.process_time()
    states = {key: find_state(args.states, *key) for key in sorted({p.state for p in todo})}

    @functools.lru_cache(maxsize=1)
    def contracted(key, chi):
        contracted.cache_clear()  # free the last environment before the next one is made
        try:
            return tn.contract(states[key], chi, max_steps=args.max_steps)
        except tn.ConvergenceError as error:
            return str(error)

    for done, point in enumerate(todo):
        start = time.process_time()
        if start - began > 60 * args.minutes:
            print(f"Out of time, with {len(todo) - done} points left.", file=sys.stderr)
            return
        folder = args.data / "columns" / "_".join(map(str, (path.stem, *point)))
        try:
            if isinstance(env := contracted(point.state, point.chi), str):
                raise tn.ConvergenceError(env)
            numbers = script.compute(env, tn.models.j1j2(j2=point.j2), point, folder)
            record = {"chi_used": env.chi, "truncation_error": env.truncation_error} | numbers
        except tn.ConvergenceError as error:
            record = {"failed": str(error), "max_steps": args.max_steps}
        except (tn.InputError, MemoryError) as error:  # a larger machine may have the memory
            print(f"{point}: left out, because {error}", file=sys.stderr)
            continue
        finally:
            env = None
        seconds = round(time.process_time() - start, 1)
        digest = hashlib.sha256(states[point.state].site_tensors[0].round(12) + 0.0).hexdigest()
        origin = {"state_sha256": digest[:8], "tnexci": tn.__version__, "cpu_seconds": seconds}
        points.add(path, point, origin | record)
        shutil.rmtree(folder, ignore_errors=True)
        print(f"{point}: {record.get('failed', 'done')}; {seconds} s of CPU", file=sys.stderr)


def draw(script, args, path):
    records = points.read(path)
    for point, record in records.items():
        if "failed" in record:
            print(f"{point}: left out, because {record['failed']}")
    if not (good := [record for record in records.values() if "failed" not in record]):
        raise tn.InputError(f"{path} has no numbers yet; run this script with --compute")
    script.draw(good, figure := Figure(layout="constrained"))
    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(picture := args.output / f"{path.stem}.png", dpi=80)
    print(f"Saved {picture}. Points not yet computed: {len(missing(script, args, records))}.")


def _parser(script):
    parser = argparse.ArgumentParser(description=script.__doc__, epilog=SOURCE)
    add = parser.add_argument
    add("--compute", action="store_true", help="compute the missing points, instead of drawing")
    add("--data", type=Path, default=HERE / "data", help="default: docs/paper/data")
    add("--output", type=Path, default=HERE.parent / "images", help="default: docs/images")
    add = parser.add_argument_group("with --compute").add_argument
    add("--states", default=os.environ.get("TNEXCI_STATES", ""), help="default: TNEXCI_STATES")
    add("--j2", type=float, nargs="+", default=script.COUPLINGS, help="default: %(default)s")
    add("--scheme", choices=list(LABELS), help="only this one; frozen has no projector derivatives")
    add("--chi", type=int, nargs="+", help="these, in place of the figure's own")
    add("--max-chi", type=int, default=np.inf, help="leave out larger ones")
    add("--minutes", type=float, default=np.inf, help="of CPU time, after which no point is begun")
    add("--threads", type=int, default=1, help="the cores to use (default: 1)")
    add("--max-steps", type=int, default=1000, help="of the CTM; raise it to retry failed points")
    return parser


def main(name, argv=None):
    """Run the figure script whose module has this name."""
    script = sys.modules[name]
    args = (parser := _parser(script)).parse_args(argv)
    if min(args.threads, args.max_steps, *(args.chi or ())) < 1:
        parser.error("--threads, --max-steps and --chi must be at least 1")
    path = args.data / f"{Path(script.__file__).stem}.json"
    try:
        with threadpool_limits(args.threads):
            (compute if args.compute else draw)(script, args, path)
    except (ValueError, OSError) as error:
        parser.exit(2, f"{path.stem}: {error}\n")
