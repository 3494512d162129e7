"""The suite turns NumPy's warnings into errors, and leaves tnexci's own as warnings."""

import subprocess
import sys
import warnings

import numpy as np
import pytest

from tnexci.support.diagnostics import Diagnostic, warn

SLIPS = ["np.ones(1, complex).astype(float)", "np.ones(1) / 0", "np.sqrt(-1.0)", "np.exp(1e4)"]


@pytest.mark.parametrize("slip", [*SLIPS, "np.mean([])"])
def test_a_warning_of_numpy_is_an_error(slip):
    with pytest.raises(RuntimeWarning):
        eval(slip, {"np": np, "__name__": __name__})


@pytest.mark.parametrize("slip", SLIPS)
def test_it_is_an_error_in_a_worker_too(slip):
    command = [sys.executable, "-c", f"import numpy as np; {slip}"]
    ended = subprocess.run(command, capture_output=True, text=True)
    assert ended.returncode == 1 and "Warning" in ended.stderr.splitlines()[-1]


def test_a_deliberate_runtime_warning_stays_a_warning():
    with warnings.catch_warnings(record=True) as caught:
        warn([Diagnostic("locked", "on purpose", RuntimeWarning)])
    assert [str(each.message) for each in caught] == ["on purpose"]
