"""Every call that we make exists in the real CuPy, which imports without a GPU: tox -e cupy."""

import numpy as np
import pytest

import tnexci as tn
from tests.scripts import regression
from tests.support.strict_cupy import api, machine
from tnexci.engine import get_engine

cupy = pytest.importorskip("cupy", reason="cupy is not installed; run tox -e cupy")


def test_every_recorded_name_and_keyword_exists_in_cupy():
    """Checks what these jobs call, and whatever the tests before this one called."""
    for case in regression.CASES.values():
        case(backend="strict")
    engine = get_engine("strict")
    engine.synchronize(), engine.free_memory(), engine.peak_memory(), engine.release_memory()
    names = {call.name for call in machine.calls}
    assert names >= {"linalg.svd", "linalg.qr", "ndarray.__matmul__", "cupyx.errstate", "asnumpy"}
    for name, positional, keywords in machine.calls:
        parameters = api.real_parameters(name)
        if positional is not None:
            api.check_call(name, parameters, positional, keywords)
    print(f"CuPy {cupy.__version__} has all {len(names)}: {' '.join(sorted(names))}")


def test_check_against_cupy_notices_what_is_absent():
    with pytest.raises(AttributeError):
        api.real_parameters("linalg.null_space")
    for name, keyword in [("linalg.svd", "hermitian"), ("conj", "where"), ("ndarray.sum", "where")]:
        with pytest.raises(TypeError, match=keyword):
            api.check_call(name, api.real_parameters(name), 1, [keyword])


def test_cupy_has_the_exceptions_that_the_engine_counts_on():
    assert issubclass(cupy.cuda.compiler.CompileException, Exception)
    assert issubclass(cupy.cuda.memory.OutOfMemoryError, MemoryError)


def test_real_cupy_engine_names_the_cause_where_there_is_no_gpu():
    if cupy.cuda.is_available():
        pytest.skip("there is a GPU")
    with pytest.raises(tn.InputError, match=r"CuPy finds no GPU \(cuda"):
        tn.contract(tn.IPEPS(np.ones((2, 1, 1, 1, 1))), 1, "cupy")
