"""Every engine repeats the stored values."""

import importlib.util
import os

import pytest

from tests.scripts import regression
from tests.support.engines import ENGINES, available

_OPTIONAL = {"torch", "jax", "cupy"}


def _marks(backend, case):
    # JAX compiles anew for each case.
    return [pytest.mark.slow] if backend == "jax" and case != "symmetric" else []


@pytest.mark.parametrize(
    ("name", "case"),
    [pytest.param(e, c, marks=_marks(e, c)) for e in ENGINES for c in regression.CASES],
)
def test_engine_repeats_the_stored_values(name, case):
    regression.check(case, available(name).name)


@pytest.mark.parametrize(
    ("name", "differentiation", "case"),
    [
        ("torch", "native", "symmetric"),
        pytest.param("torch", "native", "complex_state", marks=pytest.mark.slow),
        pytest.param("torch", "native", "two_sites", marks=pytest.mark.slow),
        pytest.param("jax", "tape", "symmetric", marks=pytest.mark.slow),
    ],
)
def test_the_other_differentiation_repeats_the_stored_values(name, differentiation, case):
    regression.check(case, available(name).name, differentiation=differentiation)


@pytest.mark.skipif(
    "TNEXCI_ONLY_ENGINE" not in os.environ, reason="for tox -e numpy,torch,jax,cupy"
)
def test_environment_holds_its_own_engine_and_no_other():
    installed = {name for name in _OPTIONAL if importlib.util.find_spec(name)}
    assert installed == _OPTIONAL & {os.environ["TNEXCI_ONLY_ENGINE"]}
