"""Read random tables that are damaged as people do, and count what comes of it.

Usage, from the repository's root: python -m scripts.checks.layouts [COUNT [FIRST_SEED]]
It exits with 1 if a table is misread in silence, or an offer gives another shape than it shows.
"""

import collections
import sys
import tempfile
from pathlib import Path

from tests.formats.readers.damaged_tables import trial


def main(count: int = 20000, first: int = 0) -> int:
    seeds = collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(first, first + count):
            seeds[trial(seed, Path(folder) / "table")[1]].append(seed)
    for outcome, own in sorted(seeds.items()):
        print(f"{outcome:8} {len(own):6}  seeds {' '.join(map(str, own[:12]))}")
    return int("misread" in seeds or "misled" in seeds)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
