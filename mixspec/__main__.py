"""`python -m mixspec`."""

import sys

from mixspec.cli import main

if __name__ == "__main__":
    sys.exit(main())
