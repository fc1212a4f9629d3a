"""The entry point of `python scripts/paper`."""

import os
import sys
from pathlib import Path

if __name__ == "__main__":
    # Threads would crowd the processes, and make rounding depend on the machine's free cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Python puts the folder itself on the path, but its modules import each other as a package.
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from paper.cli import main

    sys.exit(main())
