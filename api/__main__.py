"""`python -m gateclosure`."""

import sys

from gateclosure.cli import main

if __name__ == "__main__":
    sys.exit(main())
