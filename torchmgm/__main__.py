"""``python -m torchmgm``."""

import sys

from torchmgm._cli import main

if __name__ == "__main__":
    sys.exit(main())
