"""Spectra of 200 awkward states, each at χ and 2χ: `python -m tests.scripts.sweep [FOLDER]`.

With a folder, each pair of spectra is also pickled there.
"""

import pickle
import sys
import warnings
from collections import Counter
from pathlib import Path
from typing import NamedTuple

import numpy as np

import tnexci as tn
from tests.support.samples import CHECKERBOARD, neel, noise, padded, regauged, unitary

KINDS = ("noisy", "complex", "badly gauged", "rank-deficient", "multi-site")
SIZE = 200


class Case(NamedTuple):
    kind: str
    state: tn.IPEPS
    model: tn.Model
    chi: int
    k: tuple[float, float]


class Outcome(NamedTuple):
    case: Case
    spectra: tuple = ()  # at χ and 2χ
    error: str = ""
    remedies: tuple = ()


def case(seed):
    random, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    base = neel(random.uniform(0.25, 0.4))
    if random.random() < 0.6:
        base = tn.example_state().site_tensors[0]

    def near(dtype, most):
        """The noise has from 2% of the tensor's norm up to this share."""
        change = noise(base.shape, random.integers(2**32), dtype)
        share = np.exp(random.uniform(np.log(0.02), np.log(most)))
        return base + change * share * np.linalg.norm(base) / np.linalg.norm(change)

    def rotation(size, dtype):
        seed = random.integers(2**32)
        return unitary(size, seed) if dtype is complex else _orthogonal(size, seed)

    pattern, chi = [[0]], int(random.integers(4, 8))
    dtype = complex if random.random() < 0.3 else float
    if kind == "noisy":
        tensors = near(float, 0.8)
    elif kind == "complex":
        tensors = near(complex, 0.6)
    elif kind == "badly gauged":
        stretch = np.diag([1, 10 ** random.uniform(0.3, 2)])
        tensors = regauged(
            near(dtype, 0.2), pattern, lambda _: rotation(2, dtype) @ stretch @ rotation(2, dtype)
        )
    elif kind == "rank-deficient":
        tensors, chi = _deficient(near(float, 0.2), random), 4
        sizes = tensors.shape[2:4]
        tensors = regauged(tensors, pattern, lambda bond: rotation(sizes[bond], float))
    else:
        pattern, chi = [CHECKERBOARD, [[0, 1]], [[0], [1]]][random.integers(3)], 4
        tensors = [near(float, 0.3) for _ in range(2)]
    model = tn.models.j1j2(j2=0.2 if random.random() < 0.1 else 0.0)
    k = tuple(random.uniform(-np.pi, np.pi, 2).tolist())
    return Case(kind, tn.IPEPS(tensors, pattern, rotation="neel"), model, chi, k)


def _orthogonal(size, seed):
    return np.linalg.qr(noise((size, size), seed, float))[0]


def _deficient(tensor, random):
    """A horizontal bond state that neither end uses, or that only one end does."""
    choice = random.integers(4)
    if choice == 0:
        return padded(tensor, 3)[:, :2, :, :2, :]
    tensor = tensor.copy()
    tensor[:, :, 1] = 0
    if choice > 1:
        tensor[..., 1] = 0
    return tensor


def run(seed):
    job, spectra, remedies = case(seed), [], []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tn.PhysicsWarning)  # few of these states are stationary
        warnings.simplefilter("error", RuntimeWarning)
        try:
            for chi in (job.chi, 2 * job.chi):
                env = tn.contract(job.state, chi)
                assert env.residual < 1e-5  # the floor that rounding can set
                remedies += env.remedies
                spectra.append(tn.excitations(env, job.model, job.k, "Sy"))
        except (tn.ConvergenceError, tn.InputError) as error:
            return Outcome(job, error=str(error))
    return Outcome(job, tuple(spectra), remedies=tuple(dict.fromkeys(remedies)))


def is_finite(outcome):
    return all(
        np.isfinite([s.energies, s.numerical_errors, s.weights("Sy")]).all()
        for s in outcome.spectra
    )


def agrees(outcome):
    """Whether the lowest pole is within twice its stated error of the one at 2χ."""
    coarse, fine = (spectrum.lowest_pole("Sy").energy for spectrum in outcome.spectra)
    spectrum = outcome.spectra[0]
    error = spectrum.numerical_errors[np.argmin(np.abs(spectrum.energies - coarse))]
    return bool(abs(coarse - fine) <= 2 * error)


def tally(outcomes):
    results = [outcome for outcome in outcomes if outcome.spectra]
    return Counter(
        states=len(outcomes),
        results=len(results),
        finite=sum(map(is_finite, results)),
        agree=sum(map(agrees, results)),
        remedied=sum(bool(outcome.remedies) for outcome in results),
    )


def main(folder=None):
    outcomes = []
    for seed in range(SIZE):
        outcomes.append(outcome := run(seed))
        if outcome.error:
            print(f"{seed} ({outcome.case.kind}): {outcome.error}", flush=True)
        elif folder is not None:
            saved = (outcome.case.kind, *outcome.spectra)
            Path(folder, f"{seed:03}.pkl").write_bytes(pickle.dumps(saved))
    for kind in (*KINDS, "all"):
        counts = tally([outcome for outcome in outcomes if kind in (outcome.case.kind, "all")])
        print(f"{kind:<15}", *(f"{name} {count:3}" for name, count in counts.items()), sep="   ")


if __name__ == "__main__":
    main(*sys.argv[1:])
