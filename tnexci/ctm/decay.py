"""Whether correlations decay, which every sum over the lattice needs."""

import functools
from collections.abc import Iterator

from tnexci.ctm.convergence.iteration import iterate, open_boundary
from tnexci.ctm.convergence.remedies import Attempts
from tnexci.ctm.fixed_point import FixedPoint
from tnexci.support.diagnostics import Diagnostic

_ENDLESS = 1e4  # a correlation length that no χ in reach gives a critical state
_LONG = 3.0
# Of the length from χ/2 to χ. That of the critical resonating-valence-bond state goes from 2.0 to
# 5.0, and that of a Heisenberg state at D = 5 from 4.0 to 4.7.
_GROWTH = 1.7
_COARSE = 0.01  # a truncation error at which even a short length may be χ's doing


class _Verdict:
    diagnostics: list[Diagnostic] | None = None


def check_decay(env: FixedPoint) -> list[Diagnostic]:
    verdict = env.cache(_Verdict)
    if verdict.diagnostics is None:
        verdict.diagnostics = list(_diagnosis(env))
    return verdict.diagnostics


def _diagnosis(env: FixedPoint) -> Iterator[Diagnostic]:
    length = env.correlation_length()
    if length > _ENDLESS:
        yield Diagnostic(
            "cat-state",
            "correlations do not decay in this state, so sums over the lattice diverge at the "
            "ordering momentum and mix the orders at any other. It is probably a cat state, a "
            "superposition of ordered states: pick one of them, for instance by optimising in a "
            "small field, on a pattern or with a rotation that holds its order.",
        )
    elif length > (1.0 if env.truncation_error > _COARSE else _LONG) and (growth := _growth(env)):
        yield Diagnostic(
            "length-set-by-chi",
            f"the correlation length is set by chi, not by the state: {growth}. The state is "
            "critical or nearly so, or chi is far too small, and sums over the lattice may not "
            "converge with chi. Follow the result through larger chi with scan_chi before relying "
            "on it.",
        )


def _growth(env: FixedPoint) -> str | None:
    """A finite χ gives even a critical state a finite length, but one that grows with χ."""
    if env.chi == 1:  # decoupled chains need no more
        is_coarse = env.truncation_error > _COARSE
        return "a single state is kept, and much is discarded" if is_coarse else None
    length, shorter = env.correlation_length(), _length_at(env, env.chi // 2)
    if length < _GROWTH * shorter:
        return None
    return f"it grows from {shorter:.3g} at chi = {env.chi // 2} to {length:.3g} at {env.chi}"


def _length_at(env: FixedPoint, chi: int) -> float:
    """Roughly: a contraction that stops early gives too small a length, and so a warning."""
    engine, layout, tensors = env.engine, env.layout, env.state.site_tensors
    launch = functools.partial(iterate, engine, layout, tensors)
    with engine.scope():
        run = launch(chi, open_boundary(engine, layout, tensors))
        last = Attempts(engine, launch, 100, lambda _: None).follow(run, 1e-4)
    return FixedPoint(env.state, engine, layout, last.values, last.chi).correlation_length()
