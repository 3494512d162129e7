"""Whether correlations decay, which every sum over the lattice needs."""

import functools
import warnings

from tnexci.ctm import transfer
from tnexci.ctm.environment import Environment
from tnexci.ctm.graph import Layout
from tnexci.ctm.iteration import iterate, open_boundary
from tnexci.ctm.remedies import Search
from tnexci.errors import PhysicsWarning

_ENDLESS = 1e4  # a correlation length that no χ in reach gives a critical state
_LONG = 3.0
_GROWTH = 1.7  # of the length from χ/2 to χ; docs/chi.md has the measurements
_COARSE = 0.01  # a truncation error at which even a short length may be χ's doing


def warn_unless_decaying(env: Environment) -> None:
    """Warn the caller's caller."""
    if env._doubt is None:
        env._doubt = _diagnosis(env._inner)
    if env._doubt:
        warnings.warn(env._doubt, PhysicsWarning, stacklevel=3)


def _diagnosis(env: Environment) -> str:
    length = env.correlation_length()
    if length > _ENDLESS:
        return (
            "correlations do not decay in this state, so sums over the lattice diverge at the "
            "ordering momentum and mix the orders at any other. It is probably a cat state, a "
            "superposition of ordered states: pick one of them, for instance by optimising in a "
            "small field, on a pattern or with a rotation that holds its order."
        )
    if length <= (1.0 if env.truncation_error > _COARSE else _LONG):
        return ""
    # A finite χ gives even a critical state a finite length, but one that keeps growing with χ.
    growth = "a single state is kept, and much is discarded"
    if env.chi > 1:
        shorter = _length_at(env, env.chi // 2)
        if length < _GROWTH * shorter:
            return ""
        growth = f"it grows from {shorter:.3g} at chi = {env.chi // 2} to {length:.3g} at {env.chi}"
    elif env.truncation_error <= _COARSE:
        return ""  # decoupled chains need no more
    return (
        f"the correlation length is set by chi, not by the state: {growth}. The state is critical "
        "or nearly so, or chi is far too small, and sums over the lattice may not converge with "
        "chi. Follow the result through larger chi with scan_chi before relying on it."
    )


def _length_at(env: Environment, chi: int) -> float:
    """Roughly: a contraction that is cut short gives too small a length, and so a warning."""
    engine, layout, tensors = env._engine, env._layout, env.state.site_tensors
    launch = functools.partial(iterate, engine, layout, tensors)
    with engine.scope():
        run = launch(chi, open_boundary(engine, layout, tensors))
        last = Search(engine, launch, 100, lambda _: None).follow(run, 1e-4)
        whole = Layout(env.state.cell)
        edges = {
            key: last.values[key._replace(direction=key.direction % layout.period)]
            for key in whole.keys("T")
        }
        return transfer.correlation_length(engine, layout, env._tensors(whole) | edges)
