"""How much memory a job needs, and refusing it before anything large is allocated."""

import functools
import gc
import math

from tnexci.engine import Engine
from tnexci.errors import InputError
from tnexci.support import limits
from tnexci.support.checks import positive_number
from tnexci.system.state import IPEPS

GIB = 2**30
_SHARE = 0.9  # of what is free


def budget(engine: Engine, memory: float | None) -> float:
    """Bytes that a job may use: `memory` GiB, or else most of what the device has free."""
    if memory is None:
        return _SHARE * engine.free_memory()
    return positive_number("memory", memory) * GIB


def workers_budget(engine: Engine, memory: float | None, count: int = 1) -> float:
    """Bytes for each of `count` other processes. None can use what this one holds of a GPU."""
    if engine.device == "cpu":
        total = _SHARE * limits.free_memory(count) if memory is None else budget(engine, memory)
        return total / count
    gc.collect()
    return min(budget(engine, memory), _SHARE * engine.release_memory()) / count


def bond_dimension(state: IPEPS) -> int:
    return max(max(tensor.shape[1:]) for tensor in state.site_tensors)


def corner_elements(state: IPEPS, chi: int) -> int:
    """The size of an enlarged corner, (χD²)²: the unit in which all large arrays are counted."""
    return (chi * bond**2) ** 2 if (bond := bond_dimension(state)) > 1 else 1


@functools.singledispatch
def stored_share(engine: Engine) -> float:
    """Of a corner's elements, about how many this engine's tensors keep."""
    return 1.0


def affordable(needed: float, available: float, chi: int) -> int:
    """The largest χ that fits, if so much is needed at this one."""
    return int(chi * math.sqrt(available / needed))


def require_chi(needed: float, available: float, job: str, chi: int) -> None:
    remedy = f"Lower chi to {affordable(needed, available, chi)}."
    require(needed, available, f"{job} at chi = {chi}", remedy)


def require(needed: float, available: float, job: str, remedy: str) -> None:
    if needed > available:
        tightest = min(limits.memory_limits(), key=lambda limit: limit.free, default=None)
        if tightest and needed > _SHARE * tightest.free:
            remedy += f" {tightest.source} is limited to {tightest.total / GIB:.3g} GiB."
        raise InputError(
            f"{job} needs about {needed / GIB:.3g} GiB, but only {available / GIB:.3g} GiB "
            f"may be used. {remedy}"
        )
