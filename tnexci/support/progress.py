"""Progress bars on standard error, for those who ask."""

import sys

from tqdm import tqdm


def bar(shown: bool, label: str, unit: str, total: int | None = None) -> tqdm:
    """A bar that appears only once the work has taken a second."""
    return tqdm(
        desc=label, unit=unit, total=total, disable=not shown, delay=1, leave=False, file=sys.stderr
    )
