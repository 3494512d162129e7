import pytest

from tnexci.spectra.solvers import adaptive, full


@pytest.fixture
def solves(monkeypatch):
    """The momenta at which either solver has run."""
    seen = []
    for module in (full, adaptive):

        def counting(sums, k, *rest, solve=module.solve):
            seen.append(k)
            return solve(sums, k, *rest)

        monkeypatch.setattr(module, "solve", counting)
    return seen
