"""List anew the cases that a first run compiles ahead; see `execution/compiling.py`."""

import csv
import sys

from beamtrack.pipeline.numerics.signatures import met_cases

from .execution.compiling import CASES
from .run import run_campaign

if __name__ == "__main__":
    run_campaign(sys.argv[1], workers=1)
    with CASES.open("w", newline="") as listing:
        csv.writer(listing, lineterminator="\n").writerows(met_cases())
