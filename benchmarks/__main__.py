"""Print the tables of docs/reference/performance.md and draw its picture.

./run python -m benchmarks
"""

import argparse
from pathlib import Path

from benchmarks import accuracy, lifted, streets, whole
from benchmarks.processes import Checkout

WHOLE = whole.runs, whole.compiling, whole.generated, whole.sizes, whole.large, whole.ranks
LIFTED = lifted.grids, lifted.conic, lifted.partitions, lifted.growth
TABLES = {table.__name__: table for table in (*WHOLE, *LIFTED, streets.towns)}
PARTS = [*TABLES, "accuracy"]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}")
parser.add_argument("--beside", metavar="FOLDER", help="another checkout, to time in turn")
parser.add_argument("--cpu", action="store_true", help="processor time, for a busy machine")
parser.add_argument("--picture", type=Path, default="out/accuracy.png", help="default %(default)s")
options = parser.parse_args()
if unknown := set(options.parts) - set(PARTS):
    parser.error(f"unknown part {min(unknown)!r}")
if options.cpu and {"large", "ranks"} & set(options.parts or PARTS):
    parser.error("the parts 'large' and 'ranks' need the clock: with --cpu, name other parts")

this = Checkout(cpu=options.cpu)
other = Checkout(options.beside, options.cpu) if options.beside else None
for part in options.parts or PARTS:
    if part == "accuracy":
        accuracy.draw(this, options.picture)
        print(f"\nDrew {options.picture}")
        continue
    table = TABLES[part]
    print(f"\n{table.__doc__}\n")
    for k, row in enumerate(table(this, other) if table in WHOLE else table(this)):
        print("|", " | ".join(map(str, row)), "|", flush=True)
        if k == 0:
            print("|---" * len(row) + "|")
