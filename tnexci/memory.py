"""How much memory a job needs, and refusing it before anything large is allocated."""

from tnexci.engine import Engine
from tnexci.errors import InputError
from tnexci.support.checks import positive_number
from tnexci.system.state import IPEPS

GIB = 2**30


def budget(engine: Engine, memory: float | None) -> float:
    """Bytes that a job may use: `memory` GiB, or else most of what the device has free."""
    return 0.9 * engine.free_memory() if memory is None else positive_number("memory", memory) * GIB


def bond_dimension(state: IPEPS) -> int:
    return max(max(tensor.shape[1:]) for tensor in state.site_tensors)


def corner_elements(state: IPEPS, chi: int) -> int:
    """The size of an enlarged corner, (χD²)²: the unit in which all large arrays are counted."""
    return (chi * bond_dimension(state) ** 2) ** 2


def require(needed: float, available: float, job: str, remedy: str) -> None:
    if needed > available:
        raise InputError(
            f"{job} needs about {needed / GIB:.3g} GiB, but only {available / GIB:.3g} GiB "
            f"may be used. {remedy}"
        )
