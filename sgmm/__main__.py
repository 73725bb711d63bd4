"""`python -m sgmm`, which is also what torchrun starts."""

import sys

from sgmm.cli import main

if __name__ == "__main__":
    sys.exit(main())
