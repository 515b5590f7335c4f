"""`python -m torchqnn` is the `torchqnn` command."""

import sys

from torchqnn.cli import main

if __name__ == "__main__":
    sys.exit(main())
