"""What the tests and the benchmarks of interpolation share."""

import numpy as np

import tnexci as tn

OMEGA = np.linspace(0, 10, 501)


def product(*vectors, **layout):
    return tn.IPEPS([np.reshape(vector, (-1, 1, 1, 1, 1)) for vector in vectors], **layout)


def job(model, state, chi=1, neutron=None, **spectrum):
    tables = {"model": model, "state": state, "contraction": {"chi": chi}}
    tables["spectrum"] = {"interpolate": 0.03} | spectrum
    return tables | ({"neutron": neutron} if neutron else {})


def solved_directly(result, k):
    """With the options of the run."""
    names = "solver", "method", "sector", "tolerance", "eta", "solve_tolerance"
    options = {name: result.job["spectrum"][name] for name in names}
    return tn.excitations(result.environment, result.model, k, result.operators, **options)


def distance(found, expected):
    """In L1 along the last axis, over the area."""
    return np.abs(found - expected).sum(axis=-1) / np.abs(expected).sum(axis=-1)


def mean_error(result, momenta, operators):
    """Of S(k, ω) against momenta solved directly: the mean, for the worst operator."""
    pairs = [(result.at(k), solved_directly(result, k)) for k in momenta]
    curves = [[[own.broadened(op, OMEGA) for own in pair] for pair in pairs] for op in operators]
    return float(distance(*np.moveaxis(curves, 2, 0)).mean(axis=1).max())


def sphere(count):
    z = 1 - (2 * np.arange(count) + 1) / count
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return np.column_stack([*np.sqrt(1 - z**2) * [np.cos(angles), np.sin(angles)], z])


def ferromagnet_powder(spectra, lengths=(0.8, 2.0, 3.3, 5.0), fwhm=0.2):
    """The largest error of the square ferromagnet's powder average, against a direct integral."""
    omega, sigma, expected = np.linspace(-0.5, 4.5, 126), fwhm / np.sqrt(8 * np.log(2)), []
    for length in lengths:
        q = length * sphere(20_000)
        band = 2 - np.cos(q[:, 0]) - np.cos(q[:, 1])
        lines = (
            np.exp(-((omega - band[:, None]) ** 2) / (2 * sigma**2)) / np.sqrt(2 * np.pi) / sigma
        )
        expected.append((1 + (q[:, 2] / length) ** 2) @ lines / len(q))
    found = tn.neutron.Experiment(length=1, energy=1, fwhm=fwhm).powder(spectra, omega, lengths)
    return float(distance(found, np.array(expected)).max())
