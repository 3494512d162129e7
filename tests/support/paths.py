"""Where the tests find the project, their own data and the published states."""

from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT / "tests" / "data"
PUBLISHED = ROOT.parent / "shared" / "states"
RELEASES = DATA / "releases"
