"""What the figure scripts share: their options, the published states, and the saved numbers."""

import argparse
import functools
import hashlib
import json
import sys
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from threadpoolctl import threadpool_limits

import tnexci as tn

SOURCE = (
    "The states are Juraj Hasik's (SciPost Phys. 10, 012 (2021); CC BY 4.0). Get them with: "
    "git clone https://github.com/jurajHasik/j1j2_ipeps_states"
)
FORMAT_VERSION = 1
X = (np.pi, 0.0)
COLOURS = {"frozen": "C0", "holomorphic": "C3"}
LABELS = {"frozen": "frozen projectors", "holomorphic": "with projector derivatives"}


class Job:
    """One figure: finds its states, and computes each of its numbers at most once."""

    def __init__(self, args):
        self.args = args
        self._contract = functools.lru_cache(maxsize=1)(tn.contract)
        self._stalled = set()  # each state and χ whose contraction failed, to try it only once
        self._state = functools.cache(self._load)

    def _load(self, family, j2, bond):
        original = {"c4v": "A1", "u1": "A1_U1B"}[family]
        names = (
            f"state_1s_{original}_j2{j2}_D{bond}_chi_opt*.json",
            f"{family}_j2-{j2}_D{bond}.json",
        )
        for name in names:
            if found := sorted(self.args.states.rglob(name)):
                return tn.load_state(found[0], rotation="neel")
        raise tn.InputError(f"there is no {' or '.join(names)} under {self.args.states}. {SOURCE}")

    def numbers(self, compute, family, j2, bond, chi, **options):
        """`compute(env, model, **options)` with the χ in use; None if it does not converge."""
        state = self._state(family, float(j2), bond)
        digest = hashlib.sha256(state.site_tensors[0].round(12) + 0.0).hexdigest()[:8]
        parts = [compute.__name__, family, f"j2-{j2:g}", f"D{bond}", f"chi{chi}", *options.values()]
        path = self.args.output / "numbers" / f"{'_'.join(parts)}_{digest}.json"
        if path.exists():
            saved = json.loads(path.read_text())
            if saved.get("format_version") != FORMAT_VERSION:
                raise tn.InputError(f"{path} has another format version; delete it")
            return saved
        if (state, chi) in self._stalled:
            return None
        start, env = time.process_time(), None
        try:
            env = self._contract(state, chi, max_steps=self.args.max_steps)
            result = compute(env, tn.models.j1j2(j2=j2), **options)
        except tn.ConvergenceError as error:
            print(f"{' '.join(parts)}: left out, because {error}", file=sys.stderr)
            if env is None:
                self._stalled.add((state, chi))
            return None
        seconds = time.process_time() - start
        saved = {"format_version": FORMAT_VERSION, "chi": env.chi, "cpu_seconds": seconds, **result}
        path.parent.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(saved))
        partial.replace(path)  # an interrupted run leaves no half-written result
        print(f"{' '.join(parts)}: {seconds:.1f} s of CPU", file=sys.stderr)
        return saved

    def series(self, compute, family, j2, bond, chis, **options):
        """For each scheme, its results in order of χ. `chis` has each scheme's list."""
        results = {scheme: {} for scheme in chis}
        for chi in sorted(set().union(*chis.values())):
            for scheme in (scheme for scheme in chis if chi in chis[scheme]):
                if point := self.numbers(compute, family, j2, bond, chi, scheme=scheme, **options):
                    results[scheme][point["chi"]] = point
        if not all(results.values()):
            raise tn.ConvergenceError("a scheme converged at none of these chi")
        return {scheme: list(points.values()) for scheme, points in results.items()}


def add_chis(parser, option, default, what):
    text = f"{what} (default: {' '.join(map(str, default))})"
    parser.add_argument(option, type=int, nargs="+", default=default, metavar="CHI", help=text)


def main(name, description, add_arguments, draw, argv=None):
    """Parse the command line, call `draw(job, figure)` and save the figure."""
    parser = argparse.ArgumentParser(description=description, epilog=SOURCE)
    add = parser.add_argument
    add("states", type=Path, help="the folder of published states; its subfolders are searched too")
    add("--output", type=Path, default=Path("paper-figures"), help="default: paper-figures")
    add("--threads", type=int, default=1, help="the cores to use (default: 1)")
    add("--max-steps", type=int, default=200, help="of the CTM at one chi (default: 200)")
    add_arguments(parser)
    args = parser.parse_args(argv)
    if args.threads < 1:
        parser.error("--threads must be at least 1")
    figure = Figure(layout="constrained")
    try:
        args.output.mkdir(parents=True, exist_ok=True)
        with threadpool_limits(args.threads):
            draw(Job(args), figure)
        figure.savefig(args.output / f"{name}.png", dpi=80)
    except (ValueError, OSError, tn.ConvergenceError) as error:
        parser.exit(2, f"{name}: {error}\n")
    print(f"Saved {args.output / name}.png")
