"""``python -m mixedac_pl``."""

import sys

from mixedac_pl.cli import main

if __name__ == "__main__":
    sys.exit(main())
