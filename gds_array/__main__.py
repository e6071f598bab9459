"""`python -m gds_array`."""

import sys

from gds_array._cli.command import main

if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
