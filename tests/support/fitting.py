"""Jobs to fit, and data whose couplings are known."""

import numpy as np

import tnexci as tn

TRUTH = {"J1": 1.0, "J2": 0.2, "delta": 1.08}
START = {"J1": 1.3, "J2": 0.05, "delta": 1.2}
SMALL = {
    "state": {"D": 2, "chi": 8, "rotation": "neel", "symmetry": "c4v"},
    "contraction": {"chi": 8},
    "spectrum": {"operators": ["Sy"]},
}
MOMENTA = np.pi * np.array([(1, 0), (0.5, 0.5), (1, 0.9), (1, 0.6), (0.7, 0.7), (0.5, 0)])
NEUTRON = {"length": 4.0, "fwhm": 0.4}
OMEGA = np.linspace(0.2, 3, 15)


def binned(signal, **momenta):
    columns = {name: np.repeat(x, len(OMEGA)) for name, x in momenta.items()}
    energies = np.tile(OMEGA, len(signal))
    return columns | {"energy": energies, "signal": 3 * signal.ravel() + 0.5, "error": 0.02}


def square(**parameters):
    """The table of a J1-J2 model with an easy axis."""
    bonds = [{"shell": 1, "exchange": ["J1", "J1", "J1 * delta"]}, {"shell": 2, "exchange": "J2"}]
    return {"model": {"bonds": bonds}, "parameters": START | parameters}


def magnon(k, J1, J2, delta):
    """Its spin waves in closed form."""
    x, y = np.cos(k).T
    return 2 * np.sqrt((J1 * delta - J2 * (1 - x * y)) ** 2 - (J1 * (x + y) / 2) ** 2)


def modes(k, energies, error=0.01):
    return {"kx": k[:, 0], "ky": k[:, 1], "energy": energies, "error": error}


def job(data, vary=tuple(TRUTH), model=None, **options):
    return (model or square()) | {"fit": {"data": data, "vary": vary, "starts": 1} | options}


def values(fit):
    return {name: each.value for name, each in fit.parameters.items()}


def quantum_modes(sections, k, output, operator="Sy"):
    """The lowest bright pole at each momentum, from a plain run."""
    spectrum = {"momenta": k.tolist(), "method": "rpa"} | sections.get("spectrum", {})
    result = tn.run(sections | {"spectrum": spectrum}, output)
    return modes(k, np.array([x.lowest_pole(operator).energy for x in result.spectra]))
