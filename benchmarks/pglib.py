"""Clears six pglib-uc cases and checks each against the interval that holds its optimum.

Usage: pglib.py PGLIB_UC_FOLDER
"""

import sys
from pathlib import Path

from process import measure

GAP = 0.001
# The interval that holds the optimum.
CASES = {
    "rts_gmlc/2020-07-06": (3_728_654, 3_729_241),
    "rts_gmlc/2020-04-03": (2_041_296, 2_042_704),
    "rts_gmlc/2020-08-12": (5_061_722, 5_061_771),
    "ca/2014-09-01_reserves_3": (48_404.5, 48_436.3),
    "ca/2015-06-01_reserves_1": (41_713.8, 41_726.7),
    "ferc/2015-07-01_lw": (70_695_401, 70_729_554),
}


def main(folder):
    failed = False
    for name, (lowest, highest) in CASES.items():
        run = measure("clear", str(Path(folder, f"{name}.json")), "--gap", str(GAP), "--json")
        cost, bound = run.result["cost"], run.result["bound"]
        agrees = lowest <= cost and bound <= highest and cost - bound <= GAP * cost
        agrees &= run.result["audit_violations"] == 0
        failed |= not agrees
        print(
            f"{name:26} cost {cost:14,.1f}  bound {bound:14,.1f}  {run.seconds:4.0f} s  "
            f"{run.peak_mb:5.0f} MB  {'agrees' if agrees else 'DISAGREES'}",
            flush=True,
        )
    return int(failed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
