"""Print the tables of docs/performance.md and draw its picture: ./run python -m benchmarks"""

import argparse
from pathlib import Path

from benchmarks import accuracy
from benchmarks.processes import demo
from benchmarks.tables import TABLES

PARTS = [*TABLES, "accuracy"]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
parser.add_argument("--picture", type=Path, default="out/accuracy.png", help="default %(default)s")
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"unknown part {min(unknown)!r}")

# These fill the kernel caches, so that only the row that says so includes compiling.
demo("four-to-four")
demo("steiner")
for part in options.parts or PARTS:
    if part == "accuracy":
        accuracy.draw(options.picture)
        print(f"\nDrew {options.picture}")
        continue
    print(f"\n{TABLES[part].__doc__}\n")
    for k, row in enumerate(TABLES[part]()):
        print("|", " | ".join(map(str, row)), "|", flush=True)
        if k == 0:
            print("|---" * len(row) + "|")
