"""Spin waves, and the price of bonds outside the network."""

import math

import numpy as np

import tnexci as tn
from tests.benchmarks.measure import clock
from tests.support.crystals import jarosite, stacked_squares
from tnexci.crystals.bonds import shells

CORNERS = "G", (1 / 3, 1 / 3, 0), (0.5, 0, 0), (0.5, 0, 1.5), "G"


def _weights(model):
    spectra = tn.spin_waves(model, model.crystal.path(CORNERS, 1000))
    return [spectrum.weights("Sx") for spectrum in spectra]


def jarosite_path(_):
    """From the crystal's numbers to the weights, with the search for the order."""
    start = clock()
    _weights(jarosite())
    return {"seconds": clock() - start}


def many_bonds(_, count):
    """A stable ferromagnet on the jarosite's sites, with so many shells of bonds."""
    crystal, start = jarosite().crystal, clock()
    bonds = [{"shell": n, "exchange": -1 / n**2} for n in range(1, count + 1)]
    _weights(tn.spin_model(bonds=bonds, lattice=crystal))
    seconds = clock() - start
    return {"seconds": seconds, "bonds": sum(len(x) for _, x in shells(crystal, count)[:count])}


def waves(bench):
    seconds = bench(jarosite_path, None)["seconds"]
    bench.report("1000 momenta of the jarosite", f"{seconds:.2f} s (target 2 s)", seconds < 2)
    runs = [bench(many_bonds, None, count) for count in (1, 4, 16, 64)]
    growth = [math.log(runs[-1][key] / runs[-2][key]) for key in ("seconds", "bonds")]
    text = ", ".join(f"{run['bonds']}: {run['seconds']:.2f} s" for run in runs)
    power = growth[0] / growth[1]
    bench.report(
        "time against bonds in a cell", f"{text}; power {power:.2f} (target 1)", power <= 1
    )


def layer_spectrum(_, jc, count=1):
    """S^yy in the RPA at D = 3, from the model and the contraction on, at so many values of L."""
    state, k, start = tn.example_state(3), np.array([0.2, 0.15]), clock()
    model = stacked_squares(jc) if jc else tn.models.j1j2()
    env = tn.contract(tn.IPEPS(state.tensors, None, "neel", model.lattice), 27)
    for momentum in [(*k, 0.25 + x / 20) for x in range(count)] if jc else [math.tau * k]:
        spectrum = tn.excitations(env, model, momentum, "Sy", method="rpa")
        spectrum.broadened("Sy", np.linspace(0, 5, 200))
    return {"seconds": clock() - start, "columns": spectrum.columns}


def outside(bench):
    alone, stacked = (bench(layer_spectrum, None, jc) for jc in (0, 0.001))
    ratio = stacked["seconds"] / alone["seconds"]
    text = " against ".join(
        f"{x['seconds']:.1f} s, {x['columns']} columns" for x in (stacked, alone)
    )
    bench.report("bonds outside, D = 3", f"{text}: {ratio:.2f}× (target 1.1×)", ratio <= 1.1)
    ratio = bench(layer_spectrum, None, 0.001, 10)["seconds"] / alone["seconds"]
    bench.report("  at ten values of L", f"{ratio:.2f}×")
