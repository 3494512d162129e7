"""A whole quantum fit, with every option at its default."""

import os
import tempfile
import time
from pathlib import Path

import numpy as np

import tnexci as tn
from tests.support.fitting import TRUTH, quantum_modes, square, values
from tnexci.ctm.automatic import least_chi

TARGETS = {2: 60, 3: 900}  # in seconds, for each D


def three_couplings(_, bond, count=20):
    """From the call of `fit` to its result. The data are those of a run at its D and χ."""
    # Sorted, so that they lie in one wedge of the zone and no symmetry relates any two.
    momenta = np.sort(np.random.default_rng(0).uniform(0.1, 3, (count, 2)))
    state = {"state": {"D": bond}}
    with tempfile.TemporaryDirectory() as name:
        sections = square(**TRUTH) | state | {"spectrum": {"operators": ["Sy"]}}
        sections["contraction"] = {"chi": least_chi(bond)}
        data = quantum_modes(sections, momenta, Path(name) / "truth.h5")
        job = square() | state | {"fit": {"data": data, "vary": list(TRUTH)}}
        start, used = time.perf_counter(), sum(os.times()[:4])
        fit = tn.fit(job, Path(name) / "fit.h5", workers=2)
        seconds, cpu = time.perf_counter() - start, sum(os.times()[:4]) - used
    off = max(abs(x / TRUTH[name] - 1) for name, x in values(fit).items())
    return {"seconds": seconds, "cpu": cpu, "calculations": fit.evaluations, "off": off}


def quantum_fit(bench, bond):
    run = bench(three_couplings, None, bond, cores=2)
    text = (
        f"{run['seconds']:.0f} s on {run['cores']} core(s) (target {TARGETS[bond]}), "
        f"{run['cpu']:.0f} s of CPU; {run['calculations']} calculations, off by {run['off']:.2%}"
    )
    is_met = run["seconds"] < TARGETS[bond] and run["off"] < 0.01
    bench.report(f"fit of J1, J2 and Δ to 20 momenta, D = {bond}", text, is_met)
