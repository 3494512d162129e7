"""Where the tests find the project and their own data."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT / "tests" / "data"
RELEASES = DATA / "releases"
# Release 0.1.0's tn.optimize(tn.models.triangular_j1j2(), D=2, chi=12).
TRIANGULAR_D2 = DATA / "triangular_D2.h5"
