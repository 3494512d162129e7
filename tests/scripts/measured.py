"""Draw the measured materials of docs/gallery.md and the README, and print their figures.

    python -m tests.scripts.measured FOLDER

It needs the measurements that docs/testing.md names. The results stay in FOLDER, so drawing them
again computes nothing but the jarosite's spin waves.
"""

import contextlib
import runpy
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import scipy
from matplotlib.figure import Figure

import tnexci as tn
from tests.scripts.gallery import EXAMPLES, save
from tests.support.published import other_file

CORNERS = np.pi * np.array([(1, 1), (0.5, 0.5), (1, 0), (1, 1)])
PLACES = np.cumsum([0, *np.linalg.norm(np.diff(CORNERS, axis=0), axis=1)])
# In segments from the first corner. Between these, the ratio to spin waves is interpolated.
SOLVED = np.array([1 / 3, 2 / 3, 1, 1.25, 1.5, 1.75, 2, 2.15, 2.35, 2.7])
LINE_SHAPES = {"(π, 0)": "pi_0", "(π/2, π/2)": "piO2_piO2"}
FWHM = 0.25  # that of the measured peak at (π/2, π/2)
TAIL = 2.7  # above the magnon and its resolution


def jarosite(folder):
    """The fit that the example script makes."""
    files = [str(other_file(f"jarosite/{name}")) for name in ("KFe3J.cif", "sw_KFe3J.txt")]
    with contextlib.chdir(folder), mock.patch.object(sys, "argv", ["jarosite.py", *files]):
        return runpy.run_path(str(EXAMPLES / "fits" / "jarosite.py"))["fit"]


def along(segments):
    return np.column_stack([np.interp(segments, range(4), x) for x in CORNERS.T])


def folded(k):
    """Where the path has a momentum with the same magnon, in segments."""
    k = np.where(k.sum(axis=1, keepdims=True) < np.pi, np.pi - k[:, ::-1], k)
    fine = np.linspace(0, 3, 3001)
    return fine[np.linalg.norm(along(fine) - k[:, None], axis=2).argmin(axis=1)]


def spin_wave(segments):
    return 2 * np.sqrt(1 - np.cos(along(segments)).mean(axis=1) ** 2)


def magnon(result, segments):
    ratios = [x.lowest_pole("Sy").energy for x in result.spectra] / spin_wave(SOLVED)
    ratio = scipy.interpolate.PchipInterpolator(SOLVED, ratios)
    return spin_wave(segments) * ratio(np.clip(segments, SOLVED[0], SOLVED[-1]))


def draw_dispersion(ax, results, fit):
    *k, energy = np.loadtxt(other_file("cftd/dispersion_k_inferred.txt")).T
    measured, fine = folded(np.pi * np.transpose(k)), np.linspace(0, 3, 301)
    fitted = folded(fit.data.momenta[:, :2])
    for name, result in results.items():
        curve, at_all, at_fitted = (
            magnon(result, x) if result else spin_wave(x) for x in (fine, measured, fitted)
        )
        ax.plot(np.interp(fine, range(4), PLACES), curve, label=name, lw=1.2)
        misses = at_all / energy - 1, at_fitted / fit.data.values - 1
        every, edge = (np.mean(x**2) ** 0.5 for x in misses)
        print(f"{name}: at X and S {curve[[200, 100]]}, rms {every:.1%}, on the edge {edge:.1%}")
    ax.plot(np.interp(measured, range(4), PLACES), energy, "ko", ms=3, mfc="w", label="measured")
    ax.plot(np.interp(fitted, range(4), PLACES), fit.data.values, "ko", ms=3)
    ax.set_xticks(PLACES, ["(π, π)", "(π/2, π/2)", "(π, 0)", "(π, π)"])
    ax.set(xlim=PLACES[[0, -1]], ylim=(0.5, 2.5), ylabel="ω / J", title="magnon")
    ax.legend(frameon=False)


def draw_line_shape(ax, name, spectrum):
    """Both have unit area. Sx equals Sy, and Sz is along the order."""
    file = other_file(f"cftd/DallaPiazza_exp_S_{LINE_SHAPES[name]}.csv")
    energy, signal = np.loadtxt(file, delimiter=",").T
    omega = np.linspace(energy[0], energy[-1], 500)
    peaks = scipy.stats.norm.pdf(omega[:, None], spectrum.energies, FWHM / np.sqrt(8 * np.log(2)))
    across, parallel = 2 * peaks @ spectrum.weights("Sy"), peaks @ spectrum.weights("Sz")
    curves = np.interp(omega, energy, signal), across + parallel
    areas = np.trapezoid(curves, omega)
    ax.plot(energy, signal / areas[0], "ko", ms=3, mfc="w", label="measured")
    ax.plot(omega, curves[1] / areas[1], "C3", label="D = 4")
    ax.plot(omega, parallel / areas[1], "C3:", label="its Sz part")
    ax.set(xlabel="ω / J", title=name, ylim=(-0.2, 3.2))
    tails = np.trapezoid(np.multiply(curves, omega > TAIL), omega) / areas
    print(f"{name}: above {TAIL} J lie {tails[0]:.0%} of the data and {tails[1]:.0%} of ours")
    print(f"  {spectrum.lowest_pole('Sy')}; S(k, ω) ± {spectrum.pooled_errors().total:.0%}")


def heisenberg(folder, bond, chi, momenta, operators):
    job = {
        "model": {"name": "j1j2"},
        "state": {"example": bond},
        "contraction": {"chi": chi},
        "spectrum": {"momenta": momenta, "operators": operators, "method": "rpa"},
    }
    return tn.run(job, folder / f"heisenberg_D{bond}_chi{chi}.h5")


def cftd(folder):
    fit = tn.fit(EXAMPLES / "fits" / "cftd.toml", folder / "cftd.h5")
    print(fit.spin_waves, fit.below.below, fit.below, fit, sep="\n")
    results = {"spin waves": None}
    for bond in (2, 3, 4):
        results[f"D = {bond}"] = heisenberg(folder, bond, 18, along(SOLVED).tolist(), ["Sy"])
    spectra = heisenberg(folder, 4, 24, ["X", "S"], ["Sy", "Sz"]).spectra

    figure = Figure(figsize=(9, 3.2), layout="constrained")
    first, *others = figure.subplots(1, 3, width_ratios=(1.7, 1, 1))
    draw_dispersion(first, results, fit)
    for ax, name, spectrum in zip(others, LINE_SHAPES, spectra, strict=True):
        draw_line_shape(ax, name, spectrum)
    others[0].set_ylabel("intensity, of unit area")
    others[0].legend(frameon=False)
    save(figure, "cftd")


def front_page(folder):
    """The map of the README's first command, under spin waves and the measured magnons."""
    result = tn.run(EXAMPLES / "magnons.toml", folder / "magnons.h5")
    figure, path = Figure(figsize=(7, 3.9), layout="constrained"), result.momenta
    ax = tn.plots.dispersion(result, window=(0, 3), ax=figure.add_subplot())
    for mark in list(ax.lines):  # of solved momenta, which would pass for data
        mark.set_visible(mark.get_marker() == "None" and mark.get_linestyle() == "-")
    ours = ax.plot([], [], color="#f1605d", lw=5, label="tnexci, D = 2")
    waves = 2 * np.sqrt(1 - np.cos(path.momenta).mean(axis=1) ** 2)
    waves = ax.plot(path.distances, waves, "c--", lw=1.3, label="spin waves")
    *k, energy = np.loadtxt(other_file("cftd/dispersion_k_inferred.txt")).T
    fine = result.state.lattice.path(result.job["spectrum"]["path"], 5000)
    nearest = np.linalg.norm(fine.momenta - np.pi * np.transpose(k)[:, None], axis=2).argmin(axis=1)
    points = ax.plot(fine.distances[nearest], energy, "wo", ms=4.5, mec="k", label="measured")
    ax.legend(handles=[*points, *ours, *waves], loc="lower left", fontsize="small")
    save(figure, "magnons", dpi=130)


def main(folder):
    folder.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(7, 4.4), layout="constrained")
    tn.plots.fit(jarosite(folder), ax=figure.add_subplot())
    save(figure, "jarosite")
    cftd(folder)
    front_page(folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
