"""The state of the pretended GPUs, and the record of what was asked of them."""

from dataclasses import dataclass, field
from typing import NamedTuple

from tests.support.strict_cupy import api


class Call(NamedTuple):
    name: str
    positional: int | None  # None where the name was only looked up
    keywords: tuple[str, ...] = ()


class Transfer(NamedTuple):
    kind: str  # "upload", "download", or the "status" word of a decomposition
    size: int  # in numbers


@dataclass
class Machine:
    devices: int = 2
    current: int = 0
    linalg: str = "ignore"
    free: int = 2**33
    pool_used: int = 0
    pool_idle: int = 0
    pool_limit: int = 0
    synchronized: int | None = None
    transfers: list[Transfer] | None = None  # kept only while a test asks for them
    calls: set[Call] = field(default_factory=set)

    def use(self, name, args=None, kwargs=()):
        """Note a name or a call, and refuse it if CuPy would."""
        call = name, args if args is None else len(args), tuple(kwargs)
        if call not in self.calls:
            if name not in api.stored():
                raise AttributeError(f"CuPy has no {name}")
            if args is not None:
                api.check_call(name, api.stored()[name], len(args), kwargs)
            self.calls.add(Call(*call))

    def moved(self, kind, size):
        if self.transfers is not None:
            self.transfers.append(Transfer(kind, size))


machine = Machine()
