"""Fig. 1: the dynamical structure factor at k = (π, 0), for J2 = 0.3 and D = 4."""

import common
import numpy as np
import points
from scipy.signal import find_peaks

import tnexci as tn

COUPLINGS = [0.3]
ETA = 0.1
CUT = 7e-4  # of the largest norm: the smaller basis that reproduces the paper
PAPER = ((1.051, 0.108), (2.13, 0.048))  # its peaks, read off the figure
OMEGA = np.linspace(0, 5, 5001)


def wanted(j2):
    return common.both("u1", j2, 4, [], [24])


def compute(env, model, point, folder):
    spectrum = tn.excitations(env, model, common.X, "Sy", solver="full", checkpoint=folder)
    cut = spectrum.with_rank(int(np.sum(spectrum.norms > CUT * spectrum.norms[0])))
    return {
        name: {"energies": each.energies.tolist(), "weights": each.weights("Sy").tolist()}
        for name, each in (("automatic", spectrum), ("paper", cut))
    }


def curve(energies, weights):
    """The paper's Lorentzians have unit height, not unit area."""
    return ETA**2 / (np.subtract.outer(OMEGA, energies) ** 2 + ETA**2) @ weights


def peaks(values):
    """The position and height of the two highest, in order of energy."""
    found = sorted(find_peaks(values)[0], key=values.__getitem__)[-2:]
    return [(OMEGA[i], values[i]) for i in sorted(found)]


def draw(records, figure):
    figure.set_size_inches(6, 3.6)
    ax = figure.add_subplot(xlabel=r"$\omega$", ylabel=r"$S^{yy}(\pi, 0; \omega)$", xlim=(0, 5))
    for saved in points.series(records, j2=0.3):
        for name, style, cut in (
            ("paper", "-", f"cut at {CUT:g}"),
            ("automatic", "--", "automatic"),
        ):
            values, weights = curve(**saved[name]), saved[name]["weights"]
            label = f"chi = {saved['chi_used']}, {len(weights)} states ({cut})"
            ax.plot(OMEGA, values, style, label=label.replace("chi", "χ"))
            found = ", ".join(f"({x:.3f}, {y:.3f})" for x, y in peaks(values))
            print(f"{label}: peaks {found}, total weight {sum(weights):.5f}")
    ax.plot(*np.transpose(PAPER), "k+", ms=10, label="the paper's peaks")
    ax.legend()


if __name__ == "__main__":
    common.main(__name__)
