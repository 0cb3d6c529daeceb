"""``python -m otsos``, for where the ``otsos`` script is not on the path."""

import sys

from otsos._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
