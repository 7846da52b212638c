"""``python -m petsc_sstep``."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
