"""Stated errors against true ones: `python -m tests.scripts.calibration FOLDER [PICTURE]`.

Each case is one state, momentum, operator, χ and solver. Its true error is its distance from the
full solver at a much larger χ. FOLDER keeps each spectrum as soon as it is found, so that a second
run goes on from the first. `--method rpa` takes the RPA, on states that are stationary.
`--defaults` takes jobs at D = 3 and 4 with no option given, which solve loosely and round.
"""

import argparse
import dataclasses
import functools
import pickle
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

import tnexci as tn
from tests.support.paths import ROOT
from tests.support.published import state_file
from tests.support.samples import (
    CHECKERBOARD,
    MIRROR,
    QUARTER_TURN,
    aklt_tensor,
    ising_tensor,
    neel,
    skewed,
    symmetrised,
)


class Probe(NamedTuple):
    k: tuple  # in units of π
    operator: str
    sector: int | None = None


class Series(NamedTuple):
    name: str
    state: Callable[[], tn.IPEPS]
    model: tn.Model
    probes: tuple[Probe, ...]
    chis: tuple[int, ...]
    converged: int  # the χ of the reference
    adaptive: tuple[int, ...] = ()  # the χ at which the adaptive solver is tried too
    solver: str = "full"  # at each of `chis`


def published(file, j2, *rest):
    frame = {"rotation": "neel"} if "j1j2" in file else {"pattern": CHECKERBOARD}

    def state():
        return tn.load_state(state_file(file), **frame)

    return Series(Path(file).stem, state, tn.models.j1j2(j2=j2), *rest)


def built(name, tensor, model, *rest, rotation="neel"):
    return Series(name, functools.partial(tn.IPEPS, tensor, rotation=rotation), model, *rest)


GAMMA, X, M, S, GENERIC = (0, 0), (1, 0), (1, 1), (0.5, 0.5), (0.4, 0.3)
MAGNONS = Probe(X, "Sy"), Probe(GENERIC, "Sy")
ALONG = Probe(M, "Sz"), Probe(X, "Sz")  # along the order; the first is at k = 0 in the Néel frame
MIXED = *MAGNONS, *ALONG, Probe(S, "Sy", 1), Probe(M, "Sz", 0)
UNIFORM = Probe(GAMMA, "Sz"), Probe(M, "Sz"), Probe(GENERIC, "Sz")
C4V = symmetrised(skewed(5, float, 0.1), QUARTER_TURN, MIRROR)
DEFORMED = aklt_tensor() * np.reshape([0.9, 1, 1, 1, 0.9], (5, 1, 1, 1, 1))

# The estimate's factors are chosen with these, or were with more cases of the same states.
FITTED = [
    built("AKLT", aklt_tensor(), tn.models.aklt(), ALONG, (3, 5, 10, 16), 32),
    built("flipped pairs", neel(), tn.models.xxz(jz=1.2), MIXED, (2, 4, 6, 10), 24, (4,)),
    published("j1j2/c4v_j2-0.0_D2.json", 0, MAGNONS + ALONG, (2, 4, 6, 12), 32),
    published("j1j2/c4v_j2-0.5_D2.json", 0.5, MAGNONS + ALONG, (4, 6, 12), 24),
    published("j1j2/u1_j2-0.0_D3.json", 0, (MAGNONS[0], ALONG[0]), (9, 13, 18), 36, (13,)),
]
# No factor of the errors of energies may be chosen with these in view.
HELD_OUT = [
    built("deformed AKLT", DEFORMED, tn.models.aklt(), ALONG, (3, 5, 10), 28),
    built("fewer pairs", neel(0.28), tn.models.j1j2(j2=0.3), MIXED, (2, 4, 6), 20, (4,)),
    built("random C4v", C4V, tn.models.j1j2(), (*ALONG, Probe(S, "Sy")), (2, 4, 7), 20, (4,)),
    built(
        "Ising weights",
        ising_tensor(0.25),
        tn.models.transverse_ising(h=4),
        UNIFORM,
        (2, 3, 5),
        16,
        rotation=None,
    ),
    built(
        "no symmetry",
        skewed(3, float),
        tn.models.j1j2(j2=0.2),
        (Probe(S, "Sy"), ALONG[0]),
        (3, 5, 8),
        20,
        (5,),
    ),
    published("j1j2/u1_j2-0.25_D3.json", 0.25, (MAGNONS[0], ALONG[0]), (9, 13, 18), 36, (13,)),
]


# Nor may any factor at all with these.
UNSEEN = [
    Series(
        "triangular",
        functools.partial(tn.load_state, ROOT / "tests/data/triangular_D2.h5"),
        tn.models.triangular_j1j2(),
        (Probe((1, 3**-0.5), "Sy"), Probe(GENERIC, "Sy")),
        (4, 6, 9),
        20,
        (6, 9),
    ),
    built("other noise", skewed(11, float), tn.models.j1j2(), MAGNONS, (4, 6), 16, (4, 6)),
    published("j1j2/u1_j2-0.3_D3.json", 0.3, (MAGNONS[0], ALONG[0]), (9, 13, 18), 36, (13, 18)),
    published("j1j2/c4v_j2-0.3_D3.json", 0.3, (MAGNONS[0],), (9, 13, 18), 40, (13, 18)),
]


def optimised(name, model, *rest, **options):
    state = functools.cache(lambda: tn.optimize(model, 2, 12, **options).state)
    return Series(name, state, model, *rest)


SOFT = Probe((0.97, 1), "Sy"), Probe(GENERIC, "Sy"), Probe(X, "Sz")
CANTED, ISING = tn.models.xxz(h=2), tn.models.transverse_ising(h=4)
# The RPA shares the factors above, and has none of its own.
STATIONARY = [
    published("j1j2/c4v_j2-0.0_D2.json", 0, (SOFT[0], *MAGNONS), (4, 6, 12), 32, (6,)),
    published("j1j2/c4v_j2-0.5_D2.json", 0.5, MAGNONS, (4, 6, 12), 24),
    optimised("easy axis", tn.models.xxz(jz=1.3), SOFT, (4, 6), 16, (4,), symmetry="c4v"),
    optimised("Ising", ISING, UNIFORM, (2, 3, 5), 14, symmetry="c4v"),
    optimised("canted", CANTED, SOFT, (3, 5, 8), 14, (5,)),
    published("j1j2/u1_j2-0.0_D3.json", 0, (MAGNONS[0], ALONG[0]), (9, 13, 18), 36, (13,)),
    published("j1j2/u1_j2-0.25_D3.json", 0.25, (MAGNONS[0], ALONG[0]), (9, 13, 18), 36, (13,)),
]


def included(bond, *rest):
    state = functools.partial(tn.example_state, D=bond)
    return Series(f"included D{bond}", state, tn.models.j1j2(), *rest)


# A state whose truncation error is tiny solves finely by default too, so none of those is here.
DEFAULTS = [
    series._replace(solver="auto")
    for series in (
        included(3, (*MAGNONS, Probe((1.4, 1.3), "Sz")), (18, 22, 27), 45),
        published("j1j2/u1_j2-0.5_D3.json", 0.5, (*MAGNONS, ALONG[0]), (18, 22, 27), 42),
        published("j1j2/u1_j2-0.0_D4.json", 0, MAGNONS[:1], (16, 24), 40),
        published("j1j2/u1_j2-0.3_D4.json", 0.3, MAGNONS[:1], (16, 24), 36),
    )
]
ROTON = Series(
    "triangular D3",
    functools.partial(tn.load_state, ROOT / "tests/data/triangular_D3.h5"),
    tn.models.triangular_j1j2(),
    (Probe((1, 3**-0.5), "Sy"),),
    (18, 22),
    32,
    solver="auto",
)


@functools.lru_cache(1)
def environment(state, chi):
    return tn.contract(state(), chi)


def spectrum(series, probe, chi, solver, folder, **options):
    name = "_".join(map(str, (series.name, *probe.k, *probe[1:], chi, solver, *options.values())))
    kept, draft = folder / f"{name}.pickle", folder / f"{name}.part"
    if not kept.exists():
        env, k = environment(series.state, chi), np.pi * np.array(probe.k)
        solved = tn.excitations(
            env, series.model, k, probe.operator, solver, sector=probe.sector, **options
        )
        draft.write_bytes(pickle.dumps(solved))
        draft.replace(kept)
    return dataclasses.replace(pickle.loads(kept.read_bytes()))  # with its errors estimated anew


def cases(series, folder, **options):
    """Each probe with a spectrum and its reference. `options` go to `excitations`."""
    solved = functools.partial(spectrum, series, folder=folder, **options)
    # In double precision, and far below the error from χ.
    fine = {"solve_tolerance": 1e-6} if series.solver == "auto" else {}
    references = {probe: solved(probe, series.converged, "full", **fine) for probe in series.probes}
    runs = [(chi, series.solver) for chi in series.chis]
    runs += [(chi, "adaptive") for chi in series.adaptive]
    for run in sorted(runs):
        for probe, reference in references.items():
            yield probe, solved(probe, *run), reference


def errors(series, folder, **options):
    """Rows of stated and true error: of each case's lowest pole and of every energy, over J; of
    S(k, ω) at η = J/10, over its area; and of the weight near the brightest pole."""
    lowest, every, curves, weights = [], [], [], []
    eta = series.model.scale / 10
    omega = np.linspace(0, 100 * eta, 1001)
    for probe, case, reference in cases(series, folder, **options):
        op = probe.operator
        pole, stated = case.lowest_pole(op).energy, case.numerical_errors
        true = abs(pole - reference.lowest_pole(op).energy)
        lowest.append((stated[np.abs(case.energies - pole).argmin()], true))
        distances = np.abs(np.subtract.outer(case.energies, reference.energies))
        every += zip(stated, distances.min(axis=1), strict=True)
        curve, exact = (s.broadened(op, omega, eta) for s in (case, reference))
        curves.append((case.broadened_error(op, eta), np.abs(curve - exact).sum() / curve.sum()))
        n = np.argmax(case.weights(op))
        weight, exact = (
            s.weights(op)[np.abs(s.energies - case.energies[n]) < 2 * eta].sum()
            for s in (case, reference)
        )
        if np.isfinite(weight + exact):
            weights.append(
                (case.weight_errors(op)[n], abs(1 - exact / weight) * case.weights(op)[n])
            )
    scale = series.model.scale
    return np.array(lowest) / scale, np.array(every) / scale, np.array(curves), np.array(weights)


def scores(rows):
    """The share within twice the stated error, and the median of stated over true."""
    stated, true = rows[rows[:, 1] > 0].T  # an exact zero mode says nothing
    return np.mean(true <= 2 * stated), np.median(stated / true)


def draw(fitted, held_out, picture):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    ax, span = figure.add_subplot(), np.array([1e-9, 1])
    ax.plot(span, 2 * span, "k", lw=0.8, label="true = 2 × stated")
    ax.plot(span, span / 10, "k:", lw=0.8, label="true = stated / 10")
    ax.loglog(*pooled(fitted)[0].T, "o", color="0.6", mfc="none", ms=4, label="the fitted cases")
    for (name, (lowest, *_)), marker in zip(held_out.items(), "osD^v<>", strict=False):
        ax.loglog(*lowest.T, marker, ms=4, label=name)
    ax.set(xlabel="stated error of the lowest pole / J", ylabel="true error / J")
    figure.legend(loc="outside right center", frameon=False, fontsize=8)
    figure.savefig(picture, dpi=120)


def pooled(results):
    return [np.concatenate(part) for part in zip(*results.values(), strict=True)]


def show(name, parts):
    cells = ("{} | {:.0%} | {:.1f}".format(len(rows), *scores(rows)) for rows in parts)
    print(name, *cells, sep=" | ", flush=True)


def main(folder, picture, defaults, **options):
    warnings.simplefilter("ignore", tn.PhysicsWarning)
    folder.mkdir(exist_ok=True)
    fitted, held_out = {}, {}
    groups = [("fitted", FITTED, fitted), ("held out", HELD_OUT, held_out), ("unseen", UNSEEN, {})]
    if defaults or options:
        by_default = DEFAULTS if options else [*DEFAULTS, ROTON]
        groups = [("", by_default if defaults else STATIONARY, held_out)]
    for title, group, results in groups:
        for series in group:
            results[series.name] = errors(series, folder, **options)
            show(series.name, results[series.name])
        show(f"all {title}", pooled(results))
    if picture and fitted:
        draw(fitted, held_out, picture)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("picture", nargs="?")
    parser.add_argument("--defaults", action="store_true")
    parser.add_argument("--method", choices=["rpa"], default=argparse.SUPPRESS)
    main(**vars(parser.parse_args()))
