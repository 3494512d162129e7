"""The names and parameters that the real CuPy has, read from it or from a stored list.

To store them anew, where CuPy is installed:  python -m tests.support.strict_cupy.api
"""

import ast
import functools
import inspect
import json
import re
from pathlib import Path

STORED = Path(__file__).with_name("api.json")
FORMAT_VERSION = 1
_RUNTIME = [
    "cupyx.errstate",
    "cuda.runtime.getDeviceCount",
    "cuda.runtime.memGetInfo",
    *(f"cuda.Device{name}" for name in ("", ".__enter__", ".__exit__", ".synchronize")),
    *(f"cuda.MemoryPool.{n}" for n in ("free_bytes", "used_bytes", "total_bytes", "get_limit")),
    "cuda.MemoryPool.free_all_blocks",
    "get_default_memory_pool",
    "asnumpy",
    "ndarray.get",
]


def real_parameters(name):
    """The parameter list of `cupy.name` as text, or None if it states none.

    Raises AttributeError if the installed CuPy has no such name.
    """
    import cupy
    import cupyx

    root = cupyx if name.startswith("cupyx.") else cupy
    found = functools.reduce(getattr, name.removeprefix("cupyx.").split("."), root)
    if not callable(found):
        return None
    # Compiled functions state their signature only in the first line of their docstring.
    stated = re.match(r"[\w.]+\((.*)\)( -> .*)?$", (found.__doc__ or "").partition("\n")[0])
    try:
        parameters = inspect.signature(found).parameters.values()
    except ValueError:
        return stated and _plain(stated[1].replace("\\*", "*"))
    bare = (
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else 0)
        for p in parameters
    )
    return _plain(str(inspect.Signature(bare))[1:-1])


def _plain(text):
    """Without `self` and the values of defaults, or None if it is not Python."""
    try:
        arguments = ast.parse(f"def f({text}): pass").body[0].args
    except SyntaxError:
        return None
    arguments.defaults = [ast.Constant(...) for _ in arguments.defaults]
    arguments.kw_defaults = [d and ast.Constant(...) for d in arguments.kw_defaults]
    return re.sub(r"^self(, /)?(, |$)", "", ast.unparse(arguments))


def check_call(name, parameters, positional, keywords):
    """Raise TypeError unless a function with these parameters takes such a call."""
    if parameters is not None:
        signature = inspect.signature(eval(f"lambda {parameters}: None"))
        try:
            signature.bind(*[None] * positional, **dict.fromkeys(keywords))
        except TypeError as error:
            raise TypeError(f"CuPy has {name}({parameters}): {error}") from None


@functools.cache
def stored():
    document = json.loads(STORED.read_text())
    assert document["format_version"] == FORMAT_VERSION
    return document["names"]


def _survey():
    import cupy
    import numpy as np

    shared = [
        prefix + name
        for prefix, ours, theirs in [
            ("", np, cupy),
            ("linalg.", np.linalg, cupy.linalg),
            ("ndarray.", np.ndarray, cupy.ndarray),
        ]
        for name in dir(ours)
        if (prefix == "ndarray." or name[0] != "_") and hasattr(theirs, name)
        if not inspect.ismodule(getattr(theirs, name))
    ]
    names = {name: real_parameters(name) for name in sorted(shared + _RUNTIME)}
    return {"format_version": FORMAT_VERSION, "cupy": cupy.__version__, "names": names}


if __name__ == "__main__":
    STORED.write_text(json.dumps(_survey(), indent=0) + "\n")
