"""`python -m tnexci` is the `tnexci` command."""

import sys

from tnexci.cli import main

if __name__ == "__main__":
    sys.exit(main())
