"""chi="auto" in a run: raise χ until one trial spectrum's error from it meets the tolerance."""

import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from tnexci.ctm.contract import CHI_TOLERANCE
from tnexci.ctm.environment import Environment
from tnexci.errors import ConvergenceError, InputError
from tnexci.runs.job.description import Job
from tnexci.spectra.excitations import excitations
from tnexci.support.diagnostics import Diagnostic, collected, warn

_RAISES = 3
_LEAST, _MOST = 1.25, 1.6  # factors by which χ grows
_FALL = 1.5  # the power of χ with which the error tends to fall


def adequate(
    job: Job,
    env: Environment,
    larger: Callable[[int, Environment], Environment],
    columns: Path,
    progress: bool,
) -> Environment:
    """`env`, or what `larger` makes of it at another χ. A `chi_tolerance` of the user's stands."""
    if job.contraction.chi_tolerance != CHI_TOLERANCE or env.truncation_error < 1e-12:
        return env
    goal, tried, error = job.spectrum.aim, env, math.inf
    for raises in range(_RAISES + 1):
        try:
            if raises:
                growth = np.clip((error / goal) ** (1 / _FALL), _LEAST, _MOST)
                tried = larger(math.ceil(env.chi * growth), env)
                env.fixed_point.release()
            env, error = tried, _error_from_chi(job, tried, columns, progress)
        except (ConvergenceError, InputError):  # the run itself reports what fails at this χ
            break
        if error <= goal:
            break
    env.fixed_point.release()
    if goal < error < math.inf:
        message = (
            f"chi='auto' stopped at {env.chi}, where S(k, ω) is still off by about {error:.0%} "
            f"from chi, and not {goal:.0%}. Give a larger chi as a number, or raise the tolerance"
        )
        warn([Diagnostic("chi-short-of-tolerance", message)])
    return env


def _error_from_chi(job: Job, env: Environment, columns: Path, progress: bool) -> float:
    """At a momentum a third of the way through, since the ends and the middle are often special."""
    job = job.of_layer(env)
    k, memory = job.needed[len(job.needed) // 3], job.contraction.memory
    options = replace(job.spectrum, symmetrize=False)  # one image shows the error from χ
    with collected():
        spectrum = excitations(
            env,
            job.model,
            k,
            checkpoint=columns,
            memory=memory,
            progress=progress,
            **vars(options),
        )
    return spectrum.pooled_errors().chi
