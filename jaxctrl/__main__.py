"""`python -m jaxctrl` is the `jaxctrl` command."""

import sys

from jaxctrl._cli import main

if __name__ == "__main__":
    sys.exit(main())
