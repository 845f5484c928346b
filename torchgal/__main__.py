"""``python -m torchgal``, and so ``torchrun -m torchgal``."""

import sys

from torchgal.cli import main

if __name__ == "__main__":
    sys.exit(main())
