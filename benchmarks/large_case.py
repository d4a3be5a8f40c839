"""Times a `wecc` day of seven-zone at 240 and 2,403 assets, at a gap of 0.5%.

Exits with 1 if the larger takes over three minutes or 4 GB, or if either fails its audit.
"""

import sys
import tempfile

from process import measure

import gateclosure as gc

MOST_S = 180
MOST_MB = 4096


def main():
    missed = False
    for assets in (240, 2403):
        with tempfile.TemporaryDirectory() as folder:
            gc.write_case(gc.seven_zone_case(days=3, assets=assets), f"{folder}/case")
            run = measure("run", f"{folder}/case", "--design", "wecc", "--gap", "0.005", "--json")
        violations = run.result["audit_violations"]
        missed |= run.seconds > MOST_S or run.peak_mb > MOST_MB or violations > 0
        print(
            f"{assets:5} assets {run.seconds:6.1f} s {run.peak_mb:5.0f} MB {violations} violations"
        )
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
